"""A population of successes: a front of recent ones breeds, and the best of all guide it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.adapter import Trials
from udejax.backend.barriers import fusion_barrier
from udejax.operators.adaptation import Controls
from udejax.operators.draws import Draws
from udejax.operators.mutation import Picks
from udejax.population.front import Front
from udejax.population.individuals import Individuals, take
from udejax.population.ranked import Ranked
from udejax.support.pytree import part, tree_where

if TYPE_CHECKING:
    from jaxtyping import Float32, Int32

_HEALTHY_RATE = 0.3


class Successes(NamedTuple):
    front: Front
    successes: Ranked
    first_size: Int32[Array, ""]
    age: Int32[Array, ""]
    improved_at: Int32[Array, ""]
    """The age at which an offspring last ranked in the better half of the front's size."""
    wear: Float32[Array, ""]
    """How far the front has shrunk, from 0 to 1, and on."""
    success_rate: Float32[Array, ""]

    @property
    def size(self) -> Array:
        return self.front.size

    @property
    def is_filling(self) -> Array:
        return self.age < self.first_size

    def pace(self, n: int) -> Array:
        """The share of a generation that a batch of `n` is."""
        return jnp.where(self.is_filling, 0, jnp.minimum(n / self.size.astype(jnp.float32), 1))

    def among_best(self, draws: Draws, name: str, n: int, pool: Array) -> Array:
        return self.successes.at(draws.integers(name, (n,), pool)).x


def batch_size(dim: int) -> int:
    return 16 * min(max(math.ceil(dim / 8), 2), 8)


@part
class Recent:
    """The front shrinks as it wears, which it does fastest while nothing succeeds."""

    size: ArrayLike
    """The front's first size, for each variable."""
    smallest: ArrayLike
    patience: ArrayLike
    """The front shrinks to `smallest` over `patience * sqrt(D)` generations without success."""
    roaming: ArrayLike
    """The chance that a success takes the oldest seat, and not its parent's."""
    steered: ArrayLike
    """1 to have the success rate set F and narrow the pbest pool, or 0."""
    pool: ArrayLike
    """The pbest pool, as a share of the front's size."""
    entrants: ArrayLike
    """The first donor is the best of this many from the front: 1, 2 or 3."""
    reach: ArrayLike
    """The second donor is one of the best `reach` fronts' worth of all successes."""
    holds_tournaments: ClassVar[bool] = False

    def start_size(self, dim: int) -> int:
        return 0

    def batch(self, dim: int) -> int:
        return batch_size(dim)

    def capacity(self, dim: int) -> int:
        return self.batch(dim) * math.ceil(max(min(32 * dim, 2**25 // dim), 256) / self.batch(dim))

    def init(self, dim: int, dtype: jnp.dtype) -> Successes:
        numbers = self._first_numbers(dim)
        front = Front.empty(self.capacity(dim), numbers[0], dim, dtype)
        successes = Ranked.empty(self.capacity(dim), self.batch(dim), dim, dtype, flags=False)
        return Successes(front, successes, *numbers)

    def restart(self, state: Successes, flag: Array) -> Successes:
        numbers = self._first_numbers(state.front.seats.x.shape[1])
        front, successes = state.front.reopened(flag, numbers[0]), state.successes.emptied(flag)
        return Successes(front, successes, *tree_where(flag, numbers, tuple(state[2:])))

    def is_filling(self, state: Successes) -> Array:
        return state.is_filling

    def wanted(self, state: Successes, dim: int) -> Array:
        return jnp.int32(self.batch(dim))

    def steer(self, state: Successes, draws: Draws, controls: Controls) -> Controls:
        """F from the success rate, as in L-SRTDE. T stands for the size of the front."""
        jitter = 0.07 * (draws.uniform("jitter", controls.F.shape) - 0.5)
        steered = 0.4 + 0.25 * jnp.tanh(5 * state.success_rate) + jitter
        F = jnp.where(jnp.greater(self.steered, 0), steered, controls.F)
        return Controls(F, controls.C, jnp.full(len(F), state.size, jnp.float32))

    def pick(self, state: Successes, draws: Draws, T: Array, donors: int) -> Picks:
        n, seats = len(T), state.front.seats
        parents = state.front.parents(n)
        donor, *rivals = (
            draws.integers_except(f"entrant {k}", state.size, [parents]) for k in range(3)
        )
        for k, rival in enumerate(rivals, 1):
            wins = take(seats.fitness, rival) < take(seats.fitness, donor)
            donor = jnp.where(wins & jnp.less(k, self.entrants), rival, donor)

        def among_best(name: str, fronts: ArrayLike) -> Array:
            known = jnp.clip(state.successes.inserted, 1, state.successes.capacity)
            pool = jnp.minimum(jnp.maximum(fronts * state.size, 2), known)
            return state.among_best(draws, name, n, pool)

        pbest = among_best("pbest", self.pool * jnp.exp(-7 * self.steered * state.success_rate))
        others = [take(seats.x, donor), among_best("donor", self.reach)]
        return Picks(seats.take(parents), pbest, others, jnp.zeros(n, jnp.int32))

    def admit(
        self,
        state: Successes,
        draws: Draws,
        trials: Trials,
        offspring: Individuals,
        evaluations: Array,
    ) -> tuple[Successes, Array]:
        (n, dim), fitness, live = trials.x.shape, offspring.fitness, trials.size > 0
        new = offspring._replace(failed=None)
        ranked, keep = self.kept(state, draws, trials, fitness)
        successes = state.successes.insert(new, ranked, trials.size)[0]
        roams = ~state.is_filling & (draws.uniform("roam", (n,)) < self.roaming)
        front = state.front.seat(new, keep, roams, trials.size)
        front = front.without_worst(live & (front.size > self.planned_size(state)))

        age = state.age + n
        improved = (
            state.is_filling | (keep & (fitness < successes.at(front.size // 2).fitness)).any()
        )
        # A front that keeps succeeding is converging by itself, and hardly wears.
        strain = jnp.clip(1 - state.success_rate / _HEALTHY_RATE, 0.1, 1)
        wear = state.wear + strain * n / (self.patience * math.sqrt(dim) * state.first_size)
        rate = (trials.gain(fitness) > 0).sum(dtype=jnp.int32).astype(jnp.float32) / n
        rate = state.success_rate + state.pace(n) * (rate - state.success_rate)
        older = age, jnp.where(improved, age, state.improved_at), wear, rate
        numbers = tree_where(live, older, tuple(state[3:]))
        ended = live & (state.front.turn + n >= state.size)
        return Successes(front, successes, state.first_size, *numbers), ended

    def kept(
        self, state: Successes, draws: Draws, trials: Trials, fitness: Array
    ) -> tuple[Array, Array]:
        """Which offspring join the ranking, and which the front."""
        succeeded = _succeeded(state, trials, fitness)
        return succeeded, succeeded

    def planned_size(self, state: Successes) -> Array:
        return jnp.maximum(state.first_size * (1 - state.wear), self.smallest)

    def _first_numbers(self, dim: int) -> tuple[Array, ...]:
        n, zero = self.batch(dim), jnp.int32(0)
        batches = jnp.clip(jnp.round(self.size * (dim / n)), 1, self.capacity(dim) // n)
        return n * batches.astype(jnp.int32), zero, zero, jnp.float32(0), jnp.float32(0.5)


@fusion_barrier
def _succeeded(state: Successes, trials: Trials, fitness: Array) -> Array:
    return (trials.size > 0) & (state.is_filling | (fitness <= trials.parent.fitness))
