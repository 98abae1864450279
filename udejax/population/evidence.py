"""The one rule for "converged": where independent searches have ended. See docs/convergence.md."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.support.checks import array_module
from udejax.support.pytree import tree_where

_HITS, _MORE_HITS = 8, 4
"""The starts that must end on the best value; and at most so many more, one for each minimum."""
_CHECKS = 3
"""If all minima are probably known, so many descents show that the best has been reached."""
_FEW_MINIMA = 4
_ROWS = 16


class Convergence(NamedTuple):
    """What the evidence comes to, whatever the tolerance."""

    level: Any
    """Enough searches have got this low; minus infinity once every point has been evaluated."""
    drop: Any
    """The most that any search has gained."""
    start: Any
    """The lowest value from which one began."""
    starts: Any
    samples: Any
    futile: Any
    """The searches since the last gain that ended as low as any, but on no minimum."""

    @classmethod
    def none(cls, dtype: Any) -> "Convergence":
        worst, zero = np.full((), np.inf, dtype), np.zeros((), np.int32)
        return cls(worst, np.zeros((), dtype), worst, zero, zero, zero)

    def scale(self, best: Any) -> Any:
        """A small difference between the function's values, which no constant term changes."""
        xp = array_module(self, best)
        return xp.where(self.start < np.inf, xp.minimum(abs(self.start - best), self.drop), 0)

    def floor(self, best: Any) -> Any:
        """A tolerance for a value of 0, which has no digits to agree on."""
        return 1e-3 * usual_share(np.result_type(best)) * self.scale(best)

    def usual_tolerance(self, best: Any) -> Any:
        return usual_share(np.result_type(best)) * abs(best) + self.floor(best)


def usual_share(dtype: Any) -> float:
    """Without `tol`, values agree if they do so to about six digits."""
    return max(1e-6, 64 * float(np.finfo(dtype).eps))


class Evidence(NamedTuple):
    lowest: Array
    """The best values on which searches have ended."""
    weights: Array
    """For how many independent starts each counts; 0 if it began beside the best point."""
    minima: Array
    """The first distinct values on which any have ended."""
    distinct: Array
    starts: Array
    has_repeat: Array
    """Whether two have ended on one value."""

    @classmethod
    def none(cls, dtype: Any) -> "Evidence":
        worst, zero = jnp.full(_ROWS, jnp.inf, dtype), jnp.int32(0)
        return cls(worst, jnp.zeros(_ROWS, jnp.int32), worst, zero, zero, jnp.bool_(False))

    def after(self, fitness: Array, weight: Array, is_minimum: Array, slack: Array) -> "Evidence":
        """Once a search has ended. One that ended on a plateau shows only that there is one."""
        row = jnp.arange(_ROWS)
        is_new = (fitness < jnp.inf) & ~(jnp.abs(self.minima - fitness) <= slack).any()
        takes = is_minimum & (row == self.lowest.argmax()) & (fitness < self.lowest)
        lowest, weights = tree_where(takes, (fitness, weight), (self.lowest, self.weights))
        return Evidence(
            lowest=lowest,
            weights=weights,
            minima=jnp.where(is_new & (row == self.distinct), fitness, self.minima),
            distinct=self.distinct + is_new,
            starts=self.starts + (is_minimum & (weight > 0)),
            has_repeat=self.has_repeat | (is_minimum & ~is_new),
        )

    @property
    def has_few_minima(self) -> Array:
        return self.distinct <= _FEW_MINIMA

    @property
    def knows_all_minima(self) -> Array:
        """Boender and Rinnooy Kan (1987): n starts that find w minima expect w (n-1) / (n-w-2)."""
        w = jnp.clip(self.distinct, 1, 1000)
        return self.starts > 2 * w * w + 3 * w + 2

    def hits(self, value: Array) -> Array:
        return (self.weights * (self.lowest <= value)).sum()

    def level(self, present: Array, weights: Array) -> Array:
        """The lowest value that enough searches have reached. Those still `present` count too."""
        lowest, weights = jnp.append(self.lowest, present), jnp.append(self.weights, weights)
        has_reached = lowest <= lowest[:, None]
        needed = _HITS + jnp.clip(self.distinct - 1, 0, _MORE_HITS)
        is_enough = (has_reached * weights).sum(axis=1) >= needed
        is_enough |= self.knows_all_minima & (has_reached.sum(axis=1) >= _CHECKS)
        return jnp.where(is_enough, lowest, jnp.inf).min()
