"""Matrix products that a GPU does not round to TF32."""

import jax.numpy as jnp
from jax import Array


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
