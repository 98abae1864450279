"""From a point in a basin to its minimum, with a check that it is one, and whether it is isolated.

CMA-ES follows a rugged funnel, and the local solver a smooth slope to the last digits. Either can
stall, so neighbours of the end point are tried. A last descent from beside the minimum tells a
point, to which it comes back, from a flat valley. If it stalls elsewhere, as in a kinked valley,
the valley is followed by strides along its floor (the ravine method of Gelfand and Tsetlin).
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.es import cma
from udejax.algorithms.es.gaussian import Gaussian
from udejax.algorithms.local.solver import Local
from udejax.algorithms.protocol import CHOICE, REAL, Evaluations, ProblemSpec, Proposal
from udejax.algorithms.wrappers.portfolio import observed_in_part, widened
from udejax.backend import control
from udejax.backend.barriers import any_lane
from udejax.operators.draws import Draws
from udejax.population.incumbent import Incumbent
from udejax.support.pytree import part, tree_where

EVOLVE, DESCEND, CHECK, ISOLATE, DONE, GIVEN_UP, FOLLOW = range(7)
MOST_DOUBLINGS = 3
NUDGE, _FAR_NUDGE = 3e-3, 0.05
"""The shares of each range by which the last descents begin beside the minimum."""
POINT, LEVEL, PATCH, VALLEY = range(4)
"""How far a minimum is known to extend. At `LEVEL` an equal one is near, perhaps behind a hill."""
_TRIES = 1, 2, 3, 0
"""For each of those, the descents that may fail to show more."""
_HOPELESS_SPREADS = 10


class Tolerance(NamedTuple):
    """`scale` is a usual difference between the function's values."""

    scale: Array

    def rounding(self, fitness: Array) -> Array:
        eps, size = np.finfo(fitness.dtype).eps, jnp.where(fitness == -jnp.inf, 0, abs(fitness))
        return 64 * eps * size + max(1e-14, eps**1.5) * self.scale

    def level(self, fitness: Array) -> Array:
        """Minima within this much are equally good."""
        return 1e-7 * self.scale + 100 * self.rounding(fitness)


def are_within(first: Array, second: Array, tolerance: Array) -> Array:
    """Also where both are minus infinity."""
    return (first <= second + tolerance) & (second <= first + tolerance) & (first < jnp.inf)


class State(NamedTuple):
    stage: Array
    is_new: Array
    """Whether the stage is yet to be set up."""
    best: Incumbent
    reach: Array
    """The step size of CMA-ES, or the half-width of the local solver's box; as shares of ranges."""
    doublings: Array
    evolution: cma.State
    descent: Any
    spent: Array
    """The evaluations of this stage."""
    gained_at: Array
    has_evolved: Array
    rise: Array
    """Of the function, where the last descent began."""
    isolations: Array
    """How many such descents have come back."""
    extent: Array
    nudge: Array
    stride: Array
    """From the best point to where the next descent along a valley begins."""


def width(dim: int) -> int:
    """The most rows that any stage proposes."""
    return max(_population(dim), Local().width(dim))


def _population(dim: int) -> int:
    return round(7 * math.sqrt(dim))


@part
class Refinement:
    spec: ProblemSpec

    def begin(self, key: Array) -> State:
        x, zero, no = jnp.asarray(self.spec.box)[:, 0], jnp.int32(0), jnp.bool_(False)
        return State(
            stage=zero + DONE,
            best=Incumbent.none(x),
            evolution=self._evolution(0).begin(key, self.spec),
            descent=self._descent(x, x[0] * 0),
            is_new=no,
            stride=0 * x,
            has_evolved=no,
            **dict.fromkeys(["reach", "rise", "nudge"], jnp.zeros((), x.dtype)),
            **dict.fromkeys(["doublings", "spent", "gained_at", "isolations", "extent"], zero),
        )

    def started(
        self, state: State, root: Incumbent, stage: Array, reach: Array, doublings: Array
    ) -> State:
        """Call `prepared` before the next proposal."""
        no, zero = jnp.bool_(False), jnp.int32(0)
        state = state._replace(best=root, doublings=zero + doublings, has_evolved=no, extent=zero)
        return _in_stage(state, stage, reach)._replace(isolations=zero)

    def isolated_again(self, state: State) -> State:
        return _nudged(state._replace(extent=jnp.int32(POINT)), NUDGE)

    def prepared(self, state: State, draws: Draws) -> State:
        def set_up() -> State:
            nudge = draws.normal("nudge", state.best.x.shape) * self._is_real
            nudge *= (state.stage == ISOLATE) * state.nudge / jnp.linalg.norm(nudge).clip(1e-9)
            (lower, upper), x = self._box, state.best.x
            moved = x + nudge * (upper - lower)
            moved = jnp.where((moved < lower) | (moved > upper), 2 * x - moved, moved)
            moved = jnp.where(state.stage == FOLLOW, x + state.stride, moved)
            moved = jnp.clip(moved, lower, upper)
            law = Gaussian.round(state.reach, len(x), x.dtype)
            search = cma.Distribution.begun(x, law)
            after = state._replace(
                is_new=jnp.bool_(False),
                evolution=state.evolution._replace(search=search, filled=jnp.int32(0)),
                descent=self._descent(moved, state.reach),
            )
            return tree_where(state.is_new, after, state)

        return control.cond(any_lane(state.is_new), set_up, lambda: state)

    def proposals(self, state: State, draws: Draws, n: int) -> list[Any]:
        """For each stage, a function that gives its batch."""

        def descend() -> Proposal:
            return widened(Local().propose(state.descent, None), n)

        return [
            lambda: widened(self._evolution(state.doublings).propose(state.evolution, None), n),
            descend,
            lambda: widened(Proposal.of(self._neighbours(state, draws, n)), n),
        ]

    def evolved(
        self, state: State, told: Evaluations, record: Array, tolerance: Tolerance
    ) -> State:
        """It gives up once it is unlikely to get down to `record`."""
        algorithm = self._evolution(state.doublings)
        evolution = observed_in_part(algorithm, told, state.evolution)
        best = state.best.after(told.x, told.fitness, told.size)
        (_, law, progress), dim = evolution.search, len(best.x)
        axes, eps = law.sigma * law.scales, np.finfo(best.x.dtype).eps
        is_over = ~(progress.spread > 100 * tolerance.rounding(best.fitness)) & (law.age > 3)
        is_over |= (axes.max() < 4 * eps) | ~(axes.min() > 2 * math.sqrt(eps) * axes.max())
        is_over |= progress.stalled > 20 + 30 * dim / algorithm.rates(evolution).size
        trails = best.fitness - record > _HOPELESS_SPREADS * progress.spread + tolerance.level(
            record
        )
        state = state._replace(evolution=evolution, best=best, has_evolved=jnp.bool_(True))
        state = state._replace(spent=state.spent + told.size)
        state = tree_where(is_over, _in_stage(state, DESCEND, axes.max().clip(1e-3, 0.1)), state)
        return state._replace(stage=jnp.where(trails & (law.age > 5), GIVEN_UP, state.stage))

    def descended(self, state: State, told: Evaluations, tolerance: Tolerance) -> State:
        """In the stage `DESCEND`, `ISOLATE` or `FOLLOW`."""
        descent = observed_in_part(Local(), told, state.descent)
        (lower, upper), end, dim = self._box, descent.best, len(state.best.x)
        rise = jnp.where(state.spent == 0, told.fitness[0] - state.best.fitness, state.rise)
        spent, before = state.spent + told.size, state.best
        cost = jnp.where(descent.has_gradients, 1, dim + 1)
        # Once a stride has gained, the next needs only to get near the valley's floor.
        is_striding = (state.stage == FOLLOW) & (state.nudge == 0)
        is_endless = spent > (100 + 20 * dim) * cost // jnp.where(is_striding, 5, 1)
        # Near a value of 0 a descent by differences can gain a little for ever.
        gain = state.descent.best.fitness - end.fitness
        gained_at = jnp.where(gain > 0.01 * tolerance.rounding(end.fitness), spent, state.gained_at)
        gap = jnp.linalg.norm((end.x - before.x) / jnp.where(upper > lower, upper - lower, 1))
        is_back = (state.stage == ISOLATE) & (gap < 0.03 * state.nudge)
        is_back &= ~(end.fitness - before.fitness > 3e-3 * rise)
        is_over = (
            (descent.generations > 0) | is_endless | is_back | (spent > gained_at + 20 + 8 * cost)
        )
        state = state._replace(descent=descent, spent=spent, rise=rise, gained_at=gained_at)

        moved = state._replace(best=before.or_better(end))
        at_a_side = (end.x <= descent.box[0]) & (end.x > lower)
        at_a_side |= (end.x >= descent.box[1]) & (end.x < upper)
        is_gain = end.fitness < before.fitness - tolerance.rounding(before.fitness)
        is_boxed = (at_a_side & self._is_real).any() & is_gain
        further = _in_stage(moved, DESCEND, jnp.minimum(4 * state.reach, 1))
        # Where a descent crawls, as in a kinked valley, CMA-ES would crawl too. A descent from
        # beside it may come back by chance, so three must.
        doubted = self.isolated_again(moved)._replace(isolations=jnp.int32(-2))
        onward = tree_where(is_endless, doubted, _in_stage(moved, CHECK, 0))
        after_descent = tree_where(is_boxed, further, onward)

        # Far lower ground so near means that this was a ledge, or one of many ripples.
        is_ledge = end.fitness < before.fitness - tolerance.level(before.fitness)
        isolated = _isolated(state, end, gap, tolerance)
        after_isolation = tree_where(is_ledge & (state.extent < PATCH), further, isolated)
        # A terrace is flat too, but has lower ground beside it.
        is_flat = (isolated.stage == DONE) & (isolated.extent >= PATCH)
        after_isolation = tree_where(is_flat, _in_stage(isolated, CHECK, 0), after_isolation)
        has_stalled = ~is_back & (isolated.extent == POINT)
        follows = has_stalled | (state.stage == FOLLOW)
        followed = _followed(state, end, gap, tolerance)
        after_isolation = tree_where(follows, followed, after_isolation)
        after = tree_where(state.stage == DESCEND, after_descent, after_isolation)
        return tree_where(is_over, after, state)

    def checked(self, state: State, told: Evaluations, tolerance: Tolerance) -> State:
        before, spent = state.best, state.spent + told.size
        best = before.after(told.x, told.fitness, told.size)
        is_gain = best.fitness < before.fitness - 100 * tolerance.rounding(before.fitness)
        is_discrete = ((best.x != before.x) & ~self._is_real).any()
        is_over = spent >= 8 * len(best.x)
        state, is_flat = state._replace(spent=spent), state.extent >= PATCH
        lower = _in_stage(state._replace(best=best, extent=jnp.int32(POINT)), DESCEND, NUDGE)
        around_flat = state._replace(stage=jnp.where(spent >= 40 * len(best.x), DONE, state.stage))
        around_flat = tree_where(is_gain, lower, around_flat)
        state = tree_where(is_over, self.isolated_again(state), state)
        moved = state._replace(best=best)
        # After CMA-ES, a real neighbour that is better shows only that the function is rough.
        evolving = tree_where(
            state.has_evolved, self.isolated_again(moved), _in_stage(moved, EVOLVE, 1e-3)
        )
        after = tree_where(is_discrete, _in_stage(moved, DESCEND, 0.1), evolving)
        return tree_where(is_flat, around_flat, tree_where(is_gain, after, state))

    def _neighbours(self, state: State, draws: Draws, n: int) -> Array:
        """Short moves of the real variables; in every other row, a step of one of the others.

        From a flat patch the moves are longer, to reach its edge.
        """
        (lower, upper), x = self._box, state.best.x
        least = math.log(30 * np.finfo(x.dtype).eps ** 0.5)
        lengths = jnp.exp(least + (math.log(1e-3) - least) * draws.uniform("length", (n, 1)))
        lengths = jnp.where(state.extent >= PATCH, 0.02 * draws.uniform("length", (n, 1)), lengths)
        near = (
            x + lengths * draws.normal("neighbour", (n, len(x))) * (upper - lower) * self._is_real
        )
        near = jnp.clip(near, lower, upper)
        decoder = self.spec.decoder
        if decoder is None or decoder.integer is None:
            return near
        is_discrete, number = self.spec.kinds != REAL, (state.spent + jnp.arange(n))[:, None]
        turn, count = number // 2, is_discrete.sum()
        is_moved = is_discrete & (jnp.cumsum(is_discrete) - 1 == turn % count)
        point, levels = decoder(x[None], 0), decoder.upper - decoder.lower + 1
        option = decoder.lower + (point - decoder.lower + 1 + turn // count) % levels
        stepped = jnp.where(self.spec.kinds == CHOICE, option, point + 1 - 2 * (turn // count % 2))
        stepped = decoder.searched(jnp.clip(stepped, decoder.lower, decoder.upper))
        return jnp.where(number % 2 == 0, jnp.where(is_moved, stepped, x), near)

    def _descent(self, x: Array, reach: Array) -> Any:
        """In a box around `x`, so that its first steps stay in the basin."""
        (lower, upper), x = self._box, self.spec.rounded(x)
        half = reach * (upper - lower) * self._is_real
        box = jnp.stack([jnp.maximum(x - half, lower), jnp.minimum(x + half, upper)], axis=1)
        return Local().begin(jax.random.key(0), dataclasses.replace(self.spec, box=box, x0=x[None]))

    def _evolution(self, doublings: Array | int) -> cma.CMA:
        batch = _population(len(self.spec.box))
        return cma.CMA(doublings=doublings, batch=batch, most_doublings=MOST_DOUBLINGS)

    @property
    def _box(self) -> Array:
        return jnp.asarray(self.spec.box).T

    @property
    def _is_real(self) -> Array:
        return (self.spec.kinds == REAL) & (self._box[0] < self._box[1])


def _nudged(state: State, nudge: Array | float) -> State:
    nudge = jnp.asarray(nudge, state.nudge.dtype)
    return _in_stage(state, ISOLATE, 3 * nudge)._replace(nudge=nudge)


def _isolated(state: State, end: Incumbent, gap: Array, tolerance: Tolerance) -> State:
    """After a descent from beside the minimum, which has ended a `gap` away from it.

    If that is as low, a far shorter nudge tells a flat patch from a row of minima, and then a long
    one tells a patch from a valley.
    """
    best, extent = state.best, state.extent
    allowed = 1e-3 * jnp.fmin(state.rise, 1e-3 * tolerance.scale)
    is_level = are_within(end.fitness, best.fitness, allowed + tolerance.rounding(best.fitness))
    extends = is_level & (gap > jnp.where(extent == PATCH, 0.25, 0.03) * state.nudge)
    tries = jnp.where(extends, 0, state.isolations + 1)
    state = state._replace(
        best=tree_where(extends | (extent > POINT), best, best.or_better(end)),
        extent=extent + extends,
        isolations=tries,
    )
    shorter = jnp.maximum(jnp.minimum(gap, NUDGE) / 30, 3e-6)
    nudge = jnp.where(extends, jnp.where(extent == POINT, shorter, _FAR_NUDGE), state.nudge)
    is_done = tries >= jnp.array(_TRIES)[state.extent]
    return tree_where(is_done, state._replace(stage=jnp.int32(DONE)), _nudged(state, nudge))


def _followed(state: State, end: Incumbent, gap: Array, tolerance: Tolerance) -> State:
    """After a descent that stalled a `gap` away. A gain doubles the stride, a loss turns it."""
    best, is_first = state.best, state.stage == ISOLATE
    gains = end.fitness < best.fitness - 100 * tolerance.rounding(best.fitness)
    factor = jnp.where(gains, 2, jnp.where(is_first, -1, -0.4)).astype(gap.dtype)
    # The nudge has done its work, so from here on 0 marks a stride that has gained.
    nudge, length = jnp.where(gains, 0, state.nudge), abs(factor) * gap
    state = state._replace(
        best=tree_where(gains, end, best), stride=factor * (end.x - best.x), nudge=nudge
    )
    is_over = ~is_first & (length < 0.3 * NUDGE)
    over = tree_where(
        (nudge == 0) | ~state.has_evolved,
        _in_stage(state, EVOLVE, 0.3 * NUDGE),
        state._replace(stage=jnp.int32(DONE)),
    )
    return tree_where(is_over, over, _in_stage(state, FOLLOW, jnp.clip(length, NUDGE, 1)))


def _in_stage(state: State, stage: Array | int, reach: Array | float) -> State:
    stage, reach, zero = jnp.int32(stage), jnp.asarray(reach, state.reach.dtype), jnp.int32(0)
    return state._replace(
        stage=stage, is_new=jnp.bool_(True), reach=reach, spent=zero, gained_at=zero
    )
