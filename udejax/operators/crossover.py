"""Crossover of a parent and its mutant."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from udejax.fusion import computed
from udejax.operators.draws import Draws

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Float32


def binomial(
    draws: Draws,
    parent: Float[Array, "n dim"],
    mutant: Float[Array, "n dim"],
    C: Float32[Array, " n"],
) -> Float[Array, "n dim"]:
    """Each coordinate comes from the mutant with chance C, and one of them always does."""
    return jnp.where(crossover_mask(draws, C, parent.shape[1]), mutant, parent)


def crossover_mask(draws: Draws, C: Float32[Array, " n"], dim: int) -> Bool[Array, "n dim"]:
    forced = computed(draws.integers("forced", C.shape, dim))[:, None] == jnp.arange(
        dim, dtype=jnp.int32
    )
    return forced | (draws.uniform("crossover", (len(C), dim)) < C[:, None])
