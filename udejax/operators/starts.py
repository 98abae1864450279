"""Where a descent of a fit begins: anywhere, or with a few parameters of the best fit changed."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from udejax.operators.draws import Draws


class Prior(NamedTuple):
    """What the bounds and `x0` say of the parameters."""

    box: Array
    origin: Array
    """`x0`, or else the point of the box that is nearest to 0."""
    spread: Array
    """As in `ProblemSpec`, or a quarter of each range."""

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
        kind, reach = draws.uniform("kind of start", (2,))
        even = lower - lower * share + upper * share
        small = zero + (even - zero) * _decades(-depth * (1.5 + 2 * reach**2))
        is_logarithmic = (kind < 0.5) & (jnp.abs(zero) < 0.05 * upper - 0.05 * lower)
        added = self.origin + self.spread * normal * _decades(
            1.6 * reach - 0.8 - depth * (kind < 0.2)
        )
        multiplied = self.origin * jnp.exp(normal * (0.4 + reach))
        around = jnp.where((kind > 0.5) & (self.origin != 0), multiplied, added)
        around = jnp.where(around < lower, 2 * lower - around, around)
        around = jnp.where(around > upper, 2 * upper - around, around)
        x = jnp.where(self.is_open, around, jnp.where(is_logarithmic, small, even))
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
