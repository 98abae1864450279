"""How each offspring gets its F, C and T: fixed, or from a history of successes."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from udejax.backend.barriers import computed, is_wide, reduced_together
from udejax.backend.fastmath import arctan, sin_quarter
from udejax.operators.draws import Draws
from udejax.support.pytree import part, static

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Float32, Int32


class Controls(NamedTuple):
    """The control parameters of a batch, with one value of each for every offspring.

    Attributes:
        F: The scale factor of the mutation.
        C: The crossover rate.
        T: The number of individuals in the population for each entrant of a tournament.
    """

    F: Float32[Array, " n"]
    C: Float32[Array, " n"]
    T: Float32[Array, " n"]


def _initial(F: ArrayLike, C: ArrayLike, T: ArrayLike | None, start: int) -> Float32[Array, "3"]:
    return jnp.stack([jnp.asarray(v, jnp.float32) for v in (F, C, start if T is None else T)])


@part
class Fixed:
    """An adaptation that gives every offspring the same controls and learns nothing.

    Attributes:
        F: The scale factor of the mutation.
        C: The crossover rate.
        T: The number of individuals for each entrant of a tournament. By default it is the size of
            the starting population.
    """

    F: ArrayLike = 0.5
    C: ArrayLike = 0.5
    T: ArrayLike | None = None

    def init(self, dim: int, start: int, dtype: jnp.dtype) -> Array:
        return _initial(self.F, self.C, self.T, start)

    def sample(self, memory: Array, draws: Draws, n: int) -> Controls:
        return Controls(*jnp.broadcast_to(memory[:, None], (3, n)))

    def update(self, memory: Array, controls: Controls, gain: Array, last: Array) -> Array:
        return memory


class Memory(NamedTuple):
    means: Float32[Array, "3 slots"]
    slot: Int32[Array, ""]
    sums: Float32[Array, "2 3"]
    """sum(w s) and sum(w s^2) in the generation so far, with weights w = gain / top_gain."""
    top_gain: Float[Array, ""]


@part
class SuccessHistory:
    """An adaptation that draws controls near those that succeeded in recent generations.

    This is the memory of SHADE (Tanabe and Fukunaga, 2013), which USHADE extends to T (Kitamura
    and Fukunaga, 2025). A generation that improves on any parent writes one slot with the Lehmer
    means of its controls, weighted by their gains, as in L-SHADE (Tanabe and Fukunaga, 2014).

    Attributes:
        slots: The number of slots; by default the number of variables.
        F: The scale factor with which every slot starts.
        C: The crossover rate with which every slot starts.
        T: The T with which every slot starts; by default the size of the starting population.
        whole_T: Round T down, as drawn and as stored. Otherwise the Lehmer mean only raises it.
        terminal_C: A slot whose successes all had C = 0 gives exactly 0, until it is next written.
    """

    slots: int | None = static(default=None)
    F: ArrayLike = 0.5
    C: ArrayLike = 0.5
    T: ArrayLike | None = None
    whole_T: bool = static(default=False, kw_only=True)
    terminal_C: bool = static(default=False, kw_only=True)

    def init(self, dim: int, start: int, dtype: jnp.dtype) -> Memory:
        means = jnp.tile(_initial(self.F, self.C, self.T, start)[:, None], self.slots or dim)
        return Memory(means, jnp.int32(0), jnp.zeros((2, 3), jnp.float32), jnp.zeros((), dtype))

    def sample(self, memory: Memory, draws: Draws, n: int, spread: float = 0.1) -> Controls:
        slot = computed(draws.integers("slot", (n,), memory.means.shape[1]))
        F, C, T = memory.means.at[:, slot].get(mode="promise_in_bounds")
        noise = draws.normal("controls", (2, n))
        T += 10 * noise[1]
        scatter = jnp.where(C > 0, spread, 0) if self.terminal_C else spread
        return Controls(
            F=jnp.minimum(positive_cauchy(draws.uniform("F", (n,)), F, 0.1), 1),
            C=jnp.clip(C + scatter * noise[0], 0, 1),
            T=jnp.maximum(jnp.floor(T) if self.whole_T else T, n),
        )

    def update(
        self, memory: Memory, controls: Controls, gain: Float[Array, " n"], last: Bool[Array, ""]
    ) -> Memory:
        """Take in one batch's gains, 0 for failures; `last` marks the end of its generation."""
        # Weights relative to the largest gain neither overflow nor turn infinite gains into NaN.
        gain = jnp.minimum(gain, jnp.finfo(gain.dtype).max / 8)
        most, largest = _largest(gain, controls)
        top = jnp.maximum(memory.top_gain, most)
        scale = jnp.where(top > 0, top, 1)
        weighted = _moments(controls, largest, (gain / scale).astype(jnp.float32))
        sums = memory.sums * (memory.top_gain / scale).astype(jnp.float32) + weighted
        lehmer = sums[1] / jnp.where(sums[0] > 0, sums[0], 1)
        if self.whole_T:
            # The margin keeps a mean that is whole from being rounded to just below itself.
            lehmer = jnp.where(np.arange(3) == 2, jnp.floor(lehmer * (1 + 2.0**-19)), lehmer)
        learn = last & (top > 0)
        slots = memory.means.shape[1]
        chosen = learn & (jnp.arange(slots) == memory.slot)
        return Memory(
            means=jnp.where(chosen, lehmer[:, None], memory.means),
            slot=(memory.slot + learn) % slots,
            sums=jnp.where(last, 0, sums),
            top_gain=jnp.where(last, 0, top),
        )


def _largest(gain: Array, controls: Controls) -> tuple[Array, Any]:
    """The largest gain, and the largest of each control."""
    if not is_wide():
        return gain.max(), jnp.stack(controls).max(axis=1)
    most, *largest = reduced_together(lax.max, -np.inf, gain, *controls)
    return most, largest


def _moments(controls: Controls, largest: Any, weights: Array) -> Float32[Array, "2 3"]:
    """sum(w s) and sum(w s^2) for w <= 1, in fixed point: the order of adding cannot matter."""
    steps, unit = 2.0 ** (30 - len(weights).bit_length()), jnp.maximum(jnp.asarray(largest), 1e-9)

    def terms(values: Array, unit: Array) -> tuple[Array, Array]:
        share = values / unit[..., None]
        return (first := share * (weights * steps)), first * share

    def whole(terms: Array) -> Array:
        return (terms + 0.5).astype(jnp.int32)

    if is_wide():
        # Each control's own unit, since reading them from `unit` would cost a kernel.
        pairs = (terms(a, jnp.maximum(b, 1e-9)) for a, b in zip(controls, largest, strict=True))
        rows = (whole(row) for order in zip(*pairs, strict=True) for row in order)
        sums = jnp.stack(reduced_together(lax.add, 0, *rows)).reshape(2, 3)
    else:
        both = jnp.where(np.array([True, False])[:, None, None], *terms(jnp.stack(controls), unit))
        sums = whole(both).sum(axis=2, dtype=jnp.int32)
    units = jnp.where(np.array([[True], [False]]), unit, unit * unit)
    return sums.astype(jnp.float32) / steps * units


def positive_cauchy(uniform: Array, centre: Array, scale: float) -> Array:
    """The inverse CDF of a Cauchy law cut off at zero, for `centre` >= 0."""
    # Angles in turns. tan(a + b) expands so that only the sine and cosine of `swept` are needed.
    swept = uniform * (0.25 + arctan(centre / scale) / math.tau)
    sine, cosine = sin_quarter(0.25 - jnp.abs(swept - 0.25)), sin_quarter(0.25 - swept)
    below = jnp.maximum(scale * cosine + centre * sine, 1e-12)
    return jnp.maximum((scale**2 + centre**2) * sine / below, 1e-12)
