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

from udejax.backend import control
from udejax.backend.barriers import any_lane, computed, short_all, short_sum
from udejax.population.individuals import take
from udejax.support.pytree import tree_where

MOST_CAPACITY = 2**16 - 1
_INDEX_BITS, _CHUNK = 16, 16
_ROOM = 0.25
"""Thinning frees about this share of the rows."""
_SHADOWED, _DOMINATED, _DOMINATES = 1, 2, 4


class Nondominated(NamedTuple):
    """`goals` and `shadows` have a row for each goal, and infinity in the empty columns."""

    x: Array
    goals: Array
    shadows: Array
    end: Array
    """The places from here on are empty."""
    is_thinned: Array

    @classmethod
    def none(cls, capacity: int, dim: int, goals: int, dtype: Any) -> "Nondominated":
        x, worst = (
            jnp.zeros((capacity + 1, dim), dtype),
            jnp.full((goals, capacity + 1), np.inf, dtype),
        )
        return cls(x, worst, worst, jnp.int32(0), jnp.bool_(False))

    @property
    def filled(self) -> Array:
        return self.goals[0] < jnp.inf

    def corners(self) -> tuple[Array, Array]:
        """The best and the worst of each goal."""
        return self.goals.min(axis=1), jnp.where(self.filled, self.goals, -jnp.inf).max(axis=1)

    def sample(self, shares: Array) -> tuple[Array, Array]:
        """The points and goals at these `shares` of the way to the `end`; some are empty."""
        rows = computed((shares * self.end).astype(jnp.int32))
        return take(self.x, rows), self.goals[:, rows]

    def added(self, x: Array, goals: Array, counts: Array) -> tuple["Nondominated", Array]:
        """With the rows that `counts` marks; and which of them no earlier point dominates."""
        number = jnp.arange(len(x), dtype=jnp.int32)
        # Most points need no place, and one pass over the store tells which.
        relations = computed(self._relations(goals.T))
        waiting = counts & _joins(relations)

        def add(carry: Any) -> Any:
            store, waiting = carry
            i = jnp.where(waiting, number, len(x) - 1).min()
            return store._with_point(x[i], goals[i], waiting[i]), waiting & (number != i)

        def has_room(store: Nondominated) -> Array:
            return store.end < len(store.x)

        def goes_on(carry: Any) -> Array:
            return any_lane(carry[1].any()) & ~any_lane(~has_room(carry[0]))

        def add_and_tidy(carry: Any) -> Any:
            store, waiting = control.while_loop(goes_on, add, carry)
            count = store.filled.sum()
            is_full, is_sparse = count == len(store.x), 2 * count < store.end
            store = _if(is_full, Nondominated._thinned, store)
            return _if(is_sparse | ~has_room(store), Nondominated._compacted, store), waiting

        store, _ = control.while_loop(lambda c: any_lane(c[1].any()), add_and_tidy, (self, waiting))
        return store, counts & (relations & _DOMINATED == 0)

    def _relations(self, new: Array) -> Array:
        """For each column of `new`, the bits of how it stands to any stored point."""
        new, goals = new[..., None], self.goals[:, None]
        bits = (
            short_all(self.shadows[:, None] <= new) * np.int32(_SHADOWED)
            | short_all(goals <= new) * np.int32(_DOMINATED)
            | (short_all(new <= goals) & self.filled) * np.int32(_DOMINATES)
        )
        return lax.reduce_or(bits, [1])

    def _with_point(self, x: Array, goals: Array, counts: Array) -> "Nondominated":
        joins = computed(counts & _joins(self._relations(goals[:, None])[0]))
        is_beaten = short_all(goals[:, None] <= self.goals) & joins
        number = jnp.arange(len(self.x), dtype=jnp.int32)
        # An empty place counts as beaten, so the point takes the first that is or becomes free.
        place = computed(jnp.where(is_beaten, number, len(self.x)).min())
        shadow = computed(jnp.where(is_beaten, self.shadows, goals[:, None]).min(axis=1))

        def written(old: Array, own: Array) -> Array:
            return jnp.where(number == place, own[:, None], jnp.where(is_beaten, jnp.inf, old))

        return self._replace(
            x=self.x.at[place].set(x, mode="drop"),
            goals=written(self.goals, goals),
            shadows=written(self.shadows, jnp.minimum(shadow, goals)),
            end=jnp.maximum(self.end, (place + 1) * joins),
        )

    def _compacted(self) -> "Nondominated":
        (rows,) = jnp.nonzero(self.filled, size=len(self.x), fill_value=len(self.x))
        columns = (a.at[:, rows].get(mode="fill", fill_value=np.inf) for a in self[1:3])
        end = self.filled.sum(dtype=jnp.int32)
        return Nondominated(self.x[rows], *columns, end, self.is_thinned)  # type: ignore[call-arg]

    def _thinned(self) -> "Nondominated":
        """The most crowded points merge into their nearest neighbours. The extremes stay."""
        (low, high), number = self.corners(), jnp.arange(len(self.x), dtype=jnp.int32)
        scaled = (self.goals - low[:, None]) / jnp.where(high > low, high - low, 1)[:, None]
        scaled = jnp.nan_to_num(scaled).astype(jnp.float32)

        def nearest(i: Array) -> Array:
            """The leading bits of its squared distance, and then its index."""
            squares = jnp.where(number == i, jnp.inf, short_sum((scaled - scaled[:, i, None]) ** 2))
            bits = lax.bitcast_convert_type(squares, jnp.int32)
            return (bits >> _INDEX_BITS << _INDEX_BITS | number).min()

        gaps = lax.map(nearest, number, batch_size=_CHUNK)
        neighbours = gaps % 2**_INDEX_BITS
        is_extreme = (number == self.goals.argmin(axis=1)[:, None]).any(axis=0)
        stays, goes = jnp.int32(1), jnp.int32(2)

        def drop(carry: tuple[Array, Array], i: Array) -> Any:
            fates, count = carry
            drops = (fates[i] == 0) & (fates[neighbours[i]] != goes) & (count < _ROOM * len(fates))
            pair = jnp.where(drops, jnp.stack([i, neighbours[i]]), len(fates))
            return (fates.at[pair].set(jnp.stack([goes, stays]), mode="drop"), count + drops), None

        is_dropped = (
            control.scan(drop, (is_extreme * stays, jnp.int32(0)), jnp.argsort(gaps))[0][0] == goes
        )
        heirs = jnp.where(is_dropped, neighbours, len(self.x))
        shadows = self.shadows.at[:, heirs].min(self.shadows, mode="drop")
        goals, shadows = (jnp.where(is_dropped, jnp.inf, each) for each in (self.goals, shadows))
        return self._replace(goals=goals, shadows=shadows, is_thinned=jnp.bool_(True))


def _joins(relations: Array) -> Array:
    return (relations & _DOMINATED == 0) & (relations != _SHADOWED)


def _if(flag: Array, change: Any, store: Nondominated) -> Nondominated:
    """A loop of one pass or none, since XLA would copy the store into a branch."""

    def once(_: Array, store: Nondominated) -> Nondominated:
        return tree_where(flag, change(store), store)

    return control.fori_loop(jnp.int32(0), any_lane(flag).astype(jnp.int32), once, store)
