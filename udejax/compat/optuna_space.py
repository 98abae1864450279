"""Optuna's distributions as udejax's bounds, and their values as coordinates."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial

from udejax.objective.bounds import Integer, LogScale
from udejax.objective.options import Choice

SearchSpace = dict[str, BaseDistribution]
_AGREEING = 3
"""If this many trials in a row give a parameter one range, its earlier ranges no longer count."""


def space_of(trials: Iterable[FrozenTrial]) -> SearchSpace:
    """Every parameter that any of these trials has, unless it has only one value."""
    seen = defaultdict(list)
    for trial in trials:
        for name, distribution in trial.distributions.items():
            seen[name].append(distribution)
    space = {name: _covering(seen[name]) for name in sorted(seen)}
    return {name: each for name, each in space.items() if not each.single()}


def _covering(seen: list[Any]) -> BaseDistribution:
    last = seen[-1]
    if isinstance(last, CategoricalDistribution) or all(d == last for d in seen[-_AGREEING:]):
        return last
    alike = [d for d in seen if type(d) is type(last) and (d.log, d.step) == (last.log, last.step)]
    low, high = min(d.low for d in alike), max(d.high for d in alike)
    if last.step and not all(math.isclose(n := (d.high - low) / d.step, round(n)) for d in alike):
        return last
    return type(last)(low, high, log=last.log, step=last.step)


def bounds_of(distribution: Any) -> Any:
    """Options and steps are searched by their indices."""
    if isinstance(distribution, CategoricalDistribution):
        return Choice(list(range(len(distribution.choices))))
    low, high = distribution.low, distribution.high
    if _has_steps(distribution):
        return Integer(0, round((high - low) / distribution.step))
    if isinstance(distribution, IntDistribution):
        return Integer(low, high, log=True)
    return LogScale(low, high) if distribution.log else (low, high)


def coordinate_of(distribution: Any, value: Any) -> float:
    """NaN for a value outside the distribution. One between two steps counts as the nearer."""
    try:
        number = distribution.to_internal_repr(value)
    except ValueError:
        return math.nan
    if isinstance(distribution, CategoricalDistribution):
        return number
    if not distribution.low <= number <= distribution.high:
        return math.nan
    if _has_steps(distribution):
        return round((number - distribution.low) / distribution.step)
    return round(number) if isinstance(distribution, IntDistribution) else number


def value_of(distribution: Any, coordinate: float) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[int(coordinate)]
    if _has_steps(distribution):
        return min(distribution.low + int(coordinate) * distribution.step, distribution.high)
    return nearest(distribution, coordinate)


def nearest(distribution: Any, number: float) -> Any:
    """The value of a numerical distribution that is nearest to `number`."""
    low, high, step = distribution.low, distribution.high, distribution.step
    number = low + round((number - low) / step) * step if step else float(number)
    return min(max(number, low), high)


def random_value(distribution: Any, rng: np.random.Generator) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[rng.integers(len(distribution.choices))]
    margin, share = 0.5 * (distribution.step or 0), rng.random()
    low, high = distribution.low - margin, distribution.high + margin
    if distribution.log:
        return nearest(distribution, low ** (1 - share) * high**share)
    return nearest(distribution, low * (1 - share) + high * share)


def _has_steps(distribution: Any) -> bool:
    return distribution.step is not None and not distribution.log
