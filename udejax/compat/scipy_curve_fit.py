"""`curve_fit`: SciPy's signature and results, around `udejax.least_squares`."""

import contextlib
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from udejax.compat.arguments import NO_VALUE
from udejax.compat.curve_data import checked_data, start_and_box, weighting
from udejax.compat.curve_start import DataStart
from udejax.compat.iterations import Iterations
from udejax.engine.history import MOST_EVALS
from udejax.engine.stopping import INTERRUPTED
from udejax.objective.space import read_space
from udejax.optimize.fit.jacobians import Local, by_differences
from udejax.optimize.fit.least_squares import least_squares
from udejax.optimize.fit.result import Fit
from udejax.optimize.result import Result
from udejax.support.checks import whole

_TIE = 1e-6
_OF_THE_LOSS = "loss", "f_scale"
_PASSED_ON = *_OF_THE_LOSS, "seed", "workers"
_BUDGETS = "maxfev", "max_nfev"
_OF_SCIPYS_SOLVERS = (
    *("ftol", "xtol", "gtol", "epsfcn", "factor", "diag", "col_deriv", "x_scale", "diff_step"),
    *("tr_solver", "tr_options", "jac_sparsity", "verbose", "kwargs"),
)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *params)` to `ydata` from many starts, as SciPy's function does from one.

    Args:
        f, xdata, ydata, sigma, absolute_sigma, check_finite, bounds, nan_policy: As in SciPy.
        p0: The first start. Without it, starts are also taken from the units of the data.
        method: Checked as in SciPy, but the search is always that of `udejax.least_squares`.
        jac: A function for the Jacobian, which serves only for `pcov`.
        full_output: Also return SciPy's `infodict`, a message, and the flag 1.
        kwargs: `maxfev` or `max_nfev`, `loss`, `f_scale` and `callback` are as in SciPy, and
            `seed` and `workers` as in `udejax.minimize`. An iteration finds a new best fit. The
            settings of SciPy's solvers have no effect.

    Returns:
        `popt` and `pcov`. If the data leave a parameter open, `pcov` is infinite, and there is an
        `OptimizeWarning`.

    Raises:
        ValueError: The data, `sigma`, `p0` or the bounds are not valid.
        RuntimeError: No fit was found, or `callback` raised `StopIteration`.

    Example:
        >>> import numpy as np
        >>> from udejax.compat import curve_fit
        >>> t, y = np.arange(5.0), [3.0, 1.9, 1.1, 0.6, 0.4]
        >>> popt, pcov = curve_fit(lambda t, height, rate: height * np.exp(-rate * t), t, y)
        >>> popt.round(3), np.sqrt(np.diag(pcov)).round(3)
        (array([3.029, 0.506]), array([0.056, 0.018]))
    """
    has_p0, (p0, box) = p0 is not None, start_and_box(f, p0, bounds)
    is_lm = _is_lm(method, bool(np.isfinite(box).any()))
    _check_options(kwargs, jac)
    xdata, ydata, sigma = checked_data(xdata, ydata, sigma, check_finite, nan_policy)
    weighted = weighting(sigma, ydata.size)
    if is_lm and len(p0) > ydata.size > 1:
        raise TypeError(
            f"The number of func parameters={len(p0)} must not exceed the number of data "
            f"points={ydata.size}"
        )

    def residuals(params: np.ndarray) -> np.ndarray:
        model = np.asarray(f(xdata, *params))
        if np.broadcast(model, ydata).size != ydata.size > 1:
            raise ValueError(f"f gave the shape {model.shape}, but ydata has {ydata.shape}")
        return weighted(np.ravel(model - ydata))

    def jacobian(params: np.ndarray) -> np.ndarray:
        rows = np.asarray(jac(xdata, *params), float)
        return weighted(rows.T if kwargs.get("col_deriv") else rows)

    def fields(so_far: Result) -> dict[str, Any]:
        return {"fun": residuals(so_far.x.copy()), "cost": so_far.fun / 2, "nfev": so_far.nfev}

    # SciPy counts the evaluations for differences only under Levenberg-Marquardt without `jac`.
    budget = _budget(kwargs) * (1 if is_lm and not callable(jac) else len(p0) + 1)
    watch, data = Iterations(kwargs.get("callback"), fields), weighted(ydata.ravel())
    guess = DataStart(residuals, data, box)
    # Any error at p0 is the caller's to see. Elsewhere it may only mean that f has no value.
    first = residuals(p0.copy())
    if not (is_lm or np.isfinite(first).all()):
        raise ValueError("Residuals are not finite in the initial point.")
    with np.errstate(all="ignore"):
        start = p0 if has_p0 else guess.best(xdata, ydata, p0, budget / 2)
        searched = partial(_searched, residuals, p0, first)
        search = _search(searched, box, kwargs, absolute_sigma)
        fit = _fitted(search, start, budget - guess.nfev, watch)
        popt, pcov = _nearest_tie(fit, start, data), np.array(fit.covariance)
        is_other = not np.array_equal(popt, fit.x)
        fvec = residuals(popt.copy()) if is_other else fit.residuals[: len(first)]
        loss = {name: kwargs[name] for name in _OF_THE_LOSS if name in kwargs}
        # A `Fit` has no errors on a bound, and other ones than SciPy's under a robust loss.
        if (callable(jac) or loss or is_other or fit.on_bound.any()) and not np.isinf(pcov).any():
            columns = (
                jacobian(popt).T if callable(jac) else _columns(residuals, popt, fvec, start, box)
            )
            pcov = _inverse_curvature(columns.T, fvec, loss)
            if not absolute_sigma:
                pcov *= fit.fun / (len(fvec) - len(popt)) if len(fvec) > len(popt) else np.inf
    if not np.isfinite(pcov).all():
        pcov.fill(np.inf)
        message = "Covariance of the parameters could not be estimated"
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=2)
    if not full_output:
        return popt, pcov
    details = {"nfev": guess.nfev + fit.nfev + is_other, "fvec": fvec}
    if is_lm:  # The factors of the Jacobian at popt, in MINPACK's form.
        minpack = optimize.leastsq(residuals, popt, full_output=True, maxfev=1)[2]
        details |= {name: minpack[name] for name in ("fjac", "ipvt", "qtf")}
    return popt, pcov, details, fit.message, 1


def _is_lm(method: str | None, is_bounded: bool) -> bool:
    """Whether SciPy would use Levenberg-Marquardt, which has its own checks."""
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f"`method` must be 'trf', 'dogbox' or 'lm', not {method!r}")
    if method == "lm" and is_bounded:
        raise ValueError("Method 'lm' only works for unconstrained problems. Leave method out.")
    return method in (None, "lm") and not is_bounded


def _check_options(options: dict[str, Any], jac: Any) -> None:
    if "args" in options:
        raise ValueError("'args' is not a supported keyword argument.")
    if not (callable(jac) or jac in (None, "2-point", "3-point", "cs")):
        raise ValueError(f"`jac` must be '2-point', '3-point', 'cs' or callable, not {jac!r}")
    if options.get("kwargs"):
        raise TypeError("f gets no keyword arguments; bind them with functools.partial")
    for name in options.keys() - {*_PASSED_ON, *_BUDGETS, *_OF_SCIPYS_SOLVERS, "callback"}:
        raise TypeError(f"curve_fit() got an unexpected keyword argument {name!r}")


def _searched(residuals: Any, p0: np.ndarray, first: np.ndarray, params: np.ndarray) -> np.ndarray:
    found = first if np.array_equal(params, p0) else residuals(params)
    # SciPy takes fewer residuals than parameters. Zeros make up the number, and change no fit.
    return found if len(found) >= len(params) else np.pad(found, (0, len(params) - len(found)))


def _budget(options: dict[str, Any]) -> float:
    given = [name for name in _BUDGETS if options.get(name) not in (None, 0, math.inf)]
    return min((whole(name, options[name], 1) for name in given), default=math.inf)


def _search(
    residuals: Any, box: np.ndarray, options: dict[str, Any], absolute_sigma: bool
) -> Callable[..., Fit]:
    passed = {name: options[name] for name in _PASSED_ON if name in options}
    passed |= {"jit": False, "absolute_sigma": bool(absolute_sigma), "catch": NO_VALUE}
    return partial(least_squares, residuals, box.T, **passed)


def _fitted(search: Callable[..., Fit], start: np.ndarray, budget: float, watch: Iterations) -> Fit:
    # With `max_evals` it would not stop by itself, so that is only for a search that runs long.
    most = int(np.clip(budget - 1, 1, MOST_EVALS))
    if budget == math.inf and not watch.callback:
        fit = search(x0=start)
    else:
        fit = search(x0=start, callback=lambda so_far: watch(so_far) or so_far.nfev >= most // 2)
    if fit.nfev >= most // 2 and not watch.is_called_off:
        fit = search(resume=fit, max_evals=most, on_change="continue", callback=watch)
    watch.note(fit)
    if watch.is_called_off:
        raise RuntimeError("Optimal parameters not found: `callback` raised `StopIteration`.")
    if INTERRUPTED in fit.message:
        raise KeyboardInterrupt
    is_unchecked = np.isnan(np.diag(fit.covariance)[~fit.on_bound]).any() and not fit.converged
    if not fit.success or is_unchecked:
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    return fit


def _nearest_tie(fit: Fit, p0: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Of fits that are equally good, such as a width and its negative, the nearest to `p0`."""
    is_tied = fit.alternatives.fun <= (1 + _TIE) * fit.fun + _TIE**3 * np.nansum(data**2)
    points = np.vstack([fit.x, fit.alternatives.x[is_tied]])
    sizes = np.maximum(abs(points).max(axis=0), abs(p0))
    return points[np.nansum(abs(points - p0) / sizes, axis=1).argmin()]


def _columns(
    residuals: Any, x: np.ndarray, here: np.ndarray, p0: np.ndarray, box: np.ndarray
) -> Any:
    """Of the Jacobian, by differences. One that could not be measured is 0."""

    def values(points: np.ndarray) -> np.ndarray:
        rows = np.full((len(points), len(here)), np.nan)
        for row, point in zip(rows, points, strict=True):
            with contextlib.suppress(*NO_VALUE):
                row[:] = residuals(point)
        return rows

    space, unknown = read_space(box.T).placed(p0[None]).closed(), Local.unmeasured(here, x[:0], x)
    found = by_differences(unknown, values, x, here, space)
    return np.where(found.errors[:, None] < 0.5, found.columns, 0)


def _inverse_curvature(jacobian: np.ndarray, residuals: np.ndarray, loss: Any) -> np.ndarray:
    """The inverse of J'J, with the weights that SciPy gives J under a robust `loss`."""
    dim, lengths = jacobian.shape[1], np.linalg.norm(jacobian, axis=0)
    if not np.isfinite(unit := jacobian / lengths).all():
        return np.full((dim, dim), np.inf)
    unit = optimize.least_squares(
        lambda _: residuals, np.zeros(dim), lambda _: unit, max_nfev=1, **loss
    ).jac
    if np.linalg.matrix_rank(unit) < dim:
        return np.full((dim, dim), np.inf)
    root = np.linalg.pinv(unit) / lengths[:, None]
    return root @ root.T
