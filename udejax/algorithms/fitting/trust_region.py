"""The step of Gauss-Newton in a trust region and a box (More, 1978)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from udejax.algorithms.fitting.triangular import (
    MOST_COLUMNS,
    identity,
    inverse,
    safe_triangle,
    triangle,
)
from udejax.backend import control
from udejax.backend.barriers import any_lane, lanes_last, short_sum
from udejax.support.pytree import tree_where

_MOST_ITERATIONS = 12
_AIM, _SLACK = 0.85, 1.25
"""A damped step aims at this share of the radius, and may be this many times as long as that."""


class Linearization(NamedTuple):
    """Residuals r and their Jacobian J, reduced to a square system with the same J'J and J'r."""

    jacobian: Array
    residuals: Array

    @classmethod
    def of(cls, columns: Array, residuals: Array) -> "Linearization":
        """`columns` is J transposed. Its entries that are not finite count as 0."""
        columns = jnp.vstack([jnp.where(jnp.isfinite(columns), columns, 0), residuals])
        upper = safe_triangle(columns)
        return cls(upper[:-1, :-1], upper[:-1, -1])

    @classmethod
    def empty(cls, dim: int, dtype: DTypeLike) -> "Linearization":
        return cls(jnp.zeros((dim, dim), dtype), jnp.zeros(dim, dtype))

    @property
    def norms(self) -> Array:
        """Of the columns of J."""
        return jnp.sqrt(short_sum(self.jacobian**2))

    @property
    def most_gain(self) -> Array:
        return short_sum(self.residuals**2)

    def change(self, steps: Array) -> Array:
        return short_sum(self.jacobian * steps[..., None, :], -1)

    def gain(self, step: Array) -> Array:
        """By how much the sum of squares is expected to fall."""
        change = self.change(step)
        return -short_sum(change * (2 * self.residuals + change))


class Step(NamedTuple):
    move: Array
    length: Array
    """In the `units` of the trust region."""
    gain: Array
    is_whole: Array
    """Whether the trust region left it as it was."""


def bounded_step(model: Linearization, units: Array, room: Array, radius: Array) -> Step:
    """`room` is how far each variable may fall and rise, and one whose unit is 0 stays."""
    scaled = model.jacobian * units
    size = jnp.maximum(short_sum(short_sum(jnp.abs(scaled))), jnp.finfo(units.dtype).tiny)
    room = jnp.where(units > 0, room / units, 0)
    solve = lanes_last(_solved) if len(units) < MOST_COLUMNS else _solved
    step, is_whole = solve(scaled / size, model.residuals / size, room, radius)
    length = jnp.sqrt(short_sum(step * step))
    share = jnp.where(length > 2 * radius, radius / length, 1)
    move = share * step * units
    return Step(move, share * length, model.gain(move), is_whole & (share == 1))


def _solved(J: Array, r: Array, room: Array, radius: Array) -> tuple[Array, Array]:
    """The step, and whether it needed no damping.

    The damping is found by Newton's method on the inverse length (Hebden, 1973). Variables that
    then leave the box are held at its side, and the others are solved for once more.
    """
    (low, high), least = room, jnp.full_like(radius, (16 * jnp.finfo(r.dtype).eps) ** 2)
    held = jnp.where(short_sum(J * r[:, None]) > 0, low >= 0, high <= 0)

    def iterate(carry: Any) -> Any:
        before, held, damping, passes, count = carry
        fixed = jnp.where(held, before, 0)
        free, curvature = _damped(J * ~held, r + short_sum(J * fixed, 1), damping)
        length = jnp.sqrt(short_sum(free * free))
        is_long, step = length > _SLACK * radius, jnp.clip(jnp.nan_to_num(fixed + free), low, high)
        leaves = ~is_long & (step != fixed + free)
        again = leaves.any(axis=0) & (passes > 1)
        more = damping + (length / (_AIM * radius) - 1) * length**2 / curvature
        damping = jnp.where(is_long, more, jnp.where(again, least, damping))
        after = step, held | leaves, damping, jnp.where(is_long, passes, again)
        return *tree_where(passes > 0, after, carry[:4]), count + 1

    def goes_on(carry: Any) -> Array:
        return any_lane((carry[3] > 0).any() & (carry[4] < _MOST_ITERATIONS))

    first = jnp.zeros_like(r), held, least, jnp.full(radius.shape, 2, jnp.int32), jnp.int32(0)
    step, _, damping, *_ = control.while_loop(goes_on, iterate, first)
    return step, damping == least


def _damped(J: Array, r: Array, damping: Array) -> tuple[Array, Array]:
    """The Levenberg-Marquardt step p, and p (J'J + damping)^-1 p."""
    columns = jnp.concatenate([J.swapaxes(0, 1), r[None]])
    lower = jnp.sqrt(damping) * identity(len(r) + 1, len(r), J)
    upper = triangle(jnp.concatenate([columns, lower], axis=1))
    inverted = inverse(upper[:-1, :-1])
    step = -short_sum(inverted * upper[:-1, -1], 1)
    return step, short_sum(short_sum(inverted * step[:, None]) ** 2)
