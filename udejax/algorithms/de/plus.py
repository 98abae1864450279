"""`ushade-plus`: restarts of one evolution in three styles, tuned on CEC 2014 alone.

None of it knows a budget. docs/ushade-max.md has the method.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.adapter import Trials
from udejax.algorithms.de.evolution import Evolution, State
from udejax.algorithms.de.recent import Recent, batch_size
from udejax.algorithms.protocol import Needs
from udejax.algorithms.wrappers.restarts import Epoch, Restarts, RestartSchedule
from udejax.operators.adaptation import SuccessHistory
from udejax.operators.eigen import Eigen
from udejax.support.checks import within
from udejax.support.pytree import part, tree_where

_CONVERGED = 2.0**-48
"""Sixteen roundings in float64. In float32, which has no digits to spare, it means a dead tie."""
_HOPELESS_SPREADS = 30
_WORN_OUT = 1.2


class Style(NamedTuple):
    """An epoch's settings for `Recent`, its first C, and how freely `Eigen` rotates."""

    size: Array | float
    smallest: Array | float
    patience: Array | float
    roaming: Array | float
    steered: Array | float
    pool: Array | float
    entrants: Array | float
    reach: Array | float
    C: Array | float
    rotates: Array | float


QUICK = Style(
    size=3,
    smallest=16,
    patience=50,
    roaming=0.3,
    steered=0,
    pool=0.3,
    entrants=1,
    reach=3,
    C=0.5,
    rotates=1,
)
"""A small front that has a good answer early."""

DRIFTING = Style(
    size=13,
    smallest=8,
    patience=65,
    roaming=1,
    steered=1,
    pool=0.7,
    entrants=3,
    reach=1,
    C=1,
    rotates=0,
)
"""The newest successes, good or not, drift over local optima, as in L-SRTDE."""

PATIENT = Style(
    size=9,
    smallest=5,
    patience=230,
    roaming=0.02,
    steered=0,
    pool=0.2,
    entrants=1,
    reach=3,
    C=0.5,
    rotates=0.3,
)
"""Lineages stay apart for long, which suits separable and deceptive functions."""


@part
class Schedule(RestartSchedule):
    """`first`, then `odd` and `even` in turn, each pair `growth` times as long as the last."""

    first: Style
    odd: Style
    even: Style
    growth: ArrayLike = 2.0
    starts = 4

    def algorithm(self, number: Array) -> Evolution:
        style = self.style(number)
        history = SuccessHistory(6, C=style.C)
        return Evolution(Recent(*style[:-2]), history, crossover=self.crossover(style))

    def style(self, number: Array) -> Style:
        first, odd, even = jax.tree.map(jnp.float32, (self.first, self.odd, self.even))
        style = tree_where(number == 0, first, tree_where(number & 1, odd, even))
        pairs = jnp.clip((number - 1) >> 1, 0, 30).astype(jnp.float32)
        stretch = jnp.exp(0.5 * pairs * jnp.log(jnp.asarray(self.growth, jnp.float32)))
        return style._replace(size=style.size * stretch, patience=style.patience * stretch)

    def crossover(self, style: Style) -> Eigen:
        return Eigen(style.rotates, credits_share=style.steered > 0)

    def needs(self, dim: int) -> Needs:
        return Needs(width=batch_size(dim))

    def is_starting(self, search: State, trials: Trials) -> Array:
        return search.population.is_filling

    def is_over(self, search: State, trials: Trials, epoch: Epoch) -> Array:
        recent, spread = search.population, trials.parent.fitness.max() - epoch.best
        converged = spread <= _CONVERGED * jnp.abs(epoch.best)
        hopeless = epoch.best - epoch.record > _HOPELESS_SPREADS * spread
        stalled = recent.age - recent.improved_at > recent.age // 2 + 20 * recent.size
        return converged | hopeless | stalled | (recent.wear > _WORN_OUT)


def ushade_plus(*, growth: ArrayLike = 2.0) -> Restarts:
    """Make an evolution that begins with a quick search and restarts with ever longer ones.

    The later searches alternate between two styles, and none reads the budget. They use SHADE's
    success history (Tanabe and Fukunaga, 2013). docs/ushade-max.md describes the method.

    Args:
        growth: Each pair of searches is planned this many times as long as the pair before. It
            lies between 1 and 16.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import udejax
        >>> udejax.ushade_plus(growth=3).schedule.growth
        3
    """
    within("growth", growth, 1, 16)
    return Restarts(Schedule(QUICK, DRIFTING, PATIENT, growth))
