"""Unbounded DE for several goals: each offspring has a target of its own on the front.

Its parent and donors win tournaments for that target, among the front and the latest evaluations.
So no population size, and no niche radius, is needed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.operators.draws import Draws
from udejax.operators.scalarising import Scale, achievement, targets
from udejax.population.individuals import put, take
from udejax.population.nondominated import Nondominated

BATCH = 32
_FROM_FRONT, _FROM_RECENT = 96, 32
"""The entrants that a batch's tournaments share."""
BETWEEN, DIFFERENCE, CROSSED, MUTATED, GAUSSIAN = range(5)
_LEAST_SHARE, _MEMORY = 0.3, 0.97
"""This share of the offspring is split evenly among the operators, and the rest by their gains."""


class Recent(NamedTuple):
    """A ring of offspring that were good for their targets, and of points that the front has had."""

    x: Array
    goals: Array
    violation: Array
    added: Array

    @classmethod
    def none(cls, capacity: int, dim: int, goals: int, dtype: Any) -> "Recent":
        worst = jnp.full(capacity, jnp.inf, dtype)
        return cls(
            jnp.zeros((capacity, dim), dtype), jnp.tile(worst[:, None], goals), worst, jnp.int32(0)
        )

    def with_rows(self, keeps: Array, *columns: Array) -> "Recent":
        number = self.added + jnp.cumsum(keeps, dtype=jnp.int32)
        rows = jnp.where(keeps, (number - 1) % len(self.x), len(self.x))
        return Recent(
            *(put(a, rows, b) for a, b in zip(self[:3], columns, strict=True)), number[-1]
        )  # type: ignore[call-arg]


class Brood(NamedTuple):
    """What is to be known of a batch when its values come."""

    operators: Array
    targets: Array
    parents: Array
    """Their scores."""
    rivals: Array
    """Those of the entrants that an offspring must beat to be kept."""


def scores(scaled: Array, violation: Array, target: Array) -> Array:
    """In float32, with any infeasible point behind all feasible ones."""
    own = jnp.clip(achievement(scaled, target), -1e4, 1e4)
    behind = 2e4 + 100 * jnp.log(violation.astype(jnp.float32).clip(1e-30, 1e30))
    return jnp.nan_to_num(jnp.where(violation > 0, behind, own), nan=1e9)


def offspring(
    draws: Draws,
    front: Nondominated,
    recent: Recent,
    scale: Scale,
    gains: Array,
    box: Array,
    is_real: Array,
) -> tuple[Array, Brood]:
    n, (lower, upper), dim = BATCH, box, box.shape[1]
    x, goals = front.sample(draws.uniform("front", (_FROM_FRONT,)))
    count = jnp.clip(recent.added, 1, len(recent.x))
    rows = draws.integers("recent", (_FROM_RECENT,), count)
    x = jnp.vstack([x, take(recent.x, rows)])
    goals = jnp.hstack([goals, take(recent.goals, rows).T])
    violation = jnp.append(
        jnp.where(goals[0, :_FROM_FRONT] < jnp.inf, 0, jnp.nan), take(recent.violation, rows)
    )
    target = targets(draws, n, len(goals))
    table = scores(scale.of(goals).astype(jnp.float32)[:, None], violation, target[..., None])
    table = jnp.where(jnp.isnan(violation), 2e9, table)

    def winner(name: str, first: int, size: int, most: int, without: Any) -> Array:
        """Of a tournament of 2 to `most` entrants in a row, among `size` from `first` on."""
        start, power = draws.uniform(name, (2, n, 1))
        place = (np.arange(size) + (start * size).astype(jnp.int32)) % size
        own = table[:, first : first + size]
        takes_part = (place < 2 * (most / 2) ** power) & (own != without)
        return first + jnp.where(takes_part, own, 3e9).argmin(axis=1)

    parent, best = table.argmin(axis=1), table.min(axis=1, keepdims=True)
    a = take(x, parent)
    mate = winner("mate", 0, len(x), 2 * len(x), best)
    b = take(x, winner("donor", _FROM_FRONT, _FROM_RECENT, 16, best))
    other = take(x, winner("other", 0, len(x), 32, best))
    near = take(x, mate)
    first = winner("rival", _FROM_FRONT, _FROM_RECENT, 8, jnp.nan)

    chances = _LEAST_SHARE / len(gains) + (1 - _LEAST_SHARE) * gains / gains.sum()
    operator = (draws.uniform("operator", (n, 1)) > jnp.cumsum(chances)[:-1]).sum(axis=1)
    u, v = draws.uniform("factors", (2, n, 1))
    luck, normal = draws.uniform("cross", (n, dim)), draws.normal("step", (n, dim))
    is_few = luck <= jnp.maximum(luck.min(axis=1, keepdims=True), 0.5 * v * v)
    width = jnp.where(upper > lower, upper - lower, 1)
    distance = jnp.sqrt((((b - other) / width) ** 2).mean(axis=1, keepdims=True))
    difference = (0.1 + 0.8 * u) * (b - other)
    mutation = (
        jnp.where(is_real, 0.5 * jnp.exp(-6 * u) * width, jnp.maximum(0.5 * u * width, 1)) * normal
    )
    children = [
        a + (1.6 * u - 0.6) * (near - a),
        a + difference + 0.5 * v * (near - a),
        jnp.where(is_few, other + difference, a),
        jnp.where(is_few, a + mutation, a),
        a + jnp.exp(-4 * u) * distance * width * normal,
    ]
    children = jnp.select([operator[:, None] == i for i in range(len(children))], children)
    # A copy would be an evaluation wasted.
    children = jnp.where(
        (children == a).all(axis=1, keepdims=True) & is_few, a + mutation, children
    )
    rivals = jnp.take_along_axis(table, first[:, None], axis=1)[:, 0]
    return jnp.clip(children, lower, upper), Brood(
        operator.astype(jnp.int32), target, best[:, 0], rivals
    )


def gains_after(gains: Array, brood: Brood, own: Array, is_new: Array) -> Array:
    """Each operator's running share of offspring that beat their parents and joined the front."""
    is_used = brood.operators == jnp.arange(len(gains))[:, None]
    gain = jnp.sqrt(jnp.clip(brood.parents - own, 0, 1)) * (is_new | (brood.parents > 1e4))
    mean = (is_used * gain).sum(axis=1) / jnp.maximum(is_used.sum(axis=1), 1)
    return jnp.maximum(_MEMORY * gains + (1 - _MEMORY) * mean, 1e-12).astype(gains.dtype)
