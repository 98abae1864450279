"""The rank of a tournament's winner, drawn directly so that its cost is the same at any size."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from udejax.backend.barriers import fusion_barrier
from udejax.backend.fastmath import expm1, log1p

if TYPE_CHECKING:
    from jaxtyping import Float32, Int32


@fusion_barrier
def winner_rank(
    exponential: Float32[Array, "..."], size: Int32[Array, "..."], entrants: Int32[Array, "..."]
) -> Int32[Array, "..."]:
    """The rank (0 is best) of the best of `entrants` sampled from `size` without replacement.

    Inverts P(rank >= k) = C(size - k, entrants) / C(size, entrants) at exp(-exponential): a
    closed form narrows the answer to two neighbours, and the exact law decides between them.
    """
    total, n = size.astype(jnp.float32), entrants.astype(jnp.float32)
    last = total - n
    # (1 - k / m)^n, with m chosen to make it exact at k = 1, is within half a rank of the law.
    guess = expm1(-exponential / n) / expm1(log1p(-n / total) / n)
    k = jnp.minimum(jnp.floor(guess + 0.5), last)
    rank = k - (-exponential > _log_survival(k, total, n))
    return jnp.maximum(jnp.where(last > 0, rank, 0), 0).astype(jnp.int32)


def _log_survival(k: Array, total: Array, n: Array) -> Array:
    """log C(total - k, n) - log C(total, n), by Stirling's series arranged not to cancel."""
    a = total + 1
    c = a - n - k
    leading = (c - 0.5) * log1p(n * k / (a * c)) + n * log1p(-k / a) + k * log1p(-n / a)
    return leading + _stirling(a - k) + _stirling(a - n) - _stirling(a) - _stirling(c)


def _stirling(z: Array) -> Array:
    """log Gamma(z) less Stirling's formula, to 3e-6 at whole z."""
    return (z * z + 0.18956) / (z * (12 * z * z + 2.67468))
