"""The success history of jSO and L-SRTDE, whose slots move only halfway to each new mean."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.operators.adaptation import Controls, Memory, SuccessHistory
from udejax.operators.draws import Draws
from udejax.support.pytree import part, static


@part
class AveragedHistory:
    """A `SuccessHistory` whose slots move only halfway to each new mean.

    It serves jSO (Brest, Sepesy Maucec and Boskovic, 2017) and L-SRTDE (Stanovov and Semenkin,
    2024).
    """

    history: SuccessHistory
    spread: float = static(default=0.1)
    """The standard deviation of C."""
    last_slot: float | None = static(default=None)
    """If given, the last slot always holds this F and C."""
    most_F: ArrayLike = 1.0
    least_C: ArrayLike = 0.0

    def init(self, dim: int, start: int, dtype: jnp.dtype) -> Memory:
        return self._pinned(self.history.init(dim, start, dtype))

    def sample(self, memory: Memory, draws: Draws, n: int) -> Controls:
        F, C, T = self.history.sample(memory, draws, n, self.spread)
        limits = (jnp.asarray(limit, F.dtype) for limit in (self.most_F, self.least_C))
        return Controls(jnp.minimum(F, next(limits)), jnp.maximum(C, next(limits)), T)

    def update(self, memory: Memory, controls: Controls, gain: Array, last: Array) -> Memory:
        learnt = self.history.update(memory, controls, gain, last)
        return self._pinned(learnt._replace(means=0.5 * (learnt.means + memory.means)))

    def _pinned(self, memory: Memory) -> Memory:
        if self.last_slot is None:
            return memory
        return memory._replace(means=memory.means.at[:2, -1].set(self.last_slot))
