"""Telling a large start that is an origin, such as a Unix time, from one that shows a unit."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from udejax.compat.arguments import NO_VALUE
from udejax.objective.space import Space

_LARGE = 1e6
_SHARES = 10.0 ** -np.arange(4, 10)


def placed(space: Space, x0: np.ndarray, value: Callable[[np.ndarray], float]) -> Space:
    """A variable's scale is its size, or else the least step that changes the value by half."""
    space, large = space.placed(x0[None]), space.is_open & space.is_free & (abs(x0) >= _LARGE)
    if not large.any() or not (here := value(x0)):
        return space
    scale = space.scale.copy()
    for i in np.flatnonzero(large):
        for step in _SHARES * abs(x0[i]):
            moved = x0.copy()
            moved[i] += step if space.upper[i] == np.inf else -step
            with contextlib.suppress(*NO_VALUE):
                if not abs(value(moved) - here) > 0.5 * abs(here):
                    break
                scale[i] = step
    return dataclasses.replace(space, scale=scale)
