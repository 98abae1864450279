"""CMA-ES (Hansen and Ostermeier, 2001) with active updates (Jastrebski and Arnold, 2006).

It restarts with twice the population, as in IPOP (Auger and Hansen, 2005).
A generation is bred in batches of the first population's size, so its shapes never change.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.abilities import Deferral
from udejax.algorithms.adapter import Trials, WithAskTell
from udejax.algorithms.de.evolution import uniform_points
from udejax.algorithms.es.gaussian import Gaussian, Rates
from udejax.algorithms.protocol import Evaluations, Needs, ProblemSpec, Proposal
from udejax.algorithms.wrappers.restarts import Epoch, Restarts, RestartSchedule
from udejax.backend import control
from udejax.backend.barriers import is_wide
from udejax.operators.draws import Draws
from udejax.operators.repair import folded
from udejax.population.fixed_archive import FixedArchive
from udejax.population.individuals import take
from udejax.support.checks import array_module, whole, within
from udejax.support.pytree import part, static, tree_where

if TYPE_CHECKING:
    from jaxtyping import Float, Int32

_FLAT = 2.0**-43
"""The share of their size within which values count as equal."""
_MOST_AT_ONCE = 1024
"""An accelerator ranks a generation of up to this many in one pass, and else batch by batch."""


class Progress(NamedTuple):
    """What the restart rules look at."""

    records: Float[Array, "2"]
    """The lowest best and the lowest median of any generation."""
    stalled: Int32[Array, ""]
    """Generations since either improved."""
    spread: Float[Array, ""]
    """From the last generation's best to its worst."""


class Distribution(NamedTuple):
    mean: Float[Array, " dim"]
    law: Gaussian
    progress: Progress

    @classmethod
    def begun(cls, mean: Array, law: Gaussian) -> Distribution:
        worst = jnp.full(2, jnp.inf, mean.dtype)
        return cls(mean, law, Progress(worst, jnp.int32(0), worst[0]))


class State(NamedTuple):
    draws: Draws
    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]
    start: Float[Array, "given dim"]
    search: Distribution
    z: Float[Array, "batches n dim"]
    fitness: Float[Array, "batches n"]
    filled: Int32[Array, ""]
    """The batches of this generation so far."""
    best_given: Float[Array, ""]
    evaluations: Int32[Array, ""]
    generations: Int32[Array, ""]
    past_capacity: Int32[Array, ""]


def usual_population(dim: int) -> int:
    return 4 + int(3 * math.log(dim))


@part
class CMA(WithAskTell):
    """`sigma` is a share of each variable's range; a generation is 2^`doublings` batches."""

    sigma: ArrayLike = 0.2
    doublings: ArrayLike = 0
    batch: int | None = static(default=None)
    most_doublings: int = static(default=8)

    def needs(self, dim: int) -> Needs:
        return Needs(width=self.batch or usual_population(dim))

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        """Begin at the best of `x0`, or else anywhere."""
        lower, upper = jnp.asarray(spec.box).T
        dim, dtype, draws, zero = len(lower), lower.dtype, Draws.from_key(key), jnp.int32(0)
        start = jnp.asarray([] if spec.x0 is None else spec.x0, dtype).reshape(-1, dim)
        z = jnp.zeros((2**self.most_doublings, self.batch or usual_population(dim), dim), dtype)
        search, worst = self._search(draws, lower, upper), jnp.array(jnp.inf, dtype)
        return State(
            draws, lower, upper, start, search, z, z[..., 0], zero, worst, zero, zero, zero
        )

    def restart(self, state: State, flag: Array) -> State:
        fresh = self._search(state.draws.at(state.evaluations), state.lower, state.upper)
        return state._replace(search=tree_where(flag, fresh, state.search))

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        n, (mean, law, _) = state.z.shape[1], state.search
        steps = law.sigma * (state.upper - state.lower) * law.coloured(_normals(state))
        x, left = (
            folded(mean + steps, state.lower, state.upper),
            len(state.start) - state.evaluations,
        )
        if len(state.start):
            number = jnp.minimum(state.evaluations + jnp.arange(n), len(state.start) - 1)
            x = jnp.where(left > 0, take(state.start, number), x)
        return Proposal.of(x, jnp.where(left > 0, jnp.minimum(left, n), n), left <= 0)

    def observe(self, state: State, evaluations: Evaluations) -> State:
        live = (evaluations.size > 0) & (state.evaluations >= len(state.start))
        slot = jnp.where(live, state.filled, len(state.z))
        told = _moved_to_best_given(state, evaluations)._replace(
            z=state.z.at[slot].set(_normals_of(state, evaluations), mode="drop"),
            fitness=state.fitness.at[slot].set(evaluations.fitness, mode="drop"),
            filled=state.filled + live,
        )
        ended = live & (told.filled >= 2 ** jnp.asarray(self.doublings))
        search = control.skippable(
            ended, lambda: _next_generation(told, self.rates(told), ended), told.search
        )
        return told._replace(
            search=search,
            filled=jnp.where(ended, 0, told.filled),
            evaluations=state.evaluations + evaluations.size,
            generations=state.generations + ended,
        )

    def deferral(self, state: State) -> Deferral:
        n, dim = state.z.shape[1:]
        if state.fitness.size > _MOST_AT_ONCE:
            return Deferral(1)
        ends = state.filled + 1 >= 2 ** jnp.asarray(self.doublings)
        is_due = ends & ((state.search.law.age + 1) % _lag(self.rates(state), dim) == 0)
        return Deferral(int(_lag(Rates.of(n, dim), dim)), is_due)

    def rates(self, state: State) -> Rates:
        n, dim = state.z.shape[1:]
        table = np.array(
            [Rates.of(n << k, dim) for k in range(self.most_doublings + 1)], state.z.dtype
        )
        return Rates(*take(jnp.asarray(table), jnp.asarray(self.doublings)))

    def _search(self, draws: Draws, lower: Array, upper: Array) -> Distribution:
        margin = 0.1 * upper - 0.1 * lower
        mean = uniform_points(draws, 1, lower + margin, upper - margin)[0]
        law = Gaussian.round(self.sigma, len(lower), lower.dtype)
        return Distribution.begun(mean, law)


def _normals(state: State) -> Array:
    return state.draws.at(state.evaluations).normal("z", state.z.shape[1:]).astype(state.z.dtype)


def _normals_of(state: State, evaluations: Evaluations) -> Array:
    """A point from outside counts as a step towards it, of a usual length (Hansen, 2011)."""
    (mean, law, _), width = state.search, state.upper - state.lower
    z = law.whitened((evaluations.x - mean) / jnp.where(width > 0, law.sigma * width, 1))
    length = jnp.linalg.norm(z, axis=1, keepdims=True)
    z *= jnp.minimum((math.sqrt(len(mean)) + 2) / length, 1)
    return jnp.where(evaluations.own[:, None], _normals(state), jnp.nan_to_num(z))


def _moved_to_best_given(state: State, evaluations: Evaluations) -> State:
    if not len(state.start):
        return state
    x, fitness = evaluations.x, evaluations.fitness
    given = (jnp.arange(len(x)) < evaluations.size) & (state.evaluations < len(state.start))
    values = jnp.where(given, fitness, jnp.inf)
    mean = jnp.where(values.min() < state.best_given, x[values.argmin()], state.search.mean)
    best = jnp.minimum(state.best_given, values.min())
    return state._replace(search=state.search._replace(mean=mean), best_given=best)


def _lag(rates: Rates, dim: int) -> Array:
    """The covariance changes slowly, so it is decomposed only once in this many generations."""
    generations = 0.5 / (min(dim, 10) * (rates.rank_one + rates.rank_mu))
    return array_module(generations).maximum(generations, 1).astype(np.int32)


def _next_generation(state: State, rates: Rates, ended: Array) -> Distribution:
    """The search as it is, unless its generation has `ended`."""
    (mean, law, progress), (n, dim) = state.search, state.z.shape[1:]
    everyone = state.fitness.ravel()
    place = jnp.arange(len(everyone), dtype=jnp.int32)
    present, last = place < state.filled * n, state.filled * n - 1

    def sums_of(z: Array, own: Array, row: Array) -> tuple[Array, Array, Array]:
        own, row = own[:, None], row[:, None]
        ahead = present & ((everyone < own) | ((everyone == own) & (place < row)))
        rank, counts = ahead.sum(axis=1, dtype=jnp.int32), row <= last
        weights = jnp.where(counts[:, 0], rates.weights(rank.astype(mean.dtype)), 0)
        is_marked = counts & (rank[:, None] == jnp.stack([0, last // 2, last]))
        return *law.moments(z, weights), jnp.where(is_marked, own, 0).sum(axis=0)

    def add_batch(batch: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        row = batch * n + jnp.arange(n, dtype=jnp.int32)
        return jax.tree.map(jnp.add, sums, sums_of(state.z[batch], state.fitness[batch], row))

    if is_wide() and len(everyone) <= _MOST_AT_ONCE:
        step, outer, marked = sums_of(state.z.reshape(-1, dim), everyone, place)
    else:
        zeros = jnp.zeros_like(mean), jnp.zeros_like(law.covariance), jnp.zeros(3, mean.dtype)
        step, outer, marked = control.fori_loop(
            jnp.int32(0), state.filled * ended, add_batch, zeros
        )
    mean += law.sigma * (state.upper - state.lower) * step
    law = law.updated(step, outer, rates)
    due = ended & (law.age % _lag(rates, dim) == 0)
    law = control.factorising(due, lambda: tree_where(due, law.decomposed(), law), law)
    improved = (marked[:2] + _FLAT * jnp.abs(marked[:2]) < progress.records).any()
    stalled = jnp.where(improved, 0, progress.stalled + 1)
    records = jnp.minimum(progress.records, marked[:2])
    following = Distribution(mean, law, Progress(records, stalled, marked[2] - marked[0]))
    return tree_where(ended, following, state.search)


@part
class Doubling(RestartSchedule):
    """IPOP: each search has twice the population of the last."""

    first: CMA

    def algorithm(self, number: Array) -> CMA:
        return dataclasses.replace(
            self.first, doublings=jnp.minimum(number, self.first.most_doublings)
        )

    def needs(self, dim: int) -> Needs:
        return self.first.needs(dim)

    def is_starting(self, search: State, trials: Trials) -> Array:
        return search.evaluations < len(search.start)

    def is_over(self, search: State, trials: Trials, epoch: Epoch) -> Array:
        (mean, law, progress), dim = search.search, len(search.lower)
        size, eps = self.algorithm(epoch.number).rates(search).size, jnp.finfo(mean.dtype).eps
        flat = (progress.spread <= _FLAT * jnp.abs(epoch.best)) & (progress.stalled > 0)
        reach = law.sigma * law.scales
        width = search.upper - search.lower
        collapsed = (reach.max() * width <= eps * jnp.maximum(jnp.abs(mean), 1e-3 * width)).all()
        degenerate = ~(reach.min() > 2 * jnp.sqrt(eps) * reach.max()) | (reach.min() > 1e3)
        stalled = progress.stalled > 100 + 100 * dim**1.5 / size
        return (search.filled == 0) & (flat | collapsed | degenerate | stalled)


def cmaes(*, sigma: ArrayLike = 0.2, population: int | None = None) -> Restarts:
    """Make CMA-ES, which samples from a normal distribution and learns its shape.

    The method is that of Hansen and Ostermeier (2001), with the active update of Jastrebski and
    Arnold (2006). As in IPOP (Auger and Hansen, 2005), each restart doubles the population, here
    up to 256 times the first.

    Args:
        sigma: The first step size, as a share of each variable's range.
        population: The offspring in a generation of the first search, from 4 to 4,096. For D
            variables the default is 4 + 3 ln D, rounded down.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import udejax
        >>> udejax.cmaes(sigma=0.1).needs(dim=30).width  # The number of points in a batch.
        14
    """
    within("sigma", sigma, 1e-12, 1)
    batch = None if population is None else whole("population", population, 4, 4096)
    return Restarts(Doubling(CMA(sigma, 0, batch)))
