"""How nearly an equality must hold. No random search lands exactly on one."""

import contextlib
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from udejax.objective.constraints import USUAL_TOLERANCE, Constraint
from udejax.objective.space import Space
from udejax.operators.tails import WIDE, centre_and_scale
from udejax.support.checks import array_module

_MOST_SHARE, _LEAST_SHARE = 1e-5, 1e-11
"""Of the constraint's size. The usual tolerance holds wherever it lies between these."""
_PROBES = 3


def with_tolerances(
    constraints: tuple[Constraint, ...], space: Space, x0: Any, stored: list[Any] | None = None
) -> tuple[Constraint, ...]:
    """Each equality gets one that suits its units, from a few calls; or else the `stored` one."""
    if stored is not None:
        known = [*stored, *[USUAL_TOLERANCE] * len(constraints)]
        return tuple(
            replace(c, tolerance=np.array(t)) for c, t in zip(constraints, known, strict=False)
        )
    return tuple(_measured(each, space, x0) if each.has_equality else each for each in constraints)


def _measured(constraint: Constraint, space: Space, x0: Any) -> Constraint:
    xp, lower, upper = array_module(space.lower, space.upper, x0), space.lower, space.upper
    centre, scale = centre_and_scale(x0, lower, upper)
    # Wide bounds may be generous, or may only show a small unit.
    is_wide = 0.5 * upper - 0.5 * lower >= 0.5 * WIDE
    likely = xp.clip(xp.stack([centre - scale, centre + scale]), lower, upper)
    boxes = (xp.where(is_guess, likely, space.pairs().T) for is_guess in (is_wide, space.is_open))
    shares = np.random.default_rng(0).uniform(size=(_PROBES, len(lower)))

    def gap(x: Any) -> Any:
        x = x if space.integer is None else xp.where(space.integer, x.round(), x)
        for kind in (xp, jnp):  # A JAX function may need a JAX array, as for `x.at`.
            # The search will show any error that matters.
            with (
                contextlib.suppress(Exception),
                np.errstate(all="ignore"),
                jax.ensure_compile_time_eval(),
            ):
                return abs(constraint.value(space.layout.unpack(kind.array(x))) - constraint.lower)
        return np.full(1, np.nan)

    def size(box: Any) -> Any:
        gaps = [gap(box[0] * (1 - each) + box[1] * each) for each in shares]
        own = array_module(gaps)
        return own.sort(own.stack(own.broadcast_arrays(*gaps)), axis=0)[1]

    near, far = (
        (size(box) for box in boxes) if xp is jnp or is_wide.any() else [size(next(boxes))] * 2
    )
    xp, offset = array_module(near, far), gap(centre) if near is not far else near
    least = xp.minimum(near, far)
    # Near 0, a constraint with no constant term is small in any unit.
    most = _MOST_SHARE * xp.where(offset >= 0.1 * near, least, far)
    # Far from its origin, as with a Unix time, a variable moves in coarse steps.
    widths = xp.where(space.is_open | (upper <= lower), np.inf, upper - lower)
    step = np.finfo(float).eps * (abs(centre) / widths).max()
    tolerance = xp.clip(USUAL_TOLERANCE, xp.maximum(_LEAST_SHARE, 2 * step) * least, most)
    return replace(
        constraint,
        tolerance=xp.where((tolerance > 0) & (tolerance < np.inf), tolerance, USUAL_TOLERANCE),
    )
