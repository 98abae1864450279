"""The epochs of `ushade-plus`: their styles, how they age, and when they end.

None of it knows a budget. docs/ushade-plus.md has the method and what each piece is worth.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.evolution import Trials
from udejax.fusion import computed
from udejax.operators.adaptation import Memory, SuccessHistory
from udejax.operators.eigen import Payoff
from udejax.population.front import Front
from udejax.population.individuals import take
from udejax.pytree import part

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Float32, Int32

HISTORY = SuccessHistory(6)
_HEALTHY_RATE = 0.3
_CONVERGED = 2.0**-48
"""Sixteen roundings in float64. In float32, which has no digits to spare, it means a dead tie."""
_HOPELESS_SPREADS = 30
_WORN_OUT = 1.2


class Style(NamedTuple):
    """How an epoch searches. All styles share one code path, so all of it is numbers."""

    size: Any
    """The front's first size, for each variable."""
    smallest: Any
    patience: Any
    """The front shrinks to `smallest` over `patience * sqrt(D)` generations without success."""
    roaming: Any
    """The chance that a success takes the oldest seat, and not its parent's."""
    steered: Any
    """1 to have the success rate set F and narrow the pbest pool, or 0."""
    pool: Any
    """The pbest pool, as a share of the front's size."""
    entrants: Any
    """The first donor is the best of this many from the front: 1, 2 or 3."""
    reach: Any
    """The second donor is one of the best `reach` fronts' worth of all successes."""
    C: Any
    rotates: Any
    """How freely crossover in the eigenbasis may compete, from 0 to 1."""


class Epoch(NamedTuple):
    """The numbers that every epoch starts afresh."""

    number: Int32[Array, ""]
    style: Float32[Array, " fields"]
    first_size: Int32[Array, ""]
    age: Int32[Array, ""]
    improved_at: Int32[Array, ""]
    wear: Float32[Array, ""]
    """How far the front has shrunk, from 0 to 1, and on."""
    success_rate: Float32[Array, ""]
    memory: Memory
    payoff: Payoff
    record: Float[Array, ""]
    """The best fitness of all earlier epochs."""


def batch_size(dim: int) -> int:
    return 16 * min(max(math.ceil(dim / 8), 2), 8)


def capacity(dim: int) -> int:
    return batch_size(dim) * math.ceil(max(min(32 * dim, 2**25 // dim), 256) / batch_size(dim))


@part
class Schedule:
    """`first`, then `odd` and `even` in turn, each pair `growth` times as long as the last."""

    first: Style
    odd: Style
    even: Style
    growth: ArrayLike = 2.0

    def _style(self, number: Array) -> Array:
        styles = jnp.array([self.first, self.odd, self.even], jnp.float32)
        return computed(take(styles, jnp.where(number == 0, 0, 2 - (number & 1))))

    def _stretch(self, number: Array) -> Array:
        """What an epoch's size and its patience are each multiplied by."""
        pairs = jnp.clip((number - 1) >> 1, 0, 30).astype(jnp.float32)
        return jnp.exp(0.5 * pairs * jnp.log(jnp.asarray(self.growth, jnp.float32)))

    def epoch(self, number: Array, record: Array, dim: int) -> Epoch:
        numbers = self._style(number)
        style, n, zero = Style(*numbers), batch_size(dim), jnp.int32(0)
        batches = jnp.clip(
            jnp.round(style.size * self._stretch(number) * (dim / n)), 1, capacity(dim) // n
        )
        memory = SuccessHistory(6, C=style.C).init(dim, n, record.dtype)
        wear, rate = jnp.float32(0), jnp.float32(0.5)
        return Epoch(
            number,
            numbers,
            n * batches.astype(jnp.int32),
            zero,
            zero,
            wear,
            rate,
            memory,
            Payoff.even(),
            record,
        )

    def older(
        self, epoch: Epoch, front: Front, trials: Trials, gain: Array, rotated: Array
    ) -> Epoch:
        """The epoch one batch older."""
        style, (n, dim) = Style(*epoch.style), trials.x.shape
        generations = jnp.where(
            epoch.age < epoch.first_size, 0, jnp.minimum(n / front.size.astype(jnp.float32), 1)
        )
        successes = (gain > 0).sum(dtype=jnp.int32).astype(jnp.float32)
        # An epoch that keeps succeeding is converging by itself, and hardly wears.
        strain = jnp.clip(1 - epoch.success_rate / _HEALTHY_RATE, 0.1, 1)
        lifetime = style.patience * self._stretch(epoch.number) * math.sqrt(dim) * epoch.first_size
        return epoch._replace(
            age=epoch.age + n,
            wear=epoch.wear + strain * n / lifetime,
            success_rate=epoch.success_rate + generations * (successes / n - epoch.success_rate),
            memory=HISTORY.update(
                epoch.memory, trials.controls, gain, front.turn + n >= front.size
            ),
            payoff=epoch.payoff.after(rotated, gain, 0.1 * generations),
        )

    def is_over(
        self, epoch: Epoch, best: Array, worst_parent: Array, size: Array
    ) -> Bool[Array, ""]:
        spread = worst_parent - best
        converged = spread <= _CONVERGED * jnp.abs(best)
        hopeless = best - epoch.record > _HOPELESS_SPREADS * spread
        stalled = epoch.age - epoch.improved_at > epoch.age // 2 + 20 * size
        return converged | hopeless | stalled | (epoch.wear > _WORN_OUT)
