"""Where a descent of a fit begins: anywhere, or with a few parameters of the best fit changed."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.operators.draws import Draws
from udejax.operators.tails import centre_and_scale
from udejax.support.arrays import AnyArray

_MOST_EVEN_DIM = 6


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
    def of(
        cls, box: Array, x0: Any, spread: AnyArray | None, is_generous: AnyArray | bool = False
    ) -> "Prior":
        """`box` has a row for each parameter, and `x0` and `spread` may be None."""
        lower, upper = box = jnp.asarray(box).T
        spread = 0.25 * upper - 0.25 * lower if spread is None else jnp.asarray(spread)
        origin = jnp.clip(0, lower, upper) if x0 is None else jnp.asarray(x0)[0]
        if is_generous is not False:
            scale = centre_and_scale(None if x0 is None else x0 * is_generous, lower, upper)[1]
            spread = jnp.where(is_generous, jnp.minimum(1.5 * scale, spread), spread)
        return cls(box, origin, spread, jnp.asarray(is_generous))

    def to_unit(self, x: Array, is_curved: Array | bool = False) -> Array:
        """Shares of each range; or where it `is_curved`, of a Cauchy law around the origin."""
        (lower, upper), x = (self._curved(each, is_curved) for each in (self.box, x))
        return (0.5 * x - 0.5 * lower) / jnp.where(upper > lower, 0.5 * upper - 0.5 * lower, 1)

    def from_unit(self, shares: Array, is_curved: Array | bool = False) -> Array:
        lower, upper = self._curved(self.box, is_curved)
        x = lower - lower * shares + upper * shares
        return jnp.clip(jnp.where(is_curved, self.origin + self.spread * jnp.tan(x), x), *self.box)

    def _curved(self, x: Array, where: Any) -> Array:
        return jnp.where(where, jnp.arctan((x - self.origin) / self.spread), x)

    def units(self, x: Array, start: Array | float = 0) -> Array:
        """Each parameter's size, within what its range, `x0` and the `start` make likely."""
        sizes = jnp.abs(jnp.stack([self.origin, start * self.is_open]))
        least = jnp.minimum(
            0.1 * self.spread, jnp.where(sizes > 0, 100 * sizes, jnp.inf).min(axis=0)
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

    def at_the_scale_of(self, x: Array) -> "Prior":
        """As if `x` had been the start, in the open variables whose size is unlikely."""
        is_odd = (abs(x - self.origin) > 3 * self.spread) | (abs(x) < 0.03 * self.spread)
        is_odd &= self.is_open & (x != 0)
        return self._replace(
            origin=jnp.where(is_odd, x, self.origin),
            spread=jnp.where(
                is_odd,
                jnp.minimum(1.5 * abs(x), 0.19 * self.box[1] - 0.19 * self.box[0]),
                self.spread,
            ),
        )

    def at_any_scale(self, draws: Draws) -> Array:
        """Up to 14 orders of magnitude from the likely size. Often all are off by as many."""
        (lower, upper), zero = self.box, jnp.clip(0, *self.box)
        depth, side = draws.uniform("any scale", (2, len(zero)))
        reach, shared, kind = draws.uniform("kind of scale", (3,))
        decades = (2 + 13 * reach) * (2 * jnp.where(kind < 0.4, shared, depth) - 1) + depth - 0.5
        sign = jnp.where((side < 0.25) ^ (self.origin < 0), -1, 1)
        move = sign * self.spread * _decades(decades)
        return jnp.clip(
            zero + jnp.where((zero + move < lower) | (zero + move > upper), -move, move),
            lower,
            upper,
        )

    def where_open(self, draws: Draws, even: Array) -> Array:
        """Rows that are spread evenly over the box, drawn anew in its open variables."""
        around = jax.vmap(lambda i: self.anywhere(draws.at(i)))(jnp.arange(len(even)))
        return jnp.where(self.is_open, around, even)

    def spread_out(self, draws: Draws, numbers: Array, is_curved: Array) -> Array:
        """These points of a sequence that covers the likely part of the box.

        In few variables it is Roberts's additive sequence, which leaves smaller gaps than chance.
        """
        dim = len(self.origin)

        def point(number: Array) -> Array:
            own = draws.at(number)
            share = own.uniform("sample", (dim,))
            if dim <= _MOST_EVEN_DIM:
                share = (draws.uniform("sample", (dim,)) + number * _strides(dim)) % 1
            even = self.from_unit(share, is_curved)
            return jnp.where(self.is_open & ~is_curved, self.anywhere(own), even)

        return jax.vmap(point)(numbers)

    def beside(self, draws: Draws, x: Array, shares: Array) -> Array:
        """Moved by about these shares of each likely range."""
        move = shares * 4 * self.spread * draws.normal("beside", x.shape)
        is_inside = (self.box[0] <= x + move) & (x + move <= self.box[1])
        return jnp.clip(x + jnp.where(is_inside, move, -move), *self.box)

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


def _strides(dim: int) -> np.ndarray:
    root = np.roots([1, *[0] * (dim - 1), -1, -1]).real.max()
    return (root ** -np.arange(1.0, dim + 1)).astype(np.float32)


def _decades(count: Array) -> Array:
    return jnp.exp(math.log(10) * count)
