"""The step of Gauss-Newton in a trust region and a box (More, 1978)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from udejax.backend.barriers import any_lane
from udejax.operators.triangular import inverse, triangle

_MOST_ITERATIONS = 12
_SLACK = 1.2
"""A step may be this many times as long as the radius."""


class Linearization(NamedTuple):
    """Residuals r and their Jacobian J, reduced to a square system with the same J'J and J'r."""

    jacobian: Array
    residuals: Array
    correlation: Array
    """Of each residual with the next. It is near 0 if they are noise, and near 1 if a curve."""

    @classmethod
    def of(cls, columns: Array, residuals: Array) -> "Linearization":
        """`columns` is J transposed. Its entries that are not finite count as 0."""
        columns = jnp.vstack([jnp.where(jnp.isfinite(columns), columns, 0), residuals])
        # Squares of the entries themselves could overflow or underflow.
        sizes = jnp.abs(columns).max(axis=1)
        columns /= jnp.where(sizes > 0, sizes, 1)[:, None]
        reduced, r = triangle(columns)[:-1] * sizes, columns[-1]
        correlation = (r[1:] * r[:-1]).sum() / jnp.maximum((r * r).sum(), 1)
        return cls(reduced[:, :-1], reduced[:, -1], correlation)

    @classmethod
    def empty(cls, dim: int, dtype: Any) -> "Linearization":
        return cls(jnp.zeros((dim, dim), dtype), jnp.zeros(dim, dtype), jnp.zeros((), dtype))

    @property
    def norms(self) -> Array:
        """Of the columns of J."""
        return jnp.sqrt((self.jacobian**2).sum(axis=0))

    def change(self, steps: Array) -> Array:
        return (self.jacobian * steps[..., None, :]).sum(axis=-1)

    def gain(self, step: Array) -> Array:
        """By how much the sum of squares is expected to fall."""
        change = self.change(step)
        return -(change * (2 * self.residuals + change)).sum()


class Step(NamedTuple):
    move: Array
    length: Array
    """In the `units` of the trust region."""
    gain: Array
    is_whole: Array
    """Whether the trust region left it as it was."""


def bounded_step(model: Linearization, units: Array, room: Array, radius: Array) -> Step:
    """`room` is how far each variable may fall and rise, and one whose unit is 0 stays.

    The damping is found by Newton's method on the inverse length (Hebden, 1973). Variables that
    then leave the box are held at its side, and the others are solved for once more.
    """
    scaled, dtype = model.jacobian * units, units.dtype
    size = jnp.maximum(jnp.abs(scaled).max(), jnp.finfo(dtype).tiny)
    J, r = scaled / size, model.residuals / size
    low, high = room / jnp.where(units > 0, units, 1)
    slope = (J * r[:, None]).sum(axis=0)
    held = (units == 0) | jnp.where(slope > 0, low >= 0, high <= 0)
    least = jnp.asarray((16 * jnp.finfo(dtype).eps) ** 2, dtype)

    def iterate(carry: Any) -> Any:
        before, held, damping, passes, count = carry
        fixed = jnp.where(held, before, 0)
        free, direction = _damped(J * ~held, r + (J * fixed).sum(axis=1), damping)
        length = jnp.sqrt((free * free).sum())
        is_long, goes_on = length > _SLACK * radius, passes > 0
        step = jnp.clip(jnp.nan_to_num(fixed + free), low, high)
        leaves = ~is_long & (step != fixed + free)
        again = leaves.any() & (passes > 1)
        more = damping + (length / radius - 1) / direction
        after = (
            step,
            held | leaves,
            jnp.where(is_long, more, jnp.where(again, least, damping)),
            jnp.where(is_long, passes, again.astype(passes.dtype)),
        )
        return *(jnp.where(goes_on, *pair) for pair in zip(after, carry, strict=False)), count + 1

    first = jnp.zeros_like(units), held, least, jnp.int32(2), jnp.int32(0)
    step, _, damping, *_ = lax.while_loop(
        lambda carry: any_lane((carry[3] > 0) & (carry[4] < _MOST_ITERATIONS)), iterate, first
    )
    length = jnp.sqrt((step * step).sum())
    share = jnp.where(length > 2 * radius, radius / length, 1)
    move = share * step * units
    return Step(move, share * length, model.gain(move), (damping == least) & (share == 1))


def _damped(J: Array, r: Array, damping: Array) -> tuple[Array, Array]:
    """The Levenberg-Marquardt step p, and u (J'J + damping)^-1 u for the unit vector u along it."""
    lower = jnp.sqrt(damping) * jnp.eye(len(r) + 1, len(r), dtype=r.dtype)
    upper = triangle(jnp.hstack([jnp.vstack([J.T, r]), lower]))
    inverted = inverse(upper[:-1, :-1])
    step = -(inverted * upper[:-1, -1]).sum(axis=1)
    along = step / jnp.sqrt((step * step).sum())
    return step, ((inverted * along[:, None]).sum(axis=0) ** 2).sum()
