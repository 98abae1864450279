"""The best few of all individuals ever inserted, in one ranking."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from udejax.backend.barriers import fusion_barrier
from udejax.population.individuals import Individuals, take
from udejax.population.ordering import interleave, merged_ranks

if TYPE_CHECKING:
    from jaxtyping import Bool, Int32


class Ranked(NamedTuple):
    """A store of the best few of all individuals ever inserted, in one ranking.

    Points never move once they are stored; only `order` changes.

    Attributes:
        cells: The stored individuals, in no particular order.
        order: The indices of the ranked cells, from best to worst.
        spare: The cells outside the ranking, which take the next batch.
        inserted: How many individuals were ever inserted, kept or not.
    """

    cells: Individuals
    order: Int32[Array, " capacity"]
    spare: Int32[Array, " batch"]
    inserted: Int32[Array, ""]

    @classmethod
    def empty(
        cls, capacity: int, batch: int, dim: int, dtype: DTypeLike, flags: bool = True
    ) -> Ranked:
        index = jnp.arange(capacity + batch, dtype=jnp.int32)
        cells = Individuals.empty(len(index), dim, dtype, flags)
        return cls(cells, index[:capacity], index[capacity:], jnp.int32(0))

    @property
    def capacity(self) -> int:
        return len(self.order)

    def at(self, rank: Int32[Array, "..."]) -> Individuals:
        """The individuals of these ranks; past the capacity, the worst that is kept."""
        return self.cells.take(self._cell(rank))

    @fusion_barrier
    def _cell(self, rank: Array) -> Array:
        return take(self.order, jnp.minimum(rank, self.capacity - 1))

    def insert(
        self, new: Individuals, keep: Bool[Array, " batch"], indices: Int32[Array, ""]
    ) -> tuple[Ranked, Int32[Array, " batch"]]:
        """Append the rows that `keep` marks, and return the cells that they went to."""
        ranks = merged_ranks(
            lambda rank: take(self.cells.fitness, take(self.order, rank)),
            self.capacity,
            new.fitness,
            keep,
        )
        merged = interleave(self.order, ranks, self.spare)
        grown = Ranked(
            cells=self.cells.put(self.spare, new, ranks < self.capacity),
            order=merged[: self.capacity],
            spare=merged[self.capacity :],
            inserted=self.inserted + keep.sum(dtype=jnp.int32),
        )
        return grown, self.spare

    def emptied(self, flag: Bool[Array, ""]) -> Ranked:
        """With nobody in it, if `flag`."""
        cells = self.cells._replace(fitness=jnp.where(flag, jnp.inf, self.cells.fitness))
        return self._replace(cells=cells, inserted=jnp.where(flag, 0, self.inserted))
