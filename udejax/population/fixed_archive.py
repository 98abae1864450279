"""The archive inside compiled code: the latest evaluations, in arrays of a fixed size."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from udejax.population.individuals import put

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int32


class FixedArchive(NamedTuple):
    """Evaluation number `i` is in row `i % capacity`, until a later one takes that row.

    Attributes:
        x: The points.
        fun, violation, fitness: As in `Evaluations`. Rows that are still empty hold infinity.
        added: How many evaluations it has taken in.
    """

    x: Float[Array, "capacity dim"]
    fun: Float[Array, " capacity"]
    violation: Float[Array, " capacity"]
    fitness: Float[Array, " capacity"]
    added: Int32[Array, ""]

    @classmethod
    def empty(cls, capacity: int, dim: int, dtype: Any) -> FixedArchive | None:
        if not capacity:
            return None
        worst = jnp.full(capacity, jnp.inf, dtype)
        return cls(jnp.zeros((capacity, dim), dtype), worst, worst, worst, jnp.int32(0))

    @property
    def filled(self) -> Bool[Array, " capacity"]:
        return jnp.arange(len(self.x)) < self.added

    def add(
        self, mask: Array, x: Array, fun: Array, violation: Any, fitness: Array
    ) -> FixedArchive:
        """With the rows where `mask` is set."""
        capacity, number = len(self.x), self.added + jnp.cumsum(mask, dtype=jnp.int32)
        rows = jnp.where(mask & (number > number[-1] - capacity), (number - 1) % capacity, capacity)
        new = x, fun, jnp.zeros_like(fun) if violation is None else violation, fitness
        columns = (put(old, rows, each) for old, each in zip(self[:4], new, strict=True))
        return FixedArchive(*columns, number[-1])  # type: ignore[call-arg]
