"""A population that replaces nobody and lets a selection policy do the work."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.adapter import Trials
from udejax.backend.barriers import computed
from udejax.operators.draws import Draws
from udejax.operators.mutation import Picks
from udejax.operators.selection import Policy
from udejax.population.elite import Elite
from udejax.population.individuals import Individuals, put
from udejax.population.ordering import count_before
from udejax.support.pytree import part, static

_MOST_COORDINATES = 2**27
"""The default store stops growing with the dimension here: 1 GiB in float64."""


class Everyone(NamedTuple):
    store: Any
    elite: Elite


@part
class Unbounded:
    """The population of UDE (Kitamura and Fukunaga, 2025), which offspring join and nobody leaves.

    Only `capacity * gensize` good individuals are stored, since tournaments hardly ever pick the
    others. A run counts the exceptions in `past_capacity`.

    Attributes:
        policy: Picks the parents and donors, and chooses the kind of store.
        p: Each pbest is one of the best `p * start` individuals.
        largest_p: The largest value that `p` may take, which fixes the room kept for pbests.
        gensize: The number of offspring in a generation.
        start: The number of starting points; by default 18 for each variable, and never fewer
            than `gensize`.
        capacity: The size of the store, in multiples of `gensize`. None uses `default_capacity`.
        keep_failed: Whether offspring that are worse than their parents join too.
        low_T: Whether T is known to stay near or below its start, so that half the store will do.
        leaves_gaps: Whether a discarded offspring uses up its insertion index.
        holds_tournaments: Always true, since T sets the size of the tournaments.
    """

    policy: Policy
    p: ArrayLike = 0.11
    largest_p: float = static(default=0.11)
    gensize: int = static(default=100)
    start: int | None = static(default=None)
    capacity: int | None = static(default=None)
    keep_failed: bool = static(default=True)
    low_T: bool = static(default=False, kw_only=True)
    leaves_gaps: bool = static(default=False, kw_only=True)
    holds_tournaments: ClassVar[bool] = True

    def start_size(self, dim: int) -> int:
        return max(self.start or 18 * dim, self.gensize)

    def batch(self, dim: int) -> int:
        return self.gensize

    def default_capacity(self, dim: int) -> int:
        # A draw passes rank K with chance exp(-K gensize / T). On the suites T stays under
        # 1.8 (start + 400), where this gives e^-17. Multiples of 32 suit the vector units.
        wanted = 32 * math.ceil((self.start_size(dim) + 400) / self.gensize)
        if self.low_T:
            wanted = 32 * math.ceil((self.start_size(dim) + 300) / (2 * self.gensize))
        return max(min(wanted, _MOST_COORDINATES // (self.gensize * dim)), 2)

    def init(self, dim: int, dtype: jnp.dtype) -> Everyone:
        capacity = self.capacity or self.default_capacity(dim)
        pool = max(2, int(self.largest_p * self.start_size(dim) + 0.5))
        return Everyone(
            self.policy.store(capacity, self.gensize, dim, dtype),
            Elite.empty(pool, dtype),
        )

    def wanted(self, state: Everyone, dim: int) -> Array:
        return jnp.int32(self.gensize)

    def pick(self, state: Everyone, draws: Draws, T: Array, donors: int) -> Picks:
        (parent, *others), past_capacity = self.policy.select(state.store, draws, T, 1 + donors)
        pool = jnp.maximum(2, jnp.floor(self.p * self.start_size(parent.x.shape[1]) + 0.5))
        rank = computed(draws.integers("pbest", T.shape, pool))
        pbest, lost = state.elite.at(rank, state.store.cells)
        return Picks(parent, pbest, [other.x for other in others], past_capacity + lost)

    def admit(
        self,
        state: Everyone,
        draws: Draws,
        trials: Trials,
        offspring: Individuals,
        evaluations: Array,
    ) -> tuple[Everyone, Array]:
        row, size = jnp.arange(self.gensize, dtype=jnp.int32), trials.size
        keep = row < size
        if not self.keep_failed:
            # A tie is recorded as failed, yet the paper's pseudocode keeps it.
            keep &= (offspring.failed == 0) | (offspring.fitness == trials.parent.fitness)
            if not self.leaves_gaps:
                offspring = offspring.take(
                    put(row, jnp.where(keep, count_before(keep), len(row)), row)
                )
                size = keep.sum(dtype=jnp.int32)
                keep = row < size
        store, cells = state.store.insert(offspring, keep, size)
        elite = state.elite.insert(offspring.fitness, cells, keep)
        return Everyone(store, elite), trials.size > 0
