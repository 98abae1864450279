"""The nearest point of a box that meets linear constraints, by Newton's method on the dual."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from udejax.backend import control
from udejax.backend.products import product
from udejax.support.arrays import AnyArray

_MOST_STEPS = 40
_SLACK_WEIGHT = 100
"""Each row has a slack variable between its limits, which moves this much more freely."""


class Polytope(NamedTuple):
    """The points with `low` <= `matrix` @ x <= `high`."""

    matrix: AnyArray
    low: AnyArray
    high: AnyArray

    def nearest(self, points: Array, lower: Array, upper: Array, freedom: Array) -> Array:
        """Each variable moves in proportion to the square of its `freedom`, which may be 0.

        A point that meets the constraints stays as it is, and so does one that cannot meet them.
        """
        matrix, low, high = (jnp.asarray(each, points.dtype) for each in self)
        size = jnp.linalg.norm(matrix * freedom, axis=1)
        unit = jnp.where(size > 0, 1 / size, 0)
        rows, eps = matrix * unit[:, None], jnp.finfo(points.dtype).eps
        limits = jnp.where(size > 0, jnp.stack([low, high]) * unit, 0)

        def project(start: Array) -> Array:
            def rounding(x: Array) -> Array:
                return 2 * eps * product(jnp.abs(rows), jnp.abs(x))

            # Aim a little inside, so that rounding ends on the feasible side.
            margin = 4 * rounding(jnp.abs(start) + freedom)
            margin = jnp.minimum(margin, 0.5 * limits[1] - 0.5 * limits[0])
            least, most = limits[0] + margin, limits[1] - margin
            slack = jnp.clip(product(rows, start), least, most)

            def is_met(x: Array) -> Array:
                values = product(rows, x)
                play = jnp.where(limits[0] == limits[1], rounding(x), 0)
                return ((values >= limits[0] - play) & (values <= limits[1] + play)).all()

            def moved(free: tuple[Array, Array], change: Array) -> tuple[Array, Array]:
                x, s = free
                return x - freedom**2 * product(change, rows), s + _SLACK_WEIGHT * change

            def residual(free: tuple[Array, Array]) -> Array:
                x, s = jnp.clip(free[0], lower, upper), jnp.clip(free[1], least, most)
                return product(rows, x) - s

            def newton(carry: Any) -> Any:
                (x, s), steps = free, _ = carry
                give = freedom**2 * ((lower <= x) & (x <= upper))
                damping = _SLACK_WEIGHT * ((least < s) & (s < most)) + jnp.sqrt(eps)
                hessian = product(rows * give, rows.T) + jnp.diag(damping)
                change = jnp.linalg.solve(hessian, residual(free))
                length = _root(lambda t: product(change, residual(moved(free, t * change))), eps)
                return moved(free, length * change), steps + 1

            def goes_on(carry: Any) -> Array:
                return (carry[1] < _MOST_STEPS) & ~is_met(jnp.clip(carry[0][0], lower, upper))

            x = control.while_loop(goes_on, newton, ((start, slack), jnp.int32(0)))[0][0]
            x = jnp.clip(x, lower, upper)
            values = product(rows, x)
            is_near = jnp.abs(values - jnp.clip(values, *limits)).max() <= jnp.sqrt(eps)
            return jnp.where(is_near, x, start)

        return jax.vmap(project)(points)


def _root(slope: Any, eps: Any) -> Array:
    """Where a falling, piecewise linear `slope` passes zero, up to 1: bisection, then a secant."""

    def halve(_: Array, ends: Array) -> Array:
        middle = jnp.sqrt(ends[0] * ends[1])
        return jnp.where(slope(middle) > 0, ends.at[0].set(middle), ends.at[1].set(middle))

    short, long = control.fori_loop(0, 8, halve, jnp.array([eps, 1], eps.dtype))
    above, below = slope(short), slope(long)
    share = jnp.where(below < 0, jnp.clip(above / (above - below), 0, 1), 1)
    return short + share * (long - short)
