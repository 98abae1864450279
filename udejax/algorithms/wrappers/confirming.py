"""A wrapper that follows an algorithm's searches, and gives a `Survey` the batches that it wants.

The survey looks at the run only between turns, which is whenever a search or the sampling ends.
An algorithm that makes no descents gets a local solver beside it. docs/convergence.md has the rule.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from udejax.algorithms import abilities
from udejax.algorithms.abilities import BETWEEN_TURNS, Deferral, Descender, Diagnostics
from udejax.algorithms.local.solver import Local
from udejax.algorithms.protocol import (
    MOST_MEMBERS,
    Algorithm,
    Ending,
    Evaluations,
    Info,
    Lineage,
    ProblemSpec,
    Proposal,
    no_counts,
    width_of,
)
from udejax.algorithms.wrappers import survey
from udejax.algorithms.wrappers.base import Wrapper
from udejax.algorithms.wrappers.portfolio import widened
from udejax.algorithms.wrappers.survey import Searches, Survey
from udejax.backend import control
from udejax.backend.barriers import any_lane
from udejax.operators.draws import Draws
from udejax.operators.prior import Prior
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.support.checks import array_module
from udejax.support.pytree import part, static, tree_where

SEARCH, SAMPLE, DESCEND = range(3)
"""Whose batch it is: the inner algorithm's, the samples', or that of the solver beside it."""
NO_LINEAGE = (
    "tol needs independent searches to compare, and this algorithm makes only one. Use auto, or "
    "one that restarts, such as ushade-max; or stop by patience."
)
_MOST_SAMPLES = 32
"""In one batch."""
_NOBODY = -1


class Turn(NamedTuple):
    kind: Array
    member: Array
    asked: Array
    """The member that is making a descent for the survey, or `_NOBODY`."""
    may_join: Array
    is_over: Array


class State(NamedTuple):
    search: Any
    local: Any
    survey: survey.State
    searches: Searches
    turn: Turn
    best: Incumbent
    draws: Draws
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class Confirming(Wrapper):
    survey: Survey
    solo: int | None = static(default=None)
    """The only kind of batch whose code it has."""

    @classmethod
    def of(cls, inner: Algorithm, spec: ProblemSpec) -> Confirming:
        tails = spec.decoder.tails
        return cls(inner, Survey(spec.kinds, tails, spec.gradients, bool(spec.residuals)))

    def inner_state(self, state: State) -> Any:
        return state.search

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        search, box = self.inner.begin(key, spec), jnp.asarray(spec.box)
        if (lineage := self.inner.info(search).lineage) is None:
            raise ValueError(NO_LINEAGE)
        own, zero, no = jax.random.fold_in(key, MOST_MEMBERS), jnp.int32(0), jnp.bool_(False)
        return State(
            search=search,
            local=Local().begin(own, ProblemSpec.in_box(box)) if self._has_solver else None,
            survey=self.survey.begin(Prior.of(box, spec.x0, spec.spread)),
            searches=Searches.none(MOST_MEMBERS + 1, len(box), box.dtype).begun(~no, lineage),
            turn=Turn(zero + SEARCH, zero, zero + _NOBODY, may_join=no, is_over=no),
            best=Incumbent.none(box[:, 0]),
            draws=Draws.from_key(own),
            **no_counts(),
        )

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        if self.solo == SEARCH or (archive and archive.pending):
            return self.inner.propose(state.search, archive)
        kind, x = state.turn.kind, state.best.x
        n = width_of(self.inner, state.search, len(x), x.dtype)
        if self.solo == SAMPLE:
            return self._samples(state, n)
        if self.solo == DESCEND:
            return Local(batch=n).propose(state.local, None)
        own = self.inner.propose(state.search, archive)
        proposal = control.skippable(
            kind == SAMPLE,
            lambda: tree_where(kind == SAMPLE, self._samples(state, n), widened(own, n)),
            widened(own, n),
        )
        if self._has_solver:
            descending = widened(Local(batch=n).propose(state.local, None), n)
            proposal = tree_where(kind == DESCEND, descending, proposal)
        needs_gradients = None if own.needs_gradients is None else proposal.needs_gradients
        return proposal._replace(notes=own.notes, needs_gradients=needs_gradients)

    def observe(self, state: State, evaluations: Evaluations) -> State:
        size, kind = evaluations.size, state.turn.kind

        def if_of(kinds: Array) -> Evaluations:
            return evaluations._replace(size=jnp.where(kinds, size, 0))

        if self.solo != SAMPLE:
            searches = state.searches.after(self._lineage(state), if_of(kind != SAMPLE))
            state = state._replace(searches=searches)
        if self.solo in (None, SEARCH):
            state = state._replace(search=self.inner.observe(state.search, if_of(kind == SEARCH)))
        if self.solo in (None, DESCEND) and self._has_solver:
            plain = Evaluations.of(Proposal(*if_of(kind == DESCEND)[:3]), evaluations.fitness)
            state = state._replace(local=Local(batch=len(plain.x)).observe(state.local, plain))
        if self.solo in (None, SAMPLE):
            told, own = if_of(kind == SAMPLE).head(_MOST_SAMPLES), state.survey
            sampled = control.skippable(
                told.size > 0, lambda: self.survey.with_samples(own, told), own
            )
            state = state._replace(survey=sampled)
        state = state._replace(
            survey=self.survey.with_obstacles(state.survey, evaluations, state.best),
            best=state.best.after(evaluations.x, evaluations.fitness, size),
            evaluations=state.evaluations + size,
            generations=state.search.generations,
            past_capacity=state.search.past_capacity,
        )
        state = self._with_turn_ended(state, size > 0)
        if self.solo is not None:
            return state
        return control.cond(any_lane(state.turn.is_over), self._reviewed, lambda own: own, state)

    def receive(self, state: State, incumbent: Incumbent) -> State:
        search = self.inner.receive(state.search, incumbent)
        is_gain = incumbent.fitness < state.best.fitness
        state = state._replace(survey=self.survey.with_outside_gain(state.survey, is_gain))
        return state._replace(search=search, best=state.best.or_better(incumbent))

    def info(self, state: State) -> Info:
        return self.inner.info(state.search)._replace(convergence=state.survey.convergence)

    def diagnostics(self, state: State, proposal: Proposal) -> Diagnostics | None:
        none = Diagnostics.none(len(proposal.x))
        if self.solo not in (None, SEARCH):
            return none
        found = super().diagnostics(state, proposal)
        return found and tree_where(state.turn.kind == SEARCH, found, none)

    def solos(self, dim: int) -> tuple[Algorithm, ...]:
        each = [(solo, SEARCH) for solo in abilities.solos(self.inner, dim)]
        each += [(self.inner, SAMPLE), (self.inner, DESCEND)][: 1 + self._has_solver]
        return tuple(dataclasses.replace(self, inner=inner, solo=kind) for inner, kind in each)

    def whose_turn(self, state: State) -> Array:
        inner, turn = super().whose_turn(state), state.turn
        xp, count = array_module(turn), len(abilities.solos(self.inner, len(state.best.x)))
        own = xp.where(turn.kind == SEARCH, inner, count + turn.kind - 1)
        return xp.where(turn.is_over | (inner == BETWEEN_TURNS), BETWEEN_TURNS, own)

    def next_turn(self, state: State) -> State:
        was_between = jnp.equal(super().whose_turn(state), BETWEEN_TURNS)
        state = state._replace(search=abilities.next_turn(self.inner, state.search))
        return self._reviewed(self._with_turn_ended(state, was_between))

    def deferral(self, state: State) -> Deferral:
        if self.solo is None:
            return Deferral(1)
        return super().deferral(state) if self.solo == SEARCH else Deferral(None)

    @property
    def _has_solver(self) -> bool:
        return self.inner.needs(len(self.survey.kinds)).local_solver

    def _lineage(self, state: State) -> Lineage:
        inner = cast(Lineage, self.inner.info(state.search).lineage)
        if not self._has_solver:
            return inner
        own = cast(Lineage, Local().info(state.local).lineage)._replace(member=MOST_MEMBERS)
        return tree_where(state.turn.kind == DESCEND, own, inner)

    def _samples(self, state: State, n: int) -> Proposal:
        count, own = min(n, _MOST_SAMPLES), state.survey
        x = self.survey.points(own, state.draws, own.samples.size + jnp.arange(count))
        return widened(Proposal.of(x, self.survey.missing_samples(own).clip(1, count)), n)

    def _joined(self, state: State, member: Array) -> Ending:
        search, turn = state.searches.of(member), state.turn
        end = self.survey.joined(state.survey, search, state.best.fitness, turn.may_join)
        return end._replace(fitness=jnp.where(member == turn.asked, end.fitness, jnp.inf))

    def _with_turn_ended(self, state: State, may_end: Array) -> State:
        (member, number, _), turn = self._lineage(state), state.turn
        ends = (state.searches.number[member] != number) | (member != turn.member)
        ends |= self._joined(state, member).fitness < jnp.inf
        ends = jnp.where(turn.kind == SAMPLE, self.survey.missing_samples(state.survey) <= 0, ends)
        return state._replace(turn=turn._replace(is_over=turn.is_over | (may_end & ends)))

    def _reviewed(self, state: State) -> State:
        """If the turn is over: note the search that has ended, judge, and do as the survey asks."""
        is_over, best = state.turn.is_over, state.best
        state = self._with_end(state)
        is_free = state.turn.asked == _NOBODY
        own = self.survey.judged(state.survey, state.searches, best, state.evaluations, ~is_free)
        own = tree_where(is_over, own, state.survey)
        own, wish = self.survey.wish(
            own, best, state.draws.at(state.evaluations), is_over & is_free
        )

        # The inner algorithm has seen neither the samples nor the descents of the solver beside it.
        news = jnp.where(is_over & (state.turn.kind != SEARCH), best.fitness, jnp.inf)
        search, local = self.inner.receive(state.search, Incumbent(best.x, news)), state.local
        kind, descent = jnp.where(wish.samples, SAMPLE, SEARCH), (wish.descent, wish.x, wish.slack)
        if self._has_solver:
            local, kind = (
                Local().descend_from(local, *descent),
                jnp.where(wish.descent, DESCEND, kind),
            )
        else:
            search = cast(Descender, self.inner).descend_from(search, *descent)
        turn = state.turn._replace(kind=jnp.where(is_over, jnp.int32(kind), state.turn.kind))
        state = state._replace(search=search, local=local, survey=own, turn=turn)

        lineage = self._lineage(state)._replace(starts=jnp.int32(~wish.is_check))
        member = jnp.int32(lineage.member)
        asked = jnp.where(wish.descent, member, turn.asked)
        following = Turn(turn.kind, member, asked, wish.may_join, is_over=jnp.bool_(False))
        return state._replace(
            searches=state.searches.begun(wish.descent, lineage),
            turn=tree_where(is_over, following, turn),
        )

    def _with_end(self, state: State) -> State:
        lineage, turn = self._lineage(state), state.turn
        # A descent that crawls has had its whole turn. It counts where it has got to.
        is_cut = turn.is_over & (turn.asked != _NOBODY) & (lineage.member != turn.asked)
        is_cut &= not self.survey.is_fit
        search = state.searches.of(jnp.where(is_cut, turn.asked, lineage.member))
        lineage = tree_where(is_cut, Lineage(turn.asked, search.number, 0), lineage)
        has_ended = is_cut | (turn.is_over & (search.number != lineage.number))
        joined = self._joined(state, lineage.member)
        joins = turn.is_over & ~has_ended & (joined.fitness < jnp.inf)
        end = Ending(search.x, search.lowest, search.has_gained)
        if own := self.inner.info(state.search).ending:
            end = tree_where((lineage.member == 0) & (search.lowest < jnp.inf), own, end)
        end = tree_where(joins, joined, end)
        end = end._replace(fitness=jnp.where(has_ended | joins, end.fitness, jnp.inf))
        # A descent that has joined may go on, but does not count again.
        following = lineage._replace(starts=jnp.where(joins, 0, lineage.starts))
        is_done = (has_ended | joins) & (lineage.member == turn.asked)
        known = state.survey._replace(is_hindered=state.survey.is_hindered | is_cut)
        return state._replace(
            survey=self.survey.with_end(known, end, search, state.best.fitness),
            searches=state.searches.begun(has_ended | joins, following),
            turn=turn._replace(asked=jnp.where(is_done, _NOBODY, turn.asked)),
        )
