"""L-SRTDE's two populations: the newest successes, and the best of all, shrinking together."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import factorial

from udejax.algorithms.adapter import Trials
from udejax.algorithms.de.bounded import planned_size
from udejax.backend import control
from udejax.operators.adaptation import Controls
from udejax.operators.draws import Draws
from udejax.operators.mutation import Picks
from udejax.population.front import Front
from udejax.population.individuals import Individuals, take
from udejax.population.ranked import Ranked
from udejax.support.pytree import part, static

if TYPE_CHECKING:
    from jaxtyping import Float32, Int32

_BATCH = 32
_RANK_BIAS = 3.0
_MOST_ENTRANTS = 9


class Populations(NamedTuple):
    new: Front
    top: Ranked
    done: Int32[Array, ""]
    """The offspring of this generation so far, and the successes among them."""
    successes: Int32[Array, ""]
    success_rate: Float32[Array, ""]
    """Of the last whole generation."""


@part
class LsrtdePopulations:
    """The two populations of L-SRTDE (Stanovov and Semenkin, 2024).

    They shrink from `start` members to 4 at `horizon` evaluations. The success rate sets F and the
    size of the pbest pool.
    """

    start: int = static()
    horizon: ArrayLike
    holds_tournaments: ClassVar[bool] = False

    def start_size(self, dim: int) -> int:
        return self.start

    def batch(self, dim: int) -> int:
        return min(self.start, _BATCH)

    def init(self, dim: int, dtype: jnp.dtype) -> Populations:
        new, zero = Front.empty(self.start, jnp.int32(self.start), dim, dtype), jnp.int32(0)
        top = Ranked.empty(self.start, self.batch(dim), dim, dtype, flags=False)
        return Populations(new, top, zero, zero, jnp.float32(0.5))

    def wanted(self, state: Populations, dim: int) -> Array:
        return jnp.minimum(state.new.size - state.done, self.batch(dim))

    def steer(self, state: Populations, draws: Draws, controls: Controls) -> Controls:
        noise = 0.02 * draws.normal("steered F", controls.F.shape)
        F = 0.4 + 0.25 * jnp.tanh(5 * state.success_rate) + noise
        return Controls(F, controls.C, jnp.zeros_like(F))

    def pick(self, state: Populations, draws: Draws, T: Array, donors: int) -> Picks:
        n, size, seats = len(T), state.new.size, state.new.seats
        parent = draws.integers("parent", (n,), size)
        pool = jnp.maximum(2, 0.7 * jnp.exp(-7 * state.success_rate) * size).astype(jnp.int32)
        pbest = state.top.at(draws.integers("pbest", (n,), pool))
        ranked = take(seats.x, _by_rank(draws, seats.fitness, size, parent))
        anyone = state.top.at(draws.integers("donor", (n,), size))
        return Picks(seats.take(parent), pbest.x, [ranked, anyone.x], jnp.zeros(n, jnp.int32))

    def admit(
        self,
        state: Populations,
        draws: Draws,
        trials: Trials,
        offspring: Individuals,
        evaluations: Array,
    ) -> tuple[Populations, Array]:
        born, starting = offspring._replace(failed=None), evaluations <= self.start
        counted = jnp.arange(len(born.fitness)) < trials.size
        keep = counted & (starting | (born.fitness <= trials.parent.fitness))
        new = state.new.seat(born, keep, keep, trials.size)
        top = state.top.insert(born, keep, trials.size)[0]

        done, successes = state.done + trials.size, state.successes + keep.sum(dtype=jnp.int32)
        ended = (trials.size > 0) & (done >= new.size)
        learns = ended & ~starting
        rate = jnp.where(learns, (successes / new.size).astype(jnp.float32), state.success_rate)
        size = jnp.where(learns, planned_size(self.start, evaluations, self.horizon), new.size)
        new = control.while_loop(
            lambda new: new.size > size, lambda new: new.without_worst(new.size > size), new
        )
        done, successes = jnp.where(ended, 0, done), jnp.where(ended, 0, successes)
        return Populations(new, top, done, successes, rate), ended


def _by_rank(draws: Draws, fitness: Array, size: Array, parent: Array) -> Array:
    """Rank i of N with a chance that falls as exp(-3 i / N), and never the parent.

    That is the law of a tournament's winner, if the number of entrants is Poisson's and not 0.
    """
    counts = np.arange(1, _MOST_ENTRANTS + 1)
    chances = _RANK_BIAS**counts / factorial(counts)
    at_least = (1 - (np.cumsum(chances) - chances) / chances.sum()).astype(np.float32)
    enters = draws.uniform("entrants", parent.shape) < at_least[:, None]
    seats = draws.integers_except("entrant", size, [jnp.broadcast_to(parent, enters.shape)])
    winner = jnp.argmin(jnp.where(enters, take(fitness, seats), jnp.inf), axis=0)
    return jnp.take_along_axis(seats, winner[None], axis=0)[0]
