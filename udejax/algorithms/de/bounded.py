"""The classic population, where an offspring can only replace its own parent.

A generation is bred in batches of a fixed width, so a population that has shrunk costs less
without any change of shape. Survivors gather in a second set of cells until it is complete.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.adapter import Trials
from udejax.backend.barriers import fusion_barrier
from udejax.operators.draws import Draws
from udejax.operators.mutation import Picks
from udejax.population.defeated import DefeatedParents
from udejax.population.individuals import Individuals, put, take
from udejax.population.ordering import interleave, merged_ranks, ranks, sort_keys
from udejax.support.pytree import part, static

if TYPE_CHECKING:
    from jaxtyping import Int32

SMALLEST = 4


class Members(NamedTuple):
    cells: Individuals
    """Two sets for the members, which take turns, then the archive's."""
    order: Int32[Array, " start"]
    """The members' cells, best first. Only the first `size` are alive."""
    size: Int32[Array, ""]
    next_order: Int32[Array, " start"]
    next_set: Int32[Array, ""]
    done: Int32[Array, ""]
    """How many members have been parents in this generation."""
    archive: DefeatedParents


def _rounded(value: ArrayLike) -> Array:
    return jnp.floor(jnp.asarray(value) + 0.5).astype(jnp.int32)


def planned_size(start: int, evaluations: Array, horizon: ArrayLike, scale: ArrayLike = 1) -> Array:
    left = jnp.maximum(1 - evaluations.astype(float) / horizon / scale, 0)
    return _rounded((start - SMALLEST) * left) + SMALLEST


@fusion_barrier
def _replaces(newborn: Array, offspring: Individuals, parent: Individuals) -> Array:
    return newborn | (offspring.fitness <= parent.fitness)


@part
class Bounded:
    """The classic population, in which an offspring can only replace its own parent.

    The replacement is that of Storn and Price (1997), the archive is JADE's (Zhang and Sanderson,
    2009), and the linear shrinking is L-SHADE's (Tanabe and Fukunaga, 2014).

    Attributes:
        start: The number of members at the start; by default 18 for each variable.
        p: The share of the members, best first, from which each pbest is drawn.
        archive: The size of the archive of defeated parents, as a multiple of the population.
        shrinks: Whether the population shrinks to 4 members. It then needs a `horizon`.
        horizon: The number of evaluations after which the shrinking ends.
        horizon_scale: A factor on `horizon`.
        holds_tournaments: Always false, since T has no meaning here.
    """

    start: int | None = static(default=None)
    p: ArrayLike = 0.11
    archive: float = static(default=0.0)
    shrinks: bool = static(default=False)
    horizon: ArrayLike | None = None
    horizon_scale: ArrayLike = 1.0
    holds_tournaments: ClassVar[bool] = False

    def start_size(self, dim: int) -> int:
        return self.start or 18 * dim

    def batch(self, dim: int) -> int:
        return min(self.start_size(dim), 48 if self.shrinks else 128)

    def init(self, dim: int, dtype: jnp.dtype) -> Members:
        if self.shrinks and self.horizon is None:
            raise ValueError("lshade needs a horizon outside minimize: lshade(horizon=evaluations)")
        size, zero = self.start_size(dim), jnp.int32(0)
        slots = max(int(self.archive * size + 0.5), 1)
        order = jnp.zeros(size, jnp.int32)
        cells = Individuals.empty(2 * size + 2 * slots, dim, dtype, flags=False)
        archive = DefeatedParents.empty(slots, first_cell=2 * size)
        return Members(cells, order, jnp.int32(size), order, zero, zero, archive)

    def wanted(self, state: Members, dim: int) -> Array:
        return jnp.minimum(state.size - state.done, self.batch(dim))

    def pick(self, state: Members, draws: Draws, T: Array, donors: int) -> Picks:
        chosen = [jnp.minimum(state.done + jnp.arange(len(T), dtype=jnp.int32), state.size - 1)]
        for donor in range(1, donors + 1):
            among = state.size + (state.archive.size if donor == donors else 0)
            chosen.append(draws.integers_except(f"donor {donor}", among, chosen))
        pbest = draws.integers("pbest", T.shape, jnp.maximum(2, _rounded(self.p * state.size)))
        cells = [take(state.order, jnp.minimum(rank, state.size - 1)) for rank in (pbest, *chosen)]
        archived = take(state.archive.cell, jnp.maximum(chosen[-1] - state.size, 0))
        cells[-1] = jnp.where(chosen[-1] < state.size, cells[-1], archived)
        best, parent, *others = (state.cells.take(cell) for cell in cells)
        return Picks(parent, best.x, [other.x for other in others], jnp.zeros(len(T), jnp.int32))

    def admit(
        self,
        state: Members,
        draws: Draws,
        trials: Trials,
        offspring: Individuals,
        evaluations: Array,
    ) -> tuple[Members, Array]:
        row = jnp.arange(len(offspring.fitness), dtype=jnp.int32)
        keep = row < trials.size
        start = len(state.order)
        newborn = evaluations <= start
        replaces = _replaces(newborn, offspring, trials.parent)
        survivors = Individuals(
            jnp.where(replaces[:, None], offspring.x, trials.parent.x),
            jnp.where(replaces, offspring.fitness, trials.parent.fitness),
            failed=None,
        )
        homes = state.next_set * start + state.done + row
        next_order = self._ranked_with(state, survivors.fitness, homes, keep)
        cells = state.cells.put(homes, survivors, keep)

        ended = (trials.size > 0) & (state.done + trials.size >= state.size)
        size = jnp.where(ended & ~newborn, self._planned_size(start, evaluations), state.size)
        archive = state.archive
        if self.archive:
            limit = self._archive_limit(state, state.size)
            slot = draws.integers("archive", row.shape, limit)
            archive, rest, stays = archive.add(keep & replaces & ~newborn, limit, slot)
            cells = cells.put(rest, trials.parent, stays)
            archive = archive.turn_over(ended, self._archive_limit(state, size))
        order = jnp.where(ended, next_order, state.order)
        done = jnp.where(ended, 0, state.done + trials.size)
        return Members(cells, order, size, next_order, state.next_set ^ ended, done, archive), ended

    def _ranked_with(self, state: Members, fitness: Array, homes: Array, keep: Array) -> Array:
        """The next generation's order, once it includes a batch of survivors."""
        start = len(state.order)

        def fitness_at(rank: Array) -> Array:
            known = take(state.cells.fitness, take(state.next_order, rank))
            return jnp.where(rank < state.done, known, jnp.inf)

        if len(fitness) == start and not self.shrinks:
            # The batch is the whole generation, so there is nothing to merge with.
            places = ranks(sort_keys(fitness, keep), later_first=True)
            return put(state.next_order, jnp.where(keep, places, start), homes)
        places = merged_ranks(fitness_at, start, fitness, keep)
        return interleave(state.next_order, places, homes)[:start]

    def _archive_limit(self, state: Members, size: Array) -> Array:
        return jnp.clip(_rounded(self.archive * size), 1, len(state.archive.cell))

    def _planned_size(self, start: int, evaluations: Array) -> Array:
        if self.horizon is None:
            return jnp.int32(start)
        return planned_size(start, evaluations, self.horizon, self.horizon_scale)
