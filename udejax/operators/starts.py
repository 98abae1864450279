"""Where a descent of a fit begins: anywhere, or with a few parameters of the best fit changed."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from udejax.operators.draws import Draws
from udejax.operators.tails import centre_and_scale


class Prior(NamedTuple):
    """What the bounds and `x0` say of the parameters."""

    box: Array
    origin: Array
    """`x0`, or else the point of the box that is nearest to 0."""
    spread: Array
    """As in `ProblemSpec`, or a quarter of each range."""
    is_generous: Any = False
    """Which ranges are so wide that the `spread` is only a guess."""

    @classmethod
    def of(cls, box: Any, x0: Any, spread: Any, is_generous: Any = False) -> "Prior":
        """`box` has a row for each parameter, and `x0` and `spread` may be None."""
        lower, upper = box = jnp.asarray(box).T
        spread = 0.25 * upper - 0.25 * lower if spread is None else jnp.asarray(spread)
        origin = jnp.clip(0, lower, upper) if x0 is None else jnp.asarray(x0)[0]
        if is_generous is not False:
            scale = centre_and_scale(None if x0 is None else x0 * is_generous, lower, upper)[1]
            spread = jnp.where(is_generous, jnp.minimum(1.5 * scale, spread), spread)
        return cls(box, origin, spread, jnp.asarray(is_generous))

    def units(self, x: Array) -> Array:
        """Each parameter's size, within what its range and its start make likely."""
        least = jnp.minimum(
            0.1 * self.spread, jnp.where(self.origin == 0, jnp.inf, 100 * abs(self.origin))
        )
        return jnp.clip(jnp.abs(x), least, 0.25 * self.box[1] - 0.25 * self.box[0])

    @property
    def is_open(self) -> Array:
        """For each parameter, whether most of its range is unlikely."""
        return self.spread < 0.2 * self.box[1] - 0.2 * self.box[0]

    def anywhere(self, draws: Draws) -> Array:
        """Half of the points are spread evenly, and half over orders of magnitude.

        A range that begins at 0 often says only that a parameter is positive and not huge.
        """
        (lower, upper), zero = self.box, jnp.clip(0, *self.box)
        share, depth = draws.uniform("start", (2, len(zero)))
        normal = draws.normal("start around", zero.shape)
        kind, reach, trust = draws.uniform("kind of start", (3,))
        even = lower - lower * share + upper * share
        decades = jnp.maximum(
            1.5 + 2 * reach**2, self.is_generous * jnp.log10(upper - lower) * reach
        )
        small = zero + (even - zero) * _decades(-depth * jnp.nan_to_num(decades))
        is_logarithmic = (kind < 0.5) & (jnp.abs(zero) < 0.05 * upper - 0.05 * lower)
        added = self.origin + self.spread * normal * _decades(
            1.6 * reach - 0.8 - depth * (kind < 0.2)
        )
        multiplied = self.origin * jnp.exp(normal * (0.4 + reach))
        around = jnp.where((kind > 0.5) & (self.origin != 0), multiplied, added)
        around = jnp.where(around < lower, 2 * lower - around, around)
        around = jnp.where(around > upper, 2 * upper - around, around)
        is_around = self.is_open & ~(self.is_generous & (trust < 0.6))
        x = jnp.where(is_around, around, jnp.where(is_logarithmic, small, even))
        return jnp.clip(x, lower, upper)

    def where_open(self, draws: Draws, even: Array) -> Array:
        """Rows that are spread evenly over the box, drawn anew in its open variables."""
        around = jax.vmap(lambda i: self.anywhere(draws.at(i)))(jnp.arange(len(even)))
        return jnp.where(self.is_open, around, even)

    def near(self, draws: Draws, best: Array, anywhere: Array) -> Array:
        """Some parameters are drawn anew, or multiplied. The others keep what has been fitted."""
        (lower, upper), zero = self.box, jnp.clip(0, *self.box)
        luck = jnp.where(lower < upper, draws.uniform("hop which", best.shape), 2)
        share, kind = draws.uniform("kind of hop", (2,))
        size = jnp.clip(best - zero, lower - upper, upper - lower)
        multiplied = best + size * jnp.expm1(0.7 * draws.normal("hop by", best.shape))
        is_apt = (lower < multiplied) & (multiplied < upper) & (abs(size) > 1e-3 * self.spread)
        changed = jnp.where((kind < 0.5) & is_apt, multiplied, anywhere)
        return jnp.where(luck <= jnp.maximum(luck.min(), 0.6 * share), changed, best)


def _decades(count: Array) -> Array:
    return jnp.exp(math.log(10) * count)
