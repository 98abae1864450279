"""An objective that JAX has traced, to be compiled into the loop."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udejax.algorithms.protocol import ProblemSpec, Proposal
from udejax.backend import devices, tracing
from udejax.backend.barriers import any_lane, is_wide
from udejax.backend.compiling import Compiled
from udejax.backend.fast_trig import with_fast_trig
from udejax.backend.programs import Program, check_indices, traced
from udejax.backend.settings import precision
from udejax.objective.domain import Decoder, Domain, domain_of
from udejax.objective.fingerprint import NUDGE, SAMPLES, Digest, Fingerprint, Sample
from udejax.objective.task import Evaluation, Task
from udejax.operators.quasi_newton import Gradients
from udejax.population.feasibility import Scores
from udejax.problems import Problem
from udejax.support.checks import is_traced
from udejax.support.pytree import part, static, tree_where

_HEAVY_VALUES = 4096
"""An array of this size for each point makes one kernel worth many threads."""


class ImpureError(ValueError):
    """A function gave two different traces, so that compiling it would freeze one of them."""


class Batch(NamedTuple):
    """The user's points, their scores, their constraints' values, and perhaps gradients."""

    points: Any
    scores: Scores
    constraints: Any = None
    gradients: Gradients | None = None


@part
class Evaluator:
    """Maps a batch of searched points to the user's points and their scores."""

    decoder: Decoder
    value: Program
    violation: Program | None
    gradients: Program | None
    """Gives one point's scores, constraints and gradients."""
    vectorized: bool = static()
    heavy: bool = static()
    benchmark: bool = static()
    keyed: bool = static()
    """Whether `value` takes two more numbers after the point, to make a key of."""
    is_joint: bool = static(default=False)
    """Whether `violation` takes what `value` takes, and gives the objective too."""

    def __call__(self, proposal: Proposal, told: Array) -> Batch:
        points, needs_gradients = self.decoder(proposal.x, told), proposal.needs_gradients

        def first_rows(n: int) -> tuple[Scores, Array]:
            fast = points.dtype == np.float64 and not is_wide()
            read = partial(with_fast_trig, self.read) if fast else self.read
            scores, values = read(*jax.tree.map(lambda a: a[:n], (points, proposal.noise_keys)))
            return scores, _in_a_row(values, points[:n])

        def first_alone() -> Any:
            if self.gradients is not None:
                return self._with_gradients(points[0])
            return *jax.tree.map(lambda a: a[0], first_rows(1)), None

        if needs_gradients is None or (self.gradients is None and not self.is_costly):
            return Batch(points, *first_rows(len(points)))
        is_alone = needs_gradients | (self.is_costly & (proposal.size == 1))
        *first, gradients = _if_any(is_alone, first_alone)
        repeated = jax.tree.map(lambda a: a[None].repeat(len(points), 0), first)
        rest = _if_any(~is_alone, partial(first_rows, len(points)), repeated)
        scores, values = tree_where(is_alone, first, rest)
        return Batch(points, scores, values, gradients)

    @property
    def is_costly(self) -> bool:
        """Whether a batch of which only one point counts is worth a second copy of the function."""
        has_loops = any(program.code.has_loops for program in _programs(self))
        return (self.heavy or has_loops) and not self.vectorized

    def read(self, points: Array, keys: Any = None) -> tuple[Scores, list[Array]]:
        keys = jnp.zeros((len(points), 2)) if keys is None and self.keyed else keys
        rows = jnp.hstack([points, keys.astype(points.dtype)]) if self.keyed else points
        if self.is_joint:
            joint = cast(Program, self.violation)
            violation, values, fun = (joint if self.vectorized else jax.vmap(joint))(rows)
            return Scores(fun, violation), values
        fun = (self.value if self.vectorized else jax.vmap(self.value))(rows)
        if self.violation is None:
            return Scores(fun), []
        violation, values = jax.vmap(self.violation)(points)
        return Scores(fun, violation), values

    def _with_gradients(self, point: Array) -> Any:
        assert self.gradients is not None
        scores, values, gradients = self.gradients(point)
        return (
            scores,
            values,
            Gradients(*(each * self.decoder.derivative(point) for each in gradients)),
        )


def _in_a_row(values: list[Array], points: Array) -> Array:
    lead = points.shape[:-1]
    return jnp.concatenate([points[..., :0], *(each.reshape(*lead, -1) for each in values)], -1)


def _if_any(flag: Array, compute: Callable[[], Any], otherwise: Any = None) -> Any:
    if otherwise is None:
        otherwise = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(compute))
    return lax.cond(any_lane(flag), lambda: list(compute()), lambda: list(otherwise))


_read = Compiled(Evaluator.read)


class CompiledObjective:
    """The functions as they are now. Tracing raises whatever they raise."""

    rounding = 256
    """The roundings by which a point's value may differ between two programs."""

    def __init__(self, task: Task, domain: Domain) -> None:
        self.task, self.domain = task, domain
        self._is_benchmark = isinstance(task.function, Problem)
        leaves, self._structure = jax.tree.flatten(task.args)
        self._arrays = [leaf for leaf in leaves if _is_array(leaf)]
        self._leaves = leaves
        # A batch as long as a point would hide a function that mixes up its axes.
        self._rows = 4 if task.layout.dim == 3 else 3
        with precision(domain.dtype), np.errstate(over="ignore"):
            self._scope = tracing.fresh_scope(self._everything, self._arrays, self._point(()))
            with self._scope():
                self._few, again = self._evaluator(self._rows), self._evaluator(self._rows)
        for program in _programs(self._few):
            check_indices(program)
        self._digest = _digest_of(self._few)
        if not all(map(np.array_equal, self._digest, _digest_of(again))):
            raise ImpureError(
                "The objective or a constraint changes from call to call, as with random numbers "
                "from outside JAX, so it cannot be compiled. Leave out jit=True, jit and vmap."
            )
        self._evaluators = {self._rows: self._few}
        self.inline = is_traced(self._few)
        """Whether it holds values of the user's own jit or vmap."""

    def evaluator(self, rows: int, gradients: bool = False) -> Evaluator:
        """For batches of this many rows."""
        if self.task.vectorized and rows not in self._evaluators:
            with precision(self.domain.dtype), self._scope():
                self._evaluators[rows] = self._evaluator(rows)
        own: Any = {
            "decoder": self.domain.decoder,
            "gradients": self._gradients if gradients else None,
        }
        return dataclasses.replace(self._evaluators.get(rows, self._few), **own)

    def spec(self, gradients: bool) -> ProblemSpec:
        violation = self._few.violation
        values = [] if violation is None else violation.shapes()[1]
        if self.task.vectorized and self.task.returns_constraints:
            values = [np.zeros(each.shape[1:]) for each in values]
        exact = gradients and self._gradients is not None
        return self.domain.spec(self.task.limits(values), exact, self.task.linear)

    @cached_property
    def _gradients(self) -> Program | None:
        """In reverse mode if it can be, else in forward mode, as for a `while_loop`."""
        dim, count = self.task.layout.dim, self.spec(False).limits.shape[1]

        def fun(x: Array, arrays: list[Any]) -> tuple[Array, Array]:
            value = self._value(arrays, x[None] if self.task.vectorized else x).reshape(())
            return value, value

        def constraints(x: Array, arrays: list[Any]) -> tuple[Array, Any]:
            violation, values = self._violation(arrays, x)
            return _in_a_row(values, x), (violation, _in_a_row(values, x))

        def with_gradients(mode: Any, arrays: list[Any], x: Array) -> Any:
            gradient, value = mode(fun, has_aux=True)(x, arrays)
            if not count:
                return Scores(value), x[:0], (gradient, jnp.zeros((0, dim), x.dtype))
            jacobian, (violation, row) = (mode if count < dim else jax.jacfwd)(
                constraints, has_aux=True
            )(x, arrays)
            return Scores(value, violation), row, (gradient, jacobian)

        for mode in (jax.jacrev, jax.jacfwd):
            # The value has been traced, so whatever fails here only costs the gradient.
            with contextlib.suppress(Exception), precision(self.domain.dtype), self._scope():
                return self._traced(partial(with_gradients, mode), (), self._arrays)
        return None

    def evaluations(self, points: np.ndarray) -> Iterator[Evaluation]:
        for first in range(0, len(points), self._rows):
            some = points[first : first + self._rows].astype(self.domain.dtype)
            rows = np.resize(some, (self._rows, points.shape[1]))
            with precision(self.domain.dtype):
                scores, values = jax.device_get(_read(devices.devices()[0], self._few, rows))
            for i in range(len(some)):
                violation = 0 if scores.violation is None else scores.violation[i]
                yield Evaluation(float(scores.fun[i]), float(violation), [v[i] for v in values])

    def sample_points(self, count: int = SAMPLES, corners: bool = False) -> np.ndarray:
        """A few points inside the box, the same in every call."""
        space = self.domain.space
        share = np.random.default_rng(0).uniform(0.1, 0.9, (count, space.layout.dim))
        lower, upper = self.domain.box.T
        points = space.decode(lower * (1 - share) + upper * share)
        return np.vstack([points, *[space.lower, space.upper] * corners]).astype(self.domain.dtype)

    def fingerprint(self) -> Fingerprint:
        points = self.sample_points()
        values = (each.row() for each in self.evaluations(points))
        return Fingerprint(tuple(map(Sample, points, values)), self.digest())

    def digest(self) -> Digest | None:
        """None if the trace calls back into Python, and so does not tell all."""
        return None if any(p.code.calls_python for p in _programs(self._few)) else self._digest

    def agrees_with(self, points: Array, stored: Scores) -> Array:
        """For inside a trace, where nothing can raise: which points keep their stored scores."""
        lower, upper = self.domain.decoder[:2]
        eps = np.finfo(self.domain.dtype).eps
        step = NUDGE * eps * self.domain.space.sizes(points)[0]
        rows = jnp.clip(jnp.concatenate([points, points + step, points - step]), lower, upper)
        agrees = jnp.ones(len(points), bool)
        for now, was in zip(self.evaluator(len(rows)).read(rows)[0], stored, strict=True):
            if now is not None:
                here, *nearby = now.reshape(3, -1)
                spread = jnp.nan_to_num(jnp.abs(jnp.stack(nearby) - here), posinf=0).max(axis=0)
                agrees &= jnp.isclose(here, was, self.rounding * eps, 4 * spread, equal_nan=True)
        return agrees

    def uses(self, dtype: Any) -> bool:
        return any(np.dtype(dtype) in program.code.dtypes for program in _programs(self._few))

    def value_uses(self, dtype: Any) -> bool:
        return np.dtype(dtype) in self._few.value.code.dtypes

    @property
    def has_loops(self) -> bool:
        return any(program.code.has_loops for program in _programs(self._few))

    @property
    def draws_random_numbers(self) -> bool:
        """If so it is another function in float64, where the same key gives other numbers."""
        names = set().union(*(program.code.primitives for program in _programs(self._few)))
        return not (self.task.keyed or names.isdisjoint({"random_bits", "threefry2x32"}))

    @property
    def is_constrained(self) -> bool:
        return bool(self.task.constraints)

    @property
    def is_ours(self) -> bool:
        """Whether it is a benchmark problem, with none of the user's code."""
        return self._is_benchmark and not self.task.constraints

    @cached_property
    def in_float64(self) -> "CompiledObjective":
        return CompiledObjective(self.task, domain_of(self.domain.exact, np.float64))

    def holds_old_arrays(self) -> bool:
        return tracing.holds_old_arrays(self._everything, self._arrays, self._point(()))

    def _everything(self, arrays: list[Any], x: Array) -> Any:
        rows = jnp.stack([x] * self._rows) if self.task.vectorized else x
        return self._value(arrays, rows), self._violation(arrays, x[: self.task.layout.dim])

    def _point(self, batch: tuple[int, ...], keyed: bool = True) -> jax.ShapeDtypeStruct:
        length = self.task.layout.dim + 2 * (self.task.keyed and keyed)
        return jax.ShapeDtypeStruct((*batch, length), self.domain.dtype)

    def _evaluator(self, rows: int) -> Evaluator:
        vectorized = self.task.vectorized
        value = self._traced(self._value, (rows,) if vectorized else (), self._arrays)
        violation, is_joint = None, self.task.returns_constraints
        if is_joint:
            violation = self._traced(self._joint, (rows,) if vectorized else (), self._arrays)
        elif self.task.constraints:
            violation = self._traced(self._violation, (), self._arrays)
        largest = value.code.largest // (rows if vectorized else 1)
        heavy = max(largest, violation.code.largest if violation else 0) >= _HEAVY_VALUES
        traits = vectorized, heavy, self._is_benchmark, self.task.keyed, is_joint
        return Evaluator(self.domain.decoder, value, violation, None, *traits)

    def _traced(
        self, function: Callable[..., Any], batch: tuple[int, ...], arrays: list[Any]
    ) -> Program:
        x = self._point(batch, keyed=function in (self._value, self._joint))
        # A suite's constants are embedded, as in a sweep, so that both round alike.
        embed = self._is_benchmark and function == self._value
        return traced(function, x, arrays, embed)

    def _with(self, arrays: list[Any]) -> Task:
        remaining = iter(arrays)
        leaves = [next(remaining) if _is_array(leaf) else leaf for leaf in self._leaves]
        return self.task._replace(args=jax.tree.unflatten(self._structure, leaves))

    def _value(self, arrays: list[Any], x: Array) -> Array:
        return jnp.asarray(self._with(arrays).value(*self._point_and_key(x)))

    def _joint(self, arrays: list[Any], x: Array) -> tuple[Array, list[Array], Array]:
        value, total, values = self._with(arrays).scores(*self._point_and_key(x))
        return jax.tree.map(lambda each: jnp.asarray(each, x.dtype), (total, values, value))

    def _point_and_key(self, x: Array) -> tuple[Array, ...]:
        return (x[..., :-2], x[..., -2:].reshape(-1, 2)[0]) if self.task.keyed else (x,)

    def _violation(self, arrays: list[Any], x: Array) -> tuple[Array, list[Array]]:
        total, values = self._with(arrays).violation(x)
        return jnp.asarray(total, x.dtype), [jnp.asarray(each, x.dtype) for each in values]


def _is_array(leaf: Any) -> bool:
    # Python ints stay as they are, since functions use them as sizes and counts.
    return isinstance(leaf, float | jax.Array) or (
        isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "biufc"
    )


def _programs(evaluator: Evaluator) -> list[Program]:
    return [program for program in (evaluator.value, evaluator.violation) if program is not None]


def _digest_of(evaluator: Evaluator) -> Digest:
    columns = zip(*((p.code.form, p.data()) for p in _programs(evaluator)), strict=True)
    return Digest(*(np.frombuffer(hashlib.sha256(b"".join(c)).digest(), np.uint8) for c in columns))
