"""A fit's covariance, from its Jacobian: in NumPy, or inside the user's trace."""

from typing import Any, NamedTuple

import numpy as np

from udejax.algorithms.fitting.triangular import safe_triangle
from udejax.objective.residuals import Residuals
from udejax.objective.space import Space
from udejax.optimize.fit.jacobians import Local
from udejax.optimize.verdict import bound_sides
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module

_BLOCK, _ROUGH = 2**15, 0.05
_MARGIN = 4
"""A direction counts as determined if its effect is this many times the Jacobian's error."""


class Uncertainty(NamedTuple):
    covariance: Any
    """Along any active bounds and constraints, and 0 in the directions that the data leave open."""
    is_held: AnyArray
    """Which parameters a bound keeps from going further."""
    has_effect: AnyArray
    is_undetermined: AnyArray
    is_rough: AnyArray
    """Which parameters have an effect that differences could not measure."""
    at_a_constraint: AnyArray
    variance: AnyArray
    """Of one weighted residual."""
    rounding: Any
    """By how much rounding a parameter of size 1 moves the residuals' vector."""
    gain: AnyArray
    """By how much the sum of squares would fall in one more step, within bounds and constraints."""


def uncertainty_of(
    local: Local,
    x: AnyArray,
    residuals: Residuals,
    space: Space,
    limits: np.ndarray,
    is_equality: np.ndarray,
    absolute_sigma: bool,
) -> Uncertainty:
    """`limits` has the least and the greatest value of each constraint."""
    xp, count, eps = array_module(local, x), len(local.residuals), np.finfo(x.dtype).eps
    is_free = space.is_free
    weighted = residuals.weighted(local.residuals.astype(float) if xp is np else local.residuals)
    dof = count - is_free.sum() + is_equality.sum()
    slopes, curvatures = residuals.influence(weighted, count - dof)
    variance, factor = _scale(slopes, curvatures, dof, absolute_sigma)
    upper, norms = _reduced(local.columns[:, :count], is_free, slopes)
    R, projected = upper[:-1, :-1], upper[:-1, -1]
    has_effect = (R != 0).any(axis=0)
    errors = xp.where(has_effect, xp.nan_to_num(local.errors, nan=1), 0)
    normals = local.columns[:, count:] * is_free[:, None] / norms[:, None]

    def within(allowed: AnyArray) -> tuple[Any, Any, Any]:
        # A direction that is forbidden gets a row of its own, so that it never looks open.
        return _inverse(xp.vstack([R @ allowed, xp.eye(len(x)) - allowed]), errors, projected)

    allowed = _along(normals * is_equality)
    inverse, is_open, _ = within(allowed)
    spreads = xp.sqrt(factor * (normals * (allowed @ inverse @ allowed @ normals)).sum(axis=0))
    gaps = abs(local.constraints - limits).min(axis=0, initial=np.inf)
    is_active = gaps <= xp.nan_to_num(0.03 * spreads, posinf=0) + eps**0.5 * (
        abs(normals).T @ (norms * abs(x))
    )

    play = 0.01 * xp.sqrt((slopes**2).mean()) / norms
    sides = xp.where(local.edges != 0, local.edges, bound_sides(x, space, play))
    is_held = sides * (projected @ R) < 0
    moving = xp.diag(1.0 * ~is_held).astype(R.dtype)
    allowed = _along(moving @ (normals * (is_active | is_equality))) @ moving
    inverse, _, (sure, doubtful) = within(allowed)
    covariance = factor * allowed @ inverse @ allowed
    # Along a direction that only seems open, for lack of digits, most of the misfit can remain.
    is_stalled = (doubtful > 0.3 * (slopes**2).sum()) & (dof >= 20)
    gain = xp.where(is_stalled, sure + doubtful if x.dtype == np.float64 else np.inf, sure)
    return Uncertainty(
        covariance=covariance / norms / norms[:, None],
        is_held=is_held,
        has_effect=has_effect,
        is_undetermined=is_free & (is_open | ~has_effect),
        is_rough=is_free & (errors > _ROUGH),
        at_a_constraint=(is_active & ~is_equality & (normals != 0).any(axis=0)).any(),
        variance=variance,
        rounding=eps * has_effect * norms,
        gain=gain,
    )


def _scale(
    slopes: AnyArray, curvatures: AnyArray, dof: Any, absolute_sigma: bool
) -> tuple[Any, Any]:
    """The variance of a residual, and the factor of the inverse of J'J (Huber, 1981)."""
    xp, mean = array_module(slopes, dof), curvatures.mean()
    mean = xp.where(mean > 0, mean, 0)
    if absolute_sigma:
        return 1 + 0 * mean, 1 / mean
    variance = xp.where(dof > 0, (slopes**2).sum() / xp.maximum(dof, 1), np.inf)
    correction = 1 + (1 - dof / len(slopes)) * curvatures.var() / mean**2
    return variance, variance * (correction / mean) ** 2


def _reduced(columns: AnyArray, is_used: np.ndarray, last: AnyArray) -> tuple[Any, Any]:
    """The triangle of the `columns`, scaled to length 1, and the `last`; and their lengths."""
    xp = array_module(columns, is_used, last)

    def block(rows: slice) -> Any:
        both = xp.vstack([xp.where(is_used[:, None], columns[:, rows], 0), last[rows]])
        return xp.nan_to_num(both, posinf=0, neginf=0)

    upper: Any
    if xp is np:
        # A block at a time, so that no copy of a large Jacobian is made.
        upper = np.zeros((len(columns) + 1,) * 2)
        for first in range(0, len(last), _BLOCK):
            upper = np.linalg.qr(np.vstack([upper, block(slice(first, first + _BLOCK)).T]))[1]
    else:
        upper = safe_triangle(block(slice(None)))
    sizes = abs(upper).max(axis=0)[:-1]
    norms = xp.where(sizes > 0, sizes * xp.linalg.norm(upper[:, :-1] / sizes, axis=0), 1)
    return upper / xp.append(norms, 1), norms


def _along(normals: AnyArray) -> AnyArray:
    """The projector onto the directions at right angles to these columns."""
    xp = array_module(normals)
    unit = xp.eye(len(normals), dtype=normals.dtype)
    if not normals.size:
        return unit
    lengths = xp.linalg.norm(normals, axis=0)
    normals = xp.nan_to_num(normals / lengths, posinf=0, neginf=0)
    return unit - normals @ xp.linalg.pinv(normals, rtol=1e-6)


def _inverse(matrix: AnyArray, errors: AnyArray, residuals: AnyArray) -> tuple[Any, Any, Any]:
    """The pseudo-inverse of its square, and which variables take part in what that leaves out.

    Also the squares of the `residuals` that lie along the kept directions, and along the others.
    """
    xp = array_module(matrix, errors)
    left, values, vectors = xp.linalg.svd(matrix, full_matrices=False)
    noise = xp.linalg.norm(vectors * errors, axis=1) + 4 * np.finfo(values.dtype).eps
    is_kept = values > _MARGIN * noise
    scaled = vectors * xp.where(is_kept, 1 / xp.where(is_kept, values, 1), 0)[:, None]
    inverse = scaled.T @ scaled
    # An error in the matrix tilts an open direction a little towards each of the others.
    tilt = _MARGIN * xp.where(is_kept, 0, noise).max() * xp.sqrt(xp.diag(inverse))
    share = xp.sqrt((vectors**2 * ~is_kept[:, None]).sum(axis=0))
    squares = (residuals @ left[: len(residuals)]) ** 2 * (
        values > 0.1 * np.finfo(values.dtype).eps
    )
    gains = (squares * is_kept).sum(), (squares * ~is_kept).sum()
    return inverse, share > xp.minimum(tilt, 0.03), gains
