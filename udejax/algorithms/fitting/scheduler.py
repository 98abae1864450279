"""How `auto` shares its evaluations when it has residuals: Gauss-Newton takes the lead."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.fitting.averaged_fit import AveragedFit
from udejax.algorithms.fitting.gauss_newton import GaussNewton
from udejax.algorithms.protocol import FEW_EVALUATIONS, REAL, Algorithm, Needs, ProblemSpec
from udejax.algorithms.wrappers.portfolio import Scheduler, State
from udejax.support.pytree import part, static

_TURN, _OPENING, _MIXED_OPENING = 60, 400, 40
"""In evaluations, for each variable and one more. The last holds beside integers and options."""
_SHARE, _SHARE_AT_A_CONSTRAINT = 0.7, 0.05
_NOISY_OPENING, _NOISY_SHARE = 15, 0.3
MOST_NOISY_DIM = 64


@part
class FitScheduler(Scheduler):
    """`others` schedules the remaining members, as it would without residuals."""

    lead: Algorithm
    others: Scheduler
    is_mixed: bool = static(default=False)

    @classmethod
    def of(cls, spec: ProblemSpec, others: Scheduler) -> "FitScheduler":
        return cls(GaussNewton().suited_to(spec), others, bool((spec.kinds != REAL).any()))

    def needs(self, dim: int) -> Needs:
        return FEW_EVALUATIONS

    def members(self, dim: int) -> tuple[Algorithm, ...]:
        return self.lead, *self.others.members(dim)

    def shares(self, state: State) -> Array:
        own = jnp.where(self._is_held_back(state), _SHARE_AT_A_CONSTRAINT, _SHARE).astype(
            jnp.float32
        )
        return jnp.append(own, (1 - own) * self.others.shares(_without_lead(state)))

    def turns(self, state: State) -> Array:
        opening = _MIXED_OPENING if self.is_mixed else _OPENING
        own = jnp.where(state.evaluations == 0, opening, _TURN) * (len(state.best.x) + 1)
        return jnp.append(own.astype(jnp.int32), self.others.turns(_without_lead(state)))

    def credit(self, credits: Array, gain: Array, best: Array) -> Array:
        return self.others.credit(credits, gain, best)

    def gives_up(self, state: State) -> Array:
        """The opening ends early if a constraint is active, or the function has no slopes."""
        lead = state.members[0]
        is_opening = lead.evaluations == state.evaluations
        is_lost = self.info_of(state, 0).is_stuck
        is_held_back = self._is_held_back(state) & (lead.generations >= 2)
        return (is_opening & (is_lost | is_held_back)) | self.others.gives_up(_without_lead(state))

    def descender(self, state: State) -> Array:
        return jnp.where(
            self._is_held_back(state), 1 + self.others.descender(_without_lead(state)), 0
        )

    def _is_held_back(self, state: State) -> Array:
        return state.constrained & jnp.logical_not(self.info_of(state, 0).has_free_minimum)


def _without_lead(state: State) -> State:
    schedule = state.schedule._replace(member=state.schedule.member - 1)
    return state._replace(members=state.members[1:], schedule=schedule)


@part
class NoisyFitScheduler(Scheduler):
    """Descents with long differences look for the best basin, and the noise is averaged there."""

    lead: Algorithm

    @classmethod
    def of(cls, spec: ProblemSpec) -> "NoisyFitScheduler":
        return cls(GaussNewton(noisy=True).suited_to(spec))

    @staticmethod
    def suits(spec: ProblemSpec) -> bool:
        is_free = (spec.kinds == REAL).all() and not spec.limits.size
        return bool(spec.residuals and is_free and len(spec.box) <= MOST_NOISY_DIM)

    def members(self, dim: int) -> tuple[Algorithm, ...]:
        return self.lead, AveragedFit()

    def shares(self, state: State) -> Array:
        return jnp.array([_NOISY_SHARE, 1 - _NOISY_SHARE], jnp.float32)

    def turns(self, state: State) -> Array:
        return jnp.asarray(np.full(2, _NOISY_OPENING * (len(state.best.x) + 1), np.int32))
