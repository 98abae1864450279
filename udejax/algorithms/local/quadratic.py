"""The quadratic programme of an SQP step, by an augmented Lagrangian and Newton's method.

It needs no feasible start. If the constraints contradict each other, it finds the step that
violates them least.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.backend import control
from udejax.backend.products import product

_MOST_NEWTON_STEPS = 80
_ROUNDS, _STEPS_A_ROUND = 7, 12
_BOX_WEIGHT = 100


class Programme(NamedTuple):
    """Minimise d B d / 2 + g d, with `low` <= (d, J d) <= `high`. B may be a single number."""

    B: Array
    g: Array
    J: Array
    low: Array
    high: Array

    def rows(self, d: Array) -> Array:
        return jnp.concatenate([d, product(self.J, d)])

    def columns(self, y: Array) -> Array:
        return y[: len(self.g)] + product(y[len(self.g) :], self.J)

    def curved(self, d: Array) -> Array:
        return product(self.B, d) if self.B.ndim else self.B * d

    def outside(self, rows: Array) -> Array:
        return rows - jnp.clip(rows, self.low, self.high)


def solve(qp: Programme) -> tuple[Array, Array]:
    """The step, and the multipliers of J's rows."""
    dim, dtype = len(qp.g), qp.g.dtype
    # Among many stiff bounds one is always within rounding of its edge, and spoils the multipliers.
    stiffest = 1e3 if dtype != np.float64 else 1e10 if dim <= 30 else 1e5
    unit = _stiffness(qp) * np.repeat([_BOX_WEIGHT, 1], [dim, len(qp.J)]).astype(dtype)
    # Each Newton step finds only a few of the bounds that hold.
    period = max(_STEPS_A_ROUND, dim // 2 if qp.B.ndim else 0)
    most = max(_MOST_NEWTON_STEPS, 5 * period)

    def newton(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        d, y, rounds, steps = carry
        weight = unit * jnp.minimum(10.0 * 100.0 ** rounds.astype(dtype), stiffest)
        shifted = qp.rows(d) + y / weight
        excess, slope = qp.outside(shifted), qp.curved(d) + qp.g
        change = -_newton_step(qp, weight * (excess != 0), slope + qp.columns(weight * excess))
        moved = qp.rows(change)
        settled = (jnp.sign(qp.outside(shifted + moved)) == jnp.sign(excess)).all()
        length = jnp.where(settled, 1, _lowest(qp, slope, change, shifted, moved, weight))
        # Rounding can keep a row on the edge from ever settling.
        settled |= (steps % period == period - 1) | (
            length * jnp.abs(change).max() <= 1e-9 * jnp.abs(d).max()
        )
        y = jnp.where(settled, weight * qp.outside(shifted + length * moved), y)
        return d + length * change, y, rounds + settled, steps + 1

    first = jnp.zeros_like(qp.g), jnp.zeros_like(qp.low), jnp.int32(0), jnp.int32(0)
    d, y, *_ = control.while_loop(lambda c: (c[2] < _ROUNDS) & (c[3] < most), newton, first)
    return jnp.clip(d, qp.low[:dim], qp.high[:dim]), y[dim:]


def _stiffness(qp: Programme) -> Array:
    """For each row, the curvature that the objective has along it."""
    if qp.B.ndim:
        inverse = jnp.linalg.inv(qp.B)
        give = jnp.concatenate([jnp.diag(inverse), (product(qp.J, inverse) * qp.J).sum(axis=1)])
    else:
        give = jnp.concatenate([jnp.ones_like(qp.g), (qp.J * qp.J).sum(axis=1)]) / qp.B
    return 1 / jnp.where(give > 0, give, 1)


def _newton_step(qp: Programme, weight: Array, gradient: Array) -> Array:
    box, rest = jnp.split(weight, [len(qp.g)])
    if qp.B.ndim:
        hessian = qp.B + jnp.diag(box) + product(qp.J.T * rest, qp.J)
        return jnp.linalg.solve(hessian, gradient)

    def times(d: Array) -> Array:
        return qp.curved(d) + qp.columns(weight * qp.rows(d))

    return jax.scipy.sparse.linalg.cg(times, gradient, maxiter=25, M=lambda r: r / (qp.B + box))[0]


def _lowest(
    qp: Programme, slope: Array, change: Array, shifted: Array, moved: Array, weight: Array
) -> Array:
    """Where along `change` the slope, which is piecewise linear, passes zero."""
    first, curvature = product(slope, change), product(change, qp.curved(change))

    def halve(_: Array, ends: Array) -> Array:
        middle = jnp.sqrt(ends[0] * ends[1])
        pushed = product(weight * qp.outside(shifted + middle * moved), moved)
        rising = first + middle * curvature + pushed > 0
        return jnp.where(rising, ends.at[1].set(middle), ends.at[0].set(middle))

    return control.fori_loop(0, 36, halve, jnp.array([1e-12, 1e4], slope.dtype))[1]
