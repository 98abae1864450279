"""The best distinct minima that a run's descents have ended in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Minima(NamedTuple):
    """Rows that are still empty have an infinite fitness."""

    x: Array
    fitness: Array

    @classmethod
    def none(cls, capacity: int, x: Array) -> "Minima":
        return cls(jnp.tile(x, (capacity, 1)), jnp.full(capacity, jnp.inf, x.dtype))

    def with_minimum(self, x: Array, fitness: Array, is_same: Array) -> "Minima":
        """It competes with the best row that `is_same` as it, or else with the worst row."""
        same = jnp.where(is_same, self.fitness, jnp.inf)
        row = jnp.where(same.min() < jnp.inf, same.argmin(), self.fitness.argmax())
        takes = (jnp.arange(len(same)) == row) & (fitness < self.fitness)
        return Minima(jnp.where(takes[:, None], x, self.x), jnp.where(takes, fitness, self.fitness))
