"""A wrapper that gathers the evidence for convergence. docs/convergence.md has the method.

It notes where the inner algorithm's searches end. Once two have ended alike, it samples the whole
space, and has descents begin at the samples that no known minimum explains. It reads no tolerance,
so `tol` changes only where a run stops.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.local import Local
from udejax.algorithms.portfolio import widened
from udejax.algorithms.protocol import (
    BETWEEN_TURNS,
    MOST_MEMBERS,
    REAL,
    Algorithm,
    Deferral,
    Diagnostics,
    Ending,
    Evaluations,
    Lineage,
    ProblemSpec,
    Proposal,
    width_of,
)
from udejax.algorithms.wrapper import Wrapper
from udejax.backend import control
from udejax.backend.barriers import any_lane
from udejax.operators.draws import Draws
from udejax.operators.starts import Prior
from udejax.population.evidence import Convergence, Evidence
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.samples import Samples
from udejax.support.checks import array_module
from udejax.support.pytree import part, static, tree_where

SEARCH, SAMPLE, DESCEND = range(3)
"""Whose batch is next: the inner algorithm's, the samples', or that of the wrapper's own solver."""
NO_ERRAND, START, CHECK = range(3)
"""What a descent was sent for: an independent start, or one beside the best point."""
NO_LINEAGE = (
    "tol needs independent searches to compare, and this algorithm makes only one. Use auto, or "
    "one that restarts, such as ushade-max; or stop by patience."
)


class Settings(NamedTuple):
    samples: int = 96
    samples_of_a_fit: int = 32
    """Fewer, since a descent by Gauss-Newton costs little more than a few samples."""
    most_multiple: int = 4
    """There are that many samples for each distinct minimum, up to this many minima."""
    batch: int = 32
    most_numbers: int = 2**22
    """In all the samples."""
    starts_to_begin: int = 8
    """If no two of these have ended alike, it samples anyway."""
    suspects: int = 3
    most_errands: int = 100
    most_checks: int = 6
    """For each new best point."""
    joining: float = 0.02
    nudge: float = 0.01
    """A check begins this share of each range from the best point."""


SETTINGS = Settings()


class Searches(NamedTuple):
    """For each member, its present search. The last row is for the wrapper's own solver."""

    number: Array
    weight: Array
    first: Array
    x: Array
    lowest: Array

    def after(self, lineage: Lineage, told: Evaluations) -> Searches:
        # A point from outside is no find of the search.
        found = Incumbent.none(told.x[0]).after(
            told.x, jnp.where(told.own, told.fitness, jnp.inf), told.size
        )
        own = self.rows(lineage.member) & (self.number == lineage.number) & (self.number >= 0)
        gains = own & (found.fitness < self.lowest)
        return self._replace(
            first=jnp.where(gains & (self.first == jnp.inf), found.fitness, self.first),
            x=jnp.where(gains[:, None], found.x, self.x),
            lowest=jnp.where(gains, found.fitness, self.lowest),
        )

    def begun(self, flag: Array, lineage: Lineage, weight: Any) -> Searches:
        own = flag & self.rows(lineage.member)
        fresh = Searches(lineage.number, weight, jnp.inf, self.x, jnp.inf)  # type: ignore[arg-type]
        return tree_where(own, fresh, self)

    def rows(self, member: Any) -> Array:
        return jnp.arange(len(self.number)) == member

    @property
    def has_gained(self) -> Array:
        """On a plateau all searches agree, so one counts only once it has left its first value."""
        return self.lowest < self.first - 1000 * np.finfo(self.first.dtype).eps * abs(self.first)


class Progress(NamedTuple):
    """All that changes only between turns."""

    turn: Array
    member: Array
    """Of the last batch."""
    errand: Array
    errand_of: Array
    """The member that is on it."""
    errands: Array
    checks: Array
    found_at: Array
    may_join: Array
    """Whether the best minimum is so well known that a descent which comes near it can stop."""
    checked: Array
    """The best fitness when the last `checks` began."""
    evidence: Evidence
    convergence: Convergence


class State(NamedTuple):
    search: Any
    local: Any
    draws: Draws
    prior: Prior
    searches: Searches
    samples: Samples
    survey: Progress
    best: Incumbent
    is_due: Array
    """Whether a search or the sampling has just ended."""
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class Confirming(Wrapper):
    kinds: Any
    tails: Any
    is_cheap: Any
    is_fit: bool = static()
    solo: int | None = static(default=None)
    """The only kind of batch whose code it has."""

    @classmethod
    def of(cls, inner: Algorithm, spec: ProblemSpec) -> Confirming:
        return cls(inner, spec.kinds, spec.decoder.tails, spec.gradients, bool(spec.residuals))

    def inner_state(self, state: State) -> Any:
        return state.search

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        search, box = self.inner.begin(key, spec), jnp.asarray(spec.box)
        if (lineage := self.inner.lineage(search)) is None:
            raise ValueError(NO_LINEAGE)
        (dim, _), dtype, zero, rows = box.shape, box.dtype, jnp.int32(0), MOST_MEMBERS + 1
        own, worst = jax.random.fold_in(key, MOST_MEMBERS), jnp.full(rows, jnp.inf, dtype)
        local = self._local(width_of(self.inner, search, dim, dtype)) if self._has_solver else None
        most = SETTINGS.most_multiple * self._samples
        capacity = min(most, max(SETTINGS.most_numbers // dim, SETTINGS.batch))
        counts = jnp.zeros(rows, jnp.int32)
        searches = Searches(counts - 1, counts, worst, jnp.zeros((rows, dim), dtype), worst)
        convergence = jax.tree.map(jnp.asarray, Convergence.none(dtype))
        return State(
            search=search,
            local=local and local.begin(own, ProblemSpec.in_box(box)),
            draws=Draws.from_key(own),
            prior=Prior.of(box, spec.x0, spec.spread),
            searches=searches.begun(jnp.bool_(True), lineage, lineage.starts),
            samples=Samples.none(capacity, dim, dtype),
            survey=Progress(
                *[zero] * 7, jnp.bool_(False), worst[0], Evidence.none(dtype), convergence
            ),
            best=Incumbent.none(box[:, 0]),
            is_due=jnp.bool_(False),
            evaluations=zero,
            generations=zero,
            past_capacity=zero,
        )

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        if self.solo == SEARCH or (archive and archive.pending):
            return self.inner.propose(state.search, archive)
        dim, dtype, turn = len(state.best.x), state.best.x.dtype, state.survey.turn
        n = width_of(self.inner, state.search, dim, dtype)
        if self.solo == SAMPLE:
            return self._sampling(state, n)
        if self.solo == DESCEND:
            return self._local(n).propose(state.local, None)
        own = self.inner.propose(state.search, archive)
        proposal = control.skippable(
            turn == SAMPLE,
            lambda: tree_where(turn == SAMPLE, self._sampling(state, n), widened(own, n)),
            widened(own, n),
        )
        if self._has_solver:
            descending = widened(self._local(n).propose(state.local, None), n)
            proposal = tree_where(turn == DESCEND, descending, proposal)
        needs_gradients = None if own.needs_gradients is None else proposal.needs_gradients
        return proposal._replace(notes=own.notes, needs_gradients=needs_gradients)

    def observe(self, state: State, evaluations: Evaluations) -> State:
        size, turn, before = evaluations.size, state.survey.turn, state

        def share(of: int) -> Evaluations:
            return evaluations._replace(size=jnp.where(turn == of, size, 0))

        if self.solo in (None, SEARCH):
            state = state._replace(search=self.inner.observe(state.search, share(SEARCH)))
        if self.solo in (None, DESCEND) and self._has_solver:
            plain = Evaluations.of(Proposal(*share(DESCEND)[:3]), evaluations.fitness)
            state = state._replace(local=self._local(len(plain.x)).observe(state.local, plain))
        if self.solo != SAMPLE:
            told = evaluations._replace(size=jnp.where(turn == SAMPLE, 0, size))
            state = state._replace(searches=state.searches.after(self._lineage(before), told))
        if self.solo in (None, SAMPLE):
            state = state._replace(samples=_sampled(state, share(SAMPLE)))
        state = state._replace(
            best=state.best.after(evaluations.x, evaluations.fitness, size),
            evaluations=state.evaluations + size,
            generations=state.search.generations,
            past_capacity=state.search.past_capacity,
        )
        state = state._replace(is_due=jnp.where(size > 0, self._is_due(state), state.is_due))
        if self.solo is not None:
            return state
        return control.cond(any_lane(state.is_due), self._reviewed, lambda state: state, state)

    def receive(self, state: State, incumbent: Incumbent) -> State:
        search = self.inner.receive(state.search, incumbent)
        return state._replace(search=search, best=state.best.or_better(incumbent))

    def convergence(self, state: State) -> Convergence:
        return state.survey.convergence

    def diagnostics(self, state: State, proposal: Proposal) -> Diagnostics | None:
        none = Diagnostics.none(len(proposal.x))
        if self.solo not in (None, SEARCH):
            return none
        found = self.inner.diagnostics(state.search, proposal)
        return found and tree_where(state.survey.turn == SEARCH, found, none)

    def solos(self, dim: int) -> tuple[Algorithm, ...]:
        inner = (
            dataclasses.replace(self, inner=each, solo=SEARCH) for each in self.inner.solos(dim)
        )
        own = (SAMPLE, DESCEND)[: 1 + self._has_solver]
        return *inner, *(dataclasses.replace(self, solo=each) for each in own)

    def whose_turn(self, state: State) -> Any:
        inner, turn = self.inner.whose_turn(state.search), state.survey.turn
        xp, count = array_module(turn), len(self.inner.solos(len(state.best.x)))
        own = xp.where(turn == SEARCH, inner, count + turn - 1)
        return xp.where(state.is_due | (inner == BETWEEN_TURNS), BETWEEN_TURNS, own)

    def next_turn(self, state: State) -> State:
        was_between = self.inner.whose_turn(state.search) == BETWEEN_TURNS
        state = state._replace(search=self.inner.next_turn(state.search))
        is_due = state.is_due | (was_between & self._is_due(state))
        return self._reviewed(state._replace(is_due=is_due))

    def deferral(self, state: State) -> Deferral:
        if self.solo is None:
            return Deferral(1)
        return self.inner.deferral(state.search) if self.solo == SEARCH else Deferral(None)

    @property
    def _has_solver(self) -> bool:
        return not self.inner.can_descend

    @property
    def _samples(self) -> int:
        return SETTINGS.samples_of_a_fit if self.is_fit else SETTINGS.samples

    def _local(self, width: int) -> Local:
        return Local(hopping=0.0, batch=width)

    def _lineage(self, state: State) -> Lineage:
        inner = cast(Lineage, self.inner.lineage(state.search))
        if not self._has_solver:
            return inner
        own = Local().lineage(state.local)._replace(member=MOST_MEMBERS)
        return tree_where(state.survey.turn == DESCEND, own, inner)

    def _wanted(self, state: State) -> Array:
        """How many samples."""
        multiple = jnp.clip(state.survey.evidence.distinct, 1, SETTINGS.most_multiple)
        return jnp.minimum(multiple * self._samples, state.samples.capacity)

    def _sampling(self, state: State, n: int) -> Proposal:
        count, first = min(n, SETTINGS.batch), state.samples.size
        x = state.prior.spread_out(state.draws, first + jnp.arange(count))
        size = jnp.clip(self._wanted(state) - first, 1, count)
        return widened(Proposal.of(x, size), n)

    def _is_due(self, state: State) -> Array:
        lineage, survey = self._lineage(state), state.survey
        is_other = (state.searches.number[lineage.member] != lineage.number) | (
            lineage.member != survey.member
        )
        is_other |= self._joins(state, lineage)
        return jnp.where(survey.turn == SAMPLE, state.samples.size >= self._wanted(state), is_other)

    def _joins(self, state: State, lineage: Lineage) -> Array:
        """Gauss-Newton tells for itself."""
        if self.is_fit:
            return jnp.bool_(False)
        _, _, first, x, lowest = jax.tree.map(lambda rows: rows[lineage.member], state.searches)
        is_near = (abs(x - state.best.x) <= SETTINGS.joining * 4 * state.prior.spread).all()
        is_low = lowest - state.best.fitness < SETTINGS.joining * (first - state.best.fitness)
        is_asked = state.survey.may_join & (lineage.member == state.survey.errand_of)
        return is_asked & is_near & is_low & (lowest >= state.survey.checked)

    def _reviewed(self, state: State) -> State:
        """If it `is_due`: note the search that has ended, judge the evidence, and seek more."""
        is_due, lineage = state.is_due, self._lineage(state)
        has_ended = is_due & (state.searches.number[lineage.member] != lineage.number)
        joins = is_due & self._joins(state, lineage)
        after = self._with_end(state, lineage, has_ended | joins, joins & ~has_ended)
        after = self._with_errand(after, is_due)
        survey = after.survey._replace(member=jnp.int32(self._lineage(after).member))
        return after._replace(
            survey=tree_where(is_due, survey, state.survey), is_due=jnp.bool_(False)
        )

    def _with_end(self, state: State, lineage: Lineage, has_ended: Array, joins: Array) -> State:
        searches, survey, member = state.searches, state.survey, lineage.member
        _, weight, first, x, lowest = jax.tree.map(lambda rows: rows[member], searches)
        ending = Ending(x, lowest, searches.has_gained[member])
        ending = tree_where(joins, Ending(*state.best, joins), ending)
        if own := self.inner.ending(state.search):
            ending = tree_where((member == 0) & (lowest < jnp.inf), own, ending)
        fitness = jnp.where(has_ended, ending.fitness, jnp.inf)
        unit = _in_unit_box(state, ending.x)
        is_minimum = (fitness < jnp.inf) & ending.is_minimum & ~self._has_run_off(state, ending.x)
        known, counts = survey.convergence, is_minimum & (weight > 0)
        known = known._replace(
            drop=jnp.maximum(known.drop, jnp.where(is_minimum, first - fitness, 0)),
            start=jnp.minimum(known.start, jnp.where(counts, first, jnp.inf)),
        )
        best = state.best.fitness
        slack = _slack(best, known) + 1e-3 * abs(fitness - best)
        is_futile = ~is_minimum & (fitness <= best + _slack(best, known))
        survey = survey._replace(
            errand=jnp.where(has_ended & (member == survey.errand_of), NO_ERRAND, survey.errand),
            evidence=survey.evidence.after(fitness, weight, is_minimum, slack),
            convergence=known._replace(futile=known.futile + is_futile),
        )
        return state._replace(
            searches=searches.begun(has_ended, lineage, jnp.where(joins, 0, lineage.starts)),
            samples=state.samples.with_end(unit, fitness, fitness < jnp.inf),
            survey=survey,
        )

    def _has_run_off(self, state: State, x: Array) -> Any:
        """Far out towards an open bound, unless an earlier search ended at the same place."""
        if self.tails is None:
            return jnp.bool_(False)
        (low, high), rates, (lower, upper) = self.tails.ends, self.tails.rates, state.prior.box
        rate = jnp.where(x < low, rates[0], jnp.where(x > high, rates[1], 0))
        earlier, fitness = state.samples.minima
        is_same = (rate * abs(lower + earlier * (upper - lower) - x) < 0.01).all(axis=1)
        is_at_the_end = (rate > 0) & (rate * jnp.minimum(x - lower, upper - x) < 1)
        return is_at_the_end.any() | ((rate > 0).any() & ~(is_same & (fitness < jnp.inf)).any())

    def _with_errand(self, state: State, is_due: Array) -> State:
        survey, samples, searches, best = state.survey, state.samples, state.searches, state.best
        evidence, slack = survey.evidence, _slack(best.fitness, survey.convergence)
        is_new = best.fitness < survey.checked - slack
        checks, futile = jnp.where(is_new, 0, jnp.stack([survey.checks, survey.convergence.futile]))

        is_free = is_due & (survey.errand == NO_ERRAND)
        has_begun = evidence.has_repeat | (evidence.starts >= SETTINGS.starts_to_begin)
        is_stalled = (
            self.is_cheap & (evidence.starts > 0) & (state.evaluations > 3 * survey.found_at)
        )
        is_free &= has_begun | is_stalled | (samples.size > 0)
        lacks_samples = samples.size < self._wanted(state)
        can_move = ((self.kinds == REAL) & (state.prior.box[0] < state.prior.box[1])).any()
        is_unexplained = can_move & samples.has_unexplained()
        is_present = searches.has_gained & (searches.weight > 1)
        level = evidence.level(jnp.where(is_present, searches.lowest, jnp.inf), searches.weight)
        is_open = (
            can_move & (level > best.fitness + slack) & (survey.errands < SETTINGS.most_errands)
        )
        # Among many minima, of which the best is seldom found, descents will not settle it.
        wide = jnp.where(best.fitness < jnp.inf, 1e-4 * survey.convergence.scale(best.fitness), 0)
        near = best.fitness + slack + 10 * wide
        is_promising = evidence.has_few_minima | (4 * evidence.hits(near) >= evidence.starts)
        starts = is_unexplained | (is_open & ~evidence.knows_all_minima & is_promising)
        must_check = ~starts & is_open & evidence.knows_all_minima & (checks < SETTINGS.most_checks)
        sends = is_free & ~lacks_samples & (starts | must_check)

        takes_sample = (
            starts
            & (is_unexplained | (survey.errands < SETTINGS.suspects))
            & (samples.distance.max() > 0)
        )
        samples, unit = samples.most_isolated(sends & takes_sample)
        (lower, upper), draws = state.prior.box, state.draws.at(state.evaluations)
        anywhere = jnp.nan if self.is_fit else state.prior.spread_out(draws, jnp.arange(1))[0]
        beside = state.prior.beside(draws, best.x, SETTINGS.nudge * (self.kinds == REAL))
        x = jnp.where(
            must_check, beside, jnp.where(takes_sample, lower + unit * (upper - lower), anywhere)
        )

        # The inner algorithm has not seen the samples, or the descents of the wrapper's solver.
        news = jnp.where(is_due & (survey.turn != SEARCH), best.fitness, jnp.inf)
        search, local = self.inner.receive(state.search, Incumbent(best.x, news)), state.local
        turn = jnp.where(is_free & lacks_samples, SAMPLE, SEARCH)
        if self._has_solver:
            local, turn = (
                Local().descend_from(local, sends, x, wide),
                jnp.where(sends, DESCEND, turn),
            )
        else:
            search = self.inner.descend_from(search, sends, x, wide)
        is_complete = ~lacks_samples & ~is_unexplained & (survey.errand != START)
        survey = survey._replace(
            turn=turn.astype(jnp.int32),
            errands=survey.errands + (sends & ~is_unexplained),
            checks=checks + (sends & must_check),
            checked=jnp.where(is_new, best.fitness, survey.checked),
            found_at=jnp.where(is_new, state.evaluations, survey.found_at),
            may_join=sends & starts & ((evidence.lowest <= best.fitness + slack).sum() >= 3),
            convergence=survey.convergence._replace(
                level=jnp.where(is_complete, level, jnp.inf),
                starts=evidence.starts,
                samples=samples.size,
                futile=futile,
            ),
        )
        state = state._replace(search=search, local=local, samples=samples, survey=survey)
        lineage = self._lineage(state)
        errand = jnp.where(must_check, CHECK, START).astype(jnp.int32), jnp.int32(lineage.member)
        errand, errand_of = tree_where(sends, errand, (survey.errand, survey.errand_of))
        return state._replace(
            searches=searches.begun(sends, lineage, jnp.int32(~must_check)),
            survey=survey._replace(errand=errand, errand_of=errand_of),
        )


def _slack(best: Array, known: Convergence) -> Array:
    """Values within this much of the `best` are alike."""
    return jnp.where(best < jnp.inf, known.usual_tolerance(best), 0)


def _in_unit_box(state: State, x: Array) -> Array:
    lower, upper = state.prior.box
    return (0.5 * x - 0.5 * lower) / jnp.where(upper > lower, 0.5 * upper - 0.5 * lower, 1)


def _sampled(state: State, told: Evaluations) -> Samples:
    told = told.head(SETTINGS.batch)
    counts = (jnp.arange(len(told.x)) < told.size) & told.own

    def added() -> Samples:
        return state.samples.with_samples(_in_unit_box(state, told.x), told.fitness, counts)

    return control.skippable(told.size > 0, added, state.samples)
