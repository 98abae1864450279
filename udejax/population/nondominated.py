"""The points that nothing evaluated dominates, in arrays of a fixed size.

When it is full, near points are merged. The one that stays keeps the best of their goals as its
`shadow`. A point behind a shadow may be dominated by one that was dropped, so it is taken in only
if it dominates a point that is kept (Laumanns, Thiele, Deb and Zitzler, 2002). Thus no point in
the store is ever dominated by anything that was evaluated.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udejax.backend.barriers import any_lane, computed, short_all, short_sum
from udejax.population.individuals import put, take
from udejax.support.pytree import tree_where

CHUNK = 16
"""Points are taken in so many at a time."""
_ROOM = 0.25
"""Thinning frees about this share of the rows."""


class Nondominated(NamedTuple):
    """`goals` and `shadows` have a row for each goal, and infinity in the empty columns."""

    x: Array
    goals: Array
    shadows: Array
    is_thinned: Array

    @classmethod
    def none(cls, capacity: int, dim: int, goals: int, dtype: Any) -> "Nondominated":
        worst = jnp.full((goals, capacity + CHUNK), jnp.inf, dtype)
        return cls(jnp.zeros((capacity + CHUNK, dim), dtype), worst, worst, jnp.bool_(False))

    @property
    def filled(self) -> Array:
        return self.goals[0] < jnp.inf

    def corners(self) -> tuple[Array, Array]:
        """The best and the worst of each goal."""
        return self.goals.min(axis=1), jnp.where(self.filled, self.goals, -jnp.inf).max(axis=1)

    def added(self, x: Array, goals: Array, counts: Array) -> tuple["Nondominated", Array]:
        """With the rows that `counts` marks; and which of them were better than all it had."""
        padding = -len(x) % CHUNK
        goals = jnp.where(counts[:, None], goals, jnp.inf)
        x = jnp.pad(x, ((0, padding), (0, 0))).reshape(-1, CHUNK, x.shape[1])
        goals = jnp.pad(goals, ((0, padding), (0, 0)), constant_values=np.inf)
        goals = goals.reshape(len(x), CHUNK, -1)
        last = jnp.where(counts, jnp.arange(len(counts), dtype=jnp.int32), -1).max()

        def add(carry: Any) -> Any:
            store, is_new, i = carry
            store, own = store._with_chunk(x[i], goals[i].T)
            is_full = store.filled.sum() > len(store.x) - CHUNK
            store = lax.cond(
                any_lane(is_full),
                lambda: tree_where(is_full, store._thinned(), store),
                lambda: store,
            )
            return store, is_new.at[i].set(own), i + 1

        first = self, jnp.zeros(x.shape[:2], bool), jnp.int32(0)
        store, is_new, _ = lax.while_loop(lambda c: any_lane(c[2] * CHUNK <= last), add, first)
        return store, is_new.ravel()[: len(counts)]

    def _with_chunk(self, x: Array, new: Array) -> tuple["Nondominated", Array]:
        def no_worse(first: Array, second: Array) -> Array:
            return short_all(first[:, None, :] <= second[:, :, None])

        # Of equal points the first stays.
        covers = no_worse(new, new)
        is_beaten = (covers & (~covers.T | np.tri(CHUNK, k=-1, dtype=bool))).any(axis=1)
        # One pass finds both: 1 behind a shadow, and 2 behind a point too.
        behind = no_worse(self.shadows, new).astype(jnp.int32) + no_worse(self.goals, new)
        behind = computed(behind.max(axis=1))
        is_new = (new[0] < jnp.inf) & ~is_beaten & (behind < 2)
        new = jnp.where(is_new, new, jnp.inf)
        victors = jnp.full(len(self.x), CHUNK, jnp.int32)
        for i in range(CHUNK):
            victors = jnp.where(short_all(new[:, i, None] <= self.goals), i, victors)
        victors = computed(jnp.where(self.filled, victors, CHUNK))
        is_heir = victors == jnp.arange(CHUNK)[:, None]

        def with_inheritance() -> tuple[Array, Array]:
            inherited = jnp.where(is_heir, self.shadows[:, None], jnp.inf).min(axis=2)
            return jnp.minimum(new, inherited), is_new & ((behind == 0) | (inherited[0] < jnp.inf))

        shadows, joins = lax.cond(
            any_lane(self.is_thinned), with_inheritance, lambda: (new, is_new)
        )
        stays = self.filled & (victors == CHUNK)
        places = jnp.where(joins, jnp.cumsum(joins), len(self.x) + 1)
        rows = jnp.searchsorted(running_count(~stays), places).astype(jnp.int32)

        def written(old: Array, own: Array) -> Array:
            return jnp.where(stays, old, jnp.inf).at[:, rows].set(own, mode="drop")

        after = put(self.x, rows, x), written(self.goals, new), written(self.shadows, shadows)
        return Nondominated(*after, self.is_thinned), is_new

    def _thinned(self) -> "Nondominated":
        """The most crowded points merge into their nearest neighbours. The extremes stay."""
        (low, high), number = self.corners(), jnp.arange(len(self.x), dtype=jnp.int32)
        scaled = (self.goals - low[:, None]) / jnp.where(high > low, high - low, 1)[:, None]
        scaled = scaled.astype(jnp.float32)

        def nearest(i: Array) -> tuple[Array, Array]:
            squares = jnp.where(number == i, jnp.inf, short_sum((scaled - scaled[:, i, None]) ** 2))
            # The least of the bits, with the index in their last places, is one quick reduction.
            bits = lax.bitcast_convert_type(jnp.nan_to_num(squares, nan=jnp.inf), jnp.int32)
            least = (bits >> _INDEX_BITS << _INDEX_BITS | number).min()
            return least >> _INDEX_BITS, least % 2**_INDEX_BITS

        gaps, neighbours = lax.map(nearest, number, batch_size=CHUNK)
        is_extreme = (number == self.goals.argmin(axis=1)[:, None]).any(axis=0)
        gaps = jnp.where(self.filled & ~is_extreme, gaps, np.iinfo(np.int32).max)

        def drop(carry: Any, i: Array) -> Any:
            is_dropped, is_held, count = carry
            drops = self.filled[i] & ~is_extreme[i] & ~is_held[i] & ~is_dropped[neighbours[i]]
            drops &= count < max(_ROOM * len(self.x), CHUNK)
            is_held = is_held.at[neighbours[i]].max(drops)
            return (is_dropped.at[i].set(drops), is_held, count + drops), None

        nobody = jnp.zeros(len(self.x), bool)
        is_dropped = lax.scan(drop, (nobody, nobody, jnp.int32(0)), jnp.argsort(gaps))[0][0]
        heirs = jnp.where(is_dropped, neighbours, len(self.x))
        shadows = self.shadows.at[:, heirs].min(self.shadows, mode="drop")
        goals, shadows = (jnp.where(is_dropped, jnp.inf, each) for each in (self.goals, shadows))
        return Nondominated(self.x, goals, shadows, jnp.bool_(True))

    def sample(self, shares: Array) -> tuple[Array, Array]:
        """The points and goals of the rows at these `shares` of the way through the filled ones."""
        counts = running_count(self.filled)
        rows = jnp.searchsorted(counts, (shares * counts[-1]).astype(jnp.int32) + 1)
        rows = jnp.minimum(rows, len(self.x) - 1)
        return take(self.x, rows), self.goals[:, rows]


_INDEX_BITS = 16
MOST_CAPACITY = 2**_INDEX_BITS - CHUNK


def running_count(flags: Array) -> Array:
    """`cumsum`, by rows of 64 and two products, which a CPU does far faster."""
    rows = jnp.pad(flags, (0, -len(flags) % 64)).reshape(-1, 64).astype(jnp.float32)
    within = jnp.matmul(rows, np.tri(64, dtype=np.float32).T, precision="highest")
    before = jnp.cumsum(within[:, -1]) - within[:, -1]
    return (within + before[:, None]).ravel()[: len(flags)].astype(jnp.int32)
