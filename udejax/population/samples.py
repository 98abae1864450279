"""Points from all over the space, each with its distance from the nearest better one.

A sample that lies far from any better point, and from every known minimum, is probably in a basin
of its own. That is the test of multi-level single linkage (Rinnooy Kan and Timmer, 1987), with the
critical distance taken from the samples themselves (Preuss, 2010).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from udejax.backend.barriers import short_sum
from udejax.population.individuals import put

_MINIMA = 32
"""The rows for the latest ends of searches."""
_ISOLATED = 2
"""In mean distances from a better point."""


class Samples(NamedTuple):
    """Points of the unit box: the samples, and after them the ends of searches."""

    x: Array
    fitness: Array
    distance: Array
    """From each sample to the nearest point that is as good; 0 once a descent has begun there."""
    size: Array
    ends: Array

    @classmethod
    def none(cls, capacity: int, dim: int, dtype: DTypeLike) -> "Samples":
        x, fitness = (
            jnp.zeros((capacity + _MINIMA, dim), dtype),
            jnp.full(capacity + _MINIMA, jnp.inf, dtype),
        )
        return cls(x, fitness, jnp.zeros(capacity, dtype), jnp.int32(0), jnp.int32(0))

    @property
    def capacity(self) -> int:
        return len(self.distance)

    @property
    def minima(self) -> tuple[Array, Array]:
        return self.x[self.capacity :], self.fitness[self.capacity :]

    def with_samples(self, x: Array, fitness: Array, counts: Array) -> "Samples":
        rows = jnp.where(counts, self.size + jnp.cumsum(counts, dtype=jnp.int32) - 1, len(self.x))
        after = self._replace(
            x=put(self.x, rows, x),
            fitness=put(self.fitness, rows, fitness),
            size=self.size + counts.sum(dtype=jnp.int32),
        )
        gaps = after._gaps(x, counts)
        gaps = jnp.where(rows[:, None] == jnp.arange(len(self.x)), jnp.inf, gaps)
        own = jnp.where(after.fitness <= fitness[:, None], gaps, jnp.inf).min(axis=1)
        distance = put(after._nearer(gaps, fitness), rows, jnp.where(fitness < jnp.inf, own, 0))
        return after._replace(distance=distance)

    def with_end(self, x: Array, fitness: Array, counts: Array) -> "Samples":
        row = jnp.where(counts, self.capacity + self.ends % _MINIMA, len(self.x))[None]
        return self._replace(
            x=put(self.x, row, x[None]),
            fitness=put(self.fitness, row, fitness[None]),
            distance=self._nearer(self._gaps(x[None], counts[None]), fitness[None]),
            ends=self.ends + counts,
        )

    def has_unexplained(self) -> Array:
        is_known = (self.distance > 0) & (self.distance < jnp.inf)
        mean = jnp.where(is_known, self.distance, 0).sum() / jnp.maximum(is_known.sum(), 1)
        return self.distance.max() > _ISOLATED * mean

    def most_isolated(self, is_taken: Array) -> tuple["Samples", Array]:
        """That sample. If it `is_taken`, it will not be given again."""
        row = self.distance.argmax()
        distance = jnp.where(is_taken & (jnp.arange(self.capacity) == row), 0, self.distance)
        return self._replace(distance=distance), self.x[row]

    def _gaps(self, x: Array, counts: Array) -> Array:
        squares = short_sum((x[:, None] - self.x) ** 2, 2)
        return jnp.where(counts[:, None], jnp.sqrt(squares), jnp.inf)

    def _nearer(self, gaps: Array, fitness: Array) -> Array:
        gaps = jnp.where(fitness[:, None] <= self.fitness, gaps, jnp.inf).min(axis=0)
        return jnp.minimum(self.distance, gaps[: self.capacity])
