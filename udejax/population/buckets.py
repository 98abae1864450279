"""The best few of each bucket, where an individual's bucket is its insertion index mod `batch`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Int32, UInt

from udejax.fusion import computed
from udejax.population.individuals import Individuals, put, take
from udejax.population.ordering import count_better


class Buckets(NamedTuple):
    """Points never move: row b of `order` lists the slots of bucket b from best to worst."""

    cells: Individuals
    order: UInt[Array, "buckets 1+capacity"]
    """Column 0 is padding, which makes the shifted rows a plain slice."""
    count: Int32[Array, ""]
    """All that were ever inserted, kept or not."""

    @classmethod
    def empty(cls, capacity: int, batch: int, dim: int, dtype: DTypeLike) -> "Buckets":
        slots = jnp.arange(capacity + 1, dtype=jnp.uint16 if capacity < 2**16 else jnp.uint32)
        cells = Individuals.empty(batch * capacity, dim, dtype)
        return cls(cells, jnp.tile(slots - 1, (batch, 1)), jnp.int32(0))

    @property
    def buckets(self) -> int:
        return self.order.shape[0]

    @property
    def capacity(self) -> int:
        return self.order.shape[1] - 1

    def size(self, bucket: Int32[Array, "..."]) -> Int32[Array, "..."]:
        """How many individuals ever joined these buckets."""
        rounds, ahead = self._turn()
        return rounds + (bucket < ahead)

    def at(self, bucket: Int32[Array, "..."], rank: Int32[Array, "..."]) -> Individuals:
        """The individuals of these ranks in these buckets; past the capacity, the worst kept."""
        return self.cells.take(computed(self._cell(bucket, jnp.minimum(rank, self.capacity - 1))))

    def insert(self, new: Individuals, turn: Int32[Array, " batch"]) -> tuple["Buckets", Array]:
        """Append row i as the `turn[i]`-th newcomer, or not at all if that is -1.

        Also returns the cells that the rows went to, if they rank within the capacity.
        """
        keep = turn >= 0
        bucket = self._turn()[1] + jnp.maximum(turn, 0)
        bucket = computed(jnp.where(bucket < self.buckets, bucket, bucket - self.buckets))
        rank = count_better(
            lambda rank: take(self.cells.fitness, self._cell(bucket, rank)),
            self.capacity,
            new.fitness,
        )
        worst = computed(self._cell(bucket, jnp.int32(self.capacity - 1)))
        index = self.order.dtype
        untouched = jnp.full(self.buckets, self.capacity, index)
        gap = put(untouched, jnp.where(keep, bucket, self.buckets), rank.astype(index))[:, None]
        place = jnp.arange(self.capacity, dtype=index)
        shifted = jnp.where(place == gap, self.order[:, -1:], self.order[:, :-1])
        order = computed(jnp.where(place < gap, self.order[:, 1:], shifted))
        inserted = Buckets(
            cells=self.cells.put(worst, new, keep & (rank < self.capacity)),
            order=lax.dynamic_update_slice(self.order, order, (0, 1)),
            count=self.count + turn.max() + 1,
        )
        return inserted, worst

    def _turn(self) -> tuple[Array, Array]:
        """How often every bucket has had its turn, and whose turn is next."""
        return lax.div(self.count, jnp.int32(self.buckets)), lax.rem(self.count, jnp.int32(self.buckets))

    def _cell(self, bucket: Array, rank: Array) -> Array:
        slot = take(self.order.ravel(), bucket * (self.capacity + 1) + rank + 1)
        return bucket * self.capacity + slot.astype(jnp.int32)
