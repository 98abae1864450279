"""SHADE's archive of defeated parents, which changes only between generations."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from udejax.backend.barriers import fusion_barrier
from udejax.population.individuals import put, take
from udejax.population.ordering import count_before

if TYPE_CHECKING:
    from jaxtyping import Bool, Int32


class DefeatedParents(NamedTuple):
    """The archive of defeated parents that SHADE takes from JADE (Zhang and Sanderson, 2009).

    Each slot owns two cells: one is read while the other takes the next generation's entry.
    """

    cell: Int32[Array, " slots"]
    next_cell: Int32[Array, " slots"]
    size: Int32[Array, ""]
    next_size: Int32[Array, ""]

    @classmethod
    def empty(cls, slots: int, first_cell: int) -> DefeatedParents:
        """`first_cell` is even, so that flipping the last bit leads to a slot's other cell."""
        cell = first_cell + 2 * jnp.arange(slots, dtype=jnp.int32)
        return cls(cell, cell, jnp.int32(0), jnp.int32(0))

    def add(
        self, defeated: Bool[Array, " n"], limit: Array, random_slot: Int32[Array, " n"]
    ) -> tuple[DefeatedParents, Int32[Array, " n"], Bool[Array, " n"]]:
        """Make room for the defeated; also returns their cells, and which of them to write."""
        free = self.next_size + count_before(defeated)
        none = len(self.cell)
        slot = _slots(defeated, jnp.where(free < limit, free, random_slot), none)
        # Of two that draw one slot the later stays, as if they came one by one.
        row = jnp.arange(len(slot), dtype=jnp.int32)
        latest = jnp.zeros(none + 1, jnp.int32).at[slot].max(row, wrap_negative_indices=False)
        stays = defeated & (take(latest, slot) == row)
        cells = take(self.cell, jnp.minimum(slot, none - 1)) ^ 1
        grown = self._replace(
            next_cell=put(self.next_cell, slot, cells),
            next_size=jnp.minimum(free[-1] + defeated[-1], limit),
        )
        return grown, cells, stays

    def turn_over(self, ended: Bool[Array, ""], limit: Array) -> DefeatedParents:
        """Publish a generation's entries. Slots were drawn at random, so a cut drops at random."""
        size = jnp.minimum(self.next_size, limit)
        return DefeatedParents(
            jnp.where(ended, self.next_cell, self.cell),
            self.next_cell,
            jnp.where(ended, size, self.size),
            size,
        )


@fusion_barrier
def _slots(defeated: Array, slot: Array, none: int) -> Array:
    return jnp.where(defeated, slot, none)
