"""The normal law that CMA-ES samples, and its active update (Hansen, arXiv 1604.00772)."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from udejax.backend.products import product
from udejax.support.arrays import AnyArray
from udejax.support.pytree import tree_where

if TYPE_CHECKING:
    from jaxtyping import Float


class Rates(NamedTuple):
    """What a generation's size decides."""

    size: Array | int
    gain: AnyArray
    """The factors of the positive and of the negative weights."""
    loss: AnyArray
    weight_sum: AnyArray
    mass: AnyArray
    """The variance-effective selection mass."""
    path: Any
    sigma: Any
    damping: AnyArray
    rank_one: AnyArray
    rank_mu: AnyArray

    @classmethod
    def of(cls, size: int, dim: int) -> Rates:
        raw = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
        good, bad = raw[raw > 0], raw[raw < 0]
        mass, bad_mass = (side.sum() ** 2 / (side**2).sum() for side in (good, bad))
        one = 2 / ((dim + 1.3) ** 2 + mass)
        mu = min(1 - one, 2 * (0.25 + mass + 1 / mass - 2) / ((dim + 2) ** 2 + mass))
        negative = min(1 + one / mu, 1 + 2 * bad_mass / (mass + 2), (1 - one - mu) / (dim * mu))
        sigma = (mass + 2) / (dim + mass + 3)
        damping = 1 + 2 * max(0, math.sqrt((mass - 1) / (dim + 1)) - 1) + sigma
        path = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
        factors = 1 / good.sum(), -negative / bad.sum(), 1 - negative
        return cls(size, *factors, mass, path, sigma, damping, one, mu)

    def weights(self, rank: Array) -> Array:
        raw = jnp.log((self.size + 1) / (2 * (rank + 1)))
        return raw * jnp.where(raw > 0, self.gain, self.loss)


class Gaussian(NamedTuple):
    """Steps are `sigma * basis @ (scales * z)` for a standard normal z."""

    sigma: Float[Array, ""]
    covariance: Float[Array, "dim dim"]
    basis: Float[Array, "dim dim"]
    scales: Float[Array, " dim"]
    path: Float[Array, " dim"]
    sigma_path: Float[Array, " dim"]
    age: Array

    @classmethod
    def round(cls, sigma: Any, dim: int, dtype: DTypeLike) -> Gaussian:
        eye, zeros = jnp.eye(dim, dtype=dtype), jnp.zeros(dim, dtype)
        return cls(jnp.asarray(sigma, dtype), eye, eye, zeros + 1, zeros, zeros, jnp.int32(0))

    def coloured(self, z: Array) -> Array:
        return product(z * self.scales, self.basis.T)

    def whitened(self, y: Array) -> Array:
        return product(y, self.basis) / self.scales

    def moments(self, z: Array, weights: Array) -> tuple[Array, Array]:
        """Of some rows: the step of the good ones, and the weighted sum of all outer products."""
        length = jnp.maximum((z * z).sum(axis=1), 1e-12)
        y, signed = self.coloured(z), jnp.where(weights < 0, weights * z.shape[1] / length, weights)
        return product(jnp.maximum(weights, 0), y), product(y.T * signed, y)

    def updated(self, step: Array, outer: Array, rates: Rates) -> Gaussian:
        """After a generation with these `moments`. The basis is left to `decomposed`."""
        dim, age = len(step), self.age + 1

        def cumulated(path: Array, rate: Array, news: Array) -> Array:
            return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * rates.mass) * news

        white = product(self.basis, self.whitened(step))
        sigma_path = cumulated(self.sigma_path, rates.sigma, white)
        expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        length = jnp.linalg.norm(sigma_path) / expected
        steady = length < (1.4 + 2 / (dim + 1)) * jnp.sqrt(1 - (1 - rates.sigma) ** (2 * age))
        path = cumulated(self.path, rates.path, steady * step)
        lost = rates.rank_one * (1 - ~steady * rates.path * (2 - rates.path))
        covariance = (
            (1 - lost - rates.rank_mu * rates.weight_sum) * self.covariance
            + rates.rank_one * path[:, None] * path
            + rates.rank_mu * outer
        )
        sigma = self.sigma * jnp.exp(jnp.minimum(rates.sigma / rates.damping * (length - 1), 1))
        return Gaussian(sigma, covariance, self.basis, self.scales, path, sigma_path, age)

    def decomposed(self) -> Gaussian:
        """With the old axes if the solver gives NaN, as a GPU's does when it fails to converge."""
        variances, basis = jnp.linalg.eigh(self.covariance)
        least = variances[-1] * jnp.finfo(variances.dtype).eps
        scales = jnp.sqrt(jnp.maximum(variances, least))
        is_sound = jnp.isfinite(basis).all() & jnp.isfinite(scales).all()
        is_lost = ~jnp.isfinite(self.covariance).all()  # Scales of NaN then bring a restart.
        return tree_where(is_sound | is_lost, self._replace(basis=basis, scales=scales), self)
