"""A front that failed offspring may join too, if they are as good as one of its members."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.adapter import Trials
from udejax.algorithms.de.recent import Recent, Successes
from udejax.backend.barriers import fusion_barrier
from udejax.operators.adaptation import Controls
from udejax.operators.draws import Draws
from udejax.population.individuals import take
from udejax.support.pytree import part

_MOST_SPARSE_C = 0.5


@part
class KeepsFailed(Recent):
    """A `Recent` population that also breeds from failed offspring, and so stays diverse longer.

    Each setting turns one change on, so with all of them at 0 it behaves as `Recent` does.
    """

    keeps_failed: ArrayLike
    """1 to rank every offspring, and to seat one that is no worse than a random member, or 0."""
    sparse: ArrayLike
    """The share of offspring whose C is drawn below 0.5, whatever the history says."""
    bend: ArrayLike
    """The larger, the more of the front's shrinking comes early, and the longer is its tail."""
    shortening: ArrayLike
    """F is less by this. Failed offspring keep the front wide, so shorter steps will do."""

    def steer(self, state: Successes, draws: Draws, controls: Controls) -> Controls:
        controls, n = super().steer(state, draws, controls), len(controls.C)
        chance, share = draws.uniform("sparse", (2, n))
        C = jnp.where(chance < self.sparse, _MOST_SPARSE_C * share, controls.C)
        return controls._replace(F=controls.F - self.shortening, C=C)

    @fusion_barrier
    def kept(
        self, state: Successes, draws: Draws, trials: Trials, fitness: Array
    ) -> tuple[Array, Array]:
        succeeded = super().kept(state, draws, trials, fitness)[0]
        rival = take(state.front.seats.fitness, draws.integers("rival", fitness.shape, state.size))
        ranked = succeeded | ((trials.size > 0) & jnp.greater(self.keeps_failed, 0))
        return ranked, succeeded | (ranked & (fitness <= rival))

    def planned_size(self, state: Successes) -> Array:
        size = super().planned_size(state) / (1 + self.bend * state.wear)
        return jnp.maximum(size, self.smallest)
