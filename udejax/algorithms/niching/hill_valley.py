"""Hill-valley clustering (Maree, Alderliesten, Thierens and Bosman, 2018), a batch at a time.

Two points share a basin if no point on the line between them is worse than both. A sample is the
root of a basin if a hill parts it from each of its nearest better neighbours.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from udejax.backend.products import product
from udejax.population.individuals import put, take
from udejax.population.minima import Minima

CLOSED, OPEN, ROOT = range(3)
PLACES = np.array([0.5, 0.25, 0.75, 0.125, 0.875, 0.375, 0.625, 0.03], np.float32)
"""Along the line, in the order in which they are tried."""
_MOST_PLACES, _MOST_NEIGHBOURS, _FEW = 5, 5, 100


class Tests(NamedTuple):
    """For some open samples, the next point to try. Rows past `size` do not count."""

    rows: Array
    x: Array
    distance: Array
    """To the neighbour; infinite if there is none left."""
    size: Array


class Samples(NamedTuple):
    """The better ones of a round, in the unit box."""

    x: Array
    fitness: Array
    status: Array
    hills: Array
    """How many neighbours lie behind one."""
    tried: Array
    """The places on the line to the present neighbour."""
    passed: Array
    """The distance to the last neighbour behind a hill."""
    nearest: Array
    """The distance to the first."""
    kept: Array
    drawn: Array
    """The worse ones included."""

    @classmethod
    def none(cls, capacity: int, dim: int, dtype: DTypeLike) -> "Samples":
        counts, zero = jnp.zeros(capacity, jnp.int32), jnp.int32(0)
        x, lengths = jnp.zeros((capacity, dim), dtype), jnp.zeros(capacity, dtype)
        return cls(
            x, lengths + jnp.inf, counts, counts, counts, lengths, lengths + jnp.inf, zero, zero
        )

    def added(
        self, x: Array, fitness: Array, keeps: Array, status: Array, drawn: Array
    ) -> "Samples":
        rows = jnp.where(keeps, self.kept + jnp.cumsum(keeps, dtype=jnp.int32) - 1, len(self.x))
        return self._replace(
            x=put(self.x, rows, x),
            fitness=put(self.fitness, rows, fitness),
            status=put(self.status, rows, status.astype(jnp.int32)),
            kept=self.kept + keeps.sum(dtype=jnp.int32),
            drawn=self.drawn + drawn,
        )

    def tests(self, known: Minima, n: int) -> Tests:
        """The `known` minima count as neighbours too."""
        is_open = self.status == OPEN
        rows = jnp.searchsorted(jnp.cumsum(is_open), jnp.arange(1, n + 1)).astype(jnp.int32)
        own = jnp.minimum(rows, len(self.x) - 1)
        x, others = take(self.x, own), jnp.vstack([self.x, known.x])
        fitness, number = jnp.append(self.fitness, known.fitness), jnp.arange(len(others))
        level = take(self.fitness, own)[:, None]
        # On a plateau the later of two samples counts as the better.
        is_better = (fitness < level) | ((fitness == level) & (number > own[:, None]))
        squares = (others * others).sum(axis=1) - 2 * product(x, others.T) + (x * x).sum(1)[:, None]
        is_next = is_better & (
            squares
            > jnp.where(take(self.hills, own) > 0, take(self.passed, own) ** 2 * 1.001, -1)[:, None]
        )
        squares = jnp.where(is_next, squares, jnp.inf)
        place = take(jnp.asarray(PLACES, x.dtype), take(self.tried, own))[:, None]
        points = x + place * (take(others, squares.argmin(axis=1)) - x)
        size = jnp.minimum(is_open.sum(dtype=jnp.int32), n)
        return Tests(rows, points, jnp.sqrt(squares.min(axis=1).clip(0)), size)

    def tested(self, tests: Tests, fitness: Array, tolerance: Array) -> "Samples":
        dim, own = self.x.shape[1], jnp.minimum(tests.rows, len(self.x) - 1)
        is_hill = ~(fitness <= take(self.fitness, own) + tolerance)
        hills, tried = (
            take(self.hills, own) + is_hill,
            jnp.where(is_hill, 0, take(self.tried, own) + 1),
        )
        spacing = jnp.maximum(self.drawn, 1).astype(self.x.dtype) ** (-1 / dim)
        # Among few samples even a near neighbour may be some basins away.
        places = jnp.where(self.drawn < _FEW, 3, 1) + jnp.floor(tests.distance / spacing)
        is_joined = tried >= jnp.minimum(places, _MOST_PLACES)
        is_root = (hills >= min(dim + 1, _MOST_NEIGHBOURS)) | (tests.distance == jnp.inf)
        status = jnp.where(is_root, ROOT, jnp.where(is_joined, CLOSED, OPEN)).astype(jnp.int32)
        passed = jnp.where(is_hill, tests.distance, take(self.passed, own))
        nearest = jnp.minimum(take(self.nearest, own), tests.distance)
        new = status, hills, tried, passed, nearest
        columns = (put(old, tests.rows, each) for old, each in zip(self[2:7], new, strict=True))
        return Samples(self.x, self.fitness, *columns, self.kept, self.drawn)  # type: ignore[call-arg]
