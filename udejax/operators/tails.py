"""A scale that is linear near a start and logarithmic far from it, for open or generous bounds."""

from typing import Any, NamedTuple

import numpy as np

from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module

CORE = 8
"""The linear part reaches this many scales to each side."""
WIDE = 1e4
"""Bounds that are so far apart may be generous."""


class Tails(NamedTuple):
    """A searched value is the variable itself between the two rows of `ends`.

    Beyond them the variable grows exponentially at `rates`, with no kink. An infinite end has no
    tail.
    """

    ends: Any
    rates: Any

    @classmethod
    def around(
        cls, centre: Any, scale: Any, lower: AnyArray, upper: AnyArray, where: AnyArray | bool
    ) -> "Tails":
        """Each tail reaches its bound in about the length that the linear part has on that side."""
        xp, radius = array_module(centre, scale, lower, upper), CORE * scale
        beyond = xp.stack([centre - lower, upper - centre]) / radius - 1
        has_tail = where & (beyond > 10)
        ends = xp.stack([centre - radius, centre + radius])
        none = np.array([[-np.inf], [np.inf]], ends.dtype)
        rates = xp.log1p(xp.where(has_tail, beyond, 1)) / radius
        return cls(xp.where(has_tail, ends, none), rates)

    def stretched(self, searched: AnyArray) -> Any:
        return self._mapped(searched, "expm1")

    def shrunk(self, points: AnyArray) -> Any:
        return self._mapped(points, "log1p")

    def derivative(self, points: AnyArray) -> Any:
        """Of `stretched`, at its result."""
        below, above = self._beyond(points)
        return 1 + self.rates[0] * below + self.rates[1] * above

    def _beyond(self, values: AnyArray) -> tuple[Any, Any]:
        xp = array_module(values, self)
        return xp.maximum(self.ends[0] - values, 0), xp.maximum(values - self.ends[1], 0)

    def _mapped(self, values: AnyArray, name: str) -> AnyArray:
        xp = array_module(values, self)
        below, above = (
            getattr(xp, name)(rate * gap) / rate
            for rate, gap in zip(self.rates, self._beyond(values), strict=True)
        )
        return xp.clip(values, *self.ends) - below + above


def centre_and_scale(x0: AnyArray | None, lower: AnyArray, upper: AnyArray) -> tuple[Any, Any]:
    """Where each variable is expected, and how far off: as `x0` says, or else near 0 within 1."""
    xp = array_module(x0, lower, upper)
    if x0 is None:
        centre = xp.clip(xp.zeros_like(lower), lower, upper)
        return centre, xp.maximum(xp.abs(centre), 1)
    size = xp.abs(x0).max(axis=0)
    usual = xp.where(size.max() > 0, xp.minimum(size.max(), 1), 1)
    # A start that is a little smaller than the others is so by chance, and has no other unit.
    has_own_unit = (size > 0) & (size < 0.003 * usual)
    centre = 0.5 * x0.min(axis=0) + 0.5 * x0.max(axis=0)
    return centre, xp.where(has_own_unit, size, xp.maximum(size, usual))
