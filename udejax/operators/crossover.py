"""Crossover of a parent and its mutant."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from udejax.backend.barriers import fusion_barrier
from udejax.operators.draws import Draws

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Float32


class Feedback(NamedTuple):
    """What a crossover may learn from after a batch."""

    gain: Float[Array, " n"]
    before: Any
    """The population's state, without the batch and then with it."""
    after: Any
    evaluations: Array
    live: Array


class Memoryless:
    """A plain function, with the methods of a crossover that learns."""

    def __init__(self, function: Callable[[Draws, Array, Array, Array], Array]) -> None:
        self.function = function

    def init(self, dim: int, dtype: jnp.dtype) -> None:
        return None

    def cross(
        self, state: None, draws: Draws, parent: Array, mutant: Array, C: Array
    ) -> tuple[Array, Array]:
        """The offspring, and the C that they are to be credited to."""
        return self.function(draws, parent, mutant, C), C

    def update(self, state: None, draws: Draws, feedback: Feedback) -> None:
        return None

    def restart(self, state: None, flag: Array) -> None:
        return None


class CreditedBinomial(Memoryless):
    """Binomial crossover that credits the share of coordinates which really crossed."""

    def __init__(self) -> None:
        super().__init__(binomial)

    def cross(
        self, state: None, draws: Draws, parent: Array, mutant: Array, C: Array
    ) -> tuple[Array, Array]:
        mask = crossover_mask(draws, C, parent.shape[1])
        return jnp.where(mask, mutant, parent), crossed_share(mask)


def crossed_share(mask: Bool[Array, "n dim"]) -> Float32[Array, " n"]:
    return mask.sum(axis=1, dtype=jnp.int32).astype(jnp.float32) / mask.shape[1]


def binomial(
    draws: Draws,
    parent: Float[Array, "n dim"],
    mutant: Float[Array, "n dim"],
    C: Float32[Array, " n"],
) -> Float[Array, "n dim"]:
    """Cross each parent with its mutant by binomial crossover (Storn and Price, 1997).

    Each coordinate comes from the mutant with chance C, and one of them always does.
    """
    return jnp.where(crossover_mask(draws, C, parent.shape[1]), mutant, parent)


def crossover_mask(draws: Draws, C: Float32[Array, " n"], dim: int) -> Bool[Array, "n dim"]:
    forced = _forced(draws, len(C), dim)[:, None] == jnp.arange(dim, dtype=jnp.int32)
    # Drawn as one long row, the numbers fill whole vectors; that pays unless rows are short.
    uniform = fusion_barrier(draws.uniform) if dim > 16 else draws.uniform
    return forced | (uniform("crossover", (len(C) * dim,)).reshape(-1, dim) < C[:, None])


@fusion_barrier
def _forced(draws: Draws, n: int, dim: int) -> Array:
    return draws.integers("forced", (n,), dim)
