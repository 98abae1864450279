"""A fit's covariance, from its Jacobian: in NumPy, or inside the user's trace."""

from typing import Any, NamedTuple

import numpy as np

from udejax.objective.residuals import Residuals
from udejax.operators.triangular import triangle
from udejax.optimize.jacobians import Local
from udejax.support.checks import array_module

_MARGIN = 4
"""A direction counts as determined if its effect is this many times the Jacobian's error."""


class Uncertainty(NamedTuple):
    covariance: Any
    """As if there were no bounds, and 0 in the directions that the data leave open."""
    is_undetermined: Any
    variance: Any
    """Of one weighted residual."""
    rounding: Any
    """The length of the residuals' vector that rounding alone can explain."""
    gain: Any
    """By how much the sum of squares would fall in one more step, inside the bounds."""


def uncertainty_of(
    local: Local,
    x: Any,
    residuals: Residuals,
    is_free: Any,
    sides: Any,
    is_equality: np.ndarray,
    absolute_sigma: bool,
) -> Uncertainty:
    """`sides` is -1 for a parameter on its lower bound, 1 on its upper, and else 0."""
    xp, count, eps = array_module(local, x), len(local.residuals), np.finfo(x.dtype).eps
    wide = (lambda a: a.astype(float)) if xp is np else (lambda a: a)
    columns, errors = wide(local.columns), xp.nan_to_num(local.errors, nan=1)
    is_used = is_free & (errors < 1 / _MARGIN)
    slopes, curvatures = residuals.influence(residuals.weighted(wide(local.residuals)))
    dof = count - is_free.sum() + is_equality.sum()
    variance, factor = _scale(slopes, curvatures, dof, absolute_sigma)

    upper, norms = _reduced(xp.where(is_used[:, None], columns[:, :count], 0), slopes)
    R, projected = upper[:-1, :-1], upper[:-1, -1]
    allowed = _along(columns[:, count:][:, is_equality] * is_used[:, None] / norms[:, None])
    # A direction that an equality forbids gets a row of its own, so that it never looks open.
    inverse, is_open = _inverse(
        xp.vstack([R @ allowed, xp.eye(len(x)) - allowed]), errors * is_used
    )
    covariance = allowed @ inverse @ allowed / norms / norms[:, None]

    slope = projected @ R
    moves = xp.where((sides * slope < 0) | ~is_used, 0, allowed @ slope)
    # With a bound in the way the others cannot move as the whole inverse would have them.
    gain = xp.where(sides.any(), (moves**2).max(), moves @ inverse @ moves)
    rounding = eps * xp.where(is_used, norms * abs(x), 0).sum()
    return Uncertainty(
        factor * covariance, is_free & (is_open | ~is_used), variance, rounding, gain
    )


def _scale(slopes: Any, curvatures: Any, dof: Any, absolute_sigma: bool) -> tuple[Any, Any]:
    """The variance of a residual, and the factor of the inverse of J'J (Huber, 1981)."""
    xp, mean = array_module(slopes, dof), curvatures.mean()
    mean = xp.where(mean > 0, mean, 0)
    if absolute_sigma:
        return 1 + 0 * mean, 1 / mean
    variance = xp.where(dof > 0, (slopes**2).sum() / xp.maximum(dof, 1), np.inf)
    correction = 1 + (1 - dof / len(slopes)) * curvatures.var() / mean**2
    return variance, variance * (correction / mean) ** 2


def _reduced(columns: Any, last: Any) -> tuple[Any, Any]:
    """The triangle of the `columns`, scaled to length 1, and the `last`; and their lengths."""
    xp = array_module(columns, last)
    columns = xp.nan_to_num(xp.vstack([columns, last]), posinf=0, neginf=0)
    sizes = abs(columns).max(axis=1)
    columns = columns / xp.where(sizes > 0, sizes, 1)[:, None]
    upper: Any
    if xp is np:
        upper = np.linalg.qr(columns.T, mode="r")
        upper = np.pad(upper, ((0, len(columns) - len(upper)), (0, 0)))
    else:
        upper = triangle(columns)
    lengths = xp.sqrt((upper[:, :-1] ** 2).sum(axis=0))
    norms = xp.where(lengths > 0, lengths * sizes[:-1], 1)
    return upper * xp.append(sizes[:-1] / norms, sizes[-1]), norms


def _along(normals: Any) -> Any:
    """The projector onto the directions at right angles to these columns."""
    xp = array_module(normals)
    unit = xp.eye(len(normals), dtype=normals.dtype)
    if not normals.size:
        return unit
    lengths = xp.linalg.norm(normals, axis=0)
    normals = xp.nan_to_num(normals / lengths)
    return unit - normals @ xp.linalg.pinv(normals, rtol=1e-6)


def _inverse(matrix: Any, errors: Any) -> tuple[Any, Any]:
    """The pseudo-inverse of its square, and which variables take part in what that leaves out."""
    xp = array_module(matrix, errors)
    _, values, vectors = xp.linalg.svd(matrix, full_matrices=False)
    noise = xp.linalg.norm(vectors * errors, axis=1) + 4 * np.finfo(values.dtype).eps
    is_kept = values > _MARGIN * noise
    scaled = vectors * xp.where(is_kept, 1 / xp.where(is_kept, values, 1), 0)[:, None]
    inverse = scaled.T @ scaled
    # An error in the matrix tilts an open direction a little towards each of the others.
    tilt = _MARGIN * xp.where(is_kept, 0, noise).max() * xp.sqrt(xp.diag(inverse))
    share = xp.sqrt((vectors**2 * ~is_kept[:, None]).sum(axis=0))
    return inverse, share > xp.minimum(tilt, 0.03)
