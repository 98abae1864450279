"""Evaluating a batch inside the compiled loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.fitting.trust_region import Linearization
from udejax.algorithms.protocol import Gradients, Proposal
from udejax.backend import control
from udejax.backend.barriers import any_lane, is_wide
from udejax.backend.fast_trig import with_fast_trig
from udejax.backend.programs import Program
from udejax.objective.derivatives import in_a_row
from udejax.objective.domain import Decoder
from udejax.population.feasibility import Scores
from udejax.support.pytree import part, static, tree_where

_SLOW_VALUES = 2**17
"""With an array of this size for each point, a batch moves 100 MB."""


class Batch(NamedTuple):
    """The user's points, their scores, their constraints' values, and what else was asked for."""

    points: Any
    scores: Scores
    constraints: Any = None
    gradients: Gradients | None = None
    outputs: Any = None
    linearization: Linearization | None = None


@part
class Evaluator:
    """Maps a batch of searched points to the user's points and their scores."""

    decoder: Decoder
    value: Program
    violation: Program | None
    gradients: Program | None
    """Gives one point's `Derivatives`."""
    vectorized: bool = static()
    heavy: bool = static()
    benchmark: bool = static()
    keyed: bool = static()
    """Whether `value` takes two more numbers after the point, to make a key of."""
    is_joint: bool = static(default=False)
    """Whether `violation` takes what `value` takes, and gives the objective too."""
    whole: Program | None = None
    """If there are residuals or goals, it gives one point's `Whole`."""
    output_rows: int = static(default=0)

    def __call__(self, proposal: Proposal, told: Array) -> Batch:
        points, needs_gradients = self.decoder(proposal.x, told), proposal.needs_gradients

        def first_rows(n: int) -> tuple[Scores, Array]:
            read = partial(with_fast_trig, self.read) if _has_fast_trig(points) else self.read
            scores, values = read(*jax.tree.map(lambda a: a[:n], (points, proposal.noise_keys)))
            return scores, in_a_row(values, points[:n])

        def first_alone() -> Any:
            if self.gradients is not None:
                return self._with_gradients(points[0])
            return *jax.tree.map(lambda a: a[0], first_rows(1)), None, None

        if self.whole is not None and (self.output_rows or self.gradients is None):
            scores, values, outputs = self._with_outputs(points, proposal)
            wanted = cast(Array, needs_gradients)
            gradients = self._if_any(wanted, first_alone)[2] if self.gradients else None
            return Batch(points, scores, values, gradients, outputs)
        if needs_gradients is None or (self.gradients is None and not self.is_costly):
            return Batch(points, *first_rows(len(points)))
        if len(points) == 1:
            *first, gradients, linearization = first_alone()
            scores, values = jax.tree.map(lambda a: a[None], first)
            return Batch(points, scores, values, gradients, None, linearization)

        def all_rows() -> tuple[Scores, Array]:
            if self.whole is None:
                return first_rows(len(points))
            return self._with_outputs(points, proposal)[:2]

        is_alone = needs_gradients | (self.is_costly & (proposal.size == 1))
        *first, gradients, linearization = self._if_any(is_alone, first_alone)
        repeated = jax.tree.map(lambda a: a[None].repeat(len(points), 0), first)
        scores, values = tree_where(is_alone, first, self._if_any(~is_alone, all_rows, repeated))
        return Batch(points, scores, values, gradients, None, linearization)

    @property
    def programs(self) -> list[Program]:
        return [program for program in (self.value, self.violation) if program is not None]

    @property
    def is_costly(self) -> bool:
        """Whether a batch of which only one point counts is worth a second copy of the function."""
        has_loops = any(program.code.has_loops for program in self.programs)
        return (self.heavy or has_loops) and not self.vectorized

    @property
    def outlasts_a_wait(self) -> bool:
        """Whether on an accelerator a wasted batch is worse than a wait for the host after each."""
        codes = [program.code for program in self.programs]
        return any(c.has_loops or c.calls_python or c.largest >= _SLOW_VALUES for c in codes)

    def read(self, points: Array, keys: Array | None = None) -> tuple[Scores, list[Array]]:
        rows = self.with_keys(points, keys)
        if self.is_joint:
            joint = cast(Program, self.violation)
            violation, values, fun = (joint if self.vectorized else jax.vmap(joint))(rows)
            return Scores(fun, violation), values
        fun = (self.value if self.vectorized else jax.vmap(self.value))(rows)
        if self.violation is None:
            return Scores(fun), []
        violation, values = jax.vmap(self.violation)(points)
        return Scores(fun, violation), values

    def with_keys(self, points: Array, keys: Any = None) -> Array:
        keys = jnp.zeros((len(points), 2)) if keys is None and self.keyed else keys
        return jnp.hstack([points, keys.astype(points.dtype)]) if self.keyed else points

    def _if_any(self, flag: Array, compute: Callable[[], Any], otherwise: Any = None) -> Any:
        """Where `flag` is not set, the result is not to be used."""
        if is_wide() and not self.is_costly:
            return list(compute())
        if otherwise is None:
            otherwise = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(compute))
        return control.cond(any_lane(flag), lambda: list(compute()), lambda: list(otherwise))

    def _with_gradients(
        self, point: Array
    ) -> tuple[Scores, Array, Gradients, Linearization | None]:
        derive: Callable[[Array], Any] = cast(Program, self.gradients)
        if self.whole is not None and _has_fast_trig(point):
            # Short arrays too, since many fits may go in step.
            derive = partial(with_fast_trig, derive, least=16)
        found, rate = derive(point), self.decoder.derivative(point)
        model = found.linearization
        model = model and model._replace(jacobian=model.jacobian * rate)
        gradients = Gradients(*(each * rate for each in found.gradients))
        return found.scores, found.constraints, gradients, model

    def _with_outputs(self, points: Array, proposal: Proposal) -> Any:
        """Large arrays go one point at a time, so that memory does not grow with the batch."""
        rows, kept = self.with_keys(points, proposal.noise_keys), self.output_rows

        def at(row: Array) -> Any:
            return cast(Program, self.whole)(row)[:3]

        if not (self.heavy or (self.is_costly and kept < len(rows))):
            each = jax.vmap(at)
            *own, outputs = with_fast_trig(each, rows) if _has_fast_trig(rows) else each(rows)
            return *own, outputs[:kept] if kept else None

        def room(n: int, shapes: Any) -> Any:
            return jax.tree.map(lambda a: jnp.zeros((n, *a.shape), a.dtype), shapes)

        def fill(i: Array, so_far: tuple[Scores, Array]) -> tuple[Scores, Array]:
            found = at(rows[i])[: len(so_far)]
            return jax.tree.map(lambda a, b: a.at[i].set(b, mode="drop"), so_far, found)

        *own, outputs = jax.eval_shape(at, rows[0])
        empty = *room(len(rows), own), *[room(kept, outputs)] * bool(kept)
        return (*control.fori_loop(jnp.int32(0), proposal.size, fill, empty), None)[:3]


def _has_fast_trig(points: Array) -> bool:
    return points.dtype == np.float64 and not is_wide()
