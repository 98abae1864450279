"""What the user asked to minimise, and calling it with checks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.wrappers.projection import Polytope
from udejax.backend.settings import default_float
from udejax.objective.constraints import Constraint, linear_part, read_constraints
from udejax.objective.equalities import with_tolerances
from udejax.objective.keys import with_key
from udejax.objective.layout import Layout
from udejax.objective.outputs import Outputs, ShapeError
from udejax.objective.space import Space
from udejax.objective.workers.calls import Attempt, Calls, Job, own_copy
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module, real_numbers, whole

_NO_PAIR = 'With constraints="returned" the objective must return a pair (value, g), not {!r}'
_OTHER_DOORS = "If these are residuals, use udejax.least_squares; if goals, udejax.pareto."


class Evaluation(NamedTuple):
    """One point's results on the host."""

    fun: float
    violation: float
    constraints: list[np.ndarray]
    seconds: float = 0.0
    error: str | None = None
    """Why the evaluation failed."""
    outputs: np.ndarray | None = None

    def row(self) -> np.ndarray:
        return np.concatenate([(self.fun, self.violation), *self.constraints], None, dtype=float)

    def witness(self, outputs: Outputs | None) -> np.ndarray:
        """Its `row`, and then any goals: all by which a later call knows the function again."""
        return with_goals(self.row(), self.outputs if outputs and outputs.noun == "goals" else None)


def with_goals(row: np.ndarray, goals: np.ndarray | None) -> np.ndarray:
    return row if goals is None else np.append(row, goals)


class Task(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: tuple[Constraint, ...]
    vectorized: bool
    layout: Layout
    catch: tuple[type[BaseException], ...] = ()
    noisy: bool = False
    keyed: bool = False
    """Whether the function takes a random key after the point."""
    retries: int = 0
    x64: bool = False
    """Whether the caller had JAX in 64-bit mode. A call on the host keeps to that."""
    returns_constraints: bool = False
    """Whether the function gives (value, g), with g as the last of the `constraints`."""
    outputs: Outputs | None = None
    """If the function gives residuals or goals, how they are read."""

    @property
    def counts(self) -> dict[str, Any]:
        """For a `ProblemSpec`. Until the function has been called, the count is a guess."""
        return {self.outputs.noun: self.outputs.count or 2} if self.outputs else {}

    def value(self, flat: AnyArray, key_words: Array | None = None) -> Any:
        """The objective at one point, or at each row if it is vectorized."""
        return self._split(self.function(*self._leading(flat, key_words), *self.args), flat)[0]

    def whole(self, flat: Array, key_words: Any = None) -> tuple[Any, Any, Any, Any]:
        """In a trace, at one point: the objective, the violation, each constraint, the outputs."""
        rows = flat[None] if self.vectorized else flat
        returned = self._split(self.function(*self._leading(rows, key_words), *self.args), rows)
        value, g, outputs = jax.tree.map(lambda a: a[0], returned) if self.vectorized else returned
        own = [g] * self.returns_constraints
        return value, *self._violation([*self._called(flat), *own]), outputs

    def scores(self, flat: Any, key_words: Array | None = None) -> tuple[Any, Any, Any]:
        """In a trace, from one call: the objective, the violation, and each constraint's values."""
        value, g, _ = self._split(self.function(*self._leading(flat, key_words), *self.args), flat)
        if g is None:
            raise TypeError(_NO_PAIR.format(value))

        def at_point(x: Array, own: Array) -> tuple[Any, Any]:
            return self._violation([*self._called(x), own])

        return value, *(jax.vmap(at_point) if self.vectorized else at_point)(flat, g)

    def _split(self, returned: Any, flat: AnyArray) -> tuple[Any, Any, Any]:
        """The objective, and any constraints and outputs with it. A failure may come without."""
        if not self.returns_constraints:
            return self._with_outputs(returned, None, flat)
        if isinstance(returned, float) and not returned < np.inf and flat.ndim == 1:
            return returned, None, None
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise TypeError(_NO_PAIR.format(returned))
        g = self.constraints[-1].checked(returned[1])
        if flat.ndim > 1 and len(g) != len(flat):
            raise ShapeError(f"g must have a row for each of {len(flat)} points, not {g.shape}")
        return self._with_outputs(returned[0], g, flat)

    def _with_outputs(
        self, returned: Any, g: AnyArray | None, flat: AnyArray
    ) -> tuple[Any, Any, Any]:
        if self.outputs is None:
            return self._checked(returned, flat), g, None
        if (rows := self.outputs.flat(returned, flat)) is None:
            return np.full(flat.shape[:-1], np.nan, flat.dtype)[()], g, None
        return self.outputs.objective(rows), g, rows

    def _leading(self, flat: AnyArray, key_words: AnyArray | None) -> tuple[Any, ...]:
        x = self._copy(flat)
        if not self.keyed:
            return (x,)
        words = jnp.asarray((0, 0) if key_words is None else key_words).astype(np.uint32)
        return x, jax.random.wrap_key_data(words, impl="threefry2x32")

    def _checked(self, returned: Any, flat: AnyArray) -> Any:
        if isinstance(returned, float) and flat.ndim == 1 and type(flat) is np.ndarray:
            return flat.dtype.type(returned)
        if isinstance(returned, dict):
            raise TypeError(f"The objective must return a real number, not a dict. {_OTHER_DOORS}")
        value = real_numbers(returned, "The objective must return a real number")
        wanted = flat.shape[:-1]
        if value.size != (wanted[0] if wanted else 1):
            amount = f"one number for each of {wanted[0]} points" if wanted else "one number"
            raise ShapeError(
                f"The objective must return {amount}, not an array of shape {value.shape}. "
                + _OTHER_DOORS
            )
        with np.errstate(over="ignore"):
            return value.reshape(wanted).astype(flat.dtype)

    def violation(self, flat: AnyArray) -> tuple[Any, Any]:
        """One point's summed violation, and the values of each constraint."""
        if not self.returns_constraints:
            return self._violation(self._called(flat))
        scores = self.scores(flat[None] if self.vectorized else flat)[1:]
        return jax.tree.map(lambda a: a[0], scores) if self.vectorized else scores

    def _called(self, flat: AnyArray) -> list[Any]:
        return [own_copy(g(self._copy(flat), *args)) for g, args in self._constraint_calls()]

    def _copy(self, flat: AnyArray) -> Any:
        return self.layout.unpack(own_copy(flat))

    def _violation(self, returned: list[Any]) -> tuple[Any, Any]:
        if not returned:
            return 0, []
        pairs = [(c, c.checked(v)) for c, v in zip(self.constraints, returned, strict=True)]
        with np.errstate(over="ignore"):
            total = sum(c.excess(v).sum() for c, v in pairs)
        return total, [c.components(v) for c, v in pairs]

    def limits(self, values: list[Any]) -> np.ndarray:
        """The least and the greatest that each of these values may be, as two rows."""
        xp = array_module([each.tolerance for each in self.constraints])
        sides = [
            [xp.broadcast_to(side, value.shape).ravel() for side in constraint.limits]
            for constraint, value in zip(self.constraints, values, strict=True)
        ]
        return xp.hstack([np.empty((2, 0)), *map(xp.stack, sides)])

    def are_equalities(self, limits: AnyArray) -> AnyArray:
        """For each column of `limits`."""
        xp, found = array_module(limits), limits[0] > limits[1]
        for each in (each for each in self.constraints if each.has_equality):
            *sides, is_equal = xp.broadcast_arrays(*each.limits, np.equal(each.lower, each.upper))
            own = xp.stack(sides).reshape(2, -1, 1).astype(limits.dtype)
            found |= ((own == limits[:, None]).all(axis=0) & is_equal.reshape(-1, 1)).any(axis=0)
        return found

    def with_tolerances(self, space: Space, x0: Any, *options: Any) -> "Task":
        return self._replace(constraints=with_tolerances(self.constraints, space, x0, *options))

    @property
    def linear(self) -> Polytope | None:
        return linear_part(self.constraints, self.layout.dim) if self.layout.is_array else None

    def evaluations(self, points: np.ndarray) -> list[Evaluation]:
        """Evaluate rows here and now; only one, unless the function is vectorized."""
        return self.read(points, self.calls({})(self.job(points, None)))

    def calls(self, settings: dict[str, Any]) -> Calls:
        """What a worker runs. It takes what `job` makes, and `read` takes what it returns."""
        return Calls((self.function, self.args), self._constraint_calls(), settings, self.catch)

    def _constraint_calls(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        called = self.constraints[: len(self.constraints) - self.returns_constraints]
        return [(c.function, self.args if c.shares_args else c.args) for c in called]

    def job(self, points: np.ndarray, key_words: np.ndarray | None) -> Job:
        copies = [[self._copy(x) for _ in self._constraint_calls()] for x in points]
        return Job(self._leading(points if self.vectorized else points[0], key_words), copies)

    def read(self, points: np.ndarray, attempt: Attempt) -> list[Evaluation]:
        seconds = attempt.seconds / len(points)
        if failure := attempt.failure:
            if failure.exception:
                raise failure.exception
            violation = np.nan if self.constraints else 0
            return [Evaluation(np.nan, violation, [], seconds, failure.text)] * len(points)
        values, g, outputs = self._split(attempt.value, points if self.vectorized else points[0])
        constraints = attempt.constraints
        if self.returns_constraints:
            if g is None:
                return [Evaluation(values, np.nan, [], seconds)]
            rows = g if self.vectorized else [g]
            constraints = [[*called, own] for called, own in zip(constraints, rows, strict=True)]
        outputs = [None] * len(points) if outputs is None else np.atleast_2d(outputs)
        return [
            Evaluation(value, *self._violation(returned), seconds, None, own)
            for value, returned, own in zip(np.ravel(values), constraints, outputs, strict=True)
        ]


def read_task(
    function: Callable[..., Any],
    layout: Layout,
    args: Any = (),
    constraints: Any = None,
    vectorized: bool | None = None,
    catch: Any = (),
    noisy: bool = False,
    retries: int = 0,
) -> Task:
    if not callable(function):
        raise TypeError(f"The objective must be callable, not {function!r}")
    if vectorized is None:
        vectorized = getattr(function, "vectorized", False) is True
    args = args if isinstance(args, tuple) else (args,)
    catch = tuple(catch) if isinstance(catch, tuple | list) else () if catch is None else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in catch):
        raise TypeError(f"catch must be a class of Exception, or several, not {catch!r}")
    keyed = with_key(function, len(args)) if noisy else None
    limits = read_constraints(constraints, args)
    options = catch, noisy, keyed is not None, whole("retries", retries, 0, 1000)
    task = Task(keyed or function, args, limits, bool(vectorized), layout, *options)
    is_returned = any(each.is_returned for each in limits)
    return task._replace(returns_constraints=is_returned, x64=default_float() == np.float64)
