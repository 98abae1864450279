"""Individuals as parallel arrays, and the cells that hold them."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from udejax.fusion import computed

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


def take(array: Array, index: Int[Array, "..."]) -> Array:
    """`array[index]` for indices known to be in bounds, which spares XLA the checks."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(array: Array, index: Int[Array, " n"], values: Array) -> Array:
    """Set distinct rows; an index past the end writes nothing."""
    return array.at[index].set(values, mode="drop", wrap_negative_indices=False)


class Individuals(NamedTuple):
    """Points, their fitness (lower is better, never NaN), and which were failed offspring."""

    x: Float[Array, "*n dim"]
    fitness: Float[Array, "*n"]
    failed: Bool[Array, "*n"]

    @classmethod
    def empty(cls, cells: int, dim: int, dtype: DTypeLike) -> Individuals:
        return cls(
            jnp.zeros((cells, dim), dtype), jnp.full(cells, jnp.inf, dtype), jnp.zeros(cells, bool)
        )

    def take(self, cells: Int[Array, "..."]) -> Individuals:
        return Individuals(*(take(array, cells) for array in self))

    def put(self, cells: Int[Array, " n"], new: "Individuals", mask: Array) -> Individuals:
        """Write `new` to `cells` where `mask` is set."""
        cells = computed(jnp.where(mask, cells, len(self.fitness)))
        return Individuals(*(put(old, cells, rows) for old, rows in zip(self, new, strict=True)))
