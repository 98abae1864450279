"""The risk that a point fails: by a plane if one parts the failed rows off, or else by votes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from udejax.backend import control
from udejax.backend.products import product

_RIDGE, _STEPS = 1e-4, 8


class Failures(NamedTuple):
    """Of the rows at `z`. The `plane` is a logistic regression's, and 0 unless it is an edge."""

    failed: Array
    valued: Array
    plane: Array

    @classmethod
    def of(cls, z: Array, failed: Array, valued: Array) -> "Failures":
        rows, known = _with_ones(z), failed | valued
        ridge = _RIDGE * jnp.eye(rows.shape[1], dtype=z.dtype)

        def newton(_: Array, plane: Array) -> Array:
            chance = jax.nn.sigmoid(product(rows, plane))
            gradient = product(known * (chance - failed), rows) + product(ridge, plane)
            hessian = product(rows.T * known * chance * (1 - chance), rows) + ridge
            return plane - jnp.linalg.solve(hessian, gradient)

        # With few failures a plane would fit by chance.
        steps = jnp.where(failed.sum() > 2 + z.shape[1] // 2, _STEPS, 0)
        plane = control.fori_loop(0, steps, newton, jnp.zeros_like(rows[0]))
        is_beyond = product(rows, plane) > 0
        is_edge = (failed & is_beyond).sum() - 2 * (valued & is_beyond).sum() > 0.6 * failed.sum()
        return cls(failed, valued, jnp.where(is_edge, plane, 0))

    def risk(self, z: Array, distances: Array) -> Array:
        """For points at `z`, with their squared `distances` to the rows."""
        nearest = distances.min(axis=1, keepdims=True)
        votes = (self.failed | self.valued) * ((nearest + 1e-20) / (distances + 1e-20)) ** 2
        by_votes = (votes * self.failed).sum(axis=1) / votes.sum(axis=1)
        by_plane = jax.nn.sigmoid(product(_with_ones(z), self.plane))
        return jnp.nan_to_num(jnp.where(self.plane.any(), by_plane, by_votes))


def _with_ones(z: Array) -> Array:
    return jnp.pad(z, ((0, 0), (0, 1)), constant_values=1)
