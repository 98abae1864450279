"""Making one value of several goals, whatever their units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from udejax.operators.draws import Draws


class Scale(NamedTuple):
    """It maps the front so far to the unit cube."""

    low: Array
    span: Array

    def of(self, goals: Array) -> Array:
        """The goals are along the first axis."""
        return ((goals.T - self.low) / self.span).T


def targets(draws: Draws, n: int, goals: int) -> Array:
    """Points on the unit simplex and a little beyond, so that its edges are aimed at too."""
    shares = draws.exponential("target", (goals, n))
    return 1.2 * shares / shares.sum(axis=0) - 0.2 / goals


def achievement(scaled: Array, target: Array) -> Array:
    """By how much the worst goal misses the target (Wierzbicki, 1980), with a little of the sum.

    Its minimum is where the diagonal through the target meets the front, be that convex or not.
    """
    gaps = jnp.unstack(scaled - target)
    return jax.tree.reduce(jnp.maximum, gaps) + 0.02 * sum(gaps)


class Scalarising(NamedTuple):
    """A smooth form of `achievement`. With a large `softness` it is the weighted sum."""

    scale: Scale
    target: Array
    weights: Array
    softness: Array

    def value(self, goals: Array) -> Array:
        """The goals are along the last axis."""
        gaps = ((goals - self.scale.low) / self.scale.span - self.target) / self.softness
        smooth = self.softness * jax.nn.logsumexp(gaps, axis=-1, b=self.weights)
        weighted = (self.weights * (goals - self.scale.low) / self.scale.span).sum(axis=-1)
        return jnp.where(self.softness < 1, smooth, weighted)
