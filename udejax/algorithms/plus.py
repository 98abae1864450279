"""`ushade-plus`: three styles of search, tuned on CEC 2014 alone."""

from jax.typing import ArrayLike

from udejax.algorithms.restarting import Restarting
from udejax.algorithms.schedule import Schedule, Style
from udejax.checks import within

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


def ushade_plus(*, growth: ArrayLike = 2.0) -> Restarting:
    """A quick search, then ever longer ones in two styles. It never reads the budget.

    Each pair of epochs is planned `growth` times as long as the pair before.
    """
    within("growth", growth, 1, 16)
    return Restarting(Schedule(QUICK, DRIFTING, PATIENT, growth))
