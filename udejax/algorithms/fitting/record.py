"""The best fit on which a Gauss-Newton descent has ended, and how the latest one ended."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from udejax.algorithms.protocol import Ending
from udejax.support.pytree import tree_where


class End(NamedTuple):
    fitness: Array
    fun: Array
    slack: Array
    """Values that differ by less are taken to be the same."""
    is_finished: Array
    """False if it was cut off, or stuck where a constraint may have misled it."""
    is_regular: Array
    """Whether the slope there is 0, and each parameter has an effect."""


class Records(NamedTuple):
    record: End
    least_fun: Array
    """Of all ends, feasible or not. If an infeasible one is lower, a constraint is active."""
    latest: Ending

    @classmethod
    def none(cls, x: Array) -> "Records":
        worst, no = jnp.array(jnp.inf, x.dtype), jnp.bool_(False)
        record = End(worst, worst, jnp.zeros((), x.dtype), no, no)
        return cls(record, worst, Ending(x, worst, no))

    def after(self, end: End, ending: Ending) -> "Records":
        """`ending` is the minimum for which the descent was heading, if that is known."""
        is_close = abs(end.fitness - self.record.fitness) <= self.record.slack
        is_finished = end.is_finished | (is_close & self.record.is_finished)
        record = tree_where(end.fitness < self.record.fitness, end, self.record)
        record = record._replace(is_finished=jnp.where(is_close, is_finished, record.is_finished))
        after = self._replace(record=record, least_fun=jnp.fmin(self.least_fun, end.fun))
        is_hit = ending.fitness <= record.fitness + record.slack
        # Gauss-Newton knows no constraints, so where one is active its ends say nothing.
        fitness = jnp.where(is_hit, record.fitness - record.slack, ending.fitness)
        fitness = jnp.where(after.is_constrained, jnp.inf, fitness)
        is_minimum = ending.is_minimum & (~is_hit | record.is_finished)
        return after._replace(latest=Ending(ending.x, fitness, is_minimum))

    @property
    def is_constrained(self) -> Array:
        return self.least_fun < self.record.fun - self.record.slack
