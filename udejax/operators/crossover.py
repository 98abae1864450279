"""Crossover of a parent and its mutant."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Float32

from udejax.fusion import computed
from udejax.operators.draws import Draws


def binomial(
    draws: Draws, parent: Float[Array, "n dim"], mutant: Float[Array, "n dim"], C: Float32[Array, " n"]
) -> Float[Array, "n dim"]:
    """Each coordinate comes from the mutant with chance C, and one of them always does."""
    n, dim = parent.shape
    forced = computed(draws.integers("forced", (n,), dim))[:, None] == jnp.arange(dim, dtype=jnp.int32)
    return jnp.where(forced | (draws.uniform("crossover", (n, dim)) < C[:, None]), mutant, parent)
