"""Whether independent searches have ended on the same best value."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.protocol import MOST_MEMBERS, Lineage

_FEWEST, _MOST = 3, 8
"""The searches that must agree. One more is needed for every three that have gone by."""
NO_LINEAGE = (
    "tol needs independent searches to compare, and this algorithm makes only one. Use auto, or "
    "one that restarts, such as ushade-max; or stop by patience."
)


class Agreement(NamedTuple):
    """`lowest` has the best value of each member's present search, and then of the best past ones.

    A search counts only once it has got below its first value, since on a plateau all agree.
    """

    numbers: Array
    first: Array
    lowest: Array
    ended: Array
    drop: Array
    """The most that any search has gained."""
    level: Array
    """Enough searches have got this low; minus infinity once every point has been evaluated."""

    @classmethod
    def none(cls, dtype: Any) -> "Agreement":
        def worst(*shape: int) -> Any:
            return np.full(shape, np.inf, dtype)

        numbers, zero = np.zeros(MOST_MEMBERS, np.int32), np.zeros((), dtype)
        lowest, ended = worst(MOST_MEMBERS + _MOST), np.zeros((), np.int32)
        return cls(numbers, worst(MOST_MEMBERS), lowest, ended, zero, worst())  # type: ignore[arg-type]

    def after(
        self, lineage: Lineage, fitness: Array, is_exhausted: Any, confirmed: Array | None = None
    ) -> "Agreement":
        """Once the search of this `lineage` has had a batch whose best is `fitness`."""
        present, past = jnp.split(self.lowest, [MOST_MEMBERS])
        own = (jnp.arange(MOST_MEMBERS) == lineage.member) & (lineage.number >= 0)
        own &= fitness < jnp.inf
        begins = own & ((self.numbers != lineage.number) | (self.first == jnp.inf))
        final = jnp.where(begins, present, jnp.inf).min()
        past = jnp.where(jnp.arange(_MOST) == past.argmax(), jnp.minimum(past, final), past)
        first, present = jnp.where(begins, fitness, self.first), jnp.where(begins, jnp.inf, present)
        gains = own & (fitness < first)
        lowest = jnp.concatenate([jnp.where(gains, jnp.minimum(present, fitness), present), past])
        ended = self.ended + (final < jnp.inf)
        needed = jnp.minimum(_FEWEST + ended // 3, _MOST)
        is_enough = (lowest <= lowest[:, None]).sum(axis=1) >= needed
        level = jnp.where(is_enough, lowest, jnp.inf).min()
        level = level if confirmed is None else jnp.minimum(level, confirmed)
        return Agreement(
            numbers=jnp.where(own, lineage.number, self.numbers),
            first=first,
            lowest=lowest,
            ended=ended,
            drop=jnp.maximum(self.drop, jnp.where(gains, first - fitness, 0).max()),
            level=jnp.where(is_exhausted, -jnp.inf, level),
        )
