"""`auto`: a model, a local solver, a coordinate search, CMA-ES and `ushade-max`, as one portfolio.

Its shares follow the evaluations made so far, and never a budget. docs/auto.md has the method.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.adapter import Trials
from udejax.algorithms.de.recent import batch_size
from udejax.algorithms.de.ushade_max import ushade_max
from udejax.algorithms.es import cma
from udejax.algorithms.es.cma import CMA, Doubling, usual_population
from udejax.algorithms.fitting.scheduler import FitScheduler
from udejax.algorithms.local.coordinates import Coordinates
from udejax.algorithms.local.optax_solver import OptaxLocal, is_optax, lbfgs_for
from udejax.algorithms.local.solver import Local
from udejax.algorithms.noisy_auto import noisy_search
from udejax.algorithms.protocol import (
    FEW_EVALUATIONS,
    REAL,
    Algorithm,
    Flag,
    Info,
    Needs,
    ProblemSpec,
)
from udejax.algorithms.surrogate.model import Model
from udejax.algorithms.wrappers.portfolio import Portfolio, Scheduler, State
from udejax.algorithms.wrappers.restarts import Epoch, Restarts
from udejax.population.individuals import take
from udejax.support.checks import switches
from udejax.support.pytree import part, static


class Allowance(NamedTuple):
    """A member's share of the evaluations in four settings, and its turn for each variable."""

    modelled: float
    early: float
    late: float
    constrained: float
    turn: float


class Settings(NamedTuple):
    """The portfolio's hand-set numbers. A member's own stand at the top of its file."""

    model: Allowance = Allowance(0.8, 0, 0, 0.1, 80)
    local: Allowance = Allowance(0.15, 0.15, 0.1, 0.6, 50)
    coordinates: Allowance = Allowance(0.02, 0.15, 0.01, 0.02, 64)
    cmaes: Allowance = Allowance(0.05, 0.45, 0.09, 0.08, 100)
    evolution: Allowance = Allowance(0.01, 0.28, 0.8, 0.3, 60)
    modelled_evaluations: tuple[int, int, int] = 100, 600, 1200
    """The model takes part for this many evaluations a variable, at least, and at most."""
    modelled_local_turn: float = 0.25
    """Meanwhile the local solver's turn is multiplied by this."""
    constrained_model_turn: float = 0.06
    """Under constraints, where SQP is hard to beat, the model's is multiplied by this."""
    most_model_dim: int = 64
    """Above this many variables the model is left out, since a step costs D^3."""
    early_evaluations: int = 1200
    """For each variable. After these, the late shares hold."""
    opening_turns: int = 2
    """Without the model, the local solver opens with this many turns, for a few descents."""
    constrained_opening_turns: int = 6
    """The same under constraints, where a descent takes more steps."""
    gradient_opening: int = 1000
    """The fewest evaluations of that first turn if there are exact gradients."""
    gradient_dim: int = 30
    """Above this many variables the local solver's share and turn shrink, if it has exact
    gradients: a gradient step then costs far more time than one evaluation of a batch."""
    late_gradient_share: float = 0.25
    """For the same reason, its late share is multiplied by this."""
    most_evolution_dim: int = 1000
    """Beside an Optax optimiser, the evolution and its large store are left out above this."""
    optax_batch: int = 16
    """The finite differences in a batch of an Optax optimiser."""
    least_gain: float = 1e-9
    """A turn makes progress if the best fitness falls by this share of its size."""
    least_credit: float = 0.5
    """A member's share is multiplied by its credit, which halves after a turn without progress."""
    earned_credits: tuple[float, float] = 2, 4
    """After a turn with progress the credit doubles, and is kept between these."""
    most_cma_dim: int = 100
    """Above this many variables CMA-ES is left out, since its updates cost D^3."""
    cma_sigmas: tuple[float, ...] = 0.1, 0.05, 0.03, 0.05, 0.1, 0.02
    """The first step size of each of its searches in turn, as a share of each range."""
    cma_populations: int = 2
    """Its first population is this many times the usual one."""
    cma_doublings: int = 4
    """How often that population doubles."""
    cma_hopeless_spreads: float = 10
    """A search ends if it trails the record by this many times the spread of its values."""


SETTINGS = Settings()
EDITION = 2
"""Stored with results, so that a sweep can tell those of an earlier mix of members."""


@part
class SmallStepDoubling(Doubling):
    """IPOP for what a local solver leaves: smaller steps, and no search that trails the record."""

    def algorithm(self, number: Array) -> CMA:
        sigma = take(jnp.array(SETTINGS.cma_sigmas), number % len(SETTINGS.cma_sigmas))
        return dataclasses.replace(super().algorithm(number), sigma=sigma)

    def is_over(self, search: cma.State, trials: Trials, epoch: Epoch) -> Array:
        hopeless = SETTINGS.cma_hopeless_spreads * search.search.progress.spread
        trails = epoch.best - epoch.record > hopeless
        return super().is_over(search, trials, epoch) | (trails & (search.filled == 0))


@part
class AutoScheduler(Scheduler):
    """`without` may name "coordinates", "cmaes" and "evolution", to leave them out."""

    without: tuple[str, ...] = static(default=())
    model: Model | None = None
    """It joins once the problem is known, unless the scheduler `skips_model`."""
    skips_model: bool = static(default=False)
    local: OptaxLocal | None = None
    """It takes the place of BFGS."""

    def needs(self, dim: int) -> Needs:
        return FEW_EVALUATIONS

    def suited_to(self, spec: ProblemSpec) -> Algorithm:
        dim, is_real = len(spec.box), spec.kinds == REAL
        may_model = dim <= SETTINGS.most_model_dim and not self.skips_model
        if spec.noisy:
            return noisy_search(spec, may_model, has_cma=dim <= SETTINGS.most_cma_dim)
        if spec.residuals and is_real.any():
            return Portfolio(FitScheduler.of(spec, self))
        if self.local is None and (lbfgs := lbfgs_for(spec)):
            return Portfolio(dataclasses.replace(self, local=lbfgs))
        if not may_model or (spec.gradients is True and is_real.all()):
            return Portfolio(self)
        return Portfolio(dataclasses.replace(self, model=Model().suited_to(spec)))

    def members(self, dim: int) -> tuple[Algorithm, ...]:
        population = SETTINGS.cma_populations * usual_population(dim)
        first = CMA(batch=population, most_doublings=SETTINGS.cma_doublings)
        members: dict[str, Any] = {
            "model": self.model,
            "local": self.local or Local(batch=batch_size(dim)),
            "coordinates": Coordinates(),
            "cmaes": Restarts(SmallStepDoubling(first)),
            "evolution": ushade_max(),
        }
        return tuple(members[name] for name in self._names(dim))

    def has_spares(self, state: State) -> Flag:
        return self._is_modelled(state)

    def shares(self, state: State) -> Array:
        modelled, early, late, constrained, _ = self._allowances(state)
        is_early = state.evaluations < SETTINGS.early_evaluations * len(state.best.x)
        exact, is_modelled = self._local(state).has_gradients, self._is_modelled(state)
        shares = jnp.where(is_early, jnp.where(exact, constrained, early), late)
        shares = jnp.where(state.constrained, constrained, jnp.where(is_modelled, modelled, shares))
        is_late_local = exact & ~is_early & self._is("local", state)
        shares *= jnp.where(is_late_local, SETTINGS.late_gradient_share, 1)
        shares *= self._gradient_discount(state) * (is_modelled | ~self._is("model", state))
        if self.model is None:
            return shares
        # A descent has nothing to move in a space without real variables.
        return shares * (self.info_of(state, 0).has_reals | ~self._is("local", state))

    def turns(self, state: State) -> Array:
        turns = self._allowances(state).turn * len(state.best.x) * self._gradient_discount(state)
        if self.model is not None:
            is_short = self._is_modelled(state) & ~state.constrained & self._is("local", state)
            turns *= jnp.where(is_short, SETTINGS.modelled_local_turn, 1)
            is_short = state.constrained & self._is("model", state)
            turns *= jnp.where(is_short, SETTINGS.constrained_model_turn, 1)
            return turns.astype(jnp.int32)
        counts = SETTINGS.constrained_opening_turns, SETTINGS.opening_turns
        opening = jnp.where(state.constrained, *counts) * turns
        least = jnp.where(self._local(state).has_gradients, SETTINGS.gradient_opening, 0)
        return jnp.where(state.evaluations == 0, opening.clip(least), turns).astype(jnp.int32)

    def credit(self, credits: Array, gain: Array, best: Array) -> Array:
        doubled = jnp.clip(2 * credits, *SETTINGS.earned_credits)
        halved = jnp.maximum(0.5 * credits, SETTINGS.least_credit)
        return jnp.where(gain > SETTINGS.least_gain * jnp.abs(best), doubled, halved)

    def gives_up(self, state: State) -> Array:
        is_stuck = jnp.array([self.info_of(state, i).is_stuck for i in range(len(state.members))])
        return (is_stuck & (jnp.arange(len(is_stuck)) == state.schedule.member)).any()

    def descender(self, state: State) -> int:
        return int(self._is("local", state).argmax())

    def allowance(self, name: str) -> Allowance:
        return getattr(SETTINGS, name)

    def _names(self, dim: int) -> list[str]:
        unsuited = {"cmaes": dim > SETTINGS.most_cma_dim, "model": self.model is None}
        unsuited["evolution"] = self.local is not None and dim > SETTINGS.most_evolution_dim
        names = Settings._fields[:5]
        return [name for name in names if name not in self.without and not unsuited.get(name)]

    def _is(self, name: str, state: State) -> np.ndarray:
        return np.array(self._names(len(state.best.x))) == name

    def _local(self, state: State) -> Info:
        return self.info_of(state, self.descender(state))

    def _is_modelled(self, state: State) -> Flag:
        each, least, most = SETTINGS.modelled_evaluations
        end = min(max(each * len(state.best.x), least), most)
        return self.model is not None and state.evaluations < end

    def _allowances(self, state: State) -> Allowance:
        rows = [self.allowance(name) for name in self._names(len(state.best.x))]
        return Allowance(*jnp.array(rows, jnp.float32).T)

    def _gradient_discount(self, state: State) -> Array:
        exact = self._local(state).has_gradients & self._is("local", state)
        exact &= self.local is None  # A step of Optax's takes time in proportion to D, not D^2.
        return jnp.where(exact, jnp.float32(min(1, SETTINGS.gradient_dim / len(state.best.x))), 1)


def auto(*, model: bool = True, local: Any = None) -> Portfolio:
    """Make the default algorithm, a portfolio that favours the members that make progress.

    A model, a local solver, a coordinate search, CMA-ES and `ushade_max` take turns, and none
    reads the budget. The model joins under `minimize` and `Optimizer`, which know the variables.
    CMA-ES is left out above 100 variables. docs/auto.md describes the method.

    Args:
        model: False leaves the model out. It saves evaluations among the first thousand, but
            takes some seconds a run, which is a poor bargain for a cheap function.
        local: An Optax optimiser, such as `optax.adam(0.01)`, to be the local solver. It cannot
            go with constraints or with `noisy`.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import udejax
        >>> scheduler = udejax.auto().scheduler
        >>> len(scheduler.members(dim=10)), len(scheduler.members(dim=200))
        (4, 3)
    """
    switches(model=model)
    if not (local is None or is_optax(local)):
        raise TypeError(f"local must be an Optax optimiser such as optax.adam(0.01), not {local!r}")
    member = local and dataclasses.replace(OptaxLocal.of(local), batch=SETTINGS.optax_batch)
    return Portfolio(AutoScheduler(skips_model=not model, local=member))
