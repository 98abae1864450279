"""The best point that a search has seen."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from udejax.support.pytree import tree_where


class Incumbent(NamedTuple):
    x: Array
    fitness: Array

    @classmethod
    def none(cls, x: Array) -> "Incumbent":
        return cls(x, jnp.array(jnp.inf, x.dtype))

    def after(self, x: Array, fitness: Array, size: Array) -> "Incumbent":
        """Once it has also seen the first `size` rows."""
        counted = jnp.where(jnp.arange(len(fitness)) < size, fitness, jnp.inf)
        row = counted.argmin()
        return self.or_better(Incumbent(x[row], counted[row]))

    def or_better(self, other: "Incumbent") -> "Incumbent":
        return tree_where(other.fitness < self.fitness, other, self)
