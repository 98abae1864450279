"""The triangular factor of a QR decomposition, and its inverse.

Under vmap a library call for each small matrix takes most of the time, so small ones are written
out as modified Gram-Schmidt, which is as accurate for least squares (Bjorck, 1967).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.backend.barriers import computed, lanes_last

_MOST_COLUMNS, _MOST_ROWS = 9, 2048


def triangle(columns: Array) -> Array:
    """R, with as many rows as there are `columns`. Those are the rows of the argument."""
    n, rows = columns.shape
    if n <= _MOST_COLUMNS and rows <= _MOST_ROWS:
        return (lanes_last(_gram_schmidt) if rows <= 2 * _MOST_COLUMNS else _gram_schmidt)(columns)
    return jnp.linalg.qr(jnp.pad(columns.T, ((0, max(n - rows, 0)), (0, 0))), mode="r")


def _gram_schmidt(columns: Array) -> Array:
    n, rows = len(columns), []
    for k in range(n):
        products = computed((columns * columns[0]).sum(axis=1))
        square = jnp.where(products[0] == 0, 1, products[0])
        zeros = jnp.zeros((k, *products.shape[1:]), products.dtype)
        rows.append(jnp.concatenate([zeros, products / jnp.sqrt(square)]))
        columns = computed(columns[1:] - (products[1:] / square)[:, None] * columns[0])
    return jnp.stack(rows)


def inverse(upper: Array) -> Array:
    if len(upper) <= _MOST_COLUMNS:
        return lanes_last(_back_substitution)(upper)
    return jax.scipy.linalg.solve_triangular(upper, jnp.eye(len(upper), dtype=upper.dtype))


def _back_substitution(upper: Array) -> Array:
    n = len(upper)
    unit = np.eye(n, dtype=upper.dtype).reshape(n, n, *[1] * (upper.ndim - 2))
    rows: dict[int, Array] = {}
    for i in reversed(range(n)):
        rows[i] = (unit[i] - sum(upper[i, j] * row for j, row in rows.items())) / upper[i, i]
    return jnp.stack([rows[i] for i in range(n)])
