"""Running means and standard errors of repeated evaluations, for a few points at once."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Moments(NamedTuple):
    """For each point, of its finite values."""

    size: Array
    mean: Array
    deviation: Array
    """The root of the summed squares about the mean. The squares themselves could overflow."""

    def after(self, values: Array, mine: Array) -> Moments:
        """`mine` has for each point a row that says which of the `values` are its own."""
        mine &= jnp.isfinite(values)
        added = mine.sum(axis=1, dtype=self.mean.dtype)
        count = self.size + added
        gaps = jnp.where(mine, values - self.mean[:, None], 0)
        mean = self.mean + (gaps / jnp.maximum(count, 1)[:, None]).sum(axis=1)
        # The earlier values are now further from the mean, by its move.
        moved = jnp.hypot(self.deviation, jnp.sqrt(self.size) * (mean - self.mean))
        return Moments(
            count, mean, jnp.hypot(moved, norm(jnp.where(mine, values - mean[:, None], 0)))
        )

    def value(self) -> Array:
        return jnp.where(self.size > 0, self.mean, jnp.nan)

    def stderr(self, usual: Array, weight: float) -> Array:
        """As if `weight` more values had shown the `usual` standard deviation."""
        spread = jnp.hypot(self.deviation, weight**0.5 * usual)
        return spread / jnp.sqrt(self.size * (self.size - 1 + weight))


def norm(values: Array) -> Array:
    """Along the last axis, without overflow."""
    unit = jnp.maximum(jnp.abs(values).max(axis=-1), jnp.finfo(values.dtype).tiny)
    return unit * jnp.sqrt(((values / unit[..., None]) ** 2).sum(axis=-1))
