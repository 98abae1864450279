"""Whether enough descents have ended on the best fit to believe that there is none better."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from udejax.support.pytree import tree_where


class Demand(NamedTuple):
    """One way to confirm a fit."""

    hits: float
    descents: int
    per_miss: int
    """So many more descents for each of the first twelve that ended elsewhere."""
    wait: int
    """The descents must also be this many times those that it took to find the fit."""


AT_NOISE = Demand(7, 7, 0, 1), Demand(3, 24, 0, 2)
"""If the residuals are just noise, little is left for another fit to explain."""
FROM_THE_START = 3
"""The descents that will do then, if the first began at a start that is trusted."""
OTHERWISE = Demand(12, 12, 5, 3), Demand(3, 300, 0, 4)
_HOP = 0.2
"""A descent that began near the best fit, and came back, counts as this much of a hit."""


class Ending(NamedTuple):
    """How a descent ended."""

    fitness: Array
    fun: Array
    slack: Array
    """Values that differ by less are taken to be the same."""
    is_known: Array
    """Whether it ended in the basin of the best fit so far."""
    is_independent: Array
    is_finished: Array
    """False if it was cut off, or stuck where a constraint may have misled it."""
    is_regular: Array
    """Whether the slope there is 0, and each parameter has an effect."""
    is_white: Array
    """Whether the residuals there look like noise."""
    is_exact: Array
    """Whether they are just rounding errors."""


class Confirmation(NamedTuple):
    record: Ending
    hits: Array
    misses: Array
    descents: Array
    found_in: Array
    least_fun: Array
    """Of all endings, feasible or not. If an infeasible one is lower, a constraint is active."""
    has_seen_pattern: Array
    """Whether some residuals have followed a curve. If not, the data may be in no order."""

    @classmethod
    def none(cls, dtype: Any) -> "Confirmation":
        worst, zero = jnp.array(jnp.inf, dtype), jnp.int32(0)
        record = Ending(worst, worst, jnp.zeros((), dtype), *[jnp.bool_(False)] * 6)
        return cls(record, jnp.float32(0), zero, zero, zero, worst, jnp.bool_(False))

    def seen(self, is_pattern: Array) -> "Confirmation":
        return self._replace(has_seen_pattern=self.has_seen_pattern | is_pattern)

    def after(self, ending: Ending) -> "Confirmation":
        has_value = ending.fitness < jnp.inf
        is_close = jnp.abs(ending.fitness - self.record.fitness) <= self.record.slack
        is_hit, is_better = ending.is_known | is_close, ending.fitness < self.record.fitness
        is_new, descents = is_better & ~is_hit, self.descents + has_value
        weight = jnp.where(ending.is_independent, jnp.float32(1), jnp.float32(_HOP))
        is_miss = has_value & (self.descents > 0) & ~(is_hit & self.record.is_regular)
        return self._replace(
            record=tree_where(is_better, ending, self.record),
            hits=jnp.where(is_new, weight, self.hits + is_hit * weight),
            misses=self.misses + is_miss,
            descents=descents,
            found_in=jnp.where(is_new, descents, self.found_in),
            least_fun=jnp.fmin(self.least_fun, ending.fun),
        )

    @property
    def is_constrained(self) -> Array:
        return self.least_fun < self.record.fun - self.record.slack

    def level(self, trusts_start: bool) -> Array:
        """The fitness that is confirmed, or infinity."""

        def meets(demands: tuple[Demand, ...]) -> Array:
            each = (
                (self.hits >= hits)
                & (self.descents >= descents + per_miss * jnp.minimum(self.misses, 12))
                & (self.descents >= wait * self.found_in)
                for hits, descents, per_miss, wait in demands
            )
            return functools.reduce(jnp.logical_or, each)

        record = self.record
        is_noise = record.is_exact | (record.is_white & self.has_seen_pattern)
        is_trusted = trusts_start & (self.found_in == 1) & (self.descents >= FROM_THE_START)
        is_enough = meets(OTHERWISE) | (is_noise & (meets(AT_NOISE) | is_trusted))
        is_confirmed = is_enough & record.is_finished & ~self.is_constrained
        return jnp.where(is_confirmed, record.fitness, jnp.inf)
