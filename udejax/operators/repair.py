"""Bringing offspring back into the box."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

if TYPE_CHECKING:
    from jaxtyping import Float


def midpoint(
    x: Float[Array, "n dim"],
    parent: Float[Array, "n dim"],
    lower: Float[Array, " dim"],
    upper: Float[Array, " dim"],
) -> Float[Array, "n dim"]:
    """A coordinate outside the box goes halfway from the parent's to the bound it crossed."""
    crossed = jnp.where(x > upper, upper, lower)
    return jnp.where((x >= lower) & (x <= upper), x, 0.5 * parent + 0.5 * crossed)
