"""A space in one precision, with the points given to start from."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from udejax.algorithms.protocol import CHOICE, INTEGER, REAL, ProblemSpec
from udejax.objective.space import Space
from udejax.operators.tails import Tails
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module


class Decoder(NamedTuple):
    """Turns searched points into the user's."""

    lower: Any
    upper: Any
    integer: Any
    log: AnyArray | None
    given: Any
    """x0, where encoding and decoding would round it."""
    tails: Tails | None = None

    def __call__(self, searched: Array, told: Array | int) -> Array:
        points = searched
        if self.log is not None:
            points = jnp.where(self.log, jnp.exp(jnp.where(self.log, points, 0)), points)
        points = points if self.tails is None else self.tails.stretched(points)
        if self.integer is not None:
            points = jnp.where(self.integer, _without_minus_zero(jnp.round(points)), points)
        # Whatever an algorithm proposes, NaN included, no point outside the box is evaluated.
        points = jnp.where(points >= self.lower, jnp.minimum(points, self.upper), self.lower)
        if self.given is None:
            return points
        number = told + jnp.arange(len(points))
        exact = jnp.asarray(self.given)[jnp.minimum(number, len(self.given) - 1)]
        return jnp.where((number < len(self.given))[:, None], exact, points)

    def searched(self, points: Array) -> Array:
        """The other way. NaN, as of a run with no point yet, becomes the lower bound."""
        points = jnp.where(points >= self.lower, points, self.lower)
        points = points if self.tails is None else self.tails.shrunk(points)
        if self.log is None:
            return points
        return jnp.where(self.log, jnp.log(jnp.where(self.log, points, 1)), points)

    def derivative(self, point: Array) -> Array:
        """How each of the user's variables changes with the one that is searched."""
        rate = jnp.ones_like(point) if self.log is None else jnp.where(self.log, point, 1)
        rate = rate if self.tails is None else rate * self.tails.derivative(point)
        return rate if self.integer is None else jnp.where(self.integer, 0, rate)


def _without_minus_zero(points: Array) -> Array:
    """So that equal points have equal bytes."""
    return jnp.where(points == 0, 0, points)


class Domain(NamedTuple):
    space: Space
    decoder: Decoder
    box: Any
    x0: np.ndarray | None
    """In the terms of the `box` that is searched."""
    exact: Space
    """As the user gave it, before any rounding."""
    given: Any
    """`x0` in the user's terms."""

    @property
    def dtype(self) -> np.dtype:
        return self.space.lower.dtype

    def is_valid(self) -> Any:
        """For traced bounds, which could not be refused."""
        lower, upper = self.space.lower, self.space.upper
        return ((-np.inf < lower) & (lower <= upper) & (upper < np.inf)).all()

    def with_x0(self, given: Any) -> "Domain":
        return domain_of(self.exact, self.dtype, given)

    def without_x0(self) -> "Domain":
        return self.with_x0(None)

    def spec(
        self, limits: AnyArray | None = None, gradients: bool = False, linear: Any = None
    ) -> ProblemSpec:
        space = self.space
        kinds = np.full(space.layout.dim, REAL, np.int8)
        kinds[[] if space.integer is None else space.integer] = INTEGER
        kinds[[index for index, _ in space.layout.choices]] = CHOICE
        limits = np.zeros((2, 0)) if limits is None else limits
        spread, xp = None, array_module(self.box)
        if space.tails is not None:
            has_tails = xp.isfinite(space.tails.ends).any(axis=0)
            spread = xp.where(has_tails, 1.5 * space.scale, 0.25 * xp.ptp(self.box, axis=1))
            spread = spread.astype(self.dtype)
        known = {"decoder": self.decoder._replace(given=None), "linear": linear, "spread": spread}
        return ProblemSpec(self.box, self.x0, kinds, limits, gradients, **known)

    def around(self, point: np.ndarray, share: float, of_width: float = 0) -> np.ndarray:
        """`point`, and two pairs of opposite moves by shares of each variable's size and width."""
        space = self.space
        size, half = space.sizes(point)
        step = share * size + 2 * of_width * half
        step = step if space.log is None else np.where(space.log, (share + of_width) * point, step)
        step = step * (1 if space.integer is None else ~space.integer)
        mixed = np.random.default_rng(0).uniform(-1, 1, len(point))
        signs = np.stack(np.broadcast_arrays(0, 1, -1, mixed, -mixed))
        with np.errstate(over="ignore"):
            return np.clip(point + signs * step, space.lower, space.upper).astype(point.dtype)

    def middle(self) -> np.ndarray:
        point, integer = 0.5 * self.space.lower + 0.5 * self.space.upper, self.space.integer
        if self.exact.is_open.any():
            point = np.where(self.exact.is_open, self.space.decode(self.box.mean(axis=1)), point)
        return point if integer is None else np.where(integer, point.round(), point)


def domain_of(space: Space, dtype: DTypeLike, given: Any = None) -> Domain:
    """`given` holds flat points of the space, as from `checked_points`."""
    unrounded = space.placed(given)
    space = unrounded.closed().rounded_to(np.dtype(dtype))
    box, searched = space.box(), None
    if given is not None:
        xp = array_module(given, box)
        given = xp.clip(given.astype(dtype), space.lower, space.upper)
        searched = xp.clip(space.encode(given), box[:, 0], box[:, 1])
    exact = None if space.log is None and space.tails is None else given
    decoder = Decoder(space.lower, space.upper, space.integer, space.log, exact, space.tails)
    return Domain(space, decoder, box, searched, unrounded, given)
