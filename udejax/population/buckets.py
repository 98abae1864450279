"""The best few of each bucket, where an individual's bucket is its insertion index mod `batch`."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from udejax.backend.barriers import counting, fusion_barrier, is_wide
from udejax.population.individuals import Individuals, take
from udejax.population.ordering import count_below, count_better

if TYPE_CHECKING:
    from jaxtyping import Bool, Int32, UInt

_SHORT = 192
"""Up to this capacity, comparing with a whole bucket is faster than a binary search."""


class Buckets(NamedTuple):
    """A store of the best few individuals in each bucket, which `DiversityTournament` reads.

    An individual's bucket is its insertion index modulo the number of buckets (Kitamura and
    Fukunaga, 2025). Points never move once they are stored; only `order` changes.

    Attributes:
        cells: The stored individuals, with `capacity` slots for each bucket.
        order: Row b lists the slots of bucket b from best to worst. Column 0 is padding, which
            makes the shifted rows a plain slice.
        sizes: How many individuals ever joined each bucket, kept or not.
        turn: The bucket of the next insertion index.
    """

    cells: Individuals
    order: UInt[Array, "buckets 1+capacity"]
    sizes: Int32[Array, " buckets"]
    turn: Int32[Array, ""]

    @classmethod
    def empty(cls, capacity: int, batch: int, dim: int, dtype: DTypeLike) -> Buckets:
        slots = jnp.arange(capacity + 1, dtype=jnp.uint16 if capacity < 2**16 else jnp.uint32)
        cells = Individuals.empty(batch * capacity, dim, dtype)
        return cls(
            cells, jnp.tile(slots - 1, (batch, 1)), jnp.zeros(batch, jnp.int32), jnp.int32(0)
        )

    @property
    def buckets(self) -> int:
        return self.order.shape[0]

    @property
    def capacity(self) -> int:
        return self.order.shape[1] - 1

    @property
    def inserted(self) -> Int32[Array, ""]:
        return self.sizes.sum(dtype=jnp.int32)

    @fusion_barrier
    def size_of(self, bucket: Int32[Array, "..."]) -> Int32[Array, "..."]:
        return take(self.sizes, bucket)

    def counts(self, bucket: Array, is_even: bool) -> tuple[Array, Array]:
        """How many individuals have joined these buckets, and the store."""
        if not (is_even and is_wide()):
            return self.size_of(bucket), self.inserted
        # The buckets fill in turn, so an accelerator can spare the kernels that read their sizes.
        return self.sizes[-1] + (bucket < self.turn), self.sizes[-1] * self.buckets + self.turn

    def at(self, bucket: Int32[Array, "..."], rank: Int32[Array, "..."]) -> Individuals:
        """The individuals of these ranks in these buckets; past the capacity, the worst kept."""
        return self.cells.take(self._kept_cell(bucket, rank))

    def insert(
        self, new: Individuals, keep: Bool[Array, " batch"], indices: Int32[Array, ""]
    ) -> tuple[Buckets, Int32[Array, " batch"]]:
        """Append the rows that `keep` marks; the first `indices` rows use up an index, kept or not.

        Also returns the cells that the rows went to, if they rank within the capacity.
        """
        bucket = self._next_buckets()
        row = self._wrapped(jnp.arange(self.buckets, dtype=jnp.int32) + self.buckets - self.turn)
        rank = self._ranks(bucket, row, new.fitness)
        worst = self._kept_cell(bucket, jnp.int32(self.capacity - 1))
        grown = Buckets(
            cells=self.cells.put(worst, new, keep & (rank < self.capacity)),
            order=self._reordered(self._gaps(rank, keep, row)),
            sizes=self.sizes + take(keep, row),
            turn=self._wrapped(self.turn + indices),
        )
        return grown, worst

    def _ranks(self, bucket: Array, row: Array, fitness: Array) -> Array:
        """`bucket` has the bucket of each newcomer, and `row` the newcomer of each bucket."""
        if is_wide():
            first = bucket[:, None] * self.capacity
            rivals = take(self.cells.fitness, first + jnp.arange(self.capacity, dtype=jnp.int32))
            return count_below(rivals, fitness)
        if self.capacity <= _SHORT:
            rivals = self.cells.fitness.reshape(self.buckets, -1)
            return take(count_below(rivals, take(fitness, row)), bucket)
        return count_better(
            lambda rank: take(self.cells.fitness, self._cell(bucket, rank)), self.capacity, fitness
        )

    def _reordered(self, gaps: Array) -> Array:
        if not is_wide():
            return lax.dynamic_update_slice(self.order, self._with_worst_at(gaps), (0, 1))
        bucket, column = jnp.indices(self.order.shape, jnp.int32)
        gap = gaps[:, None].astype(jnp.int32) + 1
        source = jnp.where(column == gap, self.capacity, column - (column > gap))
        return take(self.order.ravel(), bucket * (self.capacity + 1) + source)

    @fusion_barrier
    def _next_buckets(self) -> Array:
        return self._wrapped(self.turn + jnp.arange(self.buckets, dtype=jnp.int32))

    @fusion_barrier
    def _gaps(self, rank: Array, keep: Array, row: Array) -> Array:
        """For each bucket, the rank of its newcomer."""
        return jnp.where(take(keep, row), take(rank, row), self.capacity).astype(self.order.dtype)

    @fusion_barrier
    def _with_worst_at(self, gaps: Array) -> Array:
        """The order once each bucket's worst slot has moved up to its gap."""
        gap, place = gaps[:, None], counting(self.capacity, gaps.dtype)
        shifted = jnp.where(place == gap, self.order[:, -1:], self.order[:, :-1])
        return jnp.where(place < gap, self.order[:, 1:], shifted)

    @fusion_barrier
    def _kept_cell(self, bucket: Array, rank: Array) -> Array:
        return self._cell(bucket, jnp.minimum(rank, self.capacity - 1))

    def _wrapped(self, bucket: Array) -> Array:
        return jnp.where(bucket < self.buckets, bucket, bucket - self.buckets)

    def _cell(self, bucket: Array, rank: Array) -> Array:
        slot = take(self.order.ravel(), bucket * (self.capacity + 1) + rank + 1)
        return bucket * self.capacity + slot.astype(jnp.int32)
