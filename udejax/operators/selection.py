"""Selection policies: who, out of every individual so far, becomes a parent or a donor.

A policy has two methods. `store` makes the empty store that it reads. `select` returns `count`
distinct individuals for each offspring, the parent first, and how many were past the capacity.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from udejax.backend.barriers import is_wide
from udejax.operators.draws import Draws, skip
from udejax.operators.tournament import winner_rank
from udejax.population.buckets import Buckets
from udejax.population.individuals import Individuals
from udejax.population.ranked import Ranked
from udejax.support.pytree import part, static

if TYPE_CHECKING:
    from jaxtyping import Float32

Selected = tuple[list[Individuals], Array]


class Policy(Protocol):
    def store(self, capacity: int, gensize: int, dim: int, dtype: DTypeLike) -> Any:
        """An empty store for `capacity * gensize` individuals."""

    def select(self, store: Any, draws: Draws, T: Float32[Array, " n"], count: int) -> Selected: ...


def entrants(population: Array, T: Array, most: Array) -> Array:
    """The tournament size: |P| / T rounded, from 1 to `most`."""
    return jnp.clip(jnp.floor(population.astype(T.dtype) / T + 0.5).astype(jnp.int32), 1, most)


@part
class DiversityTournament:
    """The diversity-preserving tournament (DPT) of Kitamura and Fukunaga (2025).

    The parent of offspring i wins a tournament in bucket i, and its donors win theirs in other
    buckets.

    Attributes:
        uneven: Whether the buckets differ in size. Each then enters the same share of its members,
            gensize / T.
    """

    uneven: bool = static(default=False, kw_only=True)

    def store(self, capacity: int, gensize: int, dim: int, dtype: DTypeLike) -> Buckets:
        return Buckets.empty(capacity, gensize, dim, dtype)

    def select(self, store: Buckets, draws: Draws, T: Array, count: int) -> Selected:
        buckets = [jnp.arange(len(T), dtype=jnp.int32)]
        for donor in range(1, count):
            buckets.append(draws.integers_except(f"bucket {donor}", len(T), buckets))
        luck = draws.exponential("tournament", (count, len(T)))

        def ranks_in(bucket: Array, luck: Array) -> Array:
            size, population = store.counts(bucket, is_even=not self.uneven)
            population = size.astype(T.dtype) * len(T) if self.uneven else population
            return winner_rank(luck, size, entrants(population, T, size))

        ranks: Any
        if is_wide():  # An accelerator fuses rows that lie apart, and a CPU those in one array.
            ranks = list(map(ranks_in, buckets, luck))
        else:
            ranks = ranks_in(jnp.stack(buckets), luck)
        picks = [store.at(bucket, rank) for bucket, rank in zip(buckets, ranks, strict=True)]
        return picks, _past_capacity(store.capacity, *ranks)


@part
class Tournament:
    """The T policy of Kitamura and Fukunaga (2025), with tournaments in the whole population.

    Each tournament leaves out the earlier picks for the same offspring.
    """

    def store(self, capacity: int, gensize: int, dim: int, dtype: DTypeLike) -> Ranked:
        return Ranked.empty(capacity * gensize, gensize, dim, dtype)

    def select(self, store: Ranked, draws: Draws, T: Array, count: int) -> Selected:
        size = jnp.maximum(store.inserted - jnp.arange(count, dtype=jnp.int32)[:, None], 1)
        luck = draws.exponential("tournament", (count, len(T)))
        return _distinct(store, winner_rank(luck, size, entrants(store.inserted, T, size)))


@part
class Uniform:
    """A policy that picks every individual with the same chance.

    Only a store that holds them all can serve it exactly.
    """

    def store(self, capacity: int, gensize: int, dim: int, dtype: DTypeLike) -> Ranked:
        return Ranked.empty(capacity * gensize, gensize, dim, dtype)

    def select(self, store: Ranked, draws: Draws, T: Array, count: int) -> Selected:
        size = jnp.maximum(store.inserted - jnp.arange(count, dtype=jnp.int32)[:, None], 1)
        return _distinct(store, draws.integers("anyone", (count, len(T)), size))


def _past_capacity(capacity: int, *ranks: Array) -> Array:
    return sum((rank >= capacity for rank in ranks), jnp.int32(0))


def _distinct(store: Ranked, ranks_among_rest: Array) -> Selected:
    ranks: list[Array] = []
    for rank in ranks_among_rest:
        ranks.append(skip(rank, ranks))
    return [store.at(rank) for rank in ranks], _past_capacity(store.capacity, *ranks)


POLICIES: dict[str, Policy] = {
    "dpt": DiversityTournament(),
    "t": Tournament(),
    "uniform": Uniform(),
}
