"""A portfolio: any algorithms, which take turns, share their finds, and earn turns by progress."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms import abilities
from udejax.algorithms.abilities import BETWEEN_TURNS, Deferral, Descender, Diagnostics
from udejax.algorithms.adapter import WithAskTell
from udejax.algorithms.protocol import (
    Algorithm,
    Evaluations,
    Flag,
    Info,
    Lineage,
    Needs,
    ProblemSpec,
    Proposal,
    no_counts,
    width_of,
)
from udejax.backend import control
from udejax.backend.barriers import any_lane
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.individuals import take
from udejax.support.checks import array_module
from udejax.support.pytree import part, static, tree_where

_DESCENT = 150
"""The turn for a descent that is asked for, in evaluations for each variable and one more."""


class SchedulerState(NamedTuple):
    """Whose turn it is, and how each member has done."""

    member: Array
    left: Array
    """The evaluations that remain of this turn."""
    before: Array
    """The best fitness when it began."""
    debts: Array
    """The evaluations of each member, each divided by the share that it had then."""
    credits: Array
    """What each member's share is multiplied by, for its progress."""


class State(NamedTuple):
    members: tuple[Any, ...]
    best: Incumbent
    schedule: SchedulerState
    constrained: Array
    """Whether there are constraints that SQP can follow: the objective is known beyond them."""
    evaluations: Array
    generations: Array
    past_capacity: Array


class Scheduler(ABC):
    """Names a portfolio's members, and how they share the evaluations."""

    @abstractmethod
    def members(self, dim: int) -> tuple[Algorithm, ...]:
        """The first has the first turn, and x0."""

    @abstractmethod
    def shares(self, state: State) -> Array:
        """Of the evaluations, before any credit."""

    @abstractmethod
    def turns(self, state: State) -> Array:
        """How many evaluations a turn of each has."""

    def needs(self, dim: int) -> Needs:
        """Those of the portfolio as a whole. Its sizes come from the members."""
        return Needs()

    def suited_to(self, spec: ProblemSpec) -> Algorithm:
        return Portfolio(self)

    def info_of(self, state: State, member: int) -> Info:
        """All that a scheduler may know of a member, beside its counters."""
        return self.members(len(state.best.x))[member].info(state.members[member])

    def has_spares(self, state: State) -> Flag:
        """Whether the first member is to give the points for free workers."""
        return False

    def credit(self, credits: Array, gain: Array, best: Array) -> Array:
        """A member's credit after a turn in which the `best` fitness fell by `gain`."""
        return credits

    def gives_up(self, state: State) -> Array:
        """Whether the turn is to end early."""
        return jnp.bool_(False)

    def descender(self, state: State) -> int | Array:
        """The member that is to make a descent which is asked for."""
        return 0


@part
class Portfolio(WithAskTell):
    """Its generations are its batches. A member receives the best point when its turn begins."""

    scheduler: Scheduler
    solo: int | None = static(default=None, kw_only=True)
    """The only member whose code it has, as in `TakesTurns.solos`."""

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        box, zero = jnp.asarray(spec.box), jnp.int32(0)
        first, *others = self.scheduler.members(len(box))
        later = spec.without_x0()
        states = [each.begin(jax.random.fold_in(key, i), later) for i, each in enumerate(others, 1)]
        best, ones = Incumbent.none(box[:, 0]), jnp.ones(1 + len(others), jnp.float32)
        schedule = SchedulerState(zero, zero, before=best.fitness, debts=0 * ones, credits=ones)
        state = State(
            members=(first.begin(key, spec), *states),
            best=best,
            schedule=schedule,
            constrained=jnp.bool_(spec.limits.shape[1] > 0),
            **no_counts(),
        )
        left = self.scheduler.turns(state)[0].clip(1) + (0 if spec.x0 is None else len(spec.x0))
        return state._replace(schedule=schedule._replace(left=left))

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        if archive and archive.pending:
            return self._members(state)[0].propose(state.members[0], archive)
        dim = len(state.best.x)
        x = jnp.broadcast_to(state.best.x, (cast(int, self.needs(dim).width), dim))
        if self.solo is not None:
            own = self._members(state)[self.solo].propose(state.members[self.solo], archive)
            rows, is_own = padded((own.x, own.own), len(x))
            return own._replace(x=rows, own=is_own, notes={self.solo: own.notes})
        proposal, notes = widened(Proposal.of(x, 0), len(x)), {}
        for i, (member, own) in enumerate(zip(self._members(state), state.members, strict=True)):
            active = state.schedule.member == i
            proposal, notes[i] = _if_active(active, member, own, archive, proposal)
        return proposal._replace(notes=notes)

    def observe(self, state: State, evaluations: Evaluations) -> State:
        members, states, size = self._members(state), list(state.members), evaluations.size
        for i, notes in evaluations.notes.items():
            share = jnp.where(state.schedule.member == i, size, 0)
            batch = evaluations._replace(size=share, notes=notes)
            observe = partial(observed_in_part, members[i], batch)
            if self.solo is None:
                states[i] = control.cond(any_lane(share > 0), observe, lambda own: own, states[i])
            else:
                states[i] = observe(states[i])
        state = state._replace(
            members=tuple(states),
            best=state.best.after(evaluations.x, evaluations.fitness, size),
            schedule=state.schedule._replace(left=state.schedule.left - size),
            constrained=state.constrained & ~evaluations.has_skipped_point,
            evaluations=state.evaluations + size,
            generations=state.generations + (size > 0),
            past_capacity=jnp.asarray(sum(own.past_capacity for own in states)),
        )
        left = jnp.where((size > 0) & self.scheduler.gives_up(state), 0, state.schedule.left)
        state = state._replace(schedule=state.schedule._replace(left=left))
        if self.solo is not None:
            return state
        return control.cond(any_lane(left <= 0), self.next_turn, lambda state: state, state)

    def solos(self, dim: int) -> tuple[Algorithm, ...]:
        numbers = range(len(self.scheduler.members(dim)))
        return tuple(dataclasses.replace(self, solo=number) for number in numbers)

    def whose_turn(self, state: State) -> Array:
        member, left = state.schedule[:2]
        return array_module(left).where(left > 0, member, BETWEEN_TURNS)

    def next_turn(self, state: State) -> State:
        """It goes to the member that is furthest behind its share."""
        schedule, turns = state.schedule, self.scheduler.turns(state)
        own = jnp.arange(len(turns)) == schedule.member
        gain = schedule.before - state.best.fitness
        earned = self.scheduler.credit(schedule.credits, gain, state.best.fitness)
        # The first turn has nothing to improve on.
        credits = jnp.where(own & (schedule.before < jnp.inf), earned, schedule.credits)
        shares = self.scheduler.shares(state) * credits
        costs = jnp.where(shares > 0, turns / shares, jnp.inf)
        debts = schedule.debts + jnp.where(own & (shares > 0), costs, 0)
        # Counting half of the coming turn lets a member with a small share wait for its first.
        member = (debts + 0.5 * costs).argmin().astype(jnp.int32)
        debts = jnp.where(shares > 0, debts - debts[member], 0)
        left, over = jnp.maximum(turns[member], 1), schedule.left <= 0
        following = SchedulerState(member, left, state.best.fitness, debts, credits)
        state = self._with_best_shared(state, over, member)
        return state._replace(schedule=tree_where(over, following, schedule))

    def receive(self, state: State, incumbent: Incumbent) -> State:
        state = state._replace(best=state.best.or_better(incumbent))
        return self._with_best_shared(state, incumbent.fitness < jnp.inf, state.schedule.member)

    def diagnostics(self, state: State, proposal: Proposal) -> Diagnostics | None:
        found = Diagnostics.none(len(proposal.x))
        for i, notes in proposal.notes.items():
            member = self._members(state)[i]
            if each := abilities.diagnostics(
                member, state.members[i], proposal._replace(notes=notes)
            ):
                found = tree_where(state.schedule.member == i, padded(each, len(proposal.x)), found)
        return found

    def needs(self, dim: int) -> Needs:
        each = [member.needs(dim) for member in self.scheduler.members(dim)]
        if not all(own.width for own in each):
            raise TypeError("Each member of a portfolio must state a width in its needs")
        return self.scheduler.needs(dim)._replace(
            width=max(own.width or 0 for own in each),
            archive_size=max(own.archive_size for own in each),
            output_rows=max(own.output_rows for own in each),
            reads_constraints=True,
            local_solver=all(own.local_solver for own in each),
        )

    def info(self, state: State) -> Info:
        """The minima are those of the last member that keeps any."""
        each = [m.info(own) for m, own in zip(self._members(state), state.members, strict=True)]
        rows = jnp.array([own.lineage[1:] if own.lineage else (-1, 1) for own in each], jnp.int32)
        return Info(
            lineage=Lineage(state.schedule.member, *take(rows, state.schedule.member)),
            ending=each[0].ending,
            minima=[None, *(own.minima for own in each if own.minima)][-1],
            has_spares=self.scheduler.has_spares(state),
        )

    def descend_from(self, state: State, flag: Array, x: Array, slack: Array) -> State:
        """The scheduler's `descender` takes the turn at once."""
        chosen = jnp.int32(self.scheduler.descender(state))
        state = self._with_best_shared(state, flag, chosen)
        states = list(state.members)
        for i, member in enumerate(self._members(state)):
            if not member.needs(len(x)).local_solver:
                is_asked = flag & (chosen == i)
                states[i] = cast(Descender, member).descend_from(states[i], is_asked, x, slack)
        turn = state.schedule._replace(member=chosen, left=jnp.int32(_DESCENT * (len(x) + 1)))
        return state._replace(
            members=tuple(states), schedule=tree_where(flag, turn, state.schedule)
        )

    def suited_to(self, spec: ProblemSpec) -> Algorithm:
        return self.scheduler.suited_to(spec)

    @property
    def is_large(self) -> bool:
        return True

    def deferral(self, state: State) -> Deferral:
        if self.solo is None:
            return Deferral(1)
        return abilities.deferral(self._members(state)[self.solo], state.members[self.solo])

    def opener(self, dim: int) -> Algorithm:
        return abilities.opener(self.scheduler.members(dim)[0], dim)

    def _members(self, state: State) -> tuple[Algorithm, ...]:
        return self.scheduler.members(len(state.best.x))

    def _with_best_shared(self, state: State, flag: Array, member: Array) -> State:
        states = []
        for i, (each, own) in enumerate(zip(self._members(state), state.members, strict=True)):
            fitness = jnp.where(flag & (member == i), state.best.fitness, jnp.inf)
            states.append(each.receive(own, Incumbent(state.best.x, fitness)))
        return state._replace(members=tuple(states))


def _if_active(
    active: Array, member: Algorithm, state: Any, archive: FixedArchive | None, others: Proposal
) -> tuple[Proposal, Any]:
    """The member's proposal and notes, or else the `others` and zeros."""
    # Under jit it is traced once, for its shapes and for the branch.
    propose = jax.jit(lambda: member.propose(state, archive))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), propose.eval_shape().notes)

    def proposed() -> tuple[Proposal, Any]:
        proposal = propose()
        return tree_where(active, widened(proposal, len(others.x)), others), proposal.notes

    return control.cond(any_lane(active), proposed, lambda: (others, blank))


def padded(rows: Any, n: int) -> Any:
    """Arrays with `n` rows, of which those added repeat the last."""

    def pad(array: Array) -> Array:
        return array if len(array) == n else take(array, np.minimum(np.arange(n), len(array) - 1))

    return jax.tree.map(pad, rows)


def widened(proposal: Proposal, n: int) -> Proposal:
    """In the form that the proposals of all members share, and so without notes."""
    x, own = padded((proposal.x, proposal.own), n)
    flags = proposal.needs_gradients, proposal.is_differencing
    needs, is_differencing = (jnp.bool_(False) if flag is None else flag for flag in flags)
    return Proposal(x, proposal.size, own, None, needs, None, is_differencing)


def observed_in_part(member: Algorithm, evaluations: Evaluations, state: Any) -> Any:
    """Show a member the rows of a `widened` batch that are its own."""
    x = evaluations.x
    return member.observe(state, evaluations.head(width_of(member, state, x.shape[1], x.dtype)))
