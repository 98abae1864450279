"""A space in one precision, with the points given to start from."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.objective.space import Space
from udejax.support.checks import array_module


class Decoder(NamedTuple):
    """Turns searched points into the user's."""

    lower: Any
    upper: Any
    integer: Any
    log: Any
    given: Any
    """x0, where encoding and decoding would round it."""

    def __call__(self, searched: Array, told: Array) -> Array:
        points = searched
        if self.log is not None:
            points = jnp.where(self.log, jnp.exp(jnp.where(self.log, points, 0)), points)
        if self.integer is not None:
            points = jnp.where(self.integer, _without_minus_zero(jnp.round(points)), points)
        # Whatever an algorithm proposes, NaN included, no point outside the box is evaluated.
        points = jnp.where(points >= self.lower, jnp.minimum(points, self.upper), self.lower)
        if self.given is None:
            return points
        number = told + jnp.arange(len(points))
        exact = jnp.asarray(self.given)[jnp.minimum(number, len(self.given) - 1)]
        return jnp.where((number < len(self.given))[:, None], exact, points)

    def slope(self, point: Array) -> Array:
        """How each of the user's variables changes with the one that is searched."""
        slope = jnp.ones_like(point) if self.log is None else jnp.where(self.log, point, 1)
        return slope if self.integer is None else jnp.where(self.integer, 0, slope)


def _without_minus_zero(points: Array) -> Array:
    """So that equal points have equal bytes."""
    return jnp.where(points == 0, 0, points)


class Domain(NamedTuple):
    space: Space
    decoder: Decoder
    box: Any
    x0: Any
    """In the terms of the `box` that is searched."""
    exact: Space
    """As the user gave it, before any rounding."""

    @property
    def dtype(self) -> np.dtype:
        return self.space.lower.dtype

    def around(self, point: np.ndarray, share: float) -> np.ndarray:
        """`point`, and then four points that differ by `share` of each real variable's size."""
        space = self.space
        size = np.maximum(-space.lower, space.upper)
        size = size if space.log is None else np.where(space.log, point, size)
        step = share * size * (1 if space.integer is None else ~space.integer)
        mixed = np.random.default_rng(0).uniform(-1, 1, len(point))
        signs = np.stack(np.broadcast_arrays(0, 1, -1, mixed, -mixed))
        with np.errstate(over="ignore"):
            return np.clip(point + signs * step, space.lower, space.upper).astype(point.dtype)

    def middle(self) -> np.ndarray:
        point, integer = 0.5 * self.space.lower + 0.5 * self.space.upper, self.space.integer
        return point if integer is None else np.where(integer, point.round(), point)


def domain_of(space: Space, dtype: Any, given: Any = None) -> Domain:
    """`given` holds flat points of the space, as from `checked_points`."""
    unrounded, space = space, space.rounded_to(np.dtype(dtype))
    box, searched = space.box(), None
    if given is not None:
        xp = array_module(given, box)
        given = xp.clip(given.astype(dtype), space.lower, space.upper)
        searched = xp.clip(space.encode(given), box[:, 0], box[:, 1])
    exact = None if space.log is None else given
    decoder = Decoder(space.lower, space.upper, space.integer, space.log, exact)
    return Domain(space, decoder, box, searched, unrounded)
