"""The one order of points, in compiled code and on the host.

These are Deb's feasibility rules (2000): a feasible point beats an infeasible one, feasible points
compare by their objective, and infeasible ones by their summed violation. NaN comes last.
"""

from typing import Any, NamedTuple

import numpy as np

from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module


class Scores(NamedTuple):
    """The objective, and how far the constraints are from holding; None without any."""

    fun: Any
    violation: Any = None


def merit(scores: Scores) -> Any:
    """One number for each point that puts them in order, lowest first."""
    fun, violation = scores
    xp, info = array_module(fun), np.finfo(fun.dtype)
    if violation is None:
        return xp.where(xp.isnan(fun), np.inf, xp.minimum(fun, info.max))
    # Feasible values get the exponents up to half the range, violations those above it. What
    # lies beyond either's share is squeezed into one more doubling, by its logarithm.
    wall = 2.0 ** (info.maxexp // 2)
    span = 2.0 ** (info.maxexp // 4 - 1)
    infeasible = _squeezed(violation, 1 / span, span) * (2 * span * wall)
    feasible = xp.where(fun < np.inf, _squeezed(fun, None, wall / 2), np.inf)
    return xp.where(xp.isnan(violation), np.inf, xp.where(violation > 0, infeasible, feasible))


def is_feasible(merits: AnyArray) -> Any:
    """Under constraints: whether these are the merits of feasible points."""
    return merits < 2.0 ** (np.finfo(merits.dtype).maxexp // 2)


def _squeezed(value: Any, least: float | None, most: float) -> AnyArray:
    """`value` itself between the limits; beyond them, in order, within a factor of 2."""
    xp, info = array_module(value), np.finfo(value.dtype)
    doublings = xp.log2(xp.minimum(xp.maximum(value, info.tiny), info.max))
    above = most * (1 + (doublings - np.log2(most).item()) / (2 * info.maxexp))
    if least is not None:
        below = least * (1 + (doublings - np.log2(least).item()) / (2 * info.maxexp))
        value = xp.where(value < least, below, value)
    return xp.where(value > most, above, value)


def best_first(fun: Any, violation: Any) -> np.ndarray:
    """The indices that sort points on the host. Of equal ones the earlier comes first."""
    scores = Scores(np.asarray(fun, float), np.asarray(violation, float))
    return np.argsort(merit(scores), kind="stable")


def feasible_value(scores: Scores) -> Any:
    """The objective where a point is feasible and has one, and infinity elsewhere."""
    xp = array_module(scores.fun)
    feasible = True if scores.violation is None else scores.violation <= 0
    return xp.where(feasible & ~xp.isnan(scores.fun), scores.fun, np.inf)
