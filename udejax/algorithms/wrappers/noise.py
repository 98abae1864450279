"""For noisy functions: a wrapper that evaluates a few leaders again and again, and names the best.

The run is a row of ever longer seasons. In each, a fifth of the evaluations go to four leaders:
the last winner, two means of the better points, and the luckiest point. Half of a leader's values
choose the winner, and the other half are reported, so that luck in the choice does not flatter it.

A leader's NaNs and failures are left out of its mean, which is +inf if over a third fail. The
search itself sees single values of a noisy constraint, so it ends somewhat inside the limit.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from udejax.algorithms import abilities
from udejax.algorithms.abilities import Diagnostics
from udejax.algorithms.protocol import (
    Algorithm,
    Estimate,
    Evaluations,
    Info,
    Needs,
    ProblemSpec,
    Proposal,
    no_counts,
)
from udejax.algorithms.wrappers.moments import Moments, norm
from udejax.algorithms.wrappers.portfolio import observed_in_part, padded, widened
from udejax.algorithms.wrappers.projected import Projected
from udejax.operators.draws import Draws
from udejax.population.feasibility import Scores, merit
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.individuals import take
from udejax.population.minima import Minima
from udejax.support.pytree import part, static, tree_where

_LEADERS = 4
_CELLS = 2 * _LEADERS
_SEASON = 0.15
"""As a share of the evaluations before it."""
_SURE = 8
"""The values that a mean needs before it can meet a target."""
_OPENING = 16
"""A search of one point at a time has this many before the first review, and any other a batch."""
_MOST_FAILURES = 1 / 3
_BORROWED = 6
"""A leader's own spread is blended with that of the latest reviews, as if it were these values."""


class Tally(NamedTuple):
    """Of one half of each leader's evaluations."""

    moments: Moments
    """With a leading axis: the objective, any violation beside the constraints, and those."""
    tried: Array
    is_infinite: Array
    """Whether a value was +inf, which makes the mean so."""

    def after(self, columns: Array, mine: Array) -> Tally:
        return Tally(
            jax.vmap(Moments.after, (0, 0, None))(self.moments, columns, mine),
            self.tried + mine.sum(axis=1, dtype=self.tried.dtype),
            self.is_infinite | (mine & jnp.isposinf(columns[0])).any(axis=1),
        )

    def of_winner(self, winner: Array) -> Tally:
        return jax.tree.map(lambda a: jnp.zeros_like(a).at[..., 0].set(a[..., winner]), self)

    def scores(self, limits: Array, margins: Array | float = 0) -> Scores:
        """A constraint is judged by its mean, which must hold by the `margins`."""
        fun, rest, *_ = means = self.moments.value()
        low, high = limits[..., None]
        margins = jnp.minimum(margins, 0.5 * high - 0.5 * low)
        excess = jnp.maximum(low + margins - means[2:], means[2:] - high + margins).clip(0)
        return Scores(jnp.where(self.is_infinite, jnp.inf, fun), rest + excess.sum(axis=0))


class Trail(NamedTuple):
    """Where the search has been since the present leaders were chosen."""

    mean: Array
    recent: Array
    batches: Array
    luckiest: Incumbent


class State(NamedTuple):
    search: Any
    draws: Draws
    leaders: Array
    tallies: tuple[Tally, Tally]
    """To choose by, and to report."""
    spreads: Array
    """The standard deviation of each column at one point, in the latest reviews."""
    limits: Array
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

    def suited_to(self, spec: ProblemSpec) -> Noisy:
        search = self.search.suited_to(dataclasses.replace(spec, noisy=self.least_batch))
        if self.search.needs(len(spec.box)).projection and spec.linear is not None:
            search = Projected(search, spec)
        return dataclasses.replace(self, search=search)

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        x, zero = jnp.asarray(spec.box)[:, 0], jnp.int32(0)
        search, nan = self.search.begin(key, spec), jnp.nan * x[0]
        zeros = jnp.zeros((3, 2 + spec.limits.shape[1], _LEADERS), x.dtype)
        none = Tally(Moments(*zeros), zeros[0, 0], zeros[0, 0] > 0)
        estimate = Estimate(zero - 1, nan, nan, nan, jnp.full_like(nan, jnp.inf), jnp.bool_(False))
        wait = zero + (not self._opening(len(x))) + (0 if spec.x0 is None else len(spec.x0) // 4)
        return State(
            search=search,
            draws=Draws.from_key(key),
            leaders=jnp.tile(x, (_LEADERS, 1)),
            tallies=(none, none),
            spreads=zeros[0, :, 0] + nan,
            limits=jnp.asarray(spec.limits, x.dtype),
            trail=Trail(mean=x, recent=x, batches=jnp.zeros_like(nan), luckiest=Incumbent.none(x)),
            estimate=estimate,
            season_end=zero,
            reviewed=wait,
            **no_counts(),
        )

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        own = self.search.propose(state.search, archive)
        if archive and archive.pending:
            return own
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
        either = _reviewed(rest, evaluations), _searched(rest, evaluations)
        after = tree_where(size > 0, tree_where(reviews, *either), rest)
        if minima := self.search.info(search).minima:
            after = _led_by(minima, after)
        return after._replace(
            search=search, generations=search.generations, past_capacity=search.past_capacity
        )

    def receive(self, state: State, incumbent: Incumbent) -> State:
        """It may be a leader in the next season."""
        luckiest = state.trail.luckiest.or_better(incumbent)
        return state._replace(trail=state.trail._replace(luckiest=luckiest))

    def needs(self, dim: int) -> Needs:
        own = self.search.needs(dim)
        return Needs(None, own.archive_size, own.output_rows, reads_constraints=True)

    def info(self, state: State) -> Info:
        return Info(estimate=state.estimate, has_spares=self.search.info(state.search).has_spares)

    def diagnostics(self, state: State, proposal: Proposal) -> Diagnostics | None:
        return padded(abilities.diagnostics(self.search, state.search, proposal), len(proposal.x))

    def opener(self, dim: int) -> Algorithm:
        return abilities.opener(self.search, dim)

    def _reviews(self, state: State) -> Array:
        has_leaders = state.evaluations >= self._opening(state.leaders.shape[1])
        return has_leaders & (state.evaluations // 5 >= state.reviewed)

    def _opening(self, dim: int) -> int:
        return _OPENING if self.opener(dim).needs(dim).width == 1 else 0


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
    winner = jnp.where(state.estimate.given, state.leaders[0], trail.luckiest.x)
    leaders = jnp.stack([winner, trail.mean, trail.recent, trail.luckiest.x])
    return state._replace(
        trail=trail,
        leaders=jnp.where(_is_unreviewed(state), leaders, state.leaders),
        estimate=state.estimate._replace(row=jnp.int32(-1)),
    )


def _is_unreviewed(state: State) -> Array:
    """Until a season's first review, its new leaders follow the search."""
    return state.tallies[0].tried[1] == 0


def _led_by(minima: Minima, after: State) -> State:
    """A search that averages the noise itself knows better than a review: its point alone leads."""
    is_due = _is_unreviewed(after) & (minima.fitness.min() < jnp.inf)
    leaders = jnp.tile(minima.x[minima.fitness.argmin()], (_LEADERS, 1))
    led = after._replace(leaders=leaders, tallies=jax.tree.map(jnp.zeros_like, after.tallies))
    return tree_where(is_due, led, after)


def _columns(state: State, evaluations: Evaluations) -> Array:
    fun, violation, constraints = evaluations[5:8]
    rest = jnp.zeros_like(fun)
    if violation is not None:
        explained = jnp.abs(constraints - jnp.clip(constraints, *state.limits)).sum(axis=1)
        rest = jnp.where(violation <= 1.001 * explained, 0, violation - jnp.nan_to_num(explained))
    return jnp.column_stack([fun, rest, constraints]).T


def _spreads(before: Array, columns: Array, size: Array) -> Array:
    """From the first two values of each leader in this review, and half from the earlier ones."""
    gaps = 0.5 * columns[:, :_LEADERS] - 0.5 * columns[:, _LEADERS:_CELLS]
    is_known = jnp.isfinite(gaps) & (size > 0)
    now = norm(jnp.where(is_known, gaps, 0)) * jnp.sqrt(2 / is_known.sum(axis=1, dtype=gaps.dtype))
    blend = jnp.hypot(before, now) * 0.5**0.5
    return jnp.where(jnp.isnan(before), now, jnp.where(jnp.isnan(now), before, blend))


def _failures(choice: Tally, report: Tally) -> Array:
    """For each leader, the share of its evaluations that had no finite value."""
    valued = choice.moments.size[0] + report.moments.size[0]
    return 1 - valued / jnp.maximum(choice.tried + report.tried, 1)


def _is_hopeless(choice: Tally, report: Tally) -> Array:
    """Whether a leader's mean counts as +inf."""
    fails = (_failures(choice, report) > _MOST_FAILURES) & (choice.tried + report.tried >= _SURE)
    return fails | choice.is_infinite | report.is_infinite


def _winner(choice: Tally, report: Tally, spreads: Array, limits: Array) -> Array:
    """The best mean, of those that do not fail clearly more often than another."""
    margins = 2 * choice.moments.stderr(spreads[:, None], _BORROWED)[2:]
    merits = merit(choice.scores(limits, jnp.nan_to_num(margins)))
    tried, failures = choice.tried + report.tried, _failures(choice, report)
    doubt = jnp.sqrt(failures.mean() * (1 - failures.mean()) / jnp.maximum(tried, 1))
    is_fit = (failures - doubt <= (failures + doubt).min()) & (report.moments.size[0] > 0)
    merits = jnp.where(is_fit & ~_is_hopeless(choice, report), merits, jnp.inf)
    return jnp.where(merits.min() < jnp.inf, merits.argmin(), failures.argmin()).astype(jnp.int32)


def _reviewed(state: State, evaluations: Evaluations) -> State:
    columns, row = _columns(state, evaluations), jnp.arange(len(evaluations.x))
    mine = (row % _LEADERS == jnp.arange(_LEADERS)[:, None]) & (row < evaluations.size)
    chooses, (choice, report) = row % _CELLS < _LEADERS, state.tallies
    choice, report = choice.after(columns, mine & chooses), report.after(columns, mine & ~chooses)
    spreads = _spreads(state.spreads, columns, evaluations.size)

    ends = (state.evaluations >= state.season_end) & (state.trail.batches > 0)
    winner = jnp.where(ends, _winner(choice, report, spreads, state.limits), 0)
    count = report.moments.size[0, winner]
    stderr = report.moments.stderr(spreads[:, None], _BORROWED)[0, winner]
    # Three standard errors, since the target is tested after every review. The factor is a little
    # more than Student's t asks for so few values.
    margin = jnp.where(count >= _SURE, 3 * (1 + 4 / count) * stderr, jnp.inf)
    both = report._replace(is_infinite=_is_hopeless(choice, report))
    scores = (each[winner] for each in both.scores(state.limits))
    trail = state.trail
    anew = trail._replace(batches=0 * trail.batches, luckiest=Incumbent.none(trail.luckiest.x))
    state = state._replace(
        trail=tree_where(_is_unreviewed(state), anew, trail),
        tallies=(choice, report),
        spreads=spreads,
        estimate=Estimate(winner, *scores, stderr, margin, jnp.bool_(True)),  # type: ignore[call-arg]
        reviewed=state.reviewed + evaluations.size,
    )
    length = (_SEASON * state.evaluations).astype(jnp.int32)
    following = state._replace(
        leaders=state.leaders.at[0].set(state.leaders[winner]),
        tallies=(choice.of_winner(winner), report.of_winner(winner)),
        season_end=state.evaluations + jnp.minimum(length, 2**31 - 1 - state.evaluations),
    )
    return tree_where(ends, following, state)
