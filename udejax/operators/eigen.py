"""Crossover along the principal axes of good individuals, used as often as it pays."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Float32

_PRIOR = 0.1
_LEAST_SHARE = 0.05


class Axes(NamedTuple):
    covariance: Float[Array, "dim dim"]
    basis: Float[Array, "dim dim"]

    @classmethod
    def identity(cls, dim: int, dtype: DTypeLike) -> Axes:
        return cls(jnp.zeros((dim, dim), dtype), jnp.eye(dim, dtype=dtype))

    def learnt_from(self, points: Float[Array, "n dim"]) -> Axes:
        """Blend in the shape of a sample; its size is left out, since that keeps shrinking."""
        centred = points - points.mean(axis=0)
        centred /= jnp.maximum(jnp.abs(centred).max(), jnp.finfo(points.dtype).tiny * 4)
        shape = jnp.matmul(centred.T, centred, precision="highest")
        covariance = 0.7 * self.covariance + 0.3 * shape / jnp.maximum(jnp.trace(shape), 1)
        return Axes(covariance, jnp.linalg.eigh(covariance, symmetrize_input=False)[1])

    def keep_along(self, step: Float[Array, "n dim"], mask: Bool[Array, "n dim"]) -> Array:
        """The part of each step that lies along the axes that `mask` picks."""
        along = jnp.where(mask, jnp.matmul(step, self.basis, precision="highest"), 0)
        return jnp.matmul(along, self.basis.T, precision="highest")


class Payoff(NamedTuple):
    """Running gains and tries of two rival operators."""

    tallies: Float32[Array, "4"]

    @classmethod
    def even(cls) -> Payoff:
        return cls(jnp.full(4, _PRIOR, jnp.float32))

    def share(self) -> Float32[Array, ""]:
        """How often to use the second."""
        first, second = (self.tallies[:2] + 1e-9) / (self.tallies[2:] + 1e-9)
        return jnp.clip(second / (first + second), _LEAST_SHARE, 1 - _LEAST_SHARE)

    def after(self, second: Bool[Array, " n"], gain: Float[Array, " n"], rate: Array) -> Payoff:
        gain = jnp.minimum(gain, jnp.finfo(gain.dtype).max / 8)
        # Whole numbers add up alike in any order, so a run is the same under vmap.
        points = (1024 * (gain / jnp.where(gain.max() > 0, gain.max(), 1))).astype(jnp.int32)
        kind = jnp.arange(4)[:, None]
        terms = jnp.where((kind % 2 == 1) == second, jnp.where(kind < 2, points, 1024), 0)
        sums = terms.sum(axis=1, dtype=jnp.int32).astype(jnp.float32) / 1024
        return Payoff(self.tallies + rate * (sums - self.tallies))
