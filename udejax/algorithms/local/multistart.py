"""Multistart: one descent after another, over any kind of step.

BFGS and SQP (`solver.py`), Optax (`optax_solver.py`) and Gauss-Newton (`fitting/`) are its kinds.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.de.evolution import uniform_points
from udejax.algorithms.protocol import Algorithm, Evaluations, Info, Lineage, ProblemSpec, Proposal
from udejax.operators.draws import Draws
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.individuals import take
from udejax.support.pytree import tree_where

HOPELESS_GAINS = 1000
"""A descent is given up if it trails the best by this many times its gain in a step."""
_FUTILE_DESCENTS = 3
"""A solver is stuck after this many descents in a row that could hardly move."""


class Origin(NamedTuple):
    """Where a descent begins."""

    x: Array
    is_independent: Array
    """Whether it is x0 or anywhere, and not at or near the best point."""


class State(Protocol):
    """What a multistart reads of its kind's state. `start` holds the rows of `x0`."""

    @property
    def start(self) -> Array: ...

    @property
    def best(self) -> Incumbent: ...

    @property
    def descent(self) -> Any:
        """It has the field `is_independent`."""

    @property
    def evaluations(self) -> Array: ...

    @property
    def generations(self) -> Array: ...

    def _replace(
        self, *, best: Any = ..., evaluations: Any = ..., generations: Any = ...
    ) -> Self: ...


S = TypeVar("S", bound=State)


class Multistart(Algorithm, Generic[S]):
    """Its generations are its descents. A better point from elsewhere begins a new one at once."""

    @abstractmethod
    def trial(self, state: S) -> Proposal:
        """The points that the descent wants next."""

    @abstractmethod
    def step(self, state: S, evaluations: Evaluations, flag: Array) -> tuple[S, Array]:
        """If `flag`, the descent learns from its trial. Also whether it has ended."""

    @abstractmethod
    def next_start(self, state: S) -> Origin:
        """After a descent has ended."""

    @abstractmethod
    def fresh_start(self, state: S) -> Origin:
        """For a descent that is asked to begin anywhere."""

    @abstractmethod
    def with_descent(self, state: S, flag: Array, start: Origin) -> S:
        """With a new descent, if `flag`."""

    def propose(self, state: S, archive: FixedArchive | None) -> Proposal:
        trial = self.trial(state)
        if len(state.start) <= 1:
            return trial
        n, left = len(trial.x), _given_left(state)
        number = jnp.minimum(state.evaluations + jnp.arange(n), len(state.start) - 1)
        blank: Proposal = jax.tree.map(jnp.zeros_like, trial)
        given = blank._replace(x=take(state.start, number), size=jnp.minimum(left, n))
        return tree_where(left > 0, given, trial)

    def observe(self, state: S, evaluations: Evaluations) -> S:
        size, fitness, was_given = evaluations.size, evaluations.fitness, _given_left(state) > 0
        best = state.best.after(evaluations.x, fitness, size)
        is_own = (jnp.arange(len(fitness)) < size) & evaluations.own
        is_outdone = best.fitness < jnp.where(is_own, fitness, jnp.inf).min(
            initial=state.best.fitness
        )
        state = state._replace(best=best, evaluations=state.evaluations + size)
        state, ends = self.step(state, evaluations, (size > 0) & ~was_given)
        state = state._replace(generations=state.generations + ends)
        jumps = (was_given | is_outdone) & (size > 0) & (_given_left(state) == 0)
        # The best of the given points is no other search's find.
        at_best = Origin(best.x, was_given)
        start = tree_where(jumps & (best.fitness < jnp.inf), at_best, self.next_start(state))
        return self.with_descent(state, ends | jumps, start)

    def receive(self, state: S, incumbent: Incumbent) -> S:
        is_better, best = incumbent.fitness < state.best.fitness, state.best.or_better(incumbent)
        return self.with_descent(
            state._replace(best=best), is_better, Origin(best.x, jnp.bool_(False))
        )

    def descend_from(self, state: S, flag: Array, x: Array, slack: Array) -> S:
        state = state._replace(generations=state.generations + flag)
        start = tree_where(jnp.isnan(x).any(), self.fresh_start(state), Origin(x, jnp.bool_(True)))
        return self.with_descent(state, flag, start)

    def info(self, state: S) -> Info:
        number = jnp.where(state.descent.is_independent, state.generations, -1)
        return Info(lineage=Lineage(0, number))


def _given_left(state: State) -> Array:
    """A single given point is just where the first descent begins."""
    count = len(state.start) if len(state.start) > 1 else 0
    return jnp.maximum(count - state.evaluations, 0)


def given_points(spec: ProblemSpec) -> Array:
    """The rows of `x0`, which may be none."""
    box = jnp.asarray(spec.box)
    return jnp.asarray([] if spec.x0 is None else spec.x0, box.dtype).reshape(-1, len(box))


def anywhere(draws: Draws, box: Array) -> Origin:
    return Origin(uniform_points(draws, 1, *box)[0], jnp.bool_(True))


class BasinHopping(Multistart[S]):
    """A share `hopping` of its descents begin near the best point (Wales and Doye, 1997).

    Its state also has `draws`, `box`, `has_gradients`, and a count of `futile` descents in a row.
    """

    hopping: ArrayLike | None

    def next_start(self, state: Any) -> Origin:
        draws, box, best = state.draws.at(state.evaluations), state.box, state.best
        luck = draws.uniform("hop", (2,)).astype(box.dtype)
        reach = 0.03 * 6 ** luck[1] * (box[1] - box[0])
        near = jnp.clip(best.x + reach * draws.normal("hop to", best.x.shape), *box)
        share = jnp.where(state.has_gradients, 0.7, 0.3) if self.hopping is None else self.hopping
        hops = (luck[0] < share) & (best.fitness < jnp.inf)
        return Origin(jnp.where(hops, near, anywhere(draws, box).x), ~hops)

    def fresh_start(self, state: Any) -> Origin:
        return anywhere(state.draws.at(state.evaluations), state.box)

    def descend_from(self, state: Any, flag: Array, x: Array, slack: Array) -> S:
        after: Any = super().descend_from(state, flag, x, slack)
        return after._replace(futile=jnp.where(flag, 0, state.futile))

    def info(self, state: Any) -> Info:
        is_stuck = state.futile >= _FUTILE_DESCENTS
        return super().info(state)._replace(has_gradients=state.has_gradients, is_stuck=is_stuck)
