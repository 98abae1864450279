"""`auto`: a local solver, a coordinate search, CMA-ES and `ushade-plus`, as one portfolio.

Its shares follow the evaluations made so far, and never a budget. docs/auto.md has the method.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from udejax.algorithms.adapter import Trials
from udejax.algorithms.cma import CMA, Doubling, usual_population
from udejax.algorithms.coordinates import Coordinates
from udejax.algorithms.local import Local
from udejax.algorithms.plus import ushade_plus
from udejax.algorithms.portfolio import Portfolio, State
from udejax.algorithms.protocol import Algorithm
from udejax.algorithms.recent import batch_size
from udejax.algorithms.restarts import Epoch, Restarts
from udejax.population.individuals import take
from udejax.support.pytree import part, static


class Allowance(NamedTuple):
    """A member's share of the evaluations in three settings, and its turn for each variable."""

    early: float
    late: float
    constrained: float
    turn: float


class Settings(NamedTuple):
    """Every number of `auto` that was set by hand."""

    local: Allowance = Allowance(0.15, 0.12, 0.6, 50)
    coordinates: Allowance = Allowance(0.15, 0.01, 0.02, 64)
    cmaes: Allowance = Allowance(0.6, 0.17, 0.08, 100)
    evolution: Allowance = Allowance(0.1, 0.7, 0.3, 60)
    early_evaluations: int = 1200
    """For each variable. After these, the late shares hold."""
    opening_turns: int = 2
    """The local solver's first turn is this many turns long, enough for a few descents."""
    constrained_opening_turns: int = 6
    """The same under constraints, where a descent takes more steps."""
    gradient_opening: int = 1000
    """The fewest evaluations of that first turn if there are exact gradients."""
    futile_descents: int = 3
    """The local solver ends its turn after this many descents in a row that could hardly move."""
    gradient_dim: int = 30
    """Above this many variables the local solver's share and turn shrink, if it has exact
    gradients: a gradient step then costs far more time than one evaluation of a batch."""
    late_gradient_share: float = 0.25
    """For the same reason, its late share is multiplied by this."""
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


@part
class SmallStepDoubling(Doubling):
    """IPOP for what a local solver leaves: smaller steps, and no search that trails the record."""

    def algorithm(self, number: Array) -> CMA:
        sigma = take(jnp.array(SETTINGS.cma_sigmas), number % len(SETTINGS.cma_sigmas))
        return dataclasses.replace(super().algorithm(number), sigma=sigma)

    def is_over(self, search: Any, trials: Trials, epoch: Epoch) -> Array:
        hopeless = SETTINGS.cma_hopeless_spreads * search.search.progress.spread
        trails = epoch.best - epoch.record > hopeless
        return super().is_over(search, trials, epoch) | (trails & (search.filled == 0))


@part
class AutoScheduler:
    """`without` names members to leave out. The local solver stays, since it opens the run."""

    without: tuple[str, ...] = static(default=())

    def members(self, dim: int) -> tuple[Algorithm, ...]:
        population = SETTINGS.cma_populations * usual_population(dim)
        cma = CMA(batch=population, most_doublings=SETTINGS.cma_doublings)
        members = {
            "local": Local(batch=batch_size(dim)),
            "coordinates": Coordinates(),
            "cmaes": Restarts(SmallStepDoubling(cma)),
            "evolution": ushade_plus(),
        }
        return tuple(members[name] for name in self._names(dim))

    def shares(self, state: State) -> Array:
        early, late, constrained, _ = self._allowances(state)
        is_early = state.evaluations < SETTINGS.early_evaluations * len(state.best.x)
        exact = state.members[0].has_gradients
        shares = jnp.where(
            state.constrained | (exact & is_early), constrained, jnp.where(is_early, early, late)
        )
        is_late_local = exact & ~is_early & (jnp.arange(len(shares)) == 0)
        late_factor = jnp.where(is_late_local, SETTINGS.late_gradient_share, 1)
        return shares * self._gradient_discount(state) * late_factor

    def turns(self, state: State) -> Array:
        turns = self._allowances(state).turn * len(state.best.x) * self._gradient_discount(state)
        counts = SETTINGS.constrained_opening_turns, SETTINGS.opening_turns
        opening = jnp.where(state.constrained, *counts) * turns
        least = jnp.where(state.members[0].has_gradients, SETTINGS.gradient_opening, 0)
        return jnp.where(state.evaluations == 0, opening.clip(least), turns).astype(jnp.int32)

    def credit(self, credits: Array, gain: Array, best: Array) -> Array:
        doubled = jnp.clip(2 * credits, *SETTINGS.earned_credits)
        halved = jnp.maximum(0.5 * credits, SETTINGS.least_credit)
        return jnp.where(gain > SETTINGS.least_gain * jnp.abs(best), doubled, halved)

    def gives_up(self, state: State) -> Array:
        return (state.schedule.member == 0) & (state.members[0].futile >= SETTINGS.futile_descents)

    def _names(self, dim: int) -> list[str]:
        left_out = (*self.without, *(["cmaes"] if dim > SETTINGS.most_cma_dim else []))
        return [name for name in Settings._fields[:4] if name not in left_out]

    def _allowances(self, state: State) -> Any:
        rows = [getattr(SETTINGS, name) for name in self._names(len(state.best.x))]
        return Allowance(*jnp.array(rows, jnp.float32).T)

    def _gradient_discount(self, state: State) -> Array:
        exact = state.members[0].has_gradients & (jnp.arange(len(state.members)) == 0)
        return jnp.where(exact, jnp.float32(min(1, SETTINGS.gradient_dim / len(state.best.x))), 1)


def auto() -> Portfolio:
    """Make the default algorithm, a portfolio that favours the members that make progress.

    A local solver, a coordinate search, CMA-ES and `ushade_plus` take turns, and none reads the
    budget. CMA-ES is left out above 100 variables. docs/auto.md describes the method.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import udejax
        >>> scheduler = udejax.auto().scheduler
        >>> len(scheduler.members(dim=10)), len(scheduler.members(dim=200))
        (4, 3)
    """
    return Portfolio(AutoScheduler())
