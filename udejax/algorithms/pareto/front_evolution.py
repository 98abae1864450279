"""Unbounded DE for several goals: each offspring has a target of its own on the front.

Its parent and donors win tournaments for that target, among the front and the latest evaluations.
So no population size, and no niche radius, is needed.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from udejax.algorithms.pareto.scalarising import Scale, achievement, targets
from udejax.backend.barriers import computed, counting
from udejax.operators.draws import Draws
from udejax.population.individuals import put, take
from udejax.population.nondominated import Nondominated

_LAST = np.int32(2**31 - 1)
_FROM_FRONT, _FROM_RECENT = 96, 32
"""The entrants that a batch's tournaments share."""
BETWEEN, DIFFERENCE, CROSSED, MUTATED, GAUSSIAN = range(5)
_LEAST_SHARE, _MEMORY = 0.3, 0.97
"""This share of the offspring is split evenly among the operators, and the rest by their gains."""


class Recent(NamedTuple):
    """A ring of offspring that were good for their targets, and of the front's newcomers."""

    x: Array
    goals: Array
    violation: Array
    added: Array

    @classmethod
    def none(cls, capacity: int, dim: int, goals: int, dtype: DTypeLike) -> "Recent":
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


class Parentage(NamedTuple):
    """What is to be known of a batch when its values come."""

    operators: Array
    targets: Array
    parents: Array
    """Their scores."""
    rivals: Array
    """Those of the entrants that an offspring must beat to be kept."""


def penalties(violation: Array) -> Array:
    """In float32: 0 for a feasible point, and else a score behind those of all feasible ones."""
    behind = 2e4 + 100 * jnp.log(violation.astype(jnp.float32).clip(1e-30, 1e30))
    return jnp.where(violation <= 0, 0, jnp.nan_to_num(behind, nan=1e9))


def scores(scaled: Array, penalty: Array, target: Array) -> Array:
    return jnp.where(penalty > 0, penalty, jnp.minimum(achievement(scaled, target), 1e4))


def offspring(
    draws: Draws,
    n: int,
    front: Nondominated,
    recent: Recent,
    scale: Scale,
    gains: Array,
    box: Array,
    is_real: Array,
) -> tuple[Array, Parentage]:
    (lower, upper), dim = box, box.shape[1]
    x, goals = front.sample(draws.uniform("front", (_FROM_FRONT,)))
    count = jnp.clip(recent.added, 1, len(recent.x))
    rows = computed(draws.integers("recent", (_FROM_RECENT,), count))
    x = computed(jnp.vstack([x, take(recent.x, rows)]))
    goals = computed(jnp.hstack([goals, take(recent.goals, rows).T]))
    violation = jnp.append(
        jnp.where(goals[0, :_FROM_FRONT] < jnp.inf, 0, jnp.nan), take(recent.violation, rows)
    )
    target = computed(targets(draws, n, len(goals)))
    scaled, violation = computed((scale.of(goals).astype(jnp.float32), penalties(violation)))
    table = scores(scaled[:, None], violation, target[..., None])

    keys = computed(_keys(table))

    def winner(name: str, first: int, size: int, most: int, without: Any) -> Array:
        """Of a tournament of 2 to `most` entrants in a row, among `size` from `first` on."""
        start, power = draws.uniform(name, (2, n, 1))
        start, count = (start * size, 2 * jnp.exp(math.log(most / 2) * power))
        start, count = computed((start.astype(jnp.int32), count.astype(jnp.int32)))
        own, place = keys[:, first : first + size], (counting(size, np.int32) + start) & (size - 1)
        keys_of_winners = jnp.where((place < count) & (own != without), own, _LAST).min(axis=1)
        return computed(keys_of_winners) & (len(x) - 1)

    best = computed(keys.min(axis=1, keepdims=True))
    parent = best[:, 0] & (len(x) - 1)
    a, near = take(x, parent), take(x, winner("mate", 0, len(x), 2 * len(x), best))
    b = take(x, winner("donor", _FROM_FRONT, _FROM_RECENT, 16, best))
    other = take(x, winner("other", 0, len(x), 32, best))
    rival = winner("rival", _FROM_FRONT, _FROM_RECENT, 8, _LAST)

    chances = _LEAST_SHARE / len(gains) + (1 - _LEAST_SHARE) * gains / gains.sum()
    operator = (draws.uniform("operator", (n, 1)) > jnp.cumsum(chances)[:-1]).sum(1, jnp.int32)
    u, v = computed(draws.uniform("factors", (2, n, 1)))
    luck, normal = computed((draws.uniform("cross", (n, dim)), draws.normal("step", (n, dim))))
    a, near, b, other, operator = computed((a, near, b, other, operator))
    wide, close = computed((jnp.exp(-6 * u), jnp.exp(-4 * u)))
    is_few = luck <= jnp.maximum(luck.min(axis=1, keepdims=True), 0.5 * v * v)
    width = jnp.where(upper > lower, upper - lower, 1)
    distance = jnp.sqrt((((b - other) / width) ** 2).mean(axis=1, keepdims=True))
    difference = (0.1 + 0.8 * u) * (b - other)
    mutation = jnp.where(is_real, 0.5 * wide * width, jnp.maximum(0.5 * u * width, 1)) * normal
    candidates = [
        a + (1.6 * u - 0.6) * (near - a),
        a + difference + 0.5 * v * (near - a),
        jnp.where(is_few, other + difference, a),
        jnp.where(is_few, a + mutation, a),
        a + close * distance * width * normal,
    ]
    children = computed(lax.select_n(jnp.broadcast_to(operator[:, None], a.shape), *candidates))
    # A copy would be an evaluation wasted.
    children = jnp.where(
        (children == a).all(axis=1, keepdims=True) & is_few, a + mutation, children
    )
    own = (scores(scaled[:, i], violation[i], target) for i in (parent, rival))
    return jnp.clip(children, lower, upper), Parentage(operator, target, *own)


def _keys(table: Array) -> Array:
    """Integers in the order of the scores, with each one's column in the last bits."""
    columns, bits = table.shape[1], lax.bitcast_convert_type(table + 4, jnp.int32)
    return jnp.maximum(bits, 0) & -columns | counting(columns, np.int32)


def gains_after(
    gains: Array, parentage: Parentage, own: Array, is_new: Array, counts: Array
) -> Array:
    """Each operator's running share of offspring that beat their parents and joined the front."""
    is_used = (parentage.operators == jnp.arange(len(gains))[:, None]) & counts
    gain = jnp.sqrt(jnp.clip(parentage.parents - own, 0, 1)) * (is_new | (parentage.parents > 1e4))
    mean = jnp.where(is_used, gain, 0).sum(axis=1) / jnp.maximum(is_used.sum(axis=1), 1)
    return jnp.maximum(_MEMORY * gains + (1 - _MEMORY) * mean, 1e-12).astype(gains.dtype)
