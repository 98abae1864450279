"""Where the descents of a local solver begin: at `x0`, anywhere, or near the best point."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from udejax.algorithms.de.evolution import uniform_points
from udejax.algorithms.protocol import Proposal
from udejax.operators.draws import Draws
from udejax.population.incumbent import Incumbent
from udejax.population.individuals import take

HOPELESS_GAINS = 1000
"""A descent is given up if it trails the best by this many times its gain in a step."""


def first_start(draws: Draws, box: Array, x0: Any) -> tuple[Array, Array]:
    """The rows of `x0`, which may be none, and the first point."""
    start = jnp.asarray([] if x0 is None else x0, box.dtype).reshape(-1, box.shape[1])
    return start, start[0] if len(start) else uniform_points(draws, 1, *box)[0]


def next_start(
    draws: Draws, box: Array, best: Incumbent, hopping: Any, has_gradients: Array
) -> tuple[Array, Array]:
    """The point, and whether it is a hop from the best one."""
    luck = draws.uniform("hop", (2,)).astype(box.dtype)
    reach = 0.03 * 6 ** luck[1] * (box[1] - box[0])
    near = jnp.clip(best.x + reach * draws.normal("hop to", best.x.shape), *box)
    usual = jnp.where(has_gradients, 0.7, 0.3)
    hops = (luck[0] < (usual if hopping is None else hopping)) & (best.fitness < jnp.inf)
    return jnp.where(hops, near, uniform_points(draws, 1, *box)[0]), hops


def asked_start(state: Any, x: Array) -> Array:
    """`x`, or a random point if that is NaN."""
    anywhere = uniform_points(state.draws.at(state.evaluations), 1, *state.box)[0]
    return jnp.where(jnp.isnan(x), anywhere, x)


def given_left(state: Any) -> Array:
    """A single given point is just where the first descent begins."""
    count = len(state.start) if len(state.start) > 1 else 0
    return jnp.maximum(count - state.evaluations, 0)


def with_given(state: Any, x: Array, size: Array, exact: Array, differencing: Array) -> Proposal:
    """A descent's batch, or the points of `x0` while any are left."""
    given, n = given_left(state) > 0, len(x)
    if len(state.start) > 1:
        number = jnp.minimum(state.evaluations + jnp.arange(n), len(state.start) - 1)
        x = jnp.where(given, take(state.start, number), x)
        size = jnp.where(given, jnp.minimum(given_left(state), n), size)
    return Proposal.of(x, size, ~given)._replace(
        needs_gradients=exact & ~given, is_differencing=differencing & ~given
    )
