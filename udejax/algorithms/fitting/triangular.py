"""The triangular factor of a QR decomposition, and its inverse.

Under vmap a library call for each small matrix takes most of the time, so small ones are written
out as modified Gram-Schmidt, which is as accurate for least squares (Bjorck, 1967).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.backend.barriers import computed, short_sum

MOST_COLUMNS, _MOST_ROWS = 9, 2048
"""Up to these, `triangle` and `inverse` also take matrices with further axes at the end."""


def triangle(columns: Array) -> Array:
    """R, with as many rows as there are `columns`. Those are the rows of the argument."""
    n, length = columns.shape[:2]
    if n > MOST_COLUMNS or length > _MOST_ROWS:
        return jnp.linalg.qr(jnp.pad(columns.T, ((0, max(n - length, 0)), (0, 0))), mode="r")
    rows = []
    for k in range(n):
        products = computed(short_sum(columns * columns[0], 1))
        square = jnp.where(products[0] == 0, 1, products[0])
        zeros = jnp.zeros((k, *products.shape[1:]), products.dtype)
        rows.append(jnp.concatenate([zeros, products / jnp.sqrt(square)]))
        columns = computed(columns[1:] - (products[1:] / square)[:, None] * columns[0])
    return jnp.stack(rows)


def safe_triangle(columns: Array) -> Array:
    """The same for columns of any size, whose squares could overflow or underflow in float32."""
    if columns.dtype == jnp.float64:
        return triangle(columns)
    sizes = jnp.abs(columns).mean(axis=1)
    return triangle(columns / jnp.where(sizes > 0, sizes, 1)[:, None]) * sizes


def inverse(upper: Array) -> Array:
    n, rows = len(upper), dict[int, Array]()
    if n >= MOST_COLUMNS:
        return jax.scipy.linalg.solve_triangular(upper, jnp.eye(n, dtype=upper.dtype))
    unit = identity(n, n, upper)
    for i in reversed(range(n)):
        rows[i] = (unit[i] - sum(upper[i, j] * row for j, row in rows.items())) / upper[i, i]
    return jnp.stack([rows[i] for i in range(n)])


def identity(rows: int, columns: int, like: Array) -> np.ndarray:
    return np.eye(rows, columns, dtype=like.dtype).reshape(rows, columns, *[1] * (like.ndim - 2))
