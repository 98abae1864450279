"""The individuals that currently breed: each is the latest success to have taken its seat."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from udejax.backend.barriers import fusion_barrier
from udejax.population.individuals import Individuals
from udejax.population.ordering import count_before, sort_keys

if TYPE_CHECKING:
    from jaxtyping import Bool, Int32


class Front(NamedTuple):
    seats: Individuals
    size: Int32[Array, ""]
    turn: Int32[Array, ""]
    """The seat of the next parent."""
    oldest: Int32[Array, ""]
    """The seat that the next success takes, if it does not take its parent's."""

    @classmethod
    def empty(cls, capacity: int, size: Array, dim: int, dtype: DTypeLike) -> Front:
        return cls(
            Individuals.empty(capacity, dim, dtype, flags=False), size, jnp.int32(0), jnp.int32(0)
        )

    @fusion_barrier
    def parents(self, n: int) -> Int32[Array, " n"]:
        return lax.rem(self.turn + jnp.arange(n, dtype=jnp.int32), self.size)

    def seat(
        self, new: Individuals, keep: Bool[Array, " n"], roams: Bool[Array, " n"], bred: Array
    ) -> Front:
        """Seat the kept rows: those that roam in the oldest seats, the rest in their parents'."""
        n, roams = len(keep), roams & keep
        keys = sort_keys(new.fitness, keep)
        seat = self._seats(roams, keys.dtype)
        row = jnp.arange(n, dtype=keys.dtype)
        rivals = (seat == seat[:, None]) & (keys < keys[:, None] + (row < row[:, None]))
        unbeaten = rivals.sum(axis=1, dtype=keys.dtype) == 0
        return Front(
            seats=self.seats.put(seat.astype(jnp.int32), new, keep & unbeaten),
            size=self.size,
            turn=jnp.where(bred > 0, lax.rem(self.turn + bred, self.size), self.turn),
            oldest=lax.rem(self.oldest + roams.sum(dtype=jnp.int32), self.size),
        )

    @fusion_barrier
    def _seats(self, roams: Array, dtype: DTypeLike) -> Array:
        oldest = lax.rem(self.oldest + count_before(roams), self.size)
        return jnp.where(roams, oldest, self.parents(len(roams))).astype(dtype)

    def without_worst(self, shrink: Bool[Array, ""]) -> Front:
        """If `shrink`, give the worst one's seat to the last, and close the last seat."""
        seated = jnp.arange(len(self.seats.fitness), dtype=jnp.int32) < self.size
        worst = lax.argmax(jnp.where(seated, self.seats.fitness, -jnp.inf), 0, jnp.int32)
        last = self.seats.take(self.size[None] - 1)
        size = self.size - shrink
        return Front(
            self.seats.put(worst[None], last, shrink[None]),
            size,
            lax.rem(self.turn, size),
            lax.rem(self.oldest, size),
        )

    def reopened(self, flag: Bool[Array, ""], size: Array) -> Front:
        """If `flag`, with `size` seats that are to be filled afresh from the first."""
        turn, oldest = (jnp.where(flag, 0, seat) for seat in (self.turn, self.oldest))
        return Front(self.seats, jnp.where(flag, size, self.size), turn, oldest)
