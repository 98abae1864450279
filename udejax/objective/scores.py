"""What evaluating a point gives, and the order that it puts points in."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Scores(NamedTuple):
    """The objective, and how far the constraints are from holding; None without any."""

    fun: Any
    violation: Any = None


class Reading(NamedTuple):
    """One point's scores on the host, with the values of its constraints."""

    fun: float
    violation: float
    constraints: list[np.ndarray]
    seconds: float = 0.0
    error: str | None = None
    """Why the evaluation failed."""

    def fitted(self, columns: int) -> np.ndarray:
        """A constraint whose length varies has no slopes; its violation still counts."""
        row = self.row()
        return row if len(row) == columns else np.append(row[:2], [np.nan] * (columns - 2))

    def row(self) -> np.ndarray:
        return np.concatenate([(self.fun, self.violation), *self.constraints], None, dtype=float)


class Evaluation(NamedTuple):
    """A batch: the user's points, their scores, their constraints' values, and perhaps slopes."""

    points: Any
    scores: Scores
    constraints: Any = None
    slopes: Any = None


def merit(scores: Scores) -> Array:
    """One number that orders points by the feasibility rules, with NaN last."""
    fun, violation = scores
    info = jnp.finfo(fun.dtype)
    if violation is None:
        return jnp.where(jnp.isnan(fun), jnp.inf, jnp.minimum(fun, info.max))
    # Feasible values get the exponents up to half the range, violations those above it. What
    # lies beyond either's share is squeezed into one more doubling, by its logarithm.
    wall = 2.0 ** (info.maxexp // 2)
    span = 2.0 ** (info.maxexp // 4 - 1)
    infeasible = _squeezed(violation, 1 / span, span) * (2 * span * wall)
    feasible = jnp.where(fun < jnp.inf, _squeezed(fun, None, wall / 2), jnp.inf)
    return jnp.where(jnp.isnan(violation), jnp.inf, jnp.where(violation > 0, infeasible, feasible))


def _squeezed(value: Array, least: float | None, most: float) -> Array:
    """`value` itself between the limits; beyond them, in order, within a factor of 2."""
    info = jnp.finfo(value.dtype)
    doublings = jnp.log2(jnp.clip(value, info.tiny, info.max))
    above = most * (1 + (doublings - np.log2(most).item()) / (2 * info.maxexp))
    if least is not None:
        below = least * (1 + (doublings - np.log2(least).item()) / (2 * info.maxexp))
        value = jnp.where(value < least, below, value)
    return jnp.where(value > most, above, value)


def feasible_value(scores: Scores) -> Array:
    feasible = True if scores.violation is None else scores.violation <= 0
    return jnp.where(feasible & ~jnp.isnan(scores.fun), scores.fun, jnp.inf)
