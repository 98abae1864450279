"""For `pareto`: searches for single trade-offs, in turns with DE along the whole front.

As in HMO-CMA-ES (Loshchilov and Glasmachers, 2016), it opens with the local solver on weighted sums,
and later gives CMA-ES one trade-off after another. docs/pareto.md has the method.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udejax.algorithms import cma, front_evolution
from udejax.algorithms.front_evolution import BATCH, Brood, Recent
from udejax.algorithms.local import Local
from udejax.algorithms.portfolio import observed_in_part, widened
from udejax.algorithms.protocol import REAL, Algorithm, Evaluations, ProblemSpec, Proposal
from udejax.backend.barriers import any_lane
from udejax.operators.draws import Draws
from udejax.operators.gaussian import Gaussian
from udejax.operators.quasi_newton import Gradients
from udejax.operators.scalarising import Scalarising, Scale, targets
from udejax.operators.starts import Prior
from udejax.population.feasibility import Scores, merit
from udejax.population.fixed_archive import FixedArchive
from udejax.population.nondominated import Nondominated
from udejax.support.pytree import part, static, tree_where

EVOLUTION, LOCAL, CMA, DESIGN = range(4)


class Settings(NamedTuple):
    early: tuple[float, float, float] = 0.35, 0.5, 0.15
    """The shares of DE, the local solver and CMA-ES."""
    late: tuple[float, float, float] = 0.5, 0.05, 0.45
    early_evaluations: int = 100
    """For each variable. The shares pass from early to late over some times as many."""
    gradient_share: float = 0.15
    """With exact gradients, the local solver's share is multiplied by this."""
    steps: tuple[int, int] = 10, 40
    """The most steps of a descent: at first, and late."""
    softness: float = 0.03
    recent: int = 128
    fresh_every: int = 2
    """One in so many searches of CMA-ES begins afresh; the others keep the last one's shape."""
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
    debts: Array
    gains: Array
    descent: Any
    descents: Array
    descent_aim: Scalarising
    evolution: cma.State
    searches: Array
    search_aim: Scalarising
    is_settled: Array
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class SeveralGoals(Algorithm):
    """Its generations are its batches. By default it keeps 2,048 points, or 4,096 above two goals."""

    capacity: int | None = static(default=None)
    spec: ProblemSpec | None = None

    def suited_to(self, spec: ProblemSpec) -> SeveralGoals:
        return dataclasses.replace(self, spec=dataclasses.replace(spec, goals=1))

    @property
    def reads_constraints(self) -> bool:
        return True

    @property
    def is_large(self) -> bool:
        return True

    def width(self, dim: int) -> int:
        return BATCH

    def output_rows(self, dim: int) -> int:
        return BATCH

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
            left=zero + min(max(2 * len(x), 12), BATCH) + (0 if spec.x0 is None else len(spec.x0)),
            debts=jnp.array([1, 0, 50 * len(x)], jnp.float32),
            gains=jnp.full(5, 1e-3, jnp.float32),
            descent=self._descent(x, spec.limits),
            descents=zero,
            descent_aim=aim,
            evolution=self._cma(0).begin(key, spec.without_x0()),
            searches=zero,
            search_aim=aim,
            is_settled=jnp.bool_(True),
            evaluations=zero,
            generations=zero,
            past_capacity=zero,
        )

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        draws, goals = state.draws.at(state.evaluations), len(state.fallback)
        zeros = jnp.zeros((goals, BATCH), jnp.float32)
        blank = Brood(zeros[0].astype(jnp.int32), zeros, zeros[0], zeros[0])

        def evolve() -> Proposal:
            known = state.front, state.recent, _scale(state), state.gains
            x, brood = front_evolution.offspring(draws, *known, self._box, self._is_real)
            return widened(Proposal.of(x), BATCH)._replace(notes=brood)

        def other(propose: Any) -> Any:
            return lambda: widened(propose(), BATCH)._replace(notes=blank)

        branches = [
            evolve,
            other(lambda: self._local().propose(state.descent, None)),
            other(lambda: self._cma(state.searches).propose(state.evolution, None)),
            other(lambda: Proposal.of(self._design(state, draws), jnp.clip(state.left, 1, BATCH))),
        ]
        return lax.switch(state.member, branches)

    def observe(self, state: State, evaluations: Evaluations) -> State:
        told, goals, size = evaluations, cast(Array, evaluations.outputs), evaluations.size
        violation = jnp.zeros_like(told.fun) if told.violation is None else told.violation
        has_value = (
            (jnp.arange(BATCH) < size) & jnp.isfinite(goals).all(axis=1) & ~jnp.isnan(violation)
        )
        front, is_new = state.front.added(told.x, goals, has_value & (violation <= 0))
        is_differencing = (state.member == LOCAL) & state.descent.descent.differencing
        brood, scaled = told.notes, _scale(state).of(goals.T).astype(jnp.float32)
        own = jnp.where(has_value, front_evolution.scores(scaled, violation, brood.targets), 1e9)
        is_bred = (state.member == EVOLUTION) & (size > 0)
        keeps = jnp.where(is_bred, is_new | (own < brood.rivals), is_new | (state.member == DESIGN))
        keeps = has_value & (keeps | (state.recent.added < 16)) & ~is_differencing

        def of_member(number: int, search: Algorithm, own: Any, aim: Scalarising) -> Any:
            is_due = (state.member == number) & (size > 0)
            batch = _scalarised(told, aim)._replace(size=size * is_due)
            return lax.cond(
                any_lane(is_due), lambda: observed_in_part(search, batch, own), lambda: own
            )

        values = jnp.where(has_value[:, None], goals, jnp.nan)
        spread = jnp.nan_to_num(jnp.nanmax(values, axis=0) - jnp.nanmin(values, axis=0))
        after = state._replace(
            front=front,
            recent=state.recent.with_rows(keeps, told.x, goals, violation),
            fallback=jnp.where((state.fallback > 0) | is_differencing, state.fallback, spread),
            left=state.left - size,
            gains=jnp.where(
                is_bred, front_evolution.gains_after(state.gains, brood, own, is_new), state.gains
            ),
            descent=of_member(LOCAL, self._local(), state.descent, state.descent_aim),
            evolution=of_member(CMA, self._cma(state.searches), state.evolution, state.search_aim),
            evaluations=state.evaluations + size,
            generations=state.generations + (size > 0),
        )
        is_settled = after.is_settled | self._has_settled(after)
        is_done = jnp.where(
            state.member == LOCAL, after.descent.generations > 0, (state.member == CMA) & is_settled
        )
        shares = self._shares(after)
        after = after._replace(
            is_settled=is_settled,
            debts=after.debts + (jnp.arange(3) == state.member) * size / jnp.maximum(shares, 1e-9),
        )
        is_over = (size > 0) & (is_done | (after.left <= 0))
        return lax.cond(
            any_lane(is_over),
            lambda: tree_where(is_over, self._in_next_turn(after), after),
            lambda: after,
        )

    def _in_next_turn(self, state: State) -> State:
        """It goes to the member that is furthest behind its share."""
        dim, goals = len(self._is_real), len(state.fallback)
        debts = jnp.where(self._shares(state) > 0, state.debts, jnp.inf)
        is_opening = (state.descents <= goals) & (debts[LOCAL] < jnp.inf)
        member = jnp.where(is_opening, LOCAL, debts.argmin()).astype(jnp.int32)
        member = jnp.where(state.recent.added < 4, DESIGN, member)
        few, many = SETTINGS.steps
        steps = few + (many - few) * self._lateness(state)
        cost = jnp.where(state.descent.has_gradients, 2, dim + 2)
        turns = jnp.array([2 * BATCH, steps * cost, 20 * dim + 100, BATCH]).astype(jnp.int32)

        draws, limits = state.draws.at(state.evaluations), state.descent.move.limits
        aim, x = self._aim(state, draws, jnp.where(member == LOCAL, state.descents, goals + 1))
        descending = state._replace(
            descent=self._descent(x, limits), descent_aim=aim, descents=state.descents + 1
        )
        state = tree_where(member == LOCAL, descending, state)
        state = tree_where(
            (member == CMA) & state.is_settled, self._with_new_search(state, aim, x), state
        )
        return state._replace(member=member, left=turns[member], debts=state.debts - debts.min())

    def _aim(self, state: State, draws: Draws, number: Array) -> tuple[Scalarising, Array]:
        """A trade-off, and the best point for it: equal weights, each goal alone, and then any."""
        goals, dtype, scale = len(state.fallback), state.fallback.dtype, _scale(state)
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
        worst = jnp.full(2, jnp.inf, dtype)
        search = cma.Search(x, law, cma.Progress(worst, jnp.int32(0), worst[0]))
        return state._replace(
            evolution=state.evolution._replace(search=search, filled=jnp.int32(0)),
            searches=state.searches + 1,
            search_aim=aim,
            is_settled=jnp.bool_(False),
        )

    def _has_settled(self, state: State) -> Array:
        _, law, progress = state.evolution.search
        is_still = ~(progress.spread > SETTINGS.settled) | (law.sigma * law.scales.max() < 1e-6)
        return (state.evolution.filled == 0) & (law.age > 5) & (is_still | (progress.stalled > 30))

    def _shares(self, state: State) -> Array:
        early, late = jnp.array([SETTINGS.early, SETTINGS.late], jnp.float32)
        local = jnp.where(state.descent.has_gradients, SETTINGS.gradient_share, 1)
        factors = jnp.array([1, local * self._is_real.any(), self._is_real.any()], jnp.float32)
        return (early + (late - early) * self._lateness(state)) * factors

    def _lateness(self, state: State) -> Array:
        share = state.evaluations.astype(jnp.float32) / (
            SETTINGS.early_evaluations * len(self._is_real)
        )
        return share**2 / (9 + share**2)

    def _design(self, state: State, draws: Draws) -> Array:
        """The middle of the box, and random points."""
        spec, (lower, upper) = cast(ProblemSpec, self.spec), self._box
        share = draws.uniform("design", (BATCH, len(lower)))
        share = jnp.where((state.evaluations + jnp.arange(BATCH) == 0)[:, None], 0.5, share)
        x = lower + share * (upper - lower)
        if spec.spread is None:
            return x
        origin = jnp.clip(0, lower, upper) if spec.x0 is None else spec.x0[0]
        return Prior(self._box, origin, spec.spread).where_open(draws, x)

    def _descent(self, x: Array, limits: Any) -> Any:
        spec = dataclasses.replace(cast(ProblemSpec, self.spec), x0=x[None], limits=limits)
        return self._local().begin(jax.random.key(0), spec)

    def _local(self) -> Local:
        return Local(batch=min(max(len(self._is_real), 2), BATCH))

    def _cma(self, searches: Any) -> cma.CMA:
        batch = min(cma.usual_population(len(self._is_real)) * 3 // 2, BATCH)
        return cma.CMA(
            doublings=jnp.minimum((searches - 1) // 6, 2).clip(0), batch=batch, most_doublings=2
        )

    @property
    def _box(self) -> Array:
        return jnp.asarray(cast(ProblemSpec, self.spec).box).T

    @property
    def _is_real(self) -> Array:
        return (cast(ProblemSpec, self.spec).kinds == REAL) & (self._box[0] < self._box[1])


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
        slopes = jax.grad(aim.value)(goals[0])
        gradients = Gradients(
            (slopes[:, None] * gradients.gradient).sum(axis=0), gradients.jacobian
        )
    fitness = merit(Scores(fun, told.violation))
    return told._replace(fun=fun, fitness=fitness, gradients=gradients, notes=None, outputs=None)
