"""The local solver: quasi-Newton descents, from new points and from perturbed good ones.

A descent is BFGS in the box or SQP under constraints (`quasi_newton.py`), with Armijo
backtracking (Armijo, 1966). Beginning again near the best point is basin hopping (Wales and Doye,
1997).
"""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.adapter import WithAskTell
from udejax.algorithms.local.differences import MOST_NOISE, Differences
from udejax.algorithms.local.optax_solver import lbfgs_for
from udejax.algorithms.local.quasi_newton import InBox, Move, Site, UnderConstraints
from udejax.algorithms.local.starts import (
    HOPELESS_GAINS,
    asked_start,
    first_start,
    given_left,
    next_start,
    with_given,
)
from udejax.algorithms.protocol import (
    Algorithm,
    Deferral,
    Evaluations,
    Gradients,
    Lineage,
    ProblemSpec,
    Proposal,
)
from udejax.backend import control
from udejax.operators.draws import Draws
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.support.checks import within
from udejax.support.pytree import part, static, tree_where

_FIRST_RADIUS = 0.1
_MOST_SHORTENINGS = 8


class Descent(NamedTuple):
    """One way downhill. Until it has `begun`, `x` is where it is to begin."""

    x: Array
    values: Array
    """The objective and then the constraints, at `x`."""
    begun: Array
    step: Array
    """The last one, in the unit box."""
    length: Array
    """The share of the direction to try next."""
    radius: Array
    shortenings: Array
    steps: Array
    gain: Array
    """A running mean over the last steps."""
    troubles: Array
    """Failures to move since the last real gain."""
    afresh: Array
    """Whether the model is to be forgotten."""
    exact: Array
    differencing: Array
    is_independent: Array
    """Whether it began at x0 or anywhere, and not at or near the best point."""
    slack: Array
    """As in `descend_from`."""


class State(NamedTuple):
    draws: Draws
    box: Array
    start: Array
    descent: Descent
    model: InBox | UnderConstraints
    move: Move
    differences: Differences
    best: Incumbent
    refined: Array
    """Whether a descent has found `best`, or begun there."""
    has_gradients: Array
    futile: Array
    """How many descents in a row could hardly move, or found the problem linear."""
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class Local(WithAskTell):
    """Its generations are its descents. A share `hopping` of them begin near the best point."""

    hopping: ArrayLike | None = None
    batch: int | None = static(default=None)

    @property
    def reads_constraints(self) -> bool:
        return True

    def width(self, dim: int) -> int:
        return self.batch or min(max(dim, 2), 128)

    def suited_to(self, spec: ProblemSpec) -> Algorithm:
        lbfgs = lbfgs_for(spec)
        return dataclasses.replace(lbfgs, hopping=self.hopping) if lbfgs else self

    def deferral(self, state: State) -> Deferral:
        return Deferral(1 if isinstance(state.model, UnderConstraints) else None)

    def lineage(self, state: State) -> Lineage:
        return Lineage(0, jnp.where(state.descent.is_independent, state.generations, -1))

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        box, draws, zero = jnp.asarray(spec.box).T, Draws.from_key(key), jnp.int32(0)
        dim, dtype = box.shape[1], box.dtype
        limits, exact = jnp.asarray(spec.limits, dtype), jnp.asarray(spec.gradients)
        count = limits.shape[1]
        start, x = first_start(draws, box, spec.x0)
        model = UnderConstraints.empty(dim, limits, dtype) if count else InBox.empty(dim, dtype)
        one = jnp.ones((), dtype)
        move = Move(jnp.zeros_like(x), 0 * one, one, jnp.zeros(count, dtype), limits)
        parts = _descent(x, count, exact, True), model, move, Differences.empty(dim, count, dtype)
        return State(
            draws, box, start, *parts, Incumbent.none(x), jnp.bool_(True), exact, *[zero] * 4
        )

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        descent, box = state.descent, state.box
        n = self.width(box.shape[1])
        ahead = descent.x + descent.length * state.move.direction * (box[1] - box[0])
        point = jnp.where(descent.begun & ~jnp.isnan(ahead), jnp.clip(ahead, *box), descent.x)
        x = jnp.where(descent.differencing, state.differences.points(descent.x, box, n), point)
        size = jnp.where(descent.differencing, jnp.minimum(state.differences.left, n), 1)
        return with_given(state, x, size, descent.exact, descent.differencing)

    def observe(self, state: State, evaluations: Evaluations) -> State:
        fitness, constraints = evaluations.fitness, evaluations.constraints
        values = jnp.column_stack([evaluations.fun if constraints.size else fitness, constraints])
        given, live = given_left(state) > 0, evaluations.size > 0
        best = state.best.after(evaluations.x, fitness, evaluations.size)
        improved, outside = best.fitness < state.best.fitness, ~evaluations.own.all()
        state = state._replace(
            best=best,
            refined=jnp.where(improved, ~outside, state.refined),
            evaluations=state.evaluations + evaluations.size,
        )
        state, arrived, stuck = _line_search(state, evaluations, values, live & ~given)
        branch = control.factorising if constraints.size else control.skippable
        turned = partial(_with_new_direction, state, evaluations.gradients, arrived, stuck)
        state, stuck = branch(arrived, turned, (state, stuck))
        must_begin = (given | (improved & outside)) & live & (given_left(state) == 0)
        state = self._after_trouble(state, stuck, must_begin)
        # The best of the given points is no other search's find.
        is_independent = state.descent.is_independent | (given & must_begin)
        return state._replace(descent=state.descent._replace(is_independent=is_independent))

    def receive(self, state: State, incumbent: Incumbent) -> State:
        """Take up what another search has found, at once if it is better than any of its own."""
        better = incumbent.fitness < state.best.fitness
        state = state._replace(
            best=state.best.or_better(incumbent), refined=state.refined & ~better
        )
        return self._new_descent(state, better)

    @property
    def can_descend(self) -> bool:
        return True

    def descend_from(self, state: State, flag: Array, x: Array, slack: Array) -> State:
        state = self._new_descent(state._replace(refined=state.refined | flag), flag)
        x = asked_start(state, x)
        descent = state.descent._replace(x=x, is_independent=jnp.bool_(True), slack=slack)
        return state._replace(
            descent=tree_where(flag, descent, state.descent),
            futile=jnp.where(flag, 0, state.futile),
            generations=state.generations + flag,
        )

    def _after_trouble(self, state: State, stuck: Array, must_begin: Array) -> State:
        """A stuck descent tries better gradients, then a new model, and then it ends."""
        descent, differences = state.descent, state.differences
        gap = descent.values[0] - state.best.fitness
        leads = ~(gap > 1e-6 * jnp.abs(state.best.fitness) + descent.slack)
        settled = descent.steps > 5 + len(descent.x) // 2
        hopeless = settled & ~leads & (gap > HOPELESS_GAINS * descent.gain)
        is_too_noisy = differences.noise > MOST_NOISE
        misled = descent.exact & (descent.steps < 2)
        retries = stuck & descent.begun & (misled | (leads & (descent.troubles < 2)))
        exact = descent.exact & ~misled
        retried = descent._replace(
            begun=~exact,
            step=jnp.zeros_like(descent.step),
            troubles=descent.troubles + 1,
            afresh=descent.exact | differences.central,
            exact=exact,
            differencing=~exact,
        )
        ends = (
            (stuck & ~retries) | is_too_noisy | (hopeless & ~descent.differencing & descent.begun)
        )
        is_futile = descent.steps < 3
        if isinstance(state.model, UnderConstraints):
            is_futile |= state.model.has_met_no_curvature()
        state = state._replace(
            descent=tree_where(retries, retried, descent),
            differences=differences.at_a_new_point(retries)._replace(
                fallbacks=differences.fallbacks + (retries & ~descent.exact)
            ),
            futile=jnp.where(ends, jnp.where(is_futile, state.futile + 1, 0), state.futile),
            generations=state.generations + ends,
        )
        return self._new_descent(state, ends | must_begin)

    def _new_descent(self, state: State, flag: Array) -> State:
        draws, box, best = state.draws.at(state.evaluations), state.box, state.best.x
        x, hops = next_start(draws, box, state.best, self.hopping, state.has_gradients)
        kind = len(state.move.penalties), state.has_gradients, state.refined & ~hops
        fresh, (_, _, fallbacks, noise) = (
            _descent(jnp.where(state.refined, x, best), *kind),
            state.differences,
        )
        # Noise may differ from place to place, and a descent that could not move may have met it.
        noise = jnp.where(flag & ((noise > 0) | (state.futile > 0)), jnp.nan, noise)
        return state._replace(
            descent=tree_where(flag, fresh, state.descent),
            differences=state.differences._replace(
                fallbacks=jnp.where(flag, 0, fallbacks), noise=noise
            ),
            refined=state.refined | flag,
        )


def _descent(x: Array, constraints: int, exact: Array, is_independent: Any) -> Descent:
    zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
    values = jnp.full(1 + constraints, jnp.inf, x.dtype)
    sizes = jnp.zeros_like(x), zero + 1, zero + _FIRST_RADIUS
    flags = ~no, exact, no, jnp.bool_(is_independent)
    return Descent(x, values, no, *sizes, count, count, zero, count, *flags, zero)


def _line_search(
    state: State, batch: Evaluations, values: Array, live: Array
) -> tuple[State, Array, Array]:
    """One trial. Also whether the gradients at a new point are in, and whether it is stuck."""
    descent, move, width = state.descent, state.move, state.box[1] - state.box[0]
    searching, differencing = live & ~descent.differencing, live & descent.differencing
    # A point from outside says nothing about the one whose place it took.
    known = jnp.where(batch.own[:, None], values, jnp.nan)
    noted = jnp.where(differencing, batch.size, 0)
    differences = state.differences.noted(known, noted, descent.values)

    # Where the objective is +inf at infeasible points, as in SciPy's DE, a descent that begins
    # there follows the constraints alone until it is feasible.
    restoring = jnp.isposinf(descent.values[0]) & (values.shape[1] > 1)
    old, new = (
        move.merit(jnp.where(restoring, 0, each[0]), each[1:])
        for each in (descent.values, values[0])
    )
    promised, gain = -descent.length * move.slope, jnp.where(descent.begun, old - new, 0)
    is_skipped = restoring & jnp.isposinf(values[0, 0]) & (batch.fitness[0] < jnp.inf)
    finite = jnp.isfinite(values[0, 1:]).all() & (jnp.isfinite(values[0, 0]) | is_skipped)
    accepted = searching & finite & (~descent.begun | (gain > 0) & (gain >= 1e-4 * promised))
    step = jnp.where(descent.begun & (width > 0), (batch.x[0] - descent.x) / width, 0)
    reach, size = jnp.abs(step).max(), jnp.abs(old)
    radius = jnp.where(
        gain > 0.4 * promised, 3 * reach, jnp.where(descent.shortenings > 0, 0, reach)
    )
    ahead = descent._replace(
        x=batch.x[0],
        values=values[0],
        begun=jnp.bool_(True),
        step=step,
        radius=jnp.maximum(
            jnp.where(descent.shortenings > 0, 0.5, 1) * descent.radius, radius
        ).clip(_FIRST_RADIUS),
        steps=descent.steps + descent.begun,
        gain=jnp.where(descent.begun, 0.7 * descent.gain + 0.3 * gain, descent.gain),
        troubles=jnp.where(gain > 1e-7 * size, 0, descent.troubles),
        afresh=descent.afresh | restoring,
        differencing=~descent.exact,
    )
    # The least of the parabola through what is known.
    share = jnp.clip(jnp.nan_to_num(0.5 * promised / (promised - gain)), 0.1, 0.5)
    shorter = descent._replace(length=share * descent.length, shortenings=descent.shortenings + 1)
    resolution = jnp.fmax(jnp.finfo(old.dtype).eps, 0.3 * differences.noise)
    unseen = share * promised <= resolution * size
    stuck = (
        searching
        & ~accepted
        & (~descent.begun | unseen | (descent.shortenings >= _MOST_SHORTENINGS))
    )
    arrived = jnp.where(descent.exact, accepted, differencing & (differences.left <= 0))
    descent = tree_where(accepted, ahead, tree_where(searching, shorter, descent))
    differences = differences.at_a_new_point(accepted)
    return state._replace(descent=descent, differences=differences), arrived, stuck


def _with_new_direction(
    state: State, exact: Gradients | None, arrived: Array, stuck: Array
) -> tuple[State, Array]:
    """With the gradients at a new point: the updated model, and the next direction."""
    descent, box = state.descent, state.box
    width = box[1] - box[0]
    gradients = state.differences.gradients(descent.x, box, descent.values)
    if exact is not None:
        gradients = Gradients(
            *(jnp.where(descent.exact, e * width, d) for e, d in zip(exact, gradients, strict=True))
        )
    gradients = Gradients(*(jnp.where(jnp.isfinite(each), each, 0) for each in gradients))
    site = Site((box - descent.x) / jnp.where(width > 0, width, 1), descent.values[1:], gradients)
    history = descent.step, state.move, descent.length, descent.afresh, descent.radius
    model, move = state.model.updated(site, *history)
    size = jnp.abs(move.direction).max()
    ready = descent._replace(
        length=jnp.minimum(descent.radius / size, 1),
        shortenings=jnp.int32(0),
        afresh=jnp.bool_(False),
        differencing=jnp.bool_(False),
    )
    downhill = (move.slope < 0) & (size < jnp.inf)
    new = tree_where(arrived, (ready, model, move), (descent, state.model, state.move))
    return state._replace(descent=new[0], model=new[1], move=new[2]), stuck | (arrived & ~downhill)


def local(*, hopping: ArrayLike | None = None) -> Local:
    """Quasi-Newton descents, of which a share `hopping` begin near the best point so far."""
    within("hopping", 0 if hopping is None else hopping, 0, 1)
    return Local(hopping)
