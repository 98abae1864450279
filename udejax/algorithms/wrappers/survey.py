"""Gathering the evidence for convergence: noting each end, and choosing what to try next.

Nothing here reads a tolerance, so `tol` changes only where a run stops.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from udejax.algorithms.protocol import REAL, Ending, Evaluations, Lineage
from udejax.operators.draws import Draws
from udejax.operators.prior import Prior
from udejax.operators.tails import Tails
from udejax.population.evidence import CHECKS, Convergence, Evidence
from udejax.population.incumbent import Incumbent
from udejax.population.individuals import take
from udejax.population.samples import Samples
from udejax.support.pytree import part, static, tree_where


class Settings(NamedTuple):
    samples: tuple[int, ...] = 96, 192, 288, 384
    """Once one, two, three or more minima have been found."""
    samples_of_a_fit: tuple[int, ...] = 32, 32, 80, 128
    """Its descents are short, and nearly every model has a second minimum that misses the data."""
    few_minima: int = 4
    """Among more, descents go on only while a quarter of them end on the best."""
    most_numbers: int = 2**22
    """In all the samples."""
    starts_to_begin: int = 8
    """The sampling begins after so many, or as soon as two have ended alike."""
    suspects: int = 3
    """Descents begin at so many of the most isolated samples, even if those are explained."""
    most_starts: int = 100
    most_checks: int = 6
    """For each new best point."""
    nearby: float = 0.02
    """Points within this share of each likely range are near each other."""
    here: float = 0.002
    """Within this they are one point. Descents that stall along a ledge end further apart."""


SETTINGS = Settings()


class Searches(NamedTuple):
    """For each member of a portfolio, its present search."""

    number: Array
    weight: Array
    first: Array
    first_fun: Array
    """The function's first finite value. The `first` fitness may be that of a violation."""
    x: Array
    lowest: Array

    @classmethod
    def none(cls, members: int, dim: int, dtype: DTypeLike) -> Searches:
        counts, worst = jnp.zeros(members, jnp.int32), jnp.full(members, jnp.inf, dtype)
        return cls(counts - 1, counts, worst, worst, jnp.zeros((members, dim), dtype), worst)

    def of(self, member: Array | int) -> Searches:
        return jax.tree.map(lambda rows: rows[member], self)

    def after(self, lineage: Lineage, told: Evaluations) -> Searches:
        # A point from outside is no find of the search.
        fitness = jnp.where(told.own, told.fitness, jnp.inf)
        found = Incumbent.none(told.x[0]).after(told.x, fitness, told.size)
        own = self._is(lineage.member) & (self.number == lineage.number) & (self.number >= 0)
        gains = own & (found.fitness < self.lowest)
        counts = told.own & (jnp.arange(len(told.x)) < told.size) & jnp.isfinite(told.fun)
        fun = jnp.where(counts, told.fun, jnp.inf).min()
        return self._replace(
            first_fun=jnp.where(own & (self.first_fun == jnp.inf), fun, self.first_fun),
            first=jnp.where(gains & (self.first == jnp.inf), found.fitness, self.first),
            x=jnp.where(gains[:, None], found.x, self.x),
            lowest=jnp.where(gains, found.fitness, self.lowest),
        )

    def begun(self, flag: Array, lineage: Lineage) -> Searches:
        worst: Any = jnp.inf
        fresh = Searches(lineage.number, lineage.starts, worst, worst, self.x, worst)
        return tree_where(flag & self._is(lineage.member), fresh, self)

    @property
    def has_gained(self) -> Array:
        """On a plateau all searches agree, so one counts only once it has left its first value."""
        return self.lowest < self.first - 1000 * np.finfo(self.first.dtype).eps * abs(self.first)

    def _is(self, member: Array | int) -> Array:
        return jnp.arange(len(self.number)) == member


class State(NamedTuple):
    prior: Prior
    samples: Samples
    evidence: Evidence
    convergence: Convergence
    has_begun: Array
    is_hindered: Array
    """Whether a descent that it asked for has outlasted its turn, or a constraint is a wall."""
    record: Array
    """The best fitness at the last real gain, which was after `gained_at` evaluations."""
    gained_at: Array
    asked: Array
    """The starts that it has asked for, beside the ones at unexplained samples."""
    checks: Array
    """Since the last gain; -1 while a best point from outside waits for a descent."""


class Wish(NamedTuple):
    """What the survey wants next, if anything."""

    samples: Array
    descent: Array
    x: Array
    """Where the descent is to begin; NaN for anywhere."""
    is_check: Array
    """Whether that is beside the best point, so that it is no independent start."""
    may_join: Array
    """Whether the best minimum is so well known that the descent can stop once it is near."""
    slack: Array


@part
class Survey:
    kinds: Any
    tails: Tails | None
    has_gradients: Any
    is_fit: bool = static()

    def begin(self, prior: Prior) -> State:
        dim, dtype, zero = len(prior.origin), prior.box.dtype, jnp.int32(0)
        capacity = min(self._samples[-1], max(SETTINGS.most_numbers // dim, 32))
        return State(
            prior=prior,
            samples=Samples.none(capacity, dim, dtype),
            evidence=Evidence.none(dim, dtype),
            convergence=jax.tree.map(jnp.asarray, Convergence.none(dtype)),
            has_begun=jnp.bool_(False),
            is_hindered=jnp.bool_(False),
            record=jnp.array(jnp.inf, dtype),
            gained_at=zero,
            asked=zero,
            checks=zero,
        )

    def missing_samples(self, state: State) -> Array:
        wanted = take(jnp.int32(self._samples), state.evidence.distinct.clip(1, 4) - 1)
        return jnp.minimum(wanted, state.samples.capacity) - state.samples.size

    def with_samples(self, state: State, told: Evaluations) -> State:
        counts = (jnp.arange(len(told.x)) < told.size) & told.own
        samples = state.samples.with_samples(self._to_unit(state, told.x), told.fitness, counts)
        return state._replace(samples=samples)

    def with_obstacles(self, state: State, told: Evaluations, best: Incumbent) -> State:
        """Note what keeps descents from a minimum: noise, and constraints with no value beyond.

        A descent that goes on from the best point evaluates it again, which shows any noise.
        """
        state = state._replace(is_hindered=state.is_hindered | told.has_skipped_point)
        is_repeat = (told.size > 0) & (told.x[0] == best.x).all() & (told.fitness[0] == told.fun[0])
        gap = jnp.nan_to_num(abs(told.fitness[0] - best.fitness), posinf=0)
        noise = jnp.maximum(state.convergence.noise, is_repeat * gap)
        return state._replace(convergence=state.convergence._replace(noise=noise))

    def with_end(self, state: State, end: Ending, search: Searches, best: Array) -> State:
        """Nothing changes if the `end` has no value."""
        known, evidence, has_value = state.convergence, state.evidence, end.fitness < jnp.inf
        is_minimum = has_value & end.is_minimum & ~self._has_run_off(state, end.x)
        known = _with_gains(known, search, end.fitness, is_minimum & (search.weight > 0))
        tol, tol_nearby = known.usual_tolerances(best)
        is_futile = has_value & ~is_minimum & (end.fitness <= best + tol)
        known = known._replace(futile=known.futile + is_futile)

        slack, (x, earlier) = tol + 1e-3 * abs(end.fitness - best), state.samples.minima
        is_here = _is_near(state.prior, self._from_unit(state, x), end.x)
        is_known = (abs(evidence.minima - end.fitness) <= slack).any()
        is_known |= (is_here & (abs(earlier - end.fitness) <= slack + tol_nearby)).any()
        evidence = evidence.with_end(end.x, end.fitness, search.weight, is_minimum)
        return state._replace(
            samples=state.samples.with_end(self._to_unit(state, end.x), end.fitness, has_value),
            evidence=evidence.with_value(end.fitness, has_value & ~is_known),
            convergence=known,
            has_begun=state.has_begun | (is_minimum & is_known),
        )

    def with_outside_gain(self, state: State, flag: Array) -> State:
        """The descents that it asks for would else keep the solver from that point."""
        return state._replace(checks=jnp.where(flag & state.has_begun, -1, state.checks))

    def joined(self, state: State, search: Searches, best: Array, may_join_best: Array) -> Ending:
        """The known minimum on which a descent is about to end; without a value if there is none.

        It counts only as low as several others have really got, which may be above the best.
        """
        x, fitness = state.evidence.x, state.evidence.fitness
        above = search.lowest - fitness
        joins = (above >= 0) & (above < SETTINGS.nearby * abs(search.first_fun - fitness))
        joins &= may_join_best | (fitness > best + SETTINGS.nearby * state.convergence.scale(best))
        joins &= _is_near(state.prior, x, search.x) & (not self.is_fit)
        found = jnp.where(joins, fitness, jnp.inf)
        level = jnp.where(may_join_best, jnp.sort(fitness)[CHECKS - 1], -jnp.inf)
        return Ending(take(x, found.argmin()), jnp.maximum(found.min(), level), jnp.bool_(True))

    def judged(
        self, state: State, searches: Searches, best: Incumbent, evaluations: Array, waits: Array
    ) -> State:
        """With the levels. It `waits` while a descent is under way that may find a new minimum."""
        # A population goes on long after it has found its minimum, so it counts before its end.
        is_present, evidence = searches.has_gained & (searches.weight > 1), state.evidence
        present = jnp.where(is_present, searches.lowest, jnp.inf)
        known = _with_gains(state.convergence, searches, present, is_present)
        is_gain = best.fitness < state.record - sum(known.usual_tolerances(best.fitness))
        gained_at = jnp.where(is_gain, evaluations, state.gained_at)
        is_noisy = (known.noise > 1e-3 * known.scale(best.fitness)) & (known.drop > 0)
        # With gradients the survey costs little, so it begins as soon as the search stalls.
        is_stalled = self.has_gradients & (evidence.starts > 0) & (evaluations // 3 > gained_at)
        is_alike = present.min() <= best.fitness + 1e-3 * known.scale(best.fitness)
        begins = (
            is_stalled
            | (is_alike & (evidence.starts > 0))
            | (is_noisy & is_present.any())
            | (evidence.starts >= SETTINGS.starts_to_begin)
        )

        fitness = jnp.append(evidence.fitness, present)
        weights = jnp.append(evidence.weights, searches.weight)
        is_near = partial(_is_near, state.prior, jnp.vstack([evidence.x, searches.x]), best.x)
        is_early = waits | (self.missing_samples(state) > 0) | self._has_unexplained(state)
        descents_fail = is_noisy | state.is_hindered
        level, level_nearby, level_here = (
            evidence.level(jnp.where(counts & ~is_early, fitness, jnp.inf), weights, descents_fail)
            for counts in (True, is_near(), is_near(SETTINGS.here))
        )
        return state._replace(
            convergence=known._replace(
                level=level,
                level_nearby=level_nearby,
                level_here=level_here,
                starts=evidence.starts,
                samples=state.samples.size,
                futile=jnp.where(is_gain, 0, known.futile),
            ),
            has_begun=state.has_begun | begins,
            record=jnp.where(is_gain, best.fitness, state.record),
            gained_at=gained_at,
            checks=jnp.where(is_gain, jnp.minimum(state.checks, 0), state.checks),
        )

    def wish(
        self, state: State, best: Incumbent, draws: Draws, may_ask: Array
    ) -> tuple[State, Wish]:
        """First samples; then descents from the unexplained ones, from anywhere, and as checks."""
        known, evidence, prior = state.convergence, state.evidence, state.prior
        tolerances, slack = known.usual_tolerances(best.fitness), 1e-4 * known.scale(best.fitness)
        lacks_samples = may_ask & state.has_begun & (self.missing_samples(state) > 0)
        may_descend = may_ask & state.has_begun & ~lacks_samples & self._can_move(state)
        is_open = may_descend & ~known.holds(best.fitness, *tolerances)
        is_open &= state.asked < SETTINGS.most_starts

        hits = (evidence.weights * (evidence.fitness <= best.fitness + 10 * slack)).sum()
        is_promising = (evidence.distinct <= SETTINGS.few_minima) | (4 * hits >= evidence.starts)
        knows_all = evidence.knows_all(evidence.distinct)
        refines = may_descend & (state.checks < 0) & (not self.is_fit)
        explains = may_descend & ~refines & self._has_unexplained(state)
        is_open &= ~explains & ~refines
        starts = is_open & ~knows_all & is_promising
        checks = refines | (is_open & knows_all & (state.checks < SETTINGS.most_checks))

        is_suspect = (state.asked < SETTINGS.suspects) & (state.samples.distance.max() > 0)
        takes_sample = explains | (starts & is_suspect)
        samples, sample = state.samples.most_isolated(takes_sample)
        # Gauss-Newton knows better where the parameters of a fit may lie.
        anywhere = jnp.nan if self.is_fit else self.points(state, draws, jnp.arange(1))[0]
        beside = prior.beside(
            draws, best.x, 0.5 * SETTINGS.nearby * (self.kinds == REAL) * ~refines
        )
        x = jnp.where(
            takes_sample, self._from_unit(state, sample), jnp.where(checks, beside, anywhere)
        )
        play = tolerances[0] + tolerances[1] * _is_near(prior, evidence.x, best.x, SETTINGS.here)
        is_sure = (evidence.fitness <= best.fitness + play).sum() >= CHECKS
        may_join = is_sure & (explains | starts)
        wish = Wish(lacks_samples, explains | starts | checks, x, checks, may_join, slack)
        counts = {"asked": state.asked + starts, "checks": state.checks + checks}
        return state._replace(samples=samples, **counts), wish

    def points(self, state: State, draws: Draws, numbers: Array) -> Array:
        return state.prior.spread_out(draws, numbers, self._is_curved(state))

    @property
    def _samples(self) -> tuple[int, ...]:
        return SETTINGS.samples_of_a_fit if self.is_fit else SETTINGS.samples

    def _is_curved(self, state: State) -> Array:
        """Isolation means something only among even samples. A fit needs them at many scales."""
        return state.prior.is_open & (not self.is_fit)

    def _to_unit(self, state: State, x: Array) -> Array:
        return state.prior.to_unit(x, self._is_curved(state))

    def _from_unit(self, state: State, shares: Array) -> Array:
        return state.prior.from_unit(shares, self._is_curved(state))

    def _can_move(self, state: State) -> Array:
        return ((self.kinds == REAL) & (state.prior.box[0] < state.prior.box[1])).any()

    def _has_unexplained(self, state: State) -> Array:
        return self._can_move(state) & state.samples.has_unexplained()

    def _has_run_off(self, state: State, x: Array) -> Array:
        """Whether it lies far out towards an open bound, where no earlier search has ended."""
        if self.tails is None:
            return jnp.bool_(False)
        (low, high), rates, (lower, upper) = self.tails.ends, self.tails.rates, state.prior.box
        rate = jnp.where(x < low, rates[0], jnp.where(x > high, rates[1], 0))
        earlier, fitness = state.samples.minima
        is_repeat = (rate * abs(self._from_unit(state, earlier) - x) < 0.01).all(axis=1)
        is_at_the_end = (rate > 0) & (rate * jnp.minimum(x - lower, upper - x) < 1)
        return is_at_the_end.any() | ((rate > 0).any() & ~(is_repeat & (fitness < jnp.inf)).any())


def _with_gains(known: Convergence, of: Searches, lowest: Array, counts: Array) -> Convergence:
    return known._replace(
        drop=jnp.maximum(known.drop, jnp.where(counts, of.first - lowest, 0).max()),
        start=jnp.minimum(known.start, jnp.where(counts, of.first_fun, jnp.inf).min()),
    )


def _is_near(prior: Prior, points: Array, x: Array, share: float = SETTINGS.nearby) -> Array:
    return (abs(points - x) <= share * 4 * prior.spread).all(axis=-1)
