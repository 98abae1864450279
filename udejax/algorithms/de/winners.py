"""Two winners of the CEC competitions, as baselines. Both plan their run by its `horizon`."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.abilities import Diagnostics
from udejax.algorithms.adapter import WithAskTell, diagnostics_of
from udejax.algorithms.de.bounded import SMALLEST, Bounded
from udejax.algorithms.de.evolution import Evolution, State
from udejax.algorithms.de.lsrtde import LsrtdePopulations
from udejax.algorithms.protocol import Evaluations, ProblemSpec, Proposal
from udejax.operators.adaptation import SuccessHistory
from udejax.operators.averaged import AveragedHistory
from udejax.operators.crossover import CreditedBinomial
from udejax.operators.mutation import weighted_to_pbest
from udejax.operators.repair import resample
from udejax.population.fixed_archive import FixedArchive
from udejax.support.checks import whole, within
from udejax.support.pytree import part, static


@part
class Planned(WithAskTell):
    """An evolution whose settings follow the share of `horizon` evaluations that is used."""

    horizon: ArrayLike | None = None
    start: int | None = static(default=None)

    notes_are_trials = True

    def at(self, progress: Any, dim: int) -> Evolution:
        raise NotImplementedError

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        if self.horizon is None:
            raise ValueError("Outside minimize, give this algorithm a horizon=evaluations")
        return self.at(0.0, len(spec.box)).begin(key, spec)

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        return self._now(state).propose(state, archive)

    def observe(self, state: State, evaluations: Evaluations) -> State:
        return self._now(state).observe(state, evaluations)

    def diagnostics(self, state: State, proposal: Proposal) -> Diagnostics:
        return diagnostics_of(proposal)

    def _now(self, state: State) -> Evolution:
        progress = state.evaluations.astype(jnp.float32) / jnp.asarray(self.horizon, jnp.float32)
        return self.at(jnp.minimum(progress, 1), len(state.lower))


@part
class JSO(Planned):
    def at(self, progress: Array | float, dim: int) -> Evolution:
        start = self.start or max(round(25 * math.log(dim) * math.sqrt(dim)), 20)
        p = 0.25 - 0.125 * progress
        members = Bounded(start, p, archive=1.0, shrinks=True, horizon=self.horizon)
        history = AveragedHistory(
            SuccessHistory(5, F=0.3, C=0.8),
            last_slot=0.9,
            most_F=jnp.where(progress < 0.6, 0.7, 1),
            least_C=jnp.where(progress < 0.25, 0.7, jnp.where(progress < 0.5, 0.6, 0)),
        )
        pull = jnp.where(progress < 0.2, 0.7, jnp.where(progress < 0.4, 0.8, 1.2))
        return Evolution(members, history, weighted_to_pbest(pull))


@part
class LSRTDE(Planned):
    def at(self, progress: Array | float, dim: int) -> Evolution:
        assert self.horizon is not None
        populations = LsrtdePopulations(self.start or 20 * dim, self.horizon)
        history = AveragedHistory(SuccessHistory(5, C=1.0), spread=0.05)
        return Evolution(populations, history, crossover=CreditedBinomial(), repair=resample)


def jso(*, horizon: ArrayLike | None = None, population: int | None = None) -> Planned:
    """Make jSO, a descendant of L-SHADE whose settings change as the budget is used.

    The method is that of Brest, Sepesy Maucec and Boskovic (2017).

    Args:
        horizon: The number of evaluations that the run is planned for. If it is missing,
            `minimize` and sweeps fill in their budget.
        population: The number of members at the start. For D variables the default is
            25 sqrt(D) ln D, and at least 20.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import udejax
        >>> udejax.jso(horizon=100_000).at(progress=0.0, dim=10).population.start
        182
    """
    return JSO(*_checked(horizon, population))


def lsrtde(*, horizon: ArrayLike | None = None, population: int | None = None) -> Planned:
    """Make L-SRTDE, a differential evolution that sets F from its rate of success.

    The method is that of Stanovov and Semenkin (2024). It keeps two shrinking populations: the
    newest successful offspring, and the best of all.

    Args:
        horizon: The number of evaluations that the run is planned for. If it is missing,
            `minimize` and sweeps fill in their budget.
        population: The size of each population at the start; by default 20 for each variable.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import udejax
        >>> udejax.lsrtde(horizon=100_000).at(progress=0.0, dim=10).population.start
        200
    """
    return LSRTDE(*_checked(horizon, population))


def _checked(horizon: Any, population: int | None) -> tuple[Any, int | None]:
    within("horizon", 1 if horizon is None else horizon, 1)
    return horizon, None if population is None else whole("population", population, SMALLEST, 2**24)
