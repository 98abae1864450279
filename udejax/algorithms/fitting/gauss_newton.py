"""For least squares: trust-region Gauss-Newton descents, from one start after another.

The Jacobian is JAX's, or else a secant model's (`secant.py`). A descent ends early if it
heads for a known minimum, or cannot catch up with the best. docs/fitting.md has the method.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from udejax.algorithms.fitting.descent import (
    Descent,
    Site,
    Standing,
    after_exact_trial,
    judged,
    new_descent,
    next_trial,
)
from udejax.algorithms.fitting.record import End, Records
from udejax.algorithms.fitting.secant import Secant
from udejax.algorithms.fitting.unstretched import Unstretched, without_tails
from udejax.algorithms.local.multistart import Multistart, Origin, given_points
from udejax.algorithms.protocol import (
    FEW_EVALUATIONS,
    REAL,
    Algorithm,
    Ending,
    Evaluations,
    Info,
    Needs,
    ProblemSpec,
    Proposal,
    no_counts,
)
from udejax.algorithms.wrappers.rescaled import wide_variables
from udejax.backend.barriers import short_sum
from udejax.operators.draws import Draws
from udejax.operators.prior import Prior
from udejax.population.incumbent import Incumbent
from udejax.population.minima import Minima
from udejax.support.pytree import part, static, tree_where


class Settings(NamedTuple):
    straight_steps: int = 10
    """After these a descent multiplies its parameters, which straightens many a valley."""
    most_steps: int = 200
    """A slow descent then waits for another start."""
    hopeless_gains: tuple[float, float] = 10, 100
    """A descent ends if it trails the best fit by this many of its recent gains: if its model
    sees no way to catch up, and in any case."""
    hopping: float = 0.4
    """The share of descents that begin near the best fit, after the first eight."""
    far: tuple[float, float] = 0.75, 0.25
    """The share of starts at any scale: while no proper minimum is known, and in a long run."""
    differences: tuple[float, float, float] = 1e-7, 1e-3, 0.05
    """Their steps, in units of each variable: the least, the first, and the most under noise."""
    most_effect: float = 30
    """A variable's unit changes the residuals by at most this many times those at the start."""
    minima: int = 8
    irregular_descents: int = 12
    """If none of so many has found a regular minimum, the function may have no slopes."""


SETTINGS = Settings()
_MOST_DIFFERENCES = 128
"""In one batch."""


class State(NamedTuple):
    draws: Draws
    prior: Prior
    start: Array
    descent: Descent
    secant: Secant | None
    best: Incumbent
    minima: Minima
    records: Records
    least_difference: Array
    """Longer once the function has proved rough."""
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class GaussNewton(Multistart[State]):
    """It leaves integers and options as a descent finds them."""

    spec: ProblemSpec | None = None
    is_generous: Any = False
    exact: bool = static(default=False)
    residuals: int = static(default=0)
    noisy: bool = static(default=False)

    def suited_to(self, spec: ProblemSpec) -> Algorithm:
        if not spec.residuals:
            raise ValueError("gauss-newton needs residuals; pass it to least_squares")
        tails, exact = spec.decoder.tails, spec.gradients is True
        own = dataclasses.replace(spec.without_x0(), residuals=0)
        suited = dataclasses.replace(
            self,
            spec=own if tails is None else without_tails(own),
            is_generous=wide_variables(spec),
            exact=exact,
            residuals=spec.residuals * exact,
        )
        return suited if tails is None else Unstretched(suited, tails)

    @property
    def is_large(self) -> bool:
        return True

    def needs(self, dim: int) -> Needs:
        width = 1 if self.exact else min(dim, _MOST_DIFFERENCES)
        rows = 0 if self.exact else width
        return FEW_EVALUATIONS._replace(width=width, output_rows=rows, local_solver=False)

    def info(self, state: State) -> Info:
        records, record = state.records, state.records.record
        is_feasible = record.fitness <= record.fun
        return Info(
            lineage=super().info(state).lineage,
            ending=records.latest,
            minima=state.minima,
            has_gradients=self.exact,
            is_stuck=(state.generations >= SETTINGS.irregular_descents) & ~record.is_regular,
            has_free_minimum=is_feasible & record.is_finished & ~records.is_constrained,
        )

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        prior = Prior.of(spec.box, spec.x0, spec.spread, self.is_generous)
        draws, given, dtype = Draws.from_key(key), given_points(spec), prior.box.dtype
        x = given[0] if len(given) else self._rounded(prior.anywhere(draws))
        least = jnp.asarray(self._shortest(dtype), dtype)
        return State(
            draws=draws,
            prior=prior,
            start=given,
            descent=new_descent(x, True, least),
            secant=None if self.exact else Secant.empty(len(x), spec.residuals, dtype),
            best=Incumbent.none(x),
            minima=Minima.none(SETTINGS.minima, x),
            records=Records.none(x),
            least_difference=least,
            **no_counts(),
        )

    def trial(self, state: State) -> Proposal:
        x = state.descent.trial
        if state.secant is None:
            return Proposal.of(x[None])._replace(needs_gradients=jnp.bool_(True))
        n, left = min(len(x), _MOST_DIFFERENCES), state.secant.left.sum()
        rows = jnp.where(left > 0, state.secant.points(state.descent.site.x, state.prior.box, n), x)
        return Proposal.of(rows, jnp.clip(left, 1, n))._replace(is_differencing=left > 0)

    def step(self, state: State, evaluations: Evaluations, flag: Array) -> tuple[State, Array]:
        counted = (jnp.arange(len(evaluations.x)) < evaluations.size) & evaluations.own
        lowest = jnp.where(counted, evaluations.fitness, jnp.inf).min(initial=state.descent.lowest)
        state = state._replace(descent=state.descent._replace(lowest=lowest))
        # A point from outside says nothing about the one whose place it took.
        flag &= evaluations.own[0] | (state.secant is not None and state.secant.left.any())
        after, ends = self._descended(state, evaluations)
        return tree_where(flag, after, state), flag & ends

    def next_start(self, state: State) -> Origin:
        draws, best = state.draws.at(state.evaluations), state.best
        anywhere, has_best = _anywhere(state), best.fitness < jnp.inf
        hops = has_best & (state.generations >= 8) & (draws.uniform("hop", ()) < SETTINGS.hopping)
        x = jnp.where(hops, state.prior.near(draws, best.x, anywhere), anywhere)
        was_cut_off = state.descent.steps >= SETTINGS.most_steps
        resumes = _is_unfinished(state) & ~was_cut_off & (state.generations % 2 == 0)
        return Origin(self._rounded(jnp.where(resumes, best.x, x)), ~(hops | resumes))

    def fresh_start(self, state: State) -> Origin:
        # No end confirms the best fit until a descent has finished that.
        luck = state.draws.at(state.evaluations).uniform("resume", ())
        resumes = _is_unfinished(state) & (luck < 0.3)
        return Origin(self._rounded(jnp.where(resumes, state.best.x, _anywhere(state))), ~resumes)

    def descend_from(self, state: State, flag: Array, x: Array, slack: Array) -> State:
        return super().descend_from(
            state, flag, jnp.where(jnp.isnan(x), x, self._rounded(x)), slack
        )

    def with_descent(self, state: State, flag: Array, start: Origin) -> State:
        # The function may only have seemed rough, from a start at the wrong scale.
        doubts = state.generations % 3 == 0
        least = jnp.where(doubts, self._shortest(start.x.dtype), state.least_difference)
        fresh, secant = new_descent(*start, least), state.secant
        return state._replace(
            descent=tree_where(flag, fresh, state.descent),
            secant=secant and secant._replace(left=secant.left & ~flag),
        )

    def _descended(self, state: State, told: Evaluations) -> tuple[State, Array]:
        """Judge the trial and choose the next. Also whether the descent is over."""
        if self.exact:
            descent, origin = after_exact_trial(state.descent, told)
            state, is_waiting = state._replace(descent=descent), jnp.bool_(False)
        else:
            state, origin, is_waiting = self._after_secant(state, told)
        descent, is_correcting = state.descent, state.descent.corrections > 0
        radius = jnp.where(is_correcting, 0.25 * descent.step.length, descent.radius)
        is_geometric = (descent.steps >= SETTINGS.straight_steps) & ~is_correcting
        trial, step = next_trial(origin, self._units(state), state.prior.box, radius, is_geometric)
        descent = descent._replace(
            trial=trial, step=tree_where(is_correcting | is_waiting, descent.step, step)
        )
        return self._ended(state._replace(descent=descent), ~is_waiting & ~is_correcting)

    def _after_secant(self, state: State, told: Evaluations) -> tuple[State, Site, Array]:
        secant, before, residuals = cast(Secant, state.secant), state.descent, told.outputs
        assert residuals is not None
        is_trial = ~secant.left.any()
        noted = jnp.where(is_trial, 0, told.size)
        secant = secant.noted(before.site.x, told.x, residuals, noted, told.own)
        fun = jnp.where(jnp.isfinite(residuals[0]).all(), told.fun[0], jnp.nan)
        site = Site(told.x[0], fun, told.fitness[0], before.site.model)
        descent, ratio = judged(before, site, secant.is_fresh)
        descent, moves = tree_where(is_trial, descent, before), is_trial & (ratio > 0)
        is_poor = is_trial & jnp.where(before.begun, ratio < 0.25, moves)
        is_proven = is_trial & before.begun & secant.is_fresh & (ratio > 0.5)
        norms = jnp.where(before.begun, site.model.norms, 0)
        secant = secant.moved(moves, site.x - before.site.x, residuals[0], norms)
        descent = descent._replace(site=descent.site._replace(model=secant.linearization()))
        # Only a descent that leads can show that the function is smooth after all.
        is_proven &= (descent.least_difference > state.least_difference) | (
            descent.lowest <= state.best.fitness
        )
        least = jnp.where(is_proven, descent.least_difference, state.least_difference)
        state = state._replace(descent=descent, secant=secant, least_difference=least)
        # Differences may turn out to have been so long that they stepped over a peak.
        most = jnp.maximum(15 * SETTINGS.differences[1], 2 * descent.least_difference)
        is_long = self._has_steps_over(state, most) & ~is_trial & ~secant.left.any()
        state = self._differenced(state, (is_poor & ~secant.is_fresh) | is_long)
        return state, descent.site, cast(Secant, state.secant).left.any()

    def _has_steps_over(self, state: State, share: Array) -> Array:
        """Far from 0, rounding allows no short difference."""
        steps, x = cast(Secant, state.secant).steps, state.descent.site.x
        return (abs(steps) > share * self._units(state) + 32 * np.finfo(x.dtype).eps * abs(x)).any()

    def _differenced(self, state: State, flag: Array) -> State:
        descent = state.descent
        share = jnp.minimum(0.1 * descent.step.length, SETTINGS.differences[1])
        steps = jnp.maximum(share, descent.least_difference) * self._units(state)
        secant = cast(Secant, state.secant)
        return state._replace(
            secant=secant.to_be_differenced(flag, descent.site.x, state.prior.box, steps)
        )

    def _ended(self, state: State, may_end: Array) -> tuple[State, Array]:
        descent, record, site = state.descent, state.records.record, state.descent.site
        standing = Standing.of(descent, self._units(state), self.exact)
        move = jnp.where(descent.step.is_whole, descent.step.move, 0)
        is_same = self._is_same(state, move, standing.resolution)
        # From far away a step can point at a known minimum by chance.
        is_same &= (
            site.fun
            <= jnp.where(descent.step.length < 0.01, 100, 2) * state.minima.fitness + standing.slack
        )
        joins = (is_same & (descent.lowest >= state.minima.fitness)).any()
        is_hopeless = self._is_hopeless(state, standing)
        is_cut_off = descent.steps >= SETTINGS.most_steps
        if state.secant is not None:
            asks = may_end & descent.begun & ~joins & ~standing.is_exact
            doubts = asks & standing.is_over, asks & is_hopeless, standing.is_regular
            state, goes_on = self._with_better_differences(state, *doubts)
            may_end &= ~goes_on
        ends = may_end & (~descent.begun | standing.is_over | joins | is_hopeless | is_cut_off)

        is_unconstrained = cast(ProblemSpec, self.spec).limits.size == 0
        is_finished = standing.is_flat | (standing.is_over & is_unconstrained)
        end = End(descent.lowest, site.fun, standing.slack, is_finished, standing.is_regular)
        known = jnp.where(is_same, state.minima.fitness, jnp.inf)
        ending = Ending(
            site.x + move, jnp.minimum(descent.lowest, known.min()), standing.has_effect
        )
        records = tree_where(ends, state.records.after(end, ending), state.records)
        is_feasible = site.fitness == site.fun
        is_minimum = ends & is_feasible & (standing.is_over | (descent.lowest < record.fitness))
        fitness = jnp.where(is_minimum, descent.lowest, jnp.inf)
        minima = state.minima.with_minimum(site.x, fitness, is_same)
        return state._replace(minima=minima, records=records), ends

    def _is_hopeless(self, state: State, standing: Standing) -> Array:
        descent, record = state.descent, state.records.record
        lag, (few, many) = descent.site.fun - record.fun, SETTINGS.hopeless_gains
        cannot_catch_up = (standing.left < 0.5 * lag) & (lag > few * descent.gain)
        # One that may fit as well as the best goes on to its end, to be reported.
        is_clearly_worse = lag > 20 * record.fun / self._count(state)
        return (
            (cannot_catch_up | (lag > many * descent.gain)) & is_clearly_worse & (descent.steps > 2)
        )

    def _with_better_differences(
        self, state: State, is_over: Array, is_hopeless: Array, is_regular: Array
    ) -> tuple[State, Array]:
        """A descent ends only on fresh differences, and the leading one tries longer ones too."""
        descent, secant = state.descent, cast(Secant, state.secant)
        least, most = descent.least_difference, SETTINGS.differences[2]
        is_coarse = self._has_steps_over(state, 30 * least)
        is_stale = ~secant.is_fresh | (is_over & is_coarse)
        leads = descent.lowest <= state.best.fitness
        is_rough = is_over & ~is_stale & ~is_regular & leads & (least < most)
        least = jnp.where(is_rough, jnp.minimum(100 * least, most), least)
        again = ((is_over | is_hopeless) & is_stale) | is_rough
        radius = jnp.where(again, jnp.maximum(descent.radius, 30 * least), descent.radius)
        length = jnp.where(is_over, 0, descent.step.length)
        after = descent._replace(
            radius=radius, least_difference=least, step=descent.step._replace(length=length)
        )
        return self._differenced(state._replace(descent=after), again), again

    def _is_same(self, state: State, move: Array, resolution: Array) -> Array:
        """Which known minima lie where this `move` from the site leads, as far as the data tell."""
        site, minima, kinds = state.descent.site, state.minima, cast(ProblemSpec, self.spec).kinds
        gaps, gain = minima.x - site.x - move, site.model.gain(move)
        allowed = 0.01 * gain + 0.1 * site.fun / self._count(state) + 1e4 * resolution
        is_close = short_sum(site.model.change(gaps) ** 2, 1) <= allowed
        is_close &= jnp.abs(site.fun - gain - minima.fitness) <= 10 * allowed
        return is_close & (
            (self._rounded(minima.x) == self._rounded(site.x)) | (kinds == REAL)
        ).all(1)

    def _shortest(self, dtype: DTypeLike) -> float:
        short, _, long = SETTINGS.differences
        return long if self.noisy else short if dtype == np.float64 else 1e3 * short

    def _units(self, state: State) -> Array:
        """0 for a variable that cannot be moved."""
        site = state.descent.site
        units = state.prior.units(site.x, state.descent.origin)
        # A peak's place is far more sensitive than its size says.
        most = SETTINGS.most_effect * jnp.sqrt(state.descent.first_fun) / site.model.norms
        units = jnp.fmin(units, jnp.maximum(most, 1e-10 * units))
        return jnp.where(cast(ProblemSpec, self.spec).kinds == REAL, units, 0)

    def _count(self, state: State) -> int:
        return self.residuals if state.secant is None else len(state.secant.residuals)

    def _rounded(self, x: Array) -> Array:
        return cast(ProblemSpec, self.spec).rounded(x)


def _is_unfinished(state: State) -> Array:
    return (state.best.fitness < jnp.inf) & ~state.records.record.is_finished


def _anywhere(state: State) -> Array:
    """Where bounds are open, the scale that `x0` suggests may be far off."""
    draws, prior, is_found = (
        state.draws.at(state.evaluations),
        state.prior,
        state.records.record.is_regular,
    )
    doubt, trust = draws.uniform("scale", (2,))
    likely = tree_where(is_found & (trust < 0.6), prior.at_the_scale_of(state.best.x), prior)
    share = jnp.where(is_found, SETTINGS.far[1] * (state.generations >= 16), SETTINGS.far[0])
    is_far = (doubt < share) & (state.generations >= 2) & prior.is_open
    return jnp.where(is_far, prior.at_any_scale(draws), likely.anywhere(draws))


def gauss_newton() -> GaussNewton:
    return GaussNewton()
