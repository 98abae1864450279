"""The local solver: quasi-Newton descents, from new points and from perturbed good ones.

A descent is BFGS in the box or SQP under constraints (`quasi_newton.py`), with Armijo
backtracking (Armijo, 1966).
"""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.abilities import Deferral
from udejax.algorithms.adapter import WithAskTell
from udejax.algorithms.local.differences import MOST_NOISE, Differences
from udejax.algorithms.local.multistart import (
    HOPELESS_GAINS,
    BasinHopping,
    Origin,
    anywhere,
    given_points,
)
from udejax.algorithms.local.optax_solver import lbfgs_for
from udejax.algorithms.local.quasi_newton import InBox, Move, Site, UnderConstraints
from udejax.algorithms.protocol import (
    Algorithm,
    Evaluations,
    Gradients,
    Needs,
    ProblemSpec,
    Proposal,
    no_counts,
)
from udejax.backend import control
from udejax.operators.draws import Draws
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
    has_gradients: Array
    futile: Array
    """How many descents in a row could hardly move, or found the problem linear."""
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class Local(BasinHopping[State], WithAskTell):
    """BFGS, or SQP under constraints."""

    hopping: ArrayLike | None = None
    batch: int | None = static(default=None)

    def needs(self, dim: int) -> Needs:
        return Needs(width=self.width(dim), reads_constraints=True, local_solver=False)

    def width(self, dim: int) -> int:
        return self.batch or min(max(dim, 2), 128)

    def suited_to(self, spec: ProblemSpec) -> Algorithm:
        lbfgs = lbfgs_for(spec)
        return dataclasses.replace(lbfgs, hopping=self.hopping) if lbfgs else self

    def deferral(self, state: State) -> Deferral:
        return Deferral(1 if isinstance(state.model, UnderConstraints) else None)

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        box, draws, given = jnp.asarray(spec.box).T, Draws.from_key(key), given_points(spec)
        dim, dtype = box.shape[1], box.dtype
        limits, exact = jnp.asarray(spec.limits, dtype), jnp.asarray(spec.gradients)
        count, one = limits.shape[1], jnp.ones((), dtype)
        x = given[0] if len(given) else anywhere(draws, box).x
        return State(
            draws=draws,
            box=box,
            start=given,
            descent=_descent(Origin(x, jnp.bool_(True)), count, exact),
            model=UnderConstraints.empty(dim, limits, dtype) if count else InBox.empty(dim, dtype),
            move=Move(jnp.zeros_like(x), 0 * one, one, jnp.zeros(count, dtype), limits),
            differences=Differences.empty(dim, count, dtype),
            best=Incumbent.none(x),
            has_gradients=exact,
            futile=jnp.int32(0),
            **no_counts(),
        )

    def trial(self, state: State) -> Proposal:
        descent, box = state.descent, state.box
        n = self.width(box.shape[1])
        ahead = descent.x + descent.length * state.move.direction * (box[1] - box[0])
        point = jnp.where(descent.begun & ~jnp.isnan(ahead), jnp.clip(ahead, *box), descent.x)
        x = jnp.where(descent.differencing, state.differences.points(descent.x, box, n), point)
        size = jnp.where(descent.differencing, jnp.minimum(state.differences.left, n), 1)
        proposal = Proposal.of(x, size)
        return proposal._replace(
            needs_gradients=descent.exact, is_differencing=descent.differencing
        )

    def step(self, state: State, evaluations: Evaluations, flag: Array) -> tuple[State, Array]:
        fitness, constraints = evaluations.fitness, evaluations.constraints
        values = jnp.column_stack([evaluations.fun if constraints.size else fitness, constraints])
        state, arrived, stuck = _line_search(state, evaluations, values, flag)
        branch = control.factorising if constraints.size else control.skippable
        turned = partial(_with_new_direction, state, evaluations.gradients, arrived, stuck)
        return self._after_trouble(*branch(arrived, turned, (state, stuck)))

    def with_descent(self, state: State, flag: Array, start: Origin) -> State:
        fresh = _descent(start, len(state.move.penalties), state.has_gradients)
        fallbacks, noise = state.differences.fallbacks, state.differences.noise
        # Noise may differ from place to place, and a descent that could not move may have met it.
        noise = jnp.where(flag & ((noise > 0) | (state.futile > 0)), jnp.nan, noise)
        differences = state.differences._replace(
            fallbacks=jnp.where(flag, 0, fallbacks), noise=noise
        )
        return state._replace(
            descent=tree_where(flag, fresh, state.descent), differences=differences
        )

    def descend_from(self, state: State, flag: Array, x: Array, slack: Array) -> State:
        state = super().descend_from(state, flag, x, slack)
        descent = state.descent._replace(slack=jnp.where(flag, slack, state.descent.slack))
        return state._replace(descent=descent)

    def _after_trouble(self, state: State, stuck: Array) -> tuple[State, Array]:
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
        )
        return state, ends


def _descent(start: Origin, constraints: int, exact: Array) -> Descent:
    zero, count, no = jnp.zeros((), start.x.dtype), jnp.int32(0), jnp.bool_(False)
    return Descent(
        x=start.x,
        values=jnp.full(1 + constraints, jnp.inf, start.x.dtype),
        begun=no,
        step=jnp.zeros_like(start.x),
        length=zero + 1,
        radius=zero + _FIRST_RADIUS,
        shortenings=count,
        steps=count,
        gain=zero,
        troubles=count,
        afresh=~no,
        exact=exact,
        differencing=no,
        is_independent=start.is_independent,
        slack=zero,
    )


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
