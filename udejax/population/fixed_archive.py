"""The archive inside compiled code: the latest evaluations, in arrays of a fixed size."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from udejax.population.individuals import put

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int32

_MOST_CONSTRAINTS = 32


class UnderWay(NamedTuple):
    """The latest of the `size` points that are out. `salt` differs from one request to the next."""

    x: Float[Array, "n dim"]
    size: Int32[Array, ""]
    salt: Int32[Array, ""]


class FixedArchive(NamedTuple):
    """Evaluation number `i` is in row `i % capacity`, until a later one takes that row.

    Attributes:
        x: The points. Those of finite differences are left out.
        fun, violation, fitness: As in `Evaluations`. Rows that are still empty hold infinity.
        constraints: A column for each, if the algorithm reads them and there are at most 32.
        added: How many evaluations it has taken in.
        pending: Given only to an algorithm that `has_spares`, to ask it for one.
    """

    x: Float[Array, "capacity dim"]
    fun: Float[Array, " capacity"]
    violation: Float[Array, " capacity"]
    fitness: Float[Array, " capacity"]
    constraints: Float[Array, "capacity constraints"]
    added: Int32[Array, ""]
    pending: UnderWay | None = None

    @classmethod
    def empty(
        cls, capacity: int, dim: int, dtype: DTypeLike, constraints: int = 0, xp: ModuleType = jnp
    ) -> FixedArchive | None:
        if not capacity:
            return None
        worst = [xp.full(capacity, xp.inf, dtype) for _ in range(3)]
        columns = xp.zeros((capacity, constraints * (constraints <= _MOST_CONSTRAINTS)), dtype)
        return cls(xp.zeros((capacity, dim), dtype), *worst, columns, xp.int32(0))  # type: ignore[arg-type, call-arg]

    @property
    def numbers(self) -> Int32[Array, " capacity"]:
        """Of each row's evaluation; negative where it is empty."""
        return self.added - 1 - (self.added - 1 - jnp.arange(len(self.x))) % len(self.x)

    @property
    def filled(self) -> Bool[Array, " capacity"]:
        return jnp.arange(len(self.x)) < self.added

    def add(
        self, mask: Array, x: Array, fun: Array, violation: Any, fitness: Array, constraints: Array
    ) -> FixedArchive:
        """With the rows where `mask` is set."""
        capacity, number = len(self.x), self.added + jnp.cumsum(mask, dtype=jnp.int32)
        rows = jnp.where(mask & (number > number[-1] - capacity), (number - 1) % capacity, capacity)
        violation = jnp.zeros_like(fun) if violation is None else violation
        new = x, fun, violation, fitness, constraints[:, : self.constraints.shape[1]]
        columns = (put(old, rows, each) for old, each in zip(self[:5], new, strict=True))
        return FixedArchive(*columns, number[-1])  # type: ignore[arg-type, call-arg]

    def mapped(self, function: Callable[[Array], Array]) -> FixedArchive:
        """With all its points in other terms."""
        pending = self.pending and self.pending._replace(x=function(self.pending.x))
        return self._replace(x=function(self.x), pending=pending)
