"""For `optima`: rounds of sampling, hill-valley clustering, and refining the root of each basin.

The rounds follow HillVallEA (Maree, Alderliesten and Bosman, 2019). Some refine by descents, which
suit smooth basins, and some by CMA-ES, which suits rugged ones. docs/optima.md has the method.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udejax.algorithms.niching import refinement as stages
from udejax.algorithms.niching.hill_valley import CLOSED, OPEN, PLACES, ROOT, Samples, Tests
from udejax.algorithms.niching.refinement import Refinement, Tolerance
from udejax.algorithms.protocol import Algorithm, Evaluations, Info, Needs, ProblemSpec, Proposal
from udejax.algorithms.wrappers.portfolio import widened
from udejax.backend import control
from udejax.backend.barriers import any_lane
from udejax.operators.draws import Draws
from udejax.operators.prior import Prior
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.individuals import take
from udejax.population.minima import Minima
from udejax.support.pytree import part, static, tree_where

SAMPLE, TEST, COMPARE, REFINE, CHOOSE = range(5)
SMOOTH, RUGGED = range(2)


class Settings(NamedTuple):
    samples: tuple[int, int] = 16, 2048
    """Kept in the first round of each kind, and at most. They double after a round in vain."""
    kept: tuple[float, ...] = 0.5, 1, 0.25, 0.12
    """The share of the samples that a smooth round keeps, in turn."""
    kept_rugged: float = 0.3
    recombined: int = 4
    """One in so many batches of samples is bred from the best minima."""
    untested: int = 3
    """The best of two batches of a smooth round are roots in any case."""
    leading: int = 20
    """A new minimum is a success if it is as good as the best, or among so many of the best."""
    patience: float = 3
    """A round ends if it has spent this many times its samples and tests without a success."""
    least_roots: int = 4
    smooth_share: float = 0.25
    """Of the evaluations, beside 1 for rugged rounds. Success multiplies either share."""
    sigma: tuple[float, float] = 0.1, 0.4
    """The first step size of CMA-ES, over the distance to a better sample for each variable."""
    failures_a_doubling: int = 3
    """Of the population of CMA-ES."""
    comparison_period: int = 8
    """Every so many generations, CMA-ES is stopped if it is in a known basin."""


SETTINGS = Settings()


class Rounds(NamedTuple):
    """From `numbers` on, there is a value for each kind of round."""

    kind: Array
    began: Array
    deadline: Array
    """The count of evaluations at which the round takes no more roots."""
    allowance: Array
    roots: Array
    has_succeeded: Array
    numbers: Array
    failures: Array
    debts: Array
    credits: Array

    @classmethod
    def begun(cls, kind: Array, began: Array, **past: Array) -> Rounds:
        zero, no = jnp.int32(0), jnp.bool_(False)
        return cls(kind, began, deadline=zero, allowance=zero, roots=zero, has_succeeded=no, **past)


class State(NamedTuple):
    draws: Draws
    phase: Array
    samples: Samples
    refinement: stages.State
    minima: Minima
    extents: Array
    visits: Array
    last_found: Array
    """The count of evaluations when a new minimum was last found."""
    tolerance: Tolerance
    rounds: Rounds
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class Niching(Algorithm):
    """Its generations are its rounds. It keeps the best `capacity` minima."""

    capacity: int = static(default=1024)
    spec: ProblemSpec | None = None

    def suited_to(self, spec: ProblemSpec) -> Niching:
        return dataclasses.replace(self, spec=spec)

    @property
    def is_large(self) -> bool:
        return True

    def needs(self, dim: int) -> Needs:
        return Needs(width=self._width(dim), reads_constraints=True, skips_repeats=True)

    def info(self, state: State) -> Info:
        return Info(minima=state.minima)

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        x, zero = jnp.asarray(spec.box)[:, 0], jnp.int32(0)
        counts, ones = jnp.zeros(2, jnp.int32), jnp.ones(2, jnp.float32)
        rounds = Rounds.begun(
            zero, zero, numbers=counts, failures=counts, debts=0 * ones, credits=ones
        )
        return State(
            draws=Draws.from_key(key),
            phase=zero + SAMPLE,
            samples=Samples.none(SETTINGS.samples[1], len(x), x.dtype),
            refinement=self._refinement(spec.limits).begin(key),
            minima=Minima.none(self.capacity, x),
            extents=jnp.zeros(self.capacity, jnp.int32),
            visits=jnp.zeros(self.capacity, jnp.int32),
            last_found=zero,
            tolerance=Tolerance(jnp.zeros((), x.dtype)),
            rounds=rounds,
            evaluations=zero,
            generations=zero,
            past_capacity=zero,
        )

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        n, draws = self._width(len(self._box[0])), state.draws.at(state.evaluations)
        blank = Tests(
            jnp.zeros(n, jnp.int32), state.samples.x[:n], state.samples.fitness[:n], jnp.int32(0)
        )

        def tests() -> Proposal:
            found = state.samples.tests(self._known(state), n)
            x = self._box[0] + found.x * self._widths
            return widened(Proposal.of(x, found.size), n)._replace(notes=found)

        def others(propose: Any) -> Any:
            return lambda: propose()._replace(notes=blank)

        branches = [
            others(lambda: widened(Proposal.of(self._samples(state, draws, n)), n)),
            tests,
            others(lambda: widened(self._comparison(state)[0], n)),
            *map(others, self._refinement().proposals(state.refinement, draws, n)),
        ]
        proposal = control.switch(_branch(state), branches)
        return proposal._replace(x=jnp.clip(proposal.x, *self._box))

    def observe(self, state: State, evaluations: Evaluations) -> State:
        refinement, told = self._refinement(state.refinement.descent.move.limits), evaluations

        def refined(method: Any, *more: Any) -> Any:
            def branch(state: State) -> State:
                after = method(state.refinement, told._replace(notes=None), *more, state.tolerance)
                return _after_refining(state._replace(refinement=after), state.refinement)

            return branch

        def tested(state: State) -> State:
            rounding = state.tolerance.rounding(told.fitness)
            samples = state.samples.tested(told.notes, told.fitness, rounding)
            return _after_testing(state._replace(samples=samples))

        branches = [
            lambda state: self._sampled(state, told),
            tested,
            lambda state: self._compared(state, told),
            refined(refinement.evolved, _record(state)),
            refined(refinement.descended),
            refined(refinement.checked),
            lambda state: state,
        ]
        # Only as samples can points from outside take the place of those that were proposed.
        is_own = (told.own | (jnp.arange(len(told.x)) >= told.size)).all() | (state.phase == SAMPLE)
        branch = jnp.where((told.size > 0) & is_own, _branch(state), len(branches) - 1)
        state = control.switch(
            branch, branches, state._replace(evaluations=state.evaluations + told.size)
        )
        chooses = state.phase == CHOOSE
        state = control.cond(
            any_lane(chooses),
            lambda: tree_where(chooses, self._with_next_root(state), state),
            lambda: state,
        )
        draws = state.draws.at(state.evaluations)
        return state._replace(refinement=refinement.prepared(state.refinement, draws))

    def _samples(self, state: State, draws: Draws, n: int) -> Array:
        """Anywhere, or bred from two of the best minima, since optima often repeat a pattern."""
        spec, (lower, upper) = cast(ProblemSpec, self.spec), self._box
        x = lower + draws.uniform("sample", (n, len(lower))) * (upper - lower)
        if spec.spread is not None:
            x = Prior.of(spec.box, spec.x0, spec.spread).where_open(draws, x)
        x = jnp.where(state.samples.drawn // n % 2 == 1, self._among_minima(state, draws, x), x)
        places = jnp.cumsum(self._is_best(state))
        picks = draws.integers("parents", (2, n), jnp.maximum(places[-1], 1))
        first, second = take(
            state.minima.x, jnp.searchsorted(places, picks + 1).clip(0, self.capacity - 1)
        )
        luck, reach = draws.uniform("cross", x.shape), draws.uniform("reach", (n, 1))
        distance = jnp.linalg.norm((first - second) / self._widths, axis=1, keepdims=True)
        # In a generous box the minima may all lie in one small corner.
        distance = jnp.where(distance > 0, distance * reach**2, 10 ** (-0.5 - 3.5 * reach))
        steps = distance / math.sqrt(len(lower)) * draws.normal("step", x.shape)
        is_crossed = (jnp.arange(n) % 2 == 0)[:, None]
        crossed = jnp.where(luck < 0.5, first, second)
        bred = jnp.where(is_crossed, crossed, first + 0.5 * steps * (upper - lower))
        is_due = (places[-1] > 0) & (state.samples.drawn // n % SETTINGS.recombined == 0)
        is_new = (bred != first).any(axis=1) & (bred != second).any(axis=1)
        return jnp.where((is_due & is_new)[:, None] & (lower <= bred) & (bred <= upper), bred, x)

    def _among_minima(self, state: State, draws: Draws, x: Array) -> Array:
        """Around the known minima in place of `x`, if they fill little of a generous box."""
        (lower, upper), is_known = self._box, (state.minima.fitness < jnp.inf)[:, None]
        low = jnp.where(is_known, state.minima.x, upper).min(axis=0)
        high = jnp.where(is_known, state.minima.x, lower).max(axis=0)
        extent = ((high - low) / self._widths).max()
        # One minimum does not show how far off the others may be.
        guess = 10 ** (-0.7 - 2.3 * draws.uniform("extent", ()))
        extent = jnp.where(is_known.sum() == 1, guess, extent)
        steps = extent * (upper - lower) * (2 * draws.uniform("among", x.shape) - 1)
        near = (low + high) / 2 + steps
        return jnp.where(
            (extent > 0) & (extent < 0.25) & (lower <= near) & (near <= upper), near, x
        )

    def _sampled(self, state: State, told: Evaluations) -> State:
        rounds, fitness, n = state.rounds, told.fitness, len(told.x)
        smooth = take(jnp.array(SETTINGS.kept), rounds.numbers[SMOOTH] % len(SETTINGS.kept))
        share = jnp.where(rounds.kind == SMOOTH, smooth, SETTINGS.kept_rugged)
        rank = (
            (fitness < fitness[:, None])
            | (fitness == fitness[:, None]) & np.tri(n, k=-1, dtype=bool)
        ).sum(axis=1)
        keeps = ((rank < share * n) | ~told.own) & (fitness < jnp.inf)
        x = (cast(ProblemSpec, self.spec).rounded(told.x) - self._box[0]) / self._widths
        # A hill that is lower than all samples passes no test, so a few are refined untested.
        batch = state.samples.drawn // n
        is_untested = (rounds.kind == SMOOTH) & ((batch == 2) | (batch == 6))
        is_root = ~told.own | (is_untested & (rank < SETTINGS.untested))
        samples = state.samples.added(x, fitness, keeps, jnp.where(is_root, ROOT, OPEN), told.size)
        values = jnp.where(jnp.isfinite(told.fun), told.fun, jnp.nan)
        scale = jnp.nan_to_num(jnp.nanmedian(values) - jnp.nanmin(values))
        scale = jnp.where(state.tolerance.scale > 0, state.tolerance.scale, scale)
        wanted = jnp.minimum(
            SETTINGS.samples[0] << rounds.failures[rounds.kind].clip(0, 12), len(samples.x)
        )
        x0 = cast(ProblemSpec, self.spec).x0
        is_full = (samples.kept >= wanted) & (state.evaluations >= (0 if x0 is None else len(x0)))
        # Where the function seldom has a value, a few samples must do.
        is_full |= (samples.kept > 0) & (samples.drawn > 20 * wanted)
        state = state._replace(samples=samples, tolerance=Tolerance(scale))
        return tree_where(is_full, _after_testing(state), state)

    def _comparison(self, state: State) -> tuple[Proposal, Array, Array]:
        """Points on the lines to the nearest known minima; and their rows and distances."""
        best, is_interim = state.refinement.best, state.refinement.stage == stages.EVOLVE
        fitness = jnp.where(is_interim, self._known(state).fitness, state.minima.fitness)
        counts = (fitness < jnp.inf) & (~is_interim | (fitness <= best.fitness))
        gaps = jnp.linalg.norm((state.minima.x - best.x) / self._widths, axis=1)
        nearness, rows = lax.top_k(jnp.where(counts, -gaps, -jnp.inf), min(2, self.capacity))
        lines = take(state.minima.x, rows) - best.x
        x = (best.x + PLACES[:, None] * lines[:, None]).reshape(-1, len(best.x))
        size = jnp.where(is_interim | (nearness[-1] == -jnp.inf), len(PLACES), len(x))
        return Proposal.of(x, size), rows, -nearness

    def _compared(self, state: State, told: Evaluations) -> State:
        (_, rows, gaps), own = self._comparison(state), state.refinement
        best, minima, tolerance = own.best, state.minima, state.tolerance
        highest = told.fitness[: len(rows) * len(PLACES)].reshape(len(rows), -1).max(axis=1)
        ends = jnp.maximum(take(minima.fitness, rows), best.fitness)
        is_tried = (jnp.arange(len(rows)) * len(PLACES) < told.size) & (gaps < jnp.inf)
        is_same_point = gaps < max(1e-5, 3 * np.finfo(best.x.dtype).eps ** 0.5)
        shares = is_tried & ((highest <= ends + tolerance.rounding(ends)) | is_same_point)
        is_interim = own.stage == stages.EVOLVE
        interim = state._replace(phase=jnp.where(shares.any(), CHOOSE, REFINE).astype(jnp.int32))

        is_level = stages.are_within(minima.fitness, best.fitness, tolerance.level(best.fitness))
        is_same = ((jnp.arange(self.capacity)[:, None] == rows) & shares).any(axis=1)
        # No straight line follows a curved valley, so flat minima of one level count as one.
        is_flat, is_own_flat = (each >= stages.PATCH for each in (state.extents, own.extent))
        distances = jnp.linalg.norm((minima.x - best.x) / self._widths, axis=1)
        is_long = jnp.maximum(state.extents, own.extent) == stages.VALLEY
        is_same |= is_level & is_flat & is_own_flat & ((distances < 0.05) | is_long)
        # Descents stall all along the nearly level end of a kinked valley.
        is_same |= (is_flat | is_own_flat) & (distances < stages.NUDGE) & (minima.fitness < jnp.inf)
        # A descent in a valley may come back by chance.
        is_doubtful = (is_level & is_flat).any() & ~is_same.any() & ~is_own_flat
        is_doubtful &= (own.isolations < 4) & (own.extent == stages.POINT)
        doubted = state._replace(
            phase=jnp.int32(REFINE), refinement=self._refinement().isolated_again(own)
        )
        return tree_where(
            is_interim, interim, tree_where(is_doubtful, doubted, self._stored(state, is_same))
        )

    def _stored(self, state: State, is_same: Array) -> State:
        own, before, rounds = state.refinement, state.minima, state.rounds
        x, fitness = cast(ProblemSpec, self.spec).rounded(own.best.x), own.best.fitness
        minima, is_new = (
            before.with_minimum(x, fitness, is_same),
            ~is_same.any() & (fitness < jnp.inf),
        )
        taken = minima.fitness != before.fitness
        level = state.tolerance.level(fitness)
        succeeds = is_new & (
            (before.fitness < fitness - level).sum()
            < jnp.where(rounds.kind == SMOOTH, SETTINGS.leading, 1)
        )
        rounds = rounds._replace(
            has_succeeded=rounds.has_succeeded | succeeds,
            deadline=jnp.where(succeeds, state.evaluations + rounds.allowance, rounds.deadline),
            roots=jnp.where(succeeds, 0, rounds.roots),
        )
        return state._replace(
            phase=jnp.int32(CHOOSE),
            minima=minima,
            extents=jnp.where(
                taken & is_new, own.extent, jnp.maximum(state.extents, is_same * own.extent)
            ),
            visits=jnp.where(taken & is_new, 1, state.visits + (is_same & (rounds.kind == RUGGED))),
            last_found=jnp.where(is_new & taken.any(), state.evaluations, state.last_found),
            rounds=rounds,
        )

    def _with_next_root(self, state: State) -> State:
        samples, rounds, dim = state.samples, state.rounds, len(self._widths)
        waiting = jnp.where(samples.status == ROOT, samples.fitness, jnp.inf)
        row, is_rugged = waiting.argmin(), rounds.kind == RUGGED
        root = Incumbent(self._box[0] + samples.x[row] * self._widths, waiting[row])
        least, most = SETTINGS.sigma
        sigma = least * (most / least) ** state.draws.at(state.evaluations).uniform("sigma", ())
        distance = jnp.clip(samples.nearest[row], 1e-4, 0.4 * math.sqrt(dim)) / math.sqrt(dim)
        doublings = rounds.failures[RUGGED] // SETTINGS.failures_a_doubling * is_rugged
        refinement = self._refinement().started(
            state.refinement,
            root,
            jnp.where(is_rugged, stages.EVOLVE, stages.DESCEND),
            jnp.where(is_rugged, sigma, 0.7) * distance,
            jnp.minimum(doublings, stages.MOST_DOUBLINGS),
        )
        refining = state._replace(
            phase=jnp.int32(REFINE),
            samples=samples._replace(status=samples.status.at[row].set(CLOSED)),
            refinement=refinement,
            rounds=rounds._replace(roots=rounds.roots + 1),
        )
        is_late = (state.evaluations > rounds.deadline) & (rounds.roots >= SETTINGS.least_roots)
        return tree_where((waiting[row] == jnp.inf) | is_late, _in_next_round(state), refining)

    def _known(self, state: State) -> Minima:
        """In the unit box. A rugged round ignores a lesser minimum, which may be a mere ripple."""
        counts = (state.rounds.kind == SMOOTH) | self._is_best(state) | (state.visits > 2)
        x = (state.minima.x - self._box[0]) / self._widths
        return Minima(x, jnp.where(counts, state.minima.fitness, jnp.inf))

    def _is_best(self, state: State) -> Array:
        fitness, best = state.minima.fitness, state.minima.fitness.min()
        return (fitness <= best + state.tolerance.level(best)) & (fitness < jnp.inf)

    def _width(self, dim: int) -> int:
        return max(32, stages.width(dim))

    def _refinement(self, limits: Array | None = None) -> Refinement:
        """On the host the constraints may show only after `suited_to`."""
        spec = cast(ProblemSpec, self.spec).without_x0()
        return Refinement(spec if limits is None else dataclasses.replace(spec, limits=limits))

    @property
    def _box(self) -> Array:
        return jnp.asarray(cast(ProblemSpec, self.spec).box).T

    @property
    def _widths(self) -> Array:
        lower, upper = self._box
        return jnp.where(upper > lower, upper - lower, 1)


def _branch(state: State) -> Array:
    stage = state.refinement.stage
    stage = jnp.where((stage == stages.ISOLATE) | (stage == stages.FOLLOW), stages.DESCEND, stage)
    return jnp.where(state.phase == REFINE, REFINE + stage, state.phase)


def _record(state: State) -> Array:
    """What CMA-ES must be able to reach. In a smooth round it finishes any leading minimum."""
    fitness, best = state.minima.fitness, state.refinement.best.fitness
    is_leading = (state.rounds.kind == SMOOTH) & ((fitness < best).sum() < SETTINGS.leading)
    return jnp.where(is_leading, jnp.inf, fitness.min())


def _after_testing(state: State) -> State:
    allowance = (SETTINGS.patience * (state.evaluations - state.rounds.began)).astype(jnp.int32)
    return state._replace(
        phase=jnp.where((state.samples.status == OPEN).any(), TEST, CHOOSE).astype(jnp.int32),
        rounds=state.rounds._replace(allowance=allowance, deadline=state.evaluations + allowance),
    )


def _after_refining(state: State, before: stages.State) -> State:
    own = state.refinement
    age, has_minima = own.evolution.search.law.age, state.minima.fitness.min() < jnp.inf
    is_due = (age != before.evolution.search.law.age) & (age % SETTINGS.comparison_period == 0)
    compares = (own.stage == stages.DONE) | ((own.stage == stages.EVOLVE) & is_due & has_minima)
    phase = jnp.where(own.stage == stages.GIVEN_UP, CHOOSE, jnp.where(compares, COMPARE, REFINE))
    return state._replace(phase=phase.astype(jnp.int32))


def _in_next_round(state: State) -> State:
    """It is of the kind that is furthest behind its share."""
    rounds, samples = state.rounds, state.samples
    own = jnp.arange(2) == rounds.kind
    earned = jnp.where(rounds.has_succeeded, 8, jnp.maximum(0.5 * rounds.credits, 1))
    credits = jnp.where(own, earned, rounds.credits)
    shares = credits * np.array([SETTINGS.smooth_share, 1], np.float32)
    debts = rounds.debts + own * (state.evaluations - rounds.began) / shares
    numbers = rounds.numbers + own
    # The first rounds are smooth, since descents find a few minima at little cost.
    failures = rounds.failures + (own & ~rounds.has_succeeded)
    is_early = (failures[SMOOTH] < 3) & (numbers[SMOOTH] < 8)
    kind = jnp.where(is_early, SMOOTH, debts.argmin()).astype(jnp.int32)
    past = {
        "numbers": numbers,
        "failures": failures,
        "debts": debts - debts.min(),
        "credits": credits,
    }
    return state._replace(
        phase=jnp.int32(SAMPLE),
        samples=Samples.none(len(samples.x), samples.x.shape[1], samples.x.dtype),
        rounds=Rounds.begun(kind, state.evaluations, **past),
        generations=state.generations + 1,
    )
