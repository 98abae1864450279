"""Quasi-Newton models in the unit box: BFGS within bounds, and SQP under constraints.

The damped update and the penalties of the merit function are Powell's (1978).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from udejax.algorithms.local.quadratic import Programme, solve
from udejax.algorithms.protocol import Gradients
from udejax.backend.products import product

_LOOSENESS = 500
_LINEAR = 1e-3
"""A problem looks linear if its gradient changes by less than this share of what was expected."""
_LOOSEST = 0.02
"""Below this curvature the quadratic programme is nearly a linear one, and hard to solve."""
_MOST_DENSE = 150
"""Under constraints, a model of more variables has one curvature for all."""


class Site(NamedTuple):
    """A point with all that is known there. `room` is how far each variable may fall and rise."""

    room: Array
    constraints: Array
    gradients: Gradients


class Move(NamedTuple):
    """A direction, and the merit `weight * f + penalties @ excess` that falls along it."""

    direction: Array
    slope: Array
    weight: Array
    penalties: Array
    limits: Array
    """The constraints' own, drawn in a little so that rounding ends on the feasible side."""

    def merit(self, fun: Array, constraints: Array) -> Array:
        merit = self.weight * fun + product(self.penalties, _excess(constraints, self.limits))
        return jnp.where(jnp.isnan(merit), jnp.inf, merit)


def _excess(values: Array, limits: Array) -> Array:
    return jnp.abs(values - jnp.clip(values, *limits))


def _damped(s: Array, y: Array, expected: Array) -> Array:
    """Powell's blend of `y` with what the model `expected`, which keeps the curvature positive."""
    seen, foreseen = product(s, y), product(s, expected)
    share = jnp.where(seen < 0.2 * foreseen, 0.8 * foreseen / (foreseen - seen), 1)
    return share * y + (1 - share) * expected


def _finite_or(new: Array, old: Array, wanted: Array) -> Array:
    return jnp.where(wanted & jnp.isfinite(new).all(), new, old)


class InBox(NamedTuple):
    """BFGS on the variables that no bound holds. Gradients are divided by `scale`."""

    inverse: Array
    scale: Array
    gradient: Array
    updates: Array

    @classmethod
    def empty(cls, dim: int, dtype: DTypeLike) -> "InBox":
        return cls(
            jnp.eye(dim, dtype=dtype), jnp.ones((), dtype), jnp.zeros(dim, dtype), jnp.int32(0)
        )

    def updated(
        self, site: Site, s: Array, last: Move, length: Array, afresh: Array, radius: Array
    ) -> tuple["InBox", Move]:
        """After a step `s` to `site`, of `length` times the `last` direction."""
        g = site.gradients.gradient
        free = jnp.where(g > 0, site.room[0] < 0, site.room[1] > 0)
        size = jnp.abs(jnp.where(free, g, 0)).max()
        scale = jnp.where(afresh, jnp.where(size > 0, size / radius, 1), self.scale)
        g = g / scale
        moved = s != 0
        y = _damped(s, (g - self.gradient) * moved, -length * self.gradient * moved)
        curvature, pushed = product(s, y), product(self.inverse, y)
        # A model that is too stiff mends slowly by updates alone, and one that is too loose at
        # once. So it starts loose, and is loosened as a whole whenever it proves too stiff.
        factor = curvature / product(y, pushed)
        factor = jnp.where(self.updates == 0, _LOOSENESS * factor, jnp.clip(factor, 1, 10))
        pushed, along = factor * pushed, s / curvature
        other = 0.5 * (curvature + product(y, pushed)) * along - pushed
        learnt = factor * self.inverse + along[:, None] * other + other[:, None] * along
        learns = (curvature > 0) & jnp.isfinite(other * along).all()
        inverse = jnp.where(learns, learnt, self.inverse)
        inverse = jnp.where(afresh, jnp.eye(len(g), dtype=g.dtype), inverse)
        direction = -product(inverse, g * free) * free
        direction *= jnp.where(direction < 0, site.room[0] < 0, site.room[1] > 0)
        model = InBox(inverse, scale, g, jnp.where(afresh, 0, self.updates + learns))
        return model, last._replace(direction=direction, slope=scale * product(g, direction))


class UnderConstraints(NamedTuple):
    """SQP with damped BFGS, and Powell's penalties for the line search."""

    curvature: Array
    scale: Array
    multipliers: Array
    pull: Array
    """The gradient of the Lagrangian at the last site."""
    limits: Array

    @classmethod
    def empty(cls, dim: int, limits: Array, dtype: DTypeLike) -> "UnderConstraints":
        one, zeros = jnp.ones((), dtype), jnp.zeros(limits.shape[1], dtype)
        curvature = jnp.eye(dim, dtype=dtype) if dim <= _MOST_DENSE else one
        return cls(curvature, one, zeros, jnp.zeros(dim, dtype), limits)

    def updated(
        self, site: Site, s: Array, last: Move, length: Array, afresh: Array, radius: Array
    ) -> tuple["UnderConstraints", Move]:
        (g, J), c = site.gradients, site.constraints
        size = jnp.abs(g).max()
        scale = jnp.where(afresh, jnp.where(size > 0, size / radius, 1), self.scale)
        y = (g + product(self.multipliers, J) - self.pull) / scale
        B = jnp.where(afresh, self._unit(), self._learnt(s, y, last.weight > 0))

        sizes = jnp.abs(J).sum(axis=1)
        margin = (1e-11 if g.dtype == np.float64 else 1e-7) * sizes
        margin = jnp.minimum(margin, 0.5 * self.limits[1] - 0.5 * self.limits[0])
        limits = self.limits + jnp.stack([margin, -margin])
        # A constraint without a slope can do nothing about its violation.
        per_row = jnp.where(sizes > 0, 1 / jnp.where(sizes > 0, sizes, 1), 0)
        room = jnp.where(sizes > 0, (limits - c) * per_row, np.array([[-1], [1]], g.dtype))
        rows = J * per_row[:, None]
        direction, y = solve(Programme(B, g / scale, rows, *jnp.hstack([site.room, room])))

        before, after = _excess(c, limits), _excess(c + product(J, direction), limits)
        left, excess = product(per_row, after), product(per_row, before)
        # Where the linear constraints contradict each other, only the violation counts.
        consistent = left <= 1e-3 * jnp.maximum(excess, jnp.abs(direction).max())
        multipliers = jnp.where(consistent, y * per_row * scale, 0)
        older = jnp.where(afresh, 0, last.weight * last.penalties)
        penalties = jnp.maximum(1.1 * jnp.abs(multipliers), 0.5 * (jnp.abs(multipliers) + older))
        penalties, weight = jnp.where(consistent, penalties, per_row), consistent.astype(g.dtype)
        slope = weight * product(g, direction) + product(penalties, after - before)
        model = UnderConstraints(B, scale, multipliers, g + product(multipliers, J), self.limits)
        return model, Move(direction, slope, weight, penalties, limits)

    def has_met_no_curvature(self) -> Array:
        first = self.curvature.ravel()[0]
        return (
            (first < 1) & (self.curvature == first * self._unit()).all() & (self.curvature.ndim > 0)
        )

    def _unit(self) -> Array:
        B = self.curvature
        return jnp.eye(len(B), dtype=B.dtype) if B.ndim else jnp.ones_like(B)

    def _learnt(self, s: Array, y: Array, wanted: Array) -> Array:
        B = self.curvature
        expected = product(B, s) if B.ndim else B * s
        is_linear = jnp.abs(y).max() < _LINEAR * jnp.abs(expected).max()
        y, foreseen = _damped(s, y, expected), product(s, expected)
        if not B.ndim:
            return _finite_or(product(s, y) / product(s, s), B, wanted)
        new = B - expected[:, None] * (expected / foreseen) + y[:, None] * (y / product(s, y))
        # An update loosens the model along the step alone, which is slow on a linear problem.
        looser = jnp.where(jnp.diag(B).max() > _LOOSEST, 0.2 * B, B)
        return _finite_or(jnp.where(is_linear, looser, new), B, wanted)
