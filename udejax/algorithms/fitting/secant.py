"""A linear model of residuals that have no derivatives.

Differences give it a first Jacobian. Each later evaluation corrects that along its own step
(Broyden, 1965), so differences are paid for again only when the model predicts badly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from udejax.algorithms.fitting.trust_region import Linearization
from udejax.backend.products import product
from udejax.population.individuals import put, take


class Secant(NamedTuple):
    columns: Array
    """The Jacobian, transposed."""
    residuals: Array
    left: Array
    """The variables whose differences are still to come."""
    steps: Array
    """Those of the differences."""
    is_fresh: Array
    """Whether the differences were taken at the present point."""

    @classmethod
    def empty(cls, dim: int, residuals: int, dtype: DTypeLike) -> "Secant":
        arrays = jnp.zeros((dim, residuals), dtype), jnp.zeros(residuals, dtype)
        return cls(*arrays, jnp.zeros(dim, bool), jnp.zeros(dim, dtype), jnp.bool_(False))

    def to_be_differenced(self, flag: Array, x: Array, box: Array, steps: Array) -> "Secant":
        """Along each variable whose step is not 0."""
        steps = jnp.where(steps > 0, jnp.maximum(steps, 16 * jnp.finfo(x.dtype).eps * abs(x)), 0)
        steps = jnp.where(x + steps > box[1], -steps, steps)
        return self._replace(
            left=jnp.where(flag, steps != 0, self.left),
            steps=jnp.where(flag, steps, self.steps),
            is_fresh=self.is_fresh | flag,
        )

    def points(self, x: Array, box: Array, n: int) -> Array:
        own = self._variables(n)[:, None] == jnp.arange(len(x))
        return jnp.clip(jnp.where(own, x + self.steps, x), *box)

    def noted(self, x: Array, points: Array, residuals: Array, size: Array, own: Array) -> "Secant":
        """With the first `size` of its `points`. One that has no value is tried the other way."""
        n, dim = points.shape
        variables = jnp.where(jnp.arange(n) < size, self._variables(n), dim)
        runs = jnp.where(variables[:, None] == jnp.arange(dim), points - x, 0).sum(axis=1)
        columns = (residuals - self.residuals) / runs[:, None]
        is_known = jnp.isfinite(columns).all(axis=1) & own
        steps = take(self.steps, jnp.minimum(variables, dim - 1))
        again = ~is_known & ((steps > 0) | ~own)
        return self._replace(
            columns=put(self.columns, variables, jnp.where(is_known[:, None], columns, 0)),
            left=put(self.left, variables, again),
            steps=put(self.steps, variables, jnp.where(own, -steps, steps)),
        )

    def moved(self, flag: Array, step: Array, residuals: Array, norms: Array) -> "Secant":
        """After a `step` to these `residuals`. Each variable's share follows its effect."""
        weights = (norms / norms.max()) ** 2 * step
        miss = residuals - self.residuals - product(step, self.columns)
        shares = weights / product(weights, step)
        learns = flag & jnp.isfinite(shares).all()
        return self._replace(
            columns=jnp.where(learns, self.columns + shares[:, None] * miss, self.columns),
            residuals=jnp.where(flag, residuals, self.residuals),
            is_fresh=self.is_fresh & ~flag,
        )

    def linearization(self) -> Linearization:
        return Linearization.of(self.columns, self.residuals)

    def _variables(self, n: int) -> Array:
        """The next `n` that are left."""
        return (jnp.cumsum(self.left) <= jnp.arange(n)[:, None]).sum(axis=1, dtype=jnp.int32)
