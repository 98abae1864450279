"""Finite differences that stay inside the box, asked for a batch at a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.operators.quasi_newton import Gradients
from udejax.population.individuals import put, take


class Differences(NamedTuple):
    """The values one step from a point along each variable, and then one step the other way."""

    values: Array
    """A row holds the objective, and then the constraints."""
    done: Array
    caution: Array
    """0 for one-sided differences; more for central ones, with ever longer steps."""

    @classmethod
    def empty(cls, dim: int, constraints: int, dtype: Any) -> "Differences":
        return cls(jnp.zeros((2 * dim, 1 + constraints), dtype), jnp.int32(0), jnp.int32(0))

    @property
    def central(self) -> Array:
        return self.caution > 0

    @property
    def left(self) -> Array:
        return jnp.where(self.central, len(self.values), len(self.values) // 2) - self.done

    def points(self, x: Array, box: Array, n: int) -> Array:
        place = jnp.minimum(self.done + jnp.arange(n, dtype=jnp.int32), len(self.values) - 1)
        own = (place % len(x))[:, None] == jnp.arange(len(x))
        return jnp.where(own, take(self._neighbours(x, box).ravel(), place)[:, None], x)

    def noted(self, values: Array, size: Array) -> "Differences":
        row = jnp.arange(len(values), dtype=jnp.int32)
        places = jnp.where(row < size, self.done + row, len(self.values))
        return self._replace(values=put(self.values, places, values), done=self.done + size)

    def gradients(self, x: Array, box: Array, here: Array) -> Gradients:
        """For a move across the whole box."""
        (first, second), (near, far) = self._neighbours(x, box), self.values.reshape(2, len(x), -1)
        # Beside a value that is not finite, the difference on the other side serves alone.
        usable = self.central & jnp.isfinite(far).all(axis=1)
        replaced = usable & ~jnp.isfinite(near).all(axis=1)
        rise = jnp.where(replaced[:, None], here, near) - jnp.where(usable[:, None], far, here)
        run = jnp.where(replaced, x, first) - jnp.where(usable, second, x)
        gradients = (rise * ((box[1] - box[0]) / run)[:, None]).T
        return Gradients(gradients[0], gradients[1:])

    def _neighbours(self, x: Array, box: Array) -> Array:
        shares = float(jnp.finfo(x.dtype).eps) ** np.array([0.6, 0.5, 0.3])
        share, width = (
            take(jnp.asarray(shares, x.dtype), jnp.minimum(self.caution, 2)),
            box[1] - box[0],
        )
        step = share * jnp.clip(jnp.abs(x), 0.01 * width, 10 * width)
        step = jnp.maximum(step, 16 * jnp.finfo(x.dtype).eps * jnp.abs(x))
        step = jnp.where(x + step > box[1], -step, step)
        return jnp.clip(jnp.stack([x + step, x - step]), *box)
