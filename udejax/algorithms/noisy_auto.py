"""What `auto` runs under noise: the model, and then CMA-ES from where that has got to.

The model makes the most of a few values. CMA-ES follows ranks within a batch, and so is never
trapped by a lucky point.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms import abilities
from udejax.algorithms.de.plus import ushade_plus
from udejax.algorithms.es.cma import cmaes, usual_population
from udejax.algorithms.fitting.scheduler import NoisyFitScheduler
from udejax.algorithms.protocol import Algorithm, Flag, ProblemSpec, Proposal
from udejax.algorithms.surrogate.model import Model
from udejax.algorithms.wrappers import restarts
from udejax.algorithms.wrappers.base import Wrapper
from udejax.algorithms.wrappers.portfolio import Portfolio, Scheduler, State
from udejax.algorithms.wrappers.restarts import Restarts
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.support.arrays import AnyArray
from udejax.support.pytree import part, tree_where

_MODELLED = 60, 200, 600
"""The model has this many evaluations for each variable, at least, and at most."""
FOR_EVER = 2**30
"""The turn of CMA-ES."""
_SIGMA = 0.04
"""The first step size after it, as a share of each range."""


@part
class Continuing(Restarts):
    """CMA-ES, whose first search begins at the point that it receives, or else in the middle."""

    def begin(self, key: Array, spec: ProblemSpec) -> restarts.State:
        state = super().begin(key, spec)
        return _from(
            state, jnp.bool_(True), (0.5 * state.box).sum(axis=1), state.search.search.law.sigma
        )

    def receive(self, state: restarts.State, incumbent: Incumbent) -> restarts.State:
        is_first = (state.evaluations == 0) & (incumbent.fitness < jnp.inf)
        return _from(state, is_first, incumbent.x, _SIGMA)


def _from(state: restarts.State, flag: Array, x: Array, sigma: Array | float) -> restarts.State:
    search = state.search.search
    moved = search._replace(mean=x, law=search.law._replace(sigma=sigma))
    return state._replace(search=state.search._replace(search=tree_where(flag, moved, search)))


@part
class ModelFirst(Scheduler):
    """A scheduler with two turns."""

    model: Model
    then: Algorithm

    def members(self, dim: int) -> tuple[Algorithm, ...]:
        return self.model, self.then

    def has_spares(self, state: State) -> Flag:
        return state.schedule.member == 0

    def shares(self, state: State) -> Array:
        return jnp.array([0, 1], jnp.float32)

    def turns(self, state: State) -> Array:
        each, least, most = _MODELLED
        return jnp.array([np.clip(each * len(state.best.x), least, most), FOR_EVER], jnp.int32)


@part
class MiddleFirst(Wrapper):
    """Its first point is the middle of the box, which is on average the nearest to any other."""

    middle: AnyArray

    def propose(self, state: Any, archive: FixedArchive | None) -> Proposal:
        proposal = self.inner.propose(state, archive)
        is_first = (state.evaluations == 0) & (jnp.arange(len(proposal.x)) == 0)
        if archive and archive.pending:
            return proposal
        x = jnp.where(is_first[:, None], self.middle, proposal.x)
        return proposal._replace(x=x, own=proposal.own & ~is_first)

    def opener(self, dim: int) -> Algorithm:
        return dataclasses.replace(self, inner=abilities.opener(self.inner, dim))


def noisy_search(spec: ProblemSpec, has_model: bool, has_cma: bool) -> Algorithm:
    if NoisyFitScheduler.suits(spec):
        return Portfolio(NoisyFitScheduler.of(spec))
    size = spec.noisy * -(-2 * usual_population(len(spec.box)) // spec.noisy)
    search: Algorithm = Continuing(cmaes(population=size).schedule) if has_cma else ushade_plus()
    if has_model:
        search = Portfolio(ModelFirst(Model().suited_to(spec), search))
    return MiddleFirst(search, (0.5 * spec.box).sum(axis=1)) if spec.x0 is None else search
