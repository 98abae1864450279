"""The arguments of `curve_fit`, read by SciPy's rules and refused with its kinds of error."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import Bounds


def start_and_box(f: Callable[..., Any], p0: Any, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    """The first parameters, and a row each of lower and of upper bounds."""
    if p0 is None:
        kinds = [each.kind for each in inspect.signature(f).parameters.values()]
        count = sum(kind < inspect.Parameter.VAR_POSITIONAL for kind in kinds) - 1
        if count < 1:
            raise ValueError("Unable to determine number of fit parameters. Give p0.")
    else:
        p0 = np.asarray(p0, float).ravel()
        count = len(p0)
    ends = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    if len(ends) != 2 or any(np.shape(end) not in ((), (1,), (count,)) for end in ends):
        raise ValueError(f"bounds must be (lower, upper), each one number or {count} of them")
    lower, upper = box = np.array([np.broadcast_to(end, count) for end in ends], float)
    if not (lower < upper).all():
        raise ValueError("Each lower bound must be strictly less than each upper bound.")
    if p0 is None:
        with np.errstate(invalid="ignore"):
            options = [0.5 * lower + 0.5 * upper, lower + 1, upper - 1]
        p0 = np.select(list(np.isfinite(options)), options, 1.0)
    if not ((lower <= p0) & (p0 <= upper)).all():
        raise ValueError(f"Initial guess is outside of provided bounds: p0 is {p0}")
    return p0, box


def checked_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, np.ndarray, Any]:
    """`xdata` may be any object. Only sequences and arrays are converted."""
    checks = nan_policy is None if check_finite is None else check_finite
    as_array: Any = np.asarray_chkfinite if checks else np.asarray
    ydata = as_array(ydata, float)
    xdata = as_array(xdata, float) if isinstance(xdata, list | tuple | np.ndarray) else xdata
    sigma = None if sigma is None else np.asarray(sigma, float)
    if not checks and nan_policy is not None:
        if nan_policy == "propagate":
            raise ValueError("`nan_policy='propagate'` is not supported by this function.")
        if nan_policy not in ("raise", "omit"):
            raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
        in_x = np.isnan(np.asarray(xdata, float))
        if in_x.any() or np.isnan(ydata).any():
            if nan_policy == "raise":
                raise ValueError("The input contains nan values")
            kept = ~(in_x.reshape(-1, in_x.shape[-1]).any(axis=0) | np.isnan(ydata))
            xdata, ydata = np.asarray(xdata)[..., kept], ydata[kept]
            if sigma is not None and sigma.shape in (kept.shape, kept.shape * 2):
                sigma = sigma[np.ix_(*[kept] * sigma.ndim)]
    if ydata.size == 0:
        raise ValueError("`ydata` must not be empty!")
    return xdata, ydata, sigma


def weighting(sigma: np.ndarray | None, count: int) -> Callable[[np.ndarray], np.ndarray]:
    """A function that weights `count` residuals, or the rows of their Jacobian."""
    if sigma is None:
        return np.asarray
    if sigma.size == 1 or sigma.shape == (count,):
        if not (abs(sigma) > 0).all():
            raise ValueError("`sigma` must not hold 0 or NaN.")
        return lambda rows: (rows.T / sigma.ravel()).T
    if sigma.shape != (count, count):
        raise ValueError(f"`sigma` has incorrect shape: {sigma.shape}, for {count} data points.")
    try:
        factor = np.linalg.cholesky(np.asarray_chkfinite(sigma))
    except np.linalg.LinAlgError:
        raise ValueError("`sigma` must be positive definite.") from None
    return lambda rows: solve_triangular(factor, rows, lower=True, check_finite=False)
