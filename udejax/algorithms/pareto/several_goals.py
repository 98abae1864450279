"""For `pareto`: searches for single trade-offs, in turns with DE along the whole front.

As in HMO-CMA-ES (Loshchilov and Glasmachers, 2016), it opens with the local solver on weighted
sums, and later gives CMA-ES one trade-off after another. docs/pareto.md has the method.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.es import cma
from udejax.algorithms.es.gaussian import Gaussian
from udejax.algorithms.local.solver import Local
from udejax.algorithms.pareto import front_evolution, modelled_goals
from udejax.algorithms.pareto.front_evolution import Parentage, Recent
from udejax.algorithms.pareto.modelled_goals import ModelledGoals
from udejax.algorithms.pareto.scalarising import Scalarising, Scale, targets
from udejax.algorithms.protocol import (
    REAL,
    Algorithm,
    Evaluations,
    Gradients,
    Needs,
    ProblemSpec,
    Proposal,
)
from udejax.algorithms.surrogate.model import Model
from udejax.algorithms.wrappers.portfolio import observed_in_part, widened
from udejax.backend import control
from udejax.backend.barriers import any_lane, short_all
from udejax.operators.draws import Draws
from udejax.operators.prior import Prior
from udejax.population.feasibility import Scores, merit
from udejax.population.fixed_archive import FixedArchive
from udejax.population.nondominated import Nondominated
from udejax.support.pytree import part, static, tree_where

GLOBAL, LOCAL, DESIGN, MODEL = range(4)
BATCH = 64
"""A global batch has a generation of CMA-ES, and then the offspring of DE."""


class Settings(NamedTuple):
    local_shares: tuple[float, float] = 0.5, 0.02
    """Of the evaluations, early and late. They are divided by the number of goals less one."""
    gradient_share: float = 0.1
    """With exact gradients, the local solver's share is multiplied by this."""
    early_evaluations: int = 300
    """For each variable. The run passes from early to late at about so many."""
    modelled: tuple[int, int] = 25, 150
    """Without gradients the model opens, for so many evaluations a variable, and at most."""
    most_model_dim: int = 64
    first_offspring: int = 24
    """Of DE in a batch. Late in a run, or with more than two goals, they fill it."""
    populations: float = 1.6
    """That of CMA-ES is this many times the usual one."""
    steps: tuple[int, int] = 10, 40
    """The most steps of a descent: at first, and late."""
    restarts: float = 0.25
    """The share of the later descents that begin anywhere."""
    softness: float = 0.03
    recent: int = 128
    fresh_every: int = 2
    """One in so many searches of CMA-ES begins afresh; the others keep the last one's shape."""
    searches_a_doubling: int = 6
    sigma: float = 0.15
    settled: float = 1e-3
    """CMA-ES moves on once its values differ by this share of the front's extent."""


SETTINGS = Settings()


class State(NamedTuple):
    draws: Draws
    front: Nondominated
    recent: Recent
    fallback: Array
    """For a goal in which the front has no extent: the spread of its first values."""
    member: Array
    left: Array
    """The evaluations that remain of this turn."""
    debt: Array
    """By how many evaluations the local solver is ahead of its share."""
    scale: Scale
    gains: Array
    descent: Any
    descents: Array
    descent_aim: Scalarising
    evolution: cma.State
    searches: Array
    search_aim: Scalarising
    model: modelled_goals.State | None
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class SeveralGoals(Algorithm):
    """Its generations are its batches. The `capacity` is by default 2,048, or else 4,096."""

    capacity: int | None = static(default=None)
    spec: ProblemSpec | None = None
    model: ModelledGoals | None = None

    def suited_to(self, spec: ProblemSpec) -> SeveralGoals:
        spec = dataclasses.replace(spec, goals=1)
        has_all_gradients = spec.gradients is True and (spec.kinds == REAL).all()
        is_modelled = not has_all_gradients and len(spec.box) <= SETTINGS.most_model_dim
        model = ModelledGoals(Model().suited_to(spec)) if is_modelled else None
        return dataclasses.replace(self, spec=spec, model=model)

    def opener(self, dim: int) -> Algorithm:
        return dataclasses.replace(self, model=None)

    @property
    def is_large(self) -> bool:
        return True

    def needs(self, dim: int) -> Needs:
        return Needs(
            width=BATCH,
            archive_size=modelled_goals.MOST_EVALUATIONS if self.model else 0,
            output_rows=BATCH,
            reads_constraints=True,
            skips_repeats=True,
        )

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        x, zero, goals = jnp.asarray(spec.box)[:, 0], jnp.int32(0), spec.goals
        ones, capacity = jnp.ones(goals, x.dtype), self.capacity or 2048 * min(goals - 1, 2)
        aim = Scalarising(Scale(0 * ones, ones), 0 * ones, ones, ones[0])
        return State(
            draws=Draws.from_key(key),
            front=Nondominated.none(capacity, len(x), goals, x.dtype),
            recent=Recent.none(SETTINGS.recent, len(x), goals, x.dtype),
            fallback=0 * ones,
            member=zero + DESIGN,
            left=zero + min(max(2 * len(x), 12), 32) + (0 if spec.x0 is None else len(spec.x0)),
            debt=jnp.float32(0),
            scale=aim.scale,
            gains=jnp.full(5, 1e-3, jnp.float32),
            descent=self._descent(x, spec.limits),
            descents=zero,
            descent_aim=aim,
            evolution=self._cma(0).begin(key, spec.without_x0()),
            searches=zero,
            search_aim=aim,
            model=self.model.begin(key, spec) if self.model else None,
            evaluations=zero,
            generations=zero,
            past_capacity=zero,
        )

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        draws, first = state.draws.at(state.evaluations), self._population
        zeros = jnp.zeros((len(state.fallback), BATCH - first), jnp.float32)
        blank = Parentage(zeros[0].astype(jnp.int32), zeros, zeros[0], zeros[0])

        def breed() -> Proposal:
            known = state.front, state.recent, state.scale, state.gains, self._box, self._is_real
            x, parentage = front_evolution.offspring(draws, BATCH - first, *known)
            x = jnp.vstack([self._cma(state.searches).propose(state.evolution, None).x, x])
            least = min(first + SETTINGS.first_offspring, BATCH)
            least = least if len(zeros) == 2 else BATCH
            size = jnp.round(least + (BATCH - least) * self._lateness(state))
            return widened(Proposal.of(x, size), BATCH)._replace(notes=parentage)

        def descend() -> Proposal:
            return widened(self._local().propose(state.descent, None), BATCH)._replace(notes=blank)

        def design() -> Proposal:
            proposal = Proposal.of(self._design(state, draws), jnp.clip(state.left, 1, BATCH))
            return widened(proposal, BATCH)._replace(notes=blank)

        proposal = control.switch(state.member, [breed, descend, design])
        search = state.model and state.model.search.search

        def modelled() -> tuple[Proposal, Any]:
            aim = self._aim(state._replace(scale=_scale(state)), draws, len(zeros) + 1)[0]
            own = self.model.propose(state.model, archive, aim)  # type: ignore[union-attr, arg-type]
            own, search = widened(own, BATCH)._replace(notes=blank), own.notes
            return tree_where(state.member == MODEL, own, proposal), search

        if self.model:
            proposal, search = control.cond(
                any_lane(state.member == MODEL), modelled, lambda: (proposal, search)
            )
        return proposal._replace(notes=(proposal.notes, search))

    def observe(self, state: State, evaluations: Evaluations) -> State:
        (parentage, search), size, first = evaluations.notes, evaluations.size, self._population
        told, model = evaluations._replace(notes=parentage), state.model
        if self.model and model:
            model = self.model.observe(model, told, search, state.member == MODEL)

        def of_member(number: int, search: Algorithm, own: Any, aim: Scalarising, most: int) -> Any:
            is_due = (state.member == number) & (size > 0)

            def observed() -> Any:
                batch = _scalarised(told.head(most), aim)._replace(
                    size=jnp.minimum(size, most) * is_due
                )
                return observed_in_part(search, batch, own)

            return control.cond(any_lane(is_due), observed, lambda: own)

        cma, local = self._cma(state.searches), self._local()
        after = _with_batch(state, told, first)._replace(
            descent=of_member(LOCAL, local, state.descent, state.descent_aim, local.batch or 0),
            evolution=of_member(GLOBAL, cma, state.evolution, state.search_aim, first),
            model=model,
            left=state.left - size,
            debt=state.debt
            + size * ((state.member == LOCAL) - self._local_share(state) * (state.member != MODEL)),
            evaluations=state.evaluations + size,
            generations=state.generations + (size > 0),
        )
        is_done = jnp.where(
            state.member == LOCAL, after.descent.generations > 0, _has_settled(after)
        )
        # Until a point is feasible, a descent is not cut off.
        is_late = (after.left <= 0) & ((state.member != LOCAL) | (after.front.end > 0))
        is_over = (size > 0) & (is_done | is_late)
        # The store stays outside the branch, into which XLA would copy it.
        stores: Any = {"front": None, "recent": None}
        rest = after._replace(**stores)

        def turned() -> State:
            return tree_where(is_over, self._in_next_turn(after)._replace(**stores), rest)

        rest = control.cond(any_lane(is_over), turned, lambda: rest)
        return rest._replace(front=after.front, recent=after.recent)

    def _in_next_turn(self, state: State) -> State:
        """The local solver has it while it is behind its share, and for its first few aims."""
        dim, goals = len(self._is_real), len(state.fallback)
        is_opening = (state.descents <= goals) & (state.front.end > 0)
        is_local = self._is_real.any() & (is_opening | (state.debt <= 0))
        each, most = SETTINGS.modelled
        modelled = bool(self.model) * min(max(each * dim, 3 * each), most) - state.evaluations
        member = jnp.where(modelled > 0, MODEL, jnp.where(is_local, LOCAL, GLOBAL))
        member = jnp.where(state.recent.added < 4, DESIGN, member)
        state = state._replace(scale=_scale(state))
        draws, limits = state.draws.at(state.evaluations), state.descent.move.limits
        aim, x = self._aim(state, draws, jnp.where(member == LOCAL, state.descents, goals + 1))
        # A front of few points may be a trap, and one of many may lack a separate piece.
        chance = jnp.where(state.front.filled.sum() < 10, 0.8, SETTINGS.restarts)
        is_anywhere = ~is_opening & (state.descents > 0) & (draws.uniform("restart", ()) < chance)
        descent = self._descent(jnp.where(is_anywhere, self._design(state, draws)[0], x), limits)
        descents = state.descents + (state.front.end > 0)
        descending = state._replace(descent=descent, descent_aim=aim, descents=descents)
        state = tree_where(member == LOCAL, descending, state)

        (few, many), lateness = SETTINGS.steps, self._lateness(state)
        steps = jnp.where(is_anywhere, 2, 1) * (few + (many - few) * lateness)
        cost = jnp.where(state.descent.has_gradients, 2, dim + 2)
        turns = jnp.array([(2 + 14 * lateness) * BATCH, steps * cost, 16, modelled], jnp.float32)
        is_due = (member == GLOBAL) & ((state.searches == 0) | _has_settled(state))
        state = tree_where(is_due, self._with_new_search(state, aim, x), state)
        return state._replace(member=member.astype(jnp.int32), left=turns[member].astype(jnp.int32))

    def _aim(self, state: State, draws: Draws, number: Array | int) -> tuple[Scalarising, Array]:
        """A trade-off, and the best point for it: equal weights, each goal alone, and then any."""
        goals, dtype, scale = len(state.fallback), state.fallback.dtype, state.scale
        kind, which = draws.uniform("aim", (2,))
        is_early, is_extreme = number <= goals, (number > 0) & ((number <= goals) | (kind < 0.2))
        alone = jnp.arange(goals) == jnp.where(
            is_early, number - 1, (which * goals).astype(jnp.int32)
        )
        weights = jnp.where(is_extreme, jnp.where(alone, 1, 1e-3), 1 / goals).astype(dtype)
        softness = jnp.where(is_early | is_extreme, 1, SETTINGS.softness).astype(dtype)
        aim = Scalarising(scale, targets(draws, 1, goals)[:, 0].astype(dtype), weights, softness)
        front, recent = state.front, state.recent
        values = jnp.where(front.filled, aim.value(front.goals.T), jnp.inf)
        x = jnp.where(
            front.filled.any(), front.x[values.argmin()], recent.x[recent.violation.argmin()]
        )
        return aim, x

    def _with_new_search(self, state: State, aim: Scalarising, x: Array) -> State:
        law, dtype = state.evolution.search.law, x.dtype
        fresh = Gaussian.round(SETTINGS.sigma, len(x), dtype)
        longest = law.scales.max()
        kept = fresh._replace(
            sigma=jnp.clip(10 * law.sigma * longest, 0.01, 0.1).astype(dtype),
            covariance=law.covariance / longest**2,
            basis=law.basis,
            scales=law.scales / longest,
        )
        is_sound = law.scales.min() > 100 * np.finfo(dtype).eps ** 0.5 * longest
        law = tree_where((state.searches % SETTINGS.fresh_every == 0) | ~is_sound, fresh, kept)
        search = cma.Distribution.begun(x, law)
        return state._replace(
            evolution=state.evolution._replace(search=search, filled=jnp.int32(0)),
            searches=state.searches + 1,
            search_aim=aim,
        )

    def _local_share(self, state: State) -> Array:
        early, late = SETTINGS.local_shares
        factor = jnp.where(state.descent.has_gradients, SETTINGS.gradient_share, 1)
        factor /= len(state.fallback) - 1
        return ((early + (late - early) * self._lateness(state)) * factor).astype(jnp.float32)

    def _lateness(self, state: State) -> Array:
        """From 0 to 1."""
        share = state.evaluations.astype(jnp.float32) / (
            SETTINGS.early_evaluations * len(self._is_real)
        )
        return share**2 / (1 + share**2)

    def _design(self, state: State, draws: Draws) -> Array:
        """The middle of the box, and random points."""
        spec, (lower, upper) = cast(ProblemSpec, self.spec), self._box
        share = draws.uniform("design", (BATCH, len(lower)))
        share = jnp.where((state.evaluations + jnp.arange(BATCH) == 0)[:, None], 0.5, share)
        x = lower + share * (upper - lower)
        if spec.spread is None:
            return x
        return Prior.of(spec.box, spec.x0, spec.spread).where_open(draws, x)

    def _descent(self, x: Array, limits: Array) -> Any:
        spec = dataclasses.replace(cast(ProblemSpec, self.spec), x0=x[None], limits=limits)
        return self._local().begin(jax.random.key(0), spec)

    def _local(self) -> Local:
        return Local(batch=min(max(len(self._is_real), 2), BATCH))

    def _cma(self, searches: Array | int) -> cma.CMA:
        doublings = jnp.clip((searches - 1) // SETTINGS.searches_a_doubling, 0, 2)
        return cma.CMA(doublings=doublings, batch=self._population, most_doublings=2)

    @property
    def _population(self) -> int:
        return min(int(SETTINGS.populations * cma.usual_population(len(self._is_real))), BATCH // 2)

    @property
    def _box(self) -> Array:
        return jnp.asarray(cast(ProblemSpec, self.spec).box).T

    @property
    def _is_real(self) -> Array:
        return (cast(ProblemSpec, self.spec).kinds == REAL) & (self._box[0] < self._box[1])


def _with_batch(state: State, told: Evaluations, first: int) -> State:
    """The stores after a batch, of which DE has bred the rows from `first` on if it is global."""
    goals, row, parentage = cast(Array, told.outputs), jnp.arange(BATCH), told.notes
    violation = jnp.zeros_like(told.fun) if told.violation is None else told.violation
    has_value = (row < told.size) & ~jnp.isnan(told.fun) & ~jnp.isnan(violation)
    has_value &= short_all(jnp.isfinite(goals.T))
    front, is_new = state.front.added(told.x, goals, has_value & (violation <= 0))

    scaled = state.scale.of(goals[first:].T).astype(jnp.float32)
    penalty = front_evolution.penalties(jnp.where(has_value, violation, jnp.nan)[first:])
    own = front_evolution.scores(scaled, penalty, parentage.targets)
    is_bred = (state.member == GLOBAL) & (row[first:] < told.size)
    gains = front_evolution.gains_after(state.gains, parentage, own, is_new[first:], is_bred)
    keeps = (
        is_new | jnp.pad(is_bred & (own < parentage.rivals), (first, 0)) | (state.recent.added < 16)
    )
    keeps |= violation < state.recent.violation.min()
    is_differencing = (state.member == LOCAL) & state.descent.descent.differencing
    has_value &= ~is_differencing
    low, high = (
        jnp.where(has_value[:, None], side * goals, jnp.inf).min(axis=0) for side in (1, -1)
    )
    return state._replace(
        front=front,
        recent=state.recent.with_rows(keeps & has_value, told.x, goals, violation),
        fallback=jnp.where(state.fallback > 0, state.fallback, jnp.maximum(-high - low, 0)),
        gains=jnp.where(is_bred[0], gains, state.gains),
    )


def _has_settled(state: State) -> Array:
    _, law, progress = state.evolution.search
    # With more goals the front is larger, and no one point of it deserves as much.
    is_still = ~(progress.spread > SETTINGS.settled * 10 ** min(len(state.fallback) - 2, 1.5))
    is_still |= law.sigma * law.scales.max() < 1e-6
    return (state.evolution.filled == 0) & (law.age > 5) & (is_still | (progress.stalled > 20))


def _scale(state: State) -> Scale:
    low, high = state.front.corners()
    low, eps = jnp.where(low < jnp.inf, low, 0), np.finfo(low.dtype).eps
    usual = jnp.where(state.fallback > 0, state.fallback, jnp.where(low != 0, jnp.abs(low), 1))
    return Scale(
        low,
        jnp.where(
            high - low > math.sqrt(eps) * jnp.minimum(usual, jnp.abs(low)), high - low, usual
        ),
    )


def _scalarised(told: Evaluations, aim: Scalarising) -> Evaluations:
    goals = cast(Array, told.outputs)
    fun, gradients = jnp.where(jnp.isnan(told.fun), jnp.nan, aim.value(goals)), told.gradients
    if gradients:
        slopes = jax.grad(aim.value)(control.varying(goals[0]))
        gradients = Gradients(
            (slopes[:, None] * gradients.gradient).sum(axis=0), gradients.jacobian
        )
    fitness = merit(Scores(fun, told.violation))
    return told._replace(fun=fun, fitness=fitness, gradients=gradients, notes=None, outputs=None)
