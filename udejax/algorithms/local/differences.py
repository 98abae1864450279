"""Finite differences that stay inside the box, asked for a batch at a time.

Their steps match the function's noise, which a third difference of four close points shows (More
and Wild, 2011), or the digits that it prints.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from udejax.algorithms.protocol import Gradients
from udejax.population.individuals import put, take

_PROBES = 3
MOST_NOISE = 3e-3
"""Above this share of the value, differences show no slope."""


class Differences(NamedTuple):
    """The values one step from a point along each variable, and then one step the other way."""

    values: Array
    """A row holds the objective, and then the constraints. The last rows are the noise's probes."""
    done: Array
    """Negative while the noise is probed."""
    fallbacks: Array
    """0 for one-sided differences; more for central ones, with ever longer steps."""
    noise: Array
    """As a share of the value; 0 if only rounding shows, and NaN until it has been probed."""

    @classmethod
    def empty(cls, dim: int, constraints: int, dtype: DTypeLike) -> "Differences":
        values, zero = jnp.zeros((2 * dim + _PROBES, 1 + constraints), dtype), jnp.int32(0)
        return cls(values, zero - _PROBES, zero, jnp.array(jnp.nan, dtype))

    @property
    def central(self) -> Array:
        return self.fallbacks > 0

    @property
    def left(self) -> Array:
        """Of the probes, or else of the differences."""
        dim = (len(self.values) - _PROBES) // 2
        return jnp.where(self.done < 0, 0, jnp.where(self.central, 2 * dim, dim)) - self.done

    def at_a_new_point(self, flag: Array) -> "Differences":
        first = jnp.where(jnp.isnan(self.noise), -_PROBES, 0).astype(jnp.int32)
        return self._replace(done=jnp.where(flag, first, self.done))

    def points(self, x: Array, box: Array, n: int) -> Array:
        place = self.done + jnp.arange(n, dtype=jnp.int32)
        number = jnp.clip(place, 0, 2 * len(x) - 1)
        own = (number % len(x))[:, None] == jnp.arange(len(x))
        points = jnp.where(own, take(self._neighbours(x, box).ravel(), number)[:, None], x)
        step = _steps(x, box, self.fallbacks * 0, 0)
        step = jnp.where(x + _PROBES * step > box[1], -step, step)
        probes = jnp.clip(x + jnp.minimum(place + _PROBES + 1, _PROBES)[:, None] * step, *box)
        return jnp.where(self.done < 0, probes, points)

    def noted(self, values: Array, size: Array, here: Array) -> "Differences":
        row = jnp.arange(len(values), dtype=jnp.int32)
        places = jnp.where(row < size, (self.done + row) % len(self.values), len(self.values))
        values, done = put(self.values, places, values), self.done + size
        probed = jnp.concatenate([here[:1], values[-_PROBES:, 0]])
        noise = jnp.where((self.done < 0) & (done == 0), _noise(probed), self.noise)
        return Differences(values, done, self.fallbacks, noise)

    def gradients(self, x: Array, box: Array, here: Array) -> Gradients:
        """For a move across the whole box."""
        first, second = self._neighbours(x, box)
        near, far = self.values[:-_PROBES].reshape(2, len(x), -1)
        # Beside a value that is not finite, the difference on the other side serves alone.
        usable = self.central & jnp.isfinite(far).all(axis=1)
        replaced = usable & ~jnp.isfinite(near).all(axis=1)
        rise = jnp.where(replaced[:, None], here, near) - jnp.where(usable[:, None], far, here)
        run = jnp.where(replaced, x, first) - jnp.where(usable, second, x)
        gradients = (rise * ((box[1] - box[0]) / run)[:, None]).T
        return Gradients(gradients[0], gradients[1:])

    def _neighbours(self, x: Array, box: Array) -> Array:
        step = _steps(x, box, self.fallbacks, jnp.nan_to_num(self.noise))
        step = jnp.where(x + step > box[1], -step, step)
        return jnp.clip(jnp.stack([x + step, x - step]), *box)


def _steps(x: Array, box: Array, fallbacks: Array, noise: Array | float) -> Array:
    eps, width, level = jnp.finfo(x.dtype).eps, box[1] - box[0], jnp.minimum(fallbacks, 2)
    share = take(jnp.asarray(float(eps) ** np.array([0.6, 0.5, 0.3]), x.dtype), level)
    step = jnp.maximum(
        share * jnp.clip(jnp.abs(x), 0.01 * width, 10 * width), 16 * eps * jnp.abs(x)
    )
    # Far from 0, only a power of 2 is the same step after rounding, and so shows no false noise.
    step = jnp.where(
        step < 200 * eps * abs(x), jnp.ldexp(jnp.ones_like(x), jnp.frexp(step)[1]), step
    )
    # The powers that balance noise against curvature, for one-sided and central differences.
    return jnp.maximum(step, 0.05 * width * jnp.where(level > 0, jnp.cbrt(noise), jnp.sqrt(noise)))


def _noise(values: Array) -> Array:
    """Of four values at equal, tiny steps."""
    third, spread = jnp.abs(jnp.diff(values, 3)[0]), jnp.ptp(values)
    size = jnp.maximum(jnp.abs(values).max(), jnp.finfo(values.dtype).tiny)
    rough = jnp.where(third > 0.01 * spread, jnp.maximum(third / 4, spread / 2) / size, 0)
    noise = jnp.where(spread > 0, rough, _last_digit(values[0]))
    is_rounding = noise < 1000 * jnp.finfo(values.dtype).eps
    return jnp.where(is_rounding | ~jnp.isfinite(values).all(), 0, noise)


def _last_digit(value: Array) -> Array:
    """Its share of a value that has from 4 to 12 decimal digits, or is a float32; or else 0."""
    eps, digits = jnp.finfo(value.dtype).eps, np.arange(4, 13).astype(value.dtype)
    size = jnp.where(value == 0, 1, jnp.abs(value))
    shifted = size / 10 ** jnp.floor(jnp.log10(size)) * 10 ** (digits - 1)
    is_whole = (jnp.abs(shifted - jnp.round(shifted)) < 8 * eps * shifted) & (eps * shifted < 1e-3)
    single = jnp.where(value.astype(jnp.float32) == value, np.finfo(np.float32).eps, 0)
    return jnp.maximum(jnp.where(is_whole, 1 / shifted, 0).max(), single).astype(value.dtype)
