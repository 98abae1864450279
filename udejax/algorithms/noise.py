"""For noisy functions: a wrapper that evaluates a few leaders again and again, and names the best.

The run is a row of ever longer seasons. In each, a fifth of the evaluations go to four leaders:
the last winner, two means of the better points, and the luckiest point. Half of a leader's values
choose the winner, and the other half are reported, so that luck in the choice does not flatter it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from udejax.algorithms.adapter import AnyAlgorithm, adapted, worst_if_nan
from udejax.algorithms.auto import SETTINGS
from udejax.algorithms.cma import cmaes, usual_population
from udejax.algorithms.plus import ushade_plus
from udejax.algorithms.portfolio import Portfolio, observed_in_part, padded, widened
from udejax.algorithms.protocol import (
    Algorithm,
    Diagnostics,
    Estimate,
    Evaluations,
    ProblemSpec,
    Proposal,
)
from udejax.operators.draws import Draws
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.individuals import take
from udejax.support.pytree import part, static, tree_where

_LEADERS = 4
_CELLS = 2 * _LEADERS
_SEASON = 0.15
"""As a share of the evaluations before it."""
_SURE = 8
"""The values that a mean needs before it can meet a target."""


class Moments(NamedTuple):
    """For each leader, of its finite values."""

    size: Array
    mean: Array
    deviation: Array
    """The root of the summed squares about the mean. The squares themselves could overflow."""

    def after(self, values: Array, mine: Array) -> Moments:
        mine &= jnp.isfinite(values)
        added = mine.sum(axis=1, dtype=self.mean.dtype)
        count = self.size + added
        gaps = jnp.where(mine, values - self.mean[:, None], 0)
        mean = self.mean + (gaps / jnp.maximum(count, 1)[:, None]).sum(axis=1)
        new_gaps = jnp.where(mine, values - mean[:, None], 0)
        unit = jnp.maximum(jnp.abs(new_gaps).max(axis=1), jnp.finfo(mean.dtype).tiny)
        squares = (new_gaps / unit[:, None]) ** 2
        # The earlier values are now further from the mean, by its move.
        moved = jnp.hypot(self.deviation, jnp.sqrt(self.size) * (mean - self.mean))
        return Moments(count, mean, jnp.hypot(moved, unit * jnp.sqrt(squares.sum(axis=1))))

    def of_winner(self, winner: Array) -> Moments:
        return Moments(*(jnp.zeros_like(a).at[0].set(a[winner]) for a in self))

    def value(self) -> Array:
        return jnp.where(self.size > 0, self.mean, jnp.nan)


class Trail(NamedTuple):
    """Where the search has been in this season."""

    mean: Array
    recent: Array
    batches: Array
    luckiest: Incumbent


class State(NamedTuple):
    search: Any
    draws: Draws
    leaders: Array
    moments: tuple[Moments, Moments, Moments]
    """Of the fitness, to choose by; of the objective and the violation, to report."""
    trail: Trail
    estimate: Estimate
    season_end: Array
    reviewed: Array
    """The leaders' evaluations, counted from a start that puts off the first of them."""
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class Noisy(Algorithm):
    search: Algorithm
    least_batch: int = static(default=1)

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        x, zero = jnp.asarray(spec.box)[:, 0], jnp.int32(0)
        search, nan = self.search.begin(key, spec), jnp.nan * x[0]
        none = Moments(*jnp.zeros((3, _LEADERS), x.dtype))
        estimate = Estimate(zero - 1, nan, nan, nan, jnp.full_like(nan, jnp.inf), jnp.bool_(False))
        trail = Trail(x, x, jnp.zeros_like(nan), Incumbent.none(x))
        wait = zero + 4 + (0 if spec.x0 is None else len(spec.x0) // 4)
        leaders, draws = jnp.tile(x, (_LEADERS, 1)), Draws.from_key(key)
        return State(search, draws, leaders, (none,) * 3, trail, estimate, zero, wait, *[zero] * 3)

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        own = self.search.propose(state.search, archive)
        n = max(len(own.x), _CELLS)
        # Reviews grow with the run, up to a whole batch.
        least = -(-min(self.least_batch, n) // _CELLS)
        cells = jnp.minimum(jnp.maximum(state.evaluations // 1000, least), n // _CELLS)
        review = Proposal.of(take(state.leaders, jnp.arange(n) % _LEADERS), _CELLS * cells, False)
        proposal = tree_where(self._reviews(state), widened(review, n), widened(own, n))
        keys = state.draws.at(state.evaluations).bits("noise", (n, 2)) >> 8
        return proposal._replace(notes=own.notes, noise_keys=keys)

    def observe(self, state: State, evaluations: Evaluations) -> State:
        size, reviews = evaluations.size, self._reviews(state)
        own = evaluations._replace(size=jnp.where(reviews, 0, size))
        search = observed_in_part(self.search, own, state.search)
        rest = state._replace(search=None, evaluations=state.evaluations + size)
        after = _reviewed(rest, evaluations), _searched(rest, evaluations)
        return tree_where(size > 0, tree_where(reviews, *after), rest)._replace(
            search=search, generations=search.generations, past_capacity=search.past_capacity
        )

    def receive(self, state: State, incumbent: Incumbent) -> State:
        """It may be a leader in the next season."""
        luckiest = state.trail.luckiest.or_better(incumbent)
        return state._replace(trail=state.trail._replace(luckiest=luckiest))

    def estimate(self, state: State) -> Estimate:
        return state.estimate

    def diagnostics(self, state: State, proposal: Proposal) -> Diagnostics | None:
        return padded(self.search.diagnostics(state.search, proposal), len(proposal.x))

    @property
    def reads_constraints(self) -> bool:
        return True

    def archive_size(self, dim: int) -> int:
        return self.search.archive_size(dim)

    def opener(self, dim: int) -> Algorithm:
        return self.search.opener(dim)

    def _reviews(self, state: State) -> Array:
        return state.evaluations // 5 >= state.reviewed


def _searched(state: State, evaluations: Evaluations) -> State:
    x, size, fitness = evaluations.x, evaluations.size, evaluations.fitness
    counted, trail = jnp.arange(len(fitness)) < size, state.trail
    beaten = ((fitness < fitness[:, None]) & counted).sum(axis=1)
    better = counted & (2 * beaten < size)
    centre = jnp.where(better[:, None], x / jnp.maximum(better.sum(), 1), 0).sum(axis=0)
    batches = trail.batches + 1
    trail = Trail(
        trail.mean + (centre - trail.mean) / batches,
        trail.recent + (centre - trail.recent) * jnp.minimum(4 / batches, 1),
        batches,
        trail.luckiest.after(x, fitness, size),
    )
    first = _leaders(trail.luckiest.x, trail)
    return state._replace(
        trail=trail,
        leaders=jnp.where(state.estimate.given, state.leaders, first),
        estimate=state.estimate._replace(row=jnp.int32(-1)),
    )


def _leaders(winner: Array, trail: Trail) -> Array:
    return jnp.stack([winner, trail.mean, trail.recent, trail.luckiest.x])


def _reviewed(state: State, evaluations: Evaluations) -> State:
    fitness, fun, violation = evaluations.fitness, evaluations.fun, evaluations.violation
    row = jnp.arange(len(fitness))
    mine = (row % _LEADERS == jnp.arange(_LEADERS)[:, None]) & (row < evaluations.size)
    chooses = row % _CELLS < _LEADERS
    choice, value, excess = state.moments
    choice = choice.after(fitness, mine & chooses)
    value = value.after(fun, mine & ~chooses)
    excess = excess.after(jnp.zeros_like(fun) if violation is None else violation, mine & ~chooses)

    ends = (state.evaluations >= state.season_end) & (state.trail.batches > 0)
    means = jnp.where((choice.size > 0) & (value.size > 0), choice.mean, jnp.inf)
    winner = jnp.where(ends, worst_if_nan(means).argmin(), 0).astype(jnp.int32)
    count = value.size[winner]
    stderr = value.deviation[winner] / jnp.sqrt(count * (count - 1))
    # Three standard errors, since the target is tested after every review. The factor is a little
    # more than Student's t asks for so few values.
    margin = jnp.where(count >= _SURE, 3 * (1 + 4 / count) * stderr, jnp.inf)
    scores = value.value()[winner], excess.value()[winner]
    state = state._replace(
        moments=(choice, value, excess),
        estimate=Estimate(winner, *scores, stderr, margin, jnp.bool_(True)),
        reviewed=state.reviewed + evaluations.size,
    )
    length = (_SEASON * state.evaluations).astype(jnp.int32)
    following = state._replace(
        leaders=_leaders(state.leaders[winner], state.trail),
        moments=tuple(each.of_winner(winner) for each in state.moments),  # type: ignore[arg-type]
        trail=state.trail._replace(
            batches=0 * state.trail.batches, luckiest=Incumbent.none(state.trail.luckiest.x)
        ),
        season_end=state.evaluations + jnp.minimum(length, 2**31 - 1 - state.evaluations),
    )
    return tree_where(ends, following, state)


def under_noise(algorithm: AnyAlgorithm, dim: int, least_batch: int) -> Noisy:
    """`auto` gives way to CMA-ES, which follows ranks within a batch and keeps no lucky point."""
    if isinstance(algorithm, Portfolio):
        size = least_batch * -(-2 * usual_population(dim) // least_batch)
        algorithm = cmaes(population=size) if dim <= SETTINGS.most_cma_dim else ushade_plus()
    return Noisy(adapted(algorithm), least_batch)
