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
    luck = draws.uniform("crossover", (len(C) * dim,))
    # Drawn as one long row, the numbers fill whole vectors; that pays unless rows are short.
    return forced | ((computed(luck) if dim > 16 else luck).reshape(-1, dim) < C[:, None])
