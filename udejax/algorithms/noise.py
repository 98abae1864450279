"""For noisy functions: a wrapper that evaluates a few leaders again and again, and names the best.

The run is a row of ever longer seasons. In each, a fifth of the evaluations go to four leaders:
the last winner, two means of the better points, and the luckiest point. Half of a leader's values
choose the winner, and the other half are reported, so that luck in the choice does not flatter it.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.auto import MOST_CMA_DIM, AutoRota
from udejax.algorithms.cma import cmaes, usual_population
from udejax.algorithms.evolution import Insight, Outlook, Trials, begun, worst_if_nan
from udejax.algorithms.plus import ushade_plus
from udejax.algorithms.portfolio import told_in_part, widened
from udejax.operators.draws import Draws
from udejax.population.find import Find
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
    squares: Array

    def after(self, values: Array, mine: Array) -> Moments:
        mine &= jnp.isfinite(values)
        added = mine.sum(axis=1, dtype=self.mean.dtype)
        count = self.size + added
        gaps = jnp.where(mine, values - self.mean[:, None], 0)
        mean = self.mean + (gaps / jnp.maximum(count, 1)[:, None]).sum(axis=1)
        squares = (gaps * jnp.where(mine, values - mean[:, None], 0)).sum(axis=1)
        return Moments(count, mean, self.squares + squares)

    def of_winner(self, winner: Array) -> Moments:
        return Moments(*(jnp.zeros_like(a).at[0].set(a[winner]) for a in self))

    def value(self) -> Array:
        return jnp.where(self.size > 0, self.mean, jnp.nan)


class Verdict(NamedTuple):
    """The engine takes a run's best point from here, once there is one."""

    row: Array
    """The winner's row in the batch just told, or -1."""
    fun: Array
    violation: Array
    stderr: Array
    margin: Array
    """By how much `fun` must beat a target."""
    given: Array


class Trail(NamedTuple):
    """Where the search has been in this season."""

    mean: Array
    recent: Array
    batches: Array
    luckiest: Find


class State(NamedTuple):
    search: Any
    draws: Draws
    leaders: Array
    moments: tuple[Moments, Moments, Moments]
    """Of the fitness, to choose by; of the objective and the violation, to report."""
    trail: Trail
    verdict: Verdict
    season_end: Array
    reviewed: Array
    """The leaders' evaluations, counted from a start that puts off the first of them."""
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class Noisy:
    search: Any
    workers: int = static(default=1)
    informed: ClassVar[bool] = True

    def init(
        self, key: Array, bounds: ArrayLike, x0: Any = None, outlook: Outlook | None = None
    ) -> State:
        x, zero = (jnp.asarray(bounds) * 1.0)[:, 0], jnp.int32(0)
        search, nan = begun(self.search, key, bounds, x0, outlook), jnp.nan * x[0]
        none = Moments(*jnp.zeros((3, _LEADERS), x.dtype))
        verdict = Verdict(zero - 1, nan, nan, nan, jnp.full_like(nan, jnp.inf), jnp.bool_(False))
        trail = Trail(x, x, jnp.zeros_like(nan), Find.none(x))
        wait = zero + 4 + (0 if x0 is None else jnp.asarray(x0).size // len(x) // 4)
        leaders, draws = jnp.tile(x, (_LEADERS, 1)), Draws.from_key(key)
        return State(search, draws, leaders, (none,) * 3, trail, verdict, zero, wait, *[zero] * 3)

    def ask(self, state: State) -> Trials:
        own = self.search.ask(state.search)
        n = max(len(own.x), _CELLS)
        # Reviews grow with the run, up to a whole batch.
        least = -(-min(self.workers, n) // _CELLS)
        cells = jnp.minimum(jnp.maximum(state.evaluations // 1000, least), n // _CELLS)
        leaders = take(state.leaders, jnp.arange(n) % _LEADERS)
        review = Trials.without_parents(leaders, _CELLS * cells, False)
        trials = tree_where(self._reviews(state), widened(review, n), widened(own, n))
        return trials._replace(salt=state.draws.at(state.evaluations).bits("noise", (n, 2)) >> 8)

    def tell(
        self, state: State, trials: Trials, fitness: Array, insight: Insight | None = None
    ) -> State:
        fitness = worst_if_nan(jnp.asarray(fitness, state.leaders.dtype))
        live, reviews = trials.size > 0, self._reviews(state)
        own = trials._replace(size=jnp.where(reviews, 0, trials.size), salt=None)
        inner = insight and insight._replace(violation=None)
        search = told_in_part(self.search, own, fitness, inner, state.search)
        rest = state._replace(search=None, evaluations=state.evaluations + trials.size)
        after = _reviewed(rest, trials, fitness, insight), _searched(rest, trials, fitness)
        return tree_where(live, tree_where(reviews, *after), rest)._replace(
            search=search, generations=search.generations, past_capacity=search.past_capacity
        )

    def _reviews(self, state: State) -> Array:
        return state.evaluations // 5 >= state.reviewed


def _searched(state: State, trials: Trials, fitness: Array) -> State:
    counted, trail = jnp.arange(len(fitness)) < trials.size, state.trail
    beaten = ((fitness < fitness[:, None]) & counted).sum(axis=1)
    better = counted & (2 * beaten < trials.size)
    centre = jnp.where(better[:, None], trials.x / jnp.maximum(better.sum(), 1), 0).sum(axis=0)
    batches = trail.batches + 1
    trail = Trail(
        trail.mean + (centre - trail.mean) / batches,
        trail.recent + (centre - trail.recent) * jnp.minimum(4 / batches, 1),
        batches,
        trail.luckiest.after(trials.x, fitness, trials.size),
    )
    first = _leaders(trail.luckiest.x, trail)
    return state._replace(
        trail=trail,
        leaders=jnp.where(state.verdict.given, state.leaders, first),
        verdict=state.verdict._replace(row=jnp.int32(-1)),
    )


def _leaders(winner: Array, trail: Trail) -> Array:
    return jnp.stack([winner, trail.mean, trail.recent, trail.luckiest.x])


def _reviewed(state: State, trials: Trials, fitness: Array, insight: Insight | None) -> State:
    row = jnp.arange(len(fitness))
    mine = (row % _LEADERS == jnp.arange(_LEADERS)[:, None]) & (row < trials.size)
    chooses = row % _CELLS < _LEADERS
    fun = fitness if insight is None else insight.fun
    violation = None if insight is None else insight.violation
    choice, value, excess = state.moments
    choice = choice.after(fitness, mine & chooses)
    value = value.after(fun, mine & ~chooses)
    excess = excess.after(jnp.zeros_like(fun) if violation is None else violation, mine & ~chooses)

    ends = (state.evaluations >= state.season_end) & (state.trail.batches > 0)
    means = jnp.where((choice.size > 0) & (value.size > 0), choice.mean, jnp.inf)
    winner = jnp.where(ends, worst_if_nan(means).argmin(), 0).astype(jnp.int32)
    count = value.size[winner]
    stderr = jnp.sqrt(value.squares[winner] / (count * (count - 1)))
    # The target is tested after every review, and few values understate their spread.
    margin = jnp.where(count >= _SURE, 3 * (1 + 4 / count) * stderr, jnp.inf)
    scores = value.value()[winner], excess.value()[winner]
    state = state._replace(
        moments=(choice, value, excess),
        verdict=Verdict(winner, *scores, stderr, margin, jnp.bool_(True)),
        reviewed=state.reviewed + trials.size,
    )
    length = (_SEASON * state.evaluations).astype(jnp.int32)
    following = state._replace(
        leaders=_leaders(state.leaders[winner], state.trail),
        moments=tuple(each.of_winner(winner) for each in state.moments),  # type: ignore[arg-type]
        trail=state.trail._replace(
            batches=0 * state.trail.batches, luckiest=Find.none(state.trail.luckiest.x)
        ),
        season_end=state.evaluations + jnp.minimum(length, 2**31 - 1 - state.evaluations),
    )
    return tree_where(ends, following, state)


def under_noise(algorithm: Any, dim: int, workers: int) -> Noisy:
    """`auto` gives way to CMA-ES, which follows ranks within a batch and keeps no lucky point."""
    if isinstance(getattr(algorithm, "rota", None), AutoRota):
        size = workers * -(-2 * usual_population(dim) // workers)
        algorithm = cmaes(population=size) if dim <= MOST_CMA_DIM else ushade_plus()
    return Noisy(algorithm, workers)
