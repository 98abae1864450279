"""How nearly an equality must hold. No random search lands exactly on one."""

import contextlib
import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from udejax.objective.constraints import USUAL_TOLERANCE, Constraint
from udejax.objective.space import Space
from udejax.operators.tails import centre_and_scale
from udejax.support.checks import array_module

_MOST_SHARE, _LEAST_SHARE = 1e-5, 1e-13
_PROBES = 6


def with_tolerances(
    constraints: tuple[Constraint, ...],
    space: Space,
    x0: np.ndarray | None,
    stored: list[Any] | None = None,
    deadline: float = math.inf,
) -> tuple[Constraint, ...]:
    """Each equality gets one that suits its units. A stored run keeps those that it had."""
    if stored == []:  # Earlier checkpoints have none.
        return constraints
    if stored is not None and len(stored) == len(constraints):
        pairs = zip(constraints, stored, strict=True)
        return tuple(replace(each, tolerance=np.array(known)) for each, known in pairs)
    return tuple(
        replace(each, tolerance=_tolerance(each, space, x0, deadline))
        if each.has_equality
        else each
        for each in constraints
    )


def _tolerance(
    constraint: Constraint, space: Space, x0: np.ndarray | None, deadline: float
) -> np.ndarray:
    """The usual one; but at most 1e-5 of a small gap, and at least what rounding allows."""
    xp, (lower, upper) = array_module(space.lower, space.upper, x0), (space.lower, space.upper)
    centre, scale = centre_and_scale(x0, lower, upper)
    scale = scale if space.scale is None else xp.where(space.is_open, space.scale, scale)
    likely = xp.clip(xp.stack([centre - scale, centre + scale]), lower, upper)
    box = xp.where(space.is_open, likely, space.pairs().T)
    gaps = partial(_gaps, constraint, space, deadline)
    far, near = (gaps(_probes(each, space)) for each in (box, likely))
    xp = array_module(near, far)
    # Wide bounds may be generous, or may only show a small unit. Near 0, a constraint with no
    # constant term is small in any unit.
    at_0 = gaps([xp.clip(0 * centre, lower, upper)])[0]
    has_constant = at_0 >= 0.1 * near[1]
    small = xp.where(has_constant, xp.minimum(near[1], far[1]), far[1])
    # Far from its origin, as with a Unix time, a variable moves in coarse steps.
    widths = xp.where(upper > lower, box[1] - box[0], np.inf)
    step = np.finfo(float).eps * (abs(centre) / widths).max()
    # The least gap, since a constraint may grow fast away from where it holds.
    least = xp.nan_to_num(xp.minimum(near[0], far[0]), posinf=0)
    floor = xp.maximum(_LEAST_SHARE, 1000 * step) * least
    # The gap at 0 is the constant term, as in `x * y = 1e-8`, unless it is a rounding error.
    most = xp.minimum(_MOST_SHARE * small, xp.where(at_0 > 1e-12 * small, 1e-4 * at_0, np.inf))
    return xp.maximum(xp.minimum(USUAL_TOLERANCE, most), floor)


def _probes(box: np.ndarray, space: Space) -> np.ndarray:
    """Half lie in the upper half of each range, where more functions have values."""
    xp, (lower, upper) = array_module(box), box
    shares = np.random.default_rng(0).uniform(size=(_PROBES, len(space.lower)))
    shares[::2] = 0.5 + 0.5 * shares[::2]
    points = lower * (1 - shares) + upper * shares
    if space.log is None:
        return points
    lower, upper = xp.where(space.log, box, 1)
    return xp.where(space.log, lower ** (1 - shares) * upper**shares, points)


def _gaps(constraint: Constraint, space: Space, deadline: float, points: Any) -> np.ndarray:
    """From holding, least first. One that is 0 or unknown shows no size, and counts as infinite."""

    def gap(x: Any) -> np.ndarray:
        x = x if space.integer is None else array_module(x).where(space.integer, x.round(), x)
        # A JAX function may need a JAX array, as for `x.at`.
        for xp in (array_module(x), jnp) if time.monotonic() < deadline else ():
            # The search will show any error that matters.
            with (
                contextlib.suppress(Exception),
                np.errstate(all="ignore"),
                jax.ensure_compile_time_eval(),
            ):
                return abs(constraint.value(space.layout.unpack(xp.array(x))) - constraint.lower)
        return np.full(1, np.nan)

    each = [gap(x) for x in points]
    xp = array_module(each)
    gaps = xp.stack(xp.broadcast_arrays(*each))
    return xp.sort(xp.where(gaps > 0, gaps, np.inf) if len(each) > 1 else gaps, axis=0)
