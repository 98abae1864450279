"""An objective that JAX has traced, to be compiled into the loop."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from udejax.algorithms.protocol import ProblemSpec
from udejax.backend import devices
from udejax.backend.compiling import Compiled
from udejax.backend.programs import Program, check_indices, traced
from udejax.backend.settings import exact_products, precision
from udejax.objective.derivatives import Derivatives, ways_to_differentiate, whole
from udejax.objective.domain import Domain, domain_of
from udejax.objective.evaluator import Evaluator
from udejax.objective.fingerprint import NUDGE, SAMPLES, Digest, Fingerprint, Sample
from udejax.objective.goals import Goals
from udejax.objective.sharded import for_several_devices
from udejax.objective.task import Evaluation, Task
from udejax.population.feasibility import Scores
from udejax.problems import Problem
from udejax.support.checks import is_traced

_HEAVY_VALUES = 4096
"""An array of this size for each point makes one kernel worth many threads."""


class ImpureError(ValueError):
    """A function gave two different traces, so that compiling it would freeze one of them."""


def _outputs_at(whole: Program, rows: Array) -> Array:
    return jax.vmap(whole)(rows).outputs


_read, _outputs = Compiled(Evaluator.read), Compiled(_outputs_at)


class CompiledObjective:
    """The functions as they are now. Tracing raises whatever they raise."""

    rounding = 256
    """The roundings by which a point's value may differ between two programs."""

    def __init__(self, task: Task, domain: Domain) -> None:
        self._is_benchmark, self._as_given = isinstance(task.function, Problem), task
        self.domain = domain
        leaves, self._structure = jax.tree.flatten(task.args)
        self._arrays = [leaf for leaf in leaves if _is_array(leaf)]
        self._leaves = leaves
        # A batch as long as a point would hide a function that mixes up its axes.
        self._rows = 4 if task.layout.dim == 3 else 3
        self._trace(task if self._is_benchmark else for_several_devices(task))
        is_spread = self.inline or self.place.mesh or not jax.sharding.get_abstract_mesh().empty
        if task.vectorized and self.task is not task and not is_spread:
            self._trace(task)  # Its batches need no filling up.

    def _trace(self, task: Task) -> None:
        self.task = task
        with self._scope(), np.errstate(over="ignore"):
            self._few, again = self._evaluator(self._rows), self._evaluator(self._rows)
        for program in self._few.programs:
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
        self.place = devices.holding(s for each in self._few.programs for s in each.shardings())

    @property
    def arrays(self) -> Any:
        """All that its functions are given or close over."""
        return self._few.programs

    def evaluator(self, rows: int, gradients: bool = False) -> Evaluator:
        """For batches of this many rows."""
        if self.task.vectorized and rows not in self._evaluators:
            with self._scope():
                self._evaluators[rows] = self._evaluator(rows)
        own: Any = {
            "decoder": self.domain.decoder,
            "gradients": self._gradients if gradients else None,
            "whole": self._whole,
        }
        return dataclasses.replace(self._evaluators.get(rows, self._few), **own)

    def spec(self, gradients: bool) -> ProblemSpec:
        violation = self._few.violation
        values = [] if violation is None else violation.shapes()[1]
        if self.task.vectorized and self.task.returns_constraints:
            values = [np.zeros(each.shape[1:]) for each in values]
        exact = gradients and self._gradients is not None
        spec = self.domain.spec(self.task.limits(values), exact, self.task.linear)
        return dataclasses.replace(spec, **self.task.counts)

    @cached_property
    def _whole(self) -> Program | None:
        if self.task.outputs is None:
            return None

        def at(arrays: list[Any], x: Array) -> Any:
            return whole(self._with(arrays), *self._point_and_key(x))

        with self._scope():
            return traced(at, self._point(()), self._arrays)

    @cached_property
    def _gradients(self) -> Program | None:
        count = self.spec(False).limits.shape[1]
        for derivatives in ways_to_differentiate(self.task, count):
            # The value has been traced, so whatever fails here only costs the gradient.
            with contextlib.suppress(Exception), self._scope():
                return self._traced(partial(self._of_task, derivatives), (), self._arrays)
        return None

    def evaluations(self, points: np.ndarray) -> Iterator[Evaluation]:
        for first in range(0, len(points), self._rows):
            some = points[first : first + self._rows].astype(self.domain.dtype)
            rows = np.resize(some, (self._rows, points.shape[1]))
            with precision(self.domain.dtype):
                scores, values = jax.device_get(_read(self.place, self._few, rows))
                goals = [None] * len(rows)
                if isinstance(self.task.outputs, Goals):
                    goals = list(np.asarray(_outputs(self.place, self._whole, rows)))
            for i in range(len(some)):
                violation = 0 if scores.violation is None else scores.violation[i]
                own = float(scores.fun[i]), float(violation), [v[i] for v in values]
                yield Evaluation(*own, outputs=goals[i])

    def sample_points(self, count: int = SAMPLES, corners: bool = False) -> np.ndarray:
        """A few points inside the box, the same in every call."""
        space = self.domain.space
        share = np.random.default_rng(0).uniform(0.1, 0.9, (count, space.layout.dim))
        lower, upper = self.domain.box.T
        points = space.decode(lower * (1 - share) + upper * share)
        return np.vstack([points, *[space.lower, space.upper] * corners]).astype(self.domain.dtype)

    def fingerprint(self) -> Fingerprint:
        points = self.sample_points()
        values = (each.witness(self.task.outputs) for each in self.evaluations(points))
        return Fingerprint(tuple(map(Sample, points, values)), self.digest())

    def digest(self) -> Digest | None:
        """None if the trace calls back into Python, and so does not tell all."""
        return None if any(p.code.calls_python for p in self._few.programs) else self._digest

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

    def uses(self, dtype: DTypeLike) -> bool:
        return any(np.dtype(dtype) in program.code.dtypes for program in self._few.programs)

    def value_uses(self, dtype: Any) -> bool:
        return np.dtype(dtype) in self._few.value.code.dtypes

    @property
    def has_loops(self) -> bool:
        return any(program.code.has_loops for program in self._few.programs)

    @property
    def draws_random_numbers(self) -> bool:
        """If so it is another function in float64, where the same key gives other numbers."""
        names = set().union(*(program.code.primitives for program in self._few.programs))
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
        return CompiledObjective(self._as_given, domain_of(self.domain.exact, np.float64))

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        with precision(self.domain.dtype), exact_products():
            yield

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

    def _of_task(self, function: Callable[..., Any], arrays: list[Any], x: Array) -> Derivatives:
        return function(self._with(arrays), x)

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


def _digest_of(evaluator: Evaluator) -> Digest:
    columns = zip(*((p.code.form, p.data()) for p in evaluator.programs), strict=True)
    return Digest(*(np.frombuffer(hashlib.sha256(b"".join(c)).digest(), np.uint8) for c in columns))
