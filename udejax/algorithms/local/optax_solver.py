"""An Optax optimiser as the local solver: descents from new points and from perturbed good ones."""

from __future__ import annotations

import functools
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.abilities import Deferral
from udejax.algorithms.adapter import WithAskTell
from udejax.algorithms.local.differences import Differences
from udejax.algorithms.local.multistart import (
    HOPELESS_GAINS,
    BasinHopping,
    Origin,
    anywhere,
    given_points,
)
from udejax.algorithms.local.optax_step import Iterate, Stepper, settings_of
from udejax.algorithms.protocol import (
    Evaluations,
    Needs,
    ProblemSpec,
    Proposal,
    no_counts,
)
from udejax.backend import control
from udejax.backend.barriers import any_lane
from udejax.operators.draws import Draws
from udejax.population.incumbent import Incumbent
from udejax.support.pytree import part, static, tree_where

_PATIENCE = 200
"""A descent ends after this many steps without a gain. Momentum can climb for a long while."""
_SEARCH_PATIENCE = 4
"""The same with a line search. After half as many, the optimiser gets a new state."""
_MOST_BFGS_DIM = 1000
"""Up to here udejax's BFGS often needs far fewer evaluations. But its steps cost D^2."""


class Descent(NamedTuple):
    lowest: Array
    gain: Array
    """A running mean over the last steps."""
    steps: Array
    idle: Array
    """The steps since the last gain."""
    differencing: Array
    value: Array
    """At the point whose differences are being taken."""
    is_independent: Array

    @classmethod
    def new(cls, start: Origin) -> Descent:
        zero, count = jnp.zeros((), start.x.dtype), jnp.int32(0)
        return cls(
            lowest=zero + jnp.inf,
            gain=zero,
            steps=count,
            idle=count,
            differencing=jnp.bool_(False),
            value=zero,
            is_independent=start.is_independent,
        )


class State(NamedTuple):
    draws: Draws
    box: Array
    start: Array
    descent: Descent
    stepper: Stepper
    differences: Differences
    best: Incumbent
    has_gradients: Array
    futile: Array
    """How many descents in a row could hardly move."""
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class OptaxLocal(BasinHopping[State], WithAskTell):
    """Without exact gradients it takes finite differences."""

    optimizer: Any = static()
    settings: str = static()
    hopping: ArrayLike | None = None
    batch: int = static(default=1)

    @classmethod
    def of(cls, optimizer: Any) -> OptaxLocal:
        return cls(optimizer, settings_of(optimizer))

    def needs(self, dim: int) -> Needs:
        return Needs(width=self.batch, reads_constraints=True, local_solver=False)

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        if spec.limits.shape[1]:
            raise ValueError(
                "An Optax optimiser keeps to bounds, but cannot follow constraints. Use auto with "
                "its own local solver, or add a penalty to the objective."
            )
        box, draws, given = jnp.asarray(spec.box).T, Draws.from_key(key), given_points(spec)
        x = given[0] if len(given) else anywhere(draws, box).x
        return State(
            draws=draws,
            box=box,
            start=given,
            descent=Descent.new(Origin(x, jnp.bool_(True))),
            stepper=Stepper.at(self.optimizer, x),
            differences=Differences.empty(len(x), 0, box.dtype),
            best=Incumbent.none(x),
            has_gradients=jnp.asarray(spec.gradients),
            futile=jnp.int32(0),
            **no_counts(),
        )

    def deferral(self, state: State) -> Deferral:
        return Deferral(1)

    def trial(self, state: State) -> Proposal:
        point, differencing = jnp.clip(state.stepper.wanted, *state.box), state.descent.differencing
        x = jnp.where(differencing, state.differences.points(point, state.box, self.batch), point)
        size = jnp.where(differencing, jnp.minimum(state.differences.left, self.batch), 1)
        proposal = Proposal.of(x, size)
        return proposal._replace(needs_gradients=state.has_gradients, is_differencing=differencing)

    def step(self, state: State, evaluations: Evaluations, flag: Array) -> tuple[State, Array]:
        state, found, arrived = _measured(state, evaluations, flag)
        state, ends = control.cond(
            any_lane(arrived),
            lambda: tree_where(arrived, self._stepped(state, found), (state, arrived)),
            lambda: (state, arrived),
        )
        futile = jnp.where(state.descent.steps - state.descent.idle < 3, state.futile + 1, 0)
        return state._replace(futile=jnp.where(ends, futile, state.futile)), ends

    def with_descent(self, state: State, flag: Array, start: Origin) -> State:
        # Noise may differ from place to place.
        noise = jnp.where(flag, jnp.nan, state.differences.noise)
        return state._replace(
            descent=tree_where(flag, Descent.new(start), state.descent),
            stepper=state.stepper.restarted(flag, start.x),
            differences=state.differences._replace(noise=noise),
        )

    def _stepped(self, state: State, found: Iterate) -> tuple[State, Array]:
        """Once the optimiser has been told of its point; and whether the descent is over."""
        stepper, has_moved = state.stepper.told(self.optimizer, state.box, found)
        descent, (x, value, _) = state.descent, stepper.iterate
        gain = jnp.where(descent.steps > 0, jnp.maximum(descent.lowest - value, 0), 0)
        patience = _SEARCH_PATIENCE if stepper.has_line_search else _PATIENCE
        moved = descent._replace(
            lowest=jnp.minimum(descent.lowest, value),
            gain=descent.gain + (gain - descent.gain) / patience,
            steps=descent.steps + 1,
            idle=jnp.where(value < descent.lowest, 0, descent.idle + 1),
        )
        descent = tree_where(has_moved, moved, descent)
        gap = descent.lowest - state.best.fitness
        is_hopeless = gap > HOPELESS_GAINS * descent.gain + 1e-6 * abs(state.best.fitness)
        is_hopeless &= has_moved & (descent.steps > patience + len(x) // 2)
        has_failed = ~jnp.isfinite(value) | jnp.isnan(stepper.wanted).any()
        if stepper.has_line_search:
            stepper = stepper.restarted(has_moved & (descent.idle == patience // 2), x)
        ends = (descent.idle >= patience) | is_hopeless | has_failed
        return state._replace(descent=descent, stepper=stepper), ends


def _measured(state: State, batch: Evaluations, live: Array) -> tuple[State, Iterate, Array]:
    """The wanted point with its value and gradient, and whether both of those are in."""
    descent, box, x = state.descent, state.box, jnp.clip(state.stepper.wanted, *state.box)
    # If a point from outside took the place of the wanted one, that is asked for again.
    has_value, differencing = live & ~descent.differencing & batch.own[0], descent.differencing
    value = jnp.where(has_value, batch.fitness[0], descent.value)
    known = jnp.where(batch.own, batch.fitness, jnp.nan)[:, None]
    noted = jnp.where(live & differencing, batch.size, 0)
    differences = state.differences.noted(known, noted, value[None])
    gradient = differences.gradients(x, box, value[None]).gradient / (box[1] - box[0])
    if batch.gradients is not None:
        gradient = jnp.where(state.has_gradients, batch.gradients.gradient, gradient)
    begins = has_value & ~state.has_gradients & jnp.isfinite(value)
    arrived = (has_value & ~begins) | (live & differencing & (differences.left <= 0))
    state = state._replace(
        descent=descent._replace(value=value, differencing=(begins | differencing) & ~arrived),
        differences=differences.at_a_new_point(begins),
    )
    is_usable = jnp.isfinite(gradient) & jnp.isfinite(value)
    return state, Iterate(x, value, jnp.where(is_usable, gradient, 0)), arrived


def lbfgs_for(spec: ProblemSpec) -> OptaxLocal | None:
    """Optax's L-BFGS, if it suits the problem better than udejax's BFGS."""
    is_smooth = spec.gradients is True and not spec.limits.shape[1]
    is_large = len(spec.box) > _MOST_BFGS_DIM
    return _lbfgs() if is_smooth and is_large else None


@functools.cache
def _lbfgs() -> OptaxLocal:
    """One object for all calls, so that they share compiled programs."""
    import optax

    return OptaxLocal.of(optax.lbfgs())


def has_optax(algorithm: Any) -> bool:
    parts = jax.tree.leaves(algorithm, is_leaf=lambda each: isinstance(each, OptaxLocal))
    return any(isinstance(each, OptaxLocal) for each in parts)


def is_optax(value: Any) -> bool:
    """Whoever has made such an optimiser has imported Optax, so this need not."""
    optax = sys.modules.get("optax")
    return optax is not None and isinstance(value, optax.GradientTransformation)
