"""What `least_squares` hands back."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.backend.settings import own_settings
from udejax.engine.stopping import Limits
from udejax.objective.space import Space
from udejax.objective.task import Task
from udejax.optimize import verdict
from udejax.optimize.fit import display as fit_display
from udejax.optimize.fit.jacobians import Local
from udejax.optimize.fit.uncertainty import Uncertainty, uncertainty_of
from udejax.optimize.result import Result, fields_of
from udejax.optimize.search import Search
from udejax.population.minima import Minima
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module, is_traced
from udejax.support.pytree import part, static

_AS_WELL = 4
"""Another minimum fits as well if its chi-square is within this much: two standard deviations."""
_ROUNDINGS = {"float64": 1000, "float32": 4}
"""Sums of squares that differ by so many roundings of the residuals count as equal."""
_APART = 3
"""It is another one if a parameter differs by this many standard errors."""


class Alternatives(NamedTuple):
    """Other minima that fit as well, best first, along an axis after that of any runs.

    For many runs, or under `jit` and `vmap`, there are eight places, and `mask` tells which count.
    """

    x: Any
    fun: Any
    mask: AnyArray


@part
class Fit(Result):
    """The outcome of `least_squares`: a `Result` whose `fun` is the sum of squares, and more.

    Attributes:
        residuals: What the function returns at `x`, before `sigma` and `loss`.
        x_stderr: The standard errors, in the shape of `x`. One is infinite if the data leave the
            parameter open. It is NaN on a bound, and for an integer, an option or a fixed value.
        covariance, correlation: With a row and a column for each of the `names`.
        names: The parameters in flat order. Those of a dict are sorted.
        on_bound, undetermined: Flags in the shape of `x`.
        alternatives: Other minima that fit as well, as `x`, `fun` and `mask`.
        dof: The residuals less the free real parameters, plus any equality constraints.
        reduced_chi_square: `fun / dof`.
        aic, bic: The information criteria, for residuals of unknown variance, as in lmfit.
    """

    residuals: Any = None
    x_stderr: Any = None
    covariance: Any = None
    correlation: Any = None
    names: tuple[str, ...] = static(default=())
    on_bound: Any = None
    undetermined: Any = None
    alternatives: Any = None
    dof: Any = None
    reduced_chi_square: Any = None
    aic: Any = None
    bic: Any = None

    def __repr__(self) -> str:
        return fit_display.as_text(self)

    def _repr_html_(self) -> str:
        return fit_display.as_html(self)

    def plot(self, ax: Any = None, label: str | None = None, *, against: Any = None) -> Any:
        """Draw the residuals; of many runs, the best one's. `Result.plot(fit)` draws the history.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.
            label: Their name in a legend.
            against: Their places on the horizontal axis, such as times; by default their indices.

        Returns:
            The axes.
        """
        return fit_display.plot(self, ax, label, against)


class _Run(NamedTuple):
    """One run's flat figures."""

    residuals: Any
    covariance: Any
    on_bound: Any
    undetermined: Any
    is_rough: AnyArray
    others: Alternatives
    is_measured: AnyArray
    at_a_constraint: AnyArray
    is_on_a_slope: AnyArray
    """Whether one more step would gain more than the noise."""
    is_flat: AnyArray
    """Whether no parameter has any effect."""
    is_sound: Any
    """Whether the point is a minimum as far as is known, or has met the user's target."""


def fit_of(
    result: Result, search: Search, found: list[Any], limits: Limits, absolute_sigma: bool
) -> Fit:
    objective, outcome, minima = search.objective, search.outcome(), search.minima()
    space, residuals = objective.domain.exact, objective.task.outputs
    sides, has_reached = objective.spec(False).limits, outcome.progress.has_reached(limits)
    is_equality = objective.task.are_equalities(sides)
    converged = array_module(result.converged).ravel(result.converged)

    def of_run(i: int, local: Local | None) -> _Run:
        x, fun = outcome.x[i], outcome.fun[i]
        unknown = np.full(max(residuals.count, 1), np.nan), np.nan * sides[0]
        local = local or Local.unmeasured(*unknown, x)
        known = uncertainty_of(local, x, residuals, space, sides, is_equality, absolute_sigma)
        if _is_at_a_step(local, objective.task, x):
            known = known._replace(covariance=np.nan * known.covariance, gain=0 * known.gain)
        half, own = (
            objective.domain.space.sizes(x)[1],
            minima and jax.tree.map(lambda a: a[i], minima),
        )
        run = _run_of(local, known, x, fun, half, space, own, converged[i] | objective.task.noisy)
        # Noise that the search was not told of makes any point look like a minimum.
        is_sound = run.is_sound & (objective.task.noisy | ~run.is_rough.any())
        return run._replace(is_sound=is_sound | has_reached[i])

    with np.errstate(all="ignore"), own_settings():
        each = [of_run(i, local) for i, local in enumerate(found)]
        runs = jax.tree.map(lambda *a: array_module(a).stack(a), *each)
        if not is_traced(runs, result.fun):
            notes = fit_display.notes(runs, outcome.fun < np.inf, space)
            result = dataclasses.replace(result, message=result.message + notes)
        parameters = space.is_free.sum() - is_equality.sum()
        return _fit(result, runs if search.plan.runs else each[0], space, residuals, parameters)


def _is_at_a_step(local: Local, task: Task, x: AnyArray) -> bool:
    """A constraint that is only true or false shows no direction along which errors could lie."""
    if is_traced(local, x):
        return False
    is_near = local.columns[:, len(local.residuals) :].any(axis=0) & (local.constraints == 0)
    rules = (each for each in task.constraints if not each.is_returned)
    return bool(is_near.any()) and any(c.value(task.layout.unpack(x)).dtype == bool for c in rules)


def _run_of(
    local: Local,
    known: Uncertainty,
    x: AnyArray,
    fun: AnyArray,
    half: AnyArray,
    space: Space,
    minima: Minima | None,
    is_settled: AnyArray,
) -> _Run:
    xp, is_free = array_module(local, known, x), space.is_free
    is_measured = ~(xp.isnan(local.errors) & is_free).any() & (fun < np.inf)
    covariance = xp.where(xp.isnan(known.covariance), np.inf, known.covariance)
    stderr, is_open = xp.sqrt(xp.diag(covariance)), known.is_undetermined & is_measured
    play = xp.where(is_measured & ~is_open, xp.minimum(0.01 * stderr, 1e-5 * half), 0)
    on_bound = (
        (verdict.bound_sides(x, space, play) != 0) | (local.edges != 0) | (known.is_held & ~is_open)
    )
    on_bound &= is_free & (fun < np.inf)
    has_none = xp.isnan(known.covariance).all() & known.at_a_constraint
    has_none |= ~is_free | (on_bound & ~is_open) | ~is_measured
    covariance = xp.where(is_open | is_open[:, None], np.inf, covariance)
    is_vague = ~has_none & (stderr > space.upper - space.lower) & (known.variance < np.inf)

    noise = xp.where(known.variance < np.inf, known.variance, 0)

    def resolution(points: Any) -> AnyArray:
        rounding = _ROUNDINGS[x.dtype.name] * (known.rounding * abs(points)).sum(axis=-1)
        return 64 * np.finfo(x.dtype).eps * fun + rounding**2

    closeness = xp.where(stderr < np.inf, _APART * stderr, 0) + 1e-3 * xp.minimum(abs(x), half)
    closeness = xp.where(is_free, xp.where(is_open, np.inf, closeness + 1e-9 * half), 0)
    sizes = x if minima is None else xp.maximum(abs(x), abs(minima.x))
    most = xp.where(is_measured, fun + _AS_WELL * noise + resolution(sizes), -np.inf)
    # At a kink a minimum keeps some slope, so a search that has settled is believed sooner.
    allowed = xp.where(noise > 0, noise, 0.01 * fun) * xp.where(is_settled, _APART**2, 1)
    is_on_a_slope = is_measured & (known.gain > allowed + resolution(x))
    is_rough = known.is_rough & is_open
    is_flat = is_measured & is_free.any() & ~known.has_effect.any() & (fun > 0)
    return _Run(
        residuals=local.residuals,
        covariance=xp.where(has_none | has_none[:, None], np.nan, covariance),
        on_bound=on_bound,
        undetermined=is_open | is_vague,
        is_rough=is_rough,
        others=_alternatives(minima, x, closeness, most),
        is_measured=is_measured,
        at_a_constraint=known.at_a_constraint & is_measured,
        is_on_a_slope=is_on_a_slope,
        is_flat=is_flat,
        is_sound=~is_on_a_slope & (is_settled | is_measured) & ~is_flat,
    )


def _alternatives(
    minima: Minima | None, x: AnyArray, closeness: AnyArray, most: AnyArray
) -> Alternatives:
    xp = array_module(minima, x, most)
    if minima is None:
        return Alternatives(xp.zeros((0, len(x))), xp.zeros(0), xp.zeros(0, bool))
    rank = xp.argsort(minima.fitness)
    points, fun = minima.x[rank], minima.fitness[rank]
    is_same = (abs(points[:, None] - xp.vstack([x, points])) <= closeness).all(axis=-1)
    is_repeat = (is_same & (np.tri(*is_same.shape) > 0)).any(axis=1)
    counts = (fun <= most[rank]) & (fun < np.inf) & ~is_repeat
    order = xp.argsort(~counts, stable=True)
    points, fun = xp.where(counts[:, None], points, x), xp.where(counts, fun, np.inf)
    return Alternatives(points[order], fun[order], counts[order])


def _fit(result: Result, run: _Run, space: Space, outputs: Any, parameters: Any) -> Fit:
    xp, layout = array_module(run, result.fun), space.layout
    stderr = xp.sqrt(xp.diagonal(run.covariance, axis1=-2, axis2=-1))
    others, count, fun = run.others, outputs.count, xp.asarray(result.fun)[()]
    if not is_traced(others) and others.mask.ndim == 1:
        others = Alternatives(*(each[others.mask] for each in others))
    dof = count - parameters + xp.zeros_like(result.nfev)
    misfit = count * xp.log(fun / count)
    return Fit(
        **fields_of(result) | {"success": _plain(result.success & run.is_sound)},
        residuals=outputs.unpack(run.residuals),
        x_stderr=layout.shaped(stderr),
        covariance=run.covariance,
        correlation=run.covariance / stderr[..., None] / stderr[..., None, :],
        names=tuple(layout.plain_names()),
        on_bound=layout.shaped(run.on_bound),
        undetermined=layout.shaped(run.undetermined),
        alternatives=others._replace(x=layout.unpack(space.exactly(others.x))),
        dof=_plain(dof),
        reduced_chi_square=_plain(xp.where(dof > 0, fun / dof, np.nan)),
        aic=_plain(misfit + 2 * parameters),
        bic=_plain(misfit + np.log(count) * parameters),
    )


def _plain(array: AnyArray) -> Any:
    return array if is_traced(array) or np.ndim(array) else np.asarray(array).item()
