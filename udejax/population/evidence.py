"""The one rule for "converged": where independent searches have ended. See docs/convergence.md."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from udejax.population.feasibility import is_feasible
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module

_HITS, _MORE_HITS = 8, 4
"""So many starts must end on the best value, and one more for each other minimum up to so many."""
_HITS_WITHOUT_DESCENTS = 6
"""Where descents crawl, or stop anywhere because of noise, two populations must do."""
CHECKS = 3
"""If all minima are probably known, so many ends on the best value are enough."""
_ROWS = 16


def usual_share(dtype: DTypeLike) -> float:
    """Without `tol`, values agree if they do so to about six digits."""
    return max(1e-6, 64 * float(np.finfo(dtype).eps))


class Convergence(NamedTuple):
    """What the evidence comes to, whatever the tolerance.

    Attributes:
        level: Enough searches have got this low. It is minus infinity once every point of the
            space has been evaluated.
        level_nearby, level_here: The same for the searches that ended near the best point, and
            for those that ended right at it.
        drop: The most that any search has gained.
        start: The lowest value from which an independent one began.
        noise: The most by which the best value has changed when its point came again.
        starts, samples: How many there have been.
        futile: The searches since the last gain that ended as low as any, but on no minimum.
    """

    level: Any
    level_nearby: Any
    level_here: Any
    drop: Any
    start: Any
    noise: Any
    starts: Any
    samples: Any
    futile: Any

    @classmethod
    def none(cls, dtype: DTypeLike) -> "Convergence":
        worst, zero = np.full((), np.inf, dtype), np.zeros((), np.int32)
        none = np.zeros((), dtype)
        return cls(worst, worst, worst, none, worst, none, zero, zero, zero)

    def holds(
        self,
        best: AnyArray | float,
        tol: AnyArray | float,
        tol_here: AnyArray | float = 0,
        rtol: AnyArray | float = 0,
        tol_nearby: AnyArray | float = 0,
    ) -> Any:
        """Searches that ended at or near the best point may be off by those tolerances more."""
        xp, dtype = array_module(best, rtol), np.result_type(best)
        size = xp.where(xp.isfinite(best), abs(best), 0)
        tol = tol + 16 * np.finfo(dtype).eps * size
        most = best + tol + rtol * size
        agrees = (self.level <= most) | (self.level_nearby <= most + tol_nearby)
        agrees |= self.level_here <= most + tol_here
        # If no search has gained more than the tolerance, all that was seen is a plateau.
        return agrees & (self.drop > tol + xp.minimum(rtol, usual_share(dtype)) * size)

    def scale(self, best: AnyArray | float) -> Any:
        """A modest difference between the function's values, which no constant term changes."""
        xp = array_module(self, best)
        is_known = (self.start < np.inf) & xp.isfinite(best)
        return xp.where(is_known, xp.minimum(abs(self.start - best), self.drop), 0)

    def usual_tolerances(self, best: AnyArray | float) -> tuple[Any, Any]:
        """For `holds`: six digits of the best value, or of the `drop` if that is less.

        A value of 0 has no digits to agree on, so searches that ended in one place may also differ
        by 1e-9 of the `scale`. That is 1e-5 if any began infeasible, since an equality's tolerance
        lets them end a little lower or higher.
        """
        xp, dtype, scale = array_module(best, self), np.result_type(best), self.scale(best)
        size, eps = xp.where(xp.isfinite(best), abs(best), 0), float(np.finfo(dtype).eps)
        share, was_feasible = usual_share(dtype), is_feasible(xp.asarray(self.drop, dtype))
        tol = share * xp.minimum(size, self.drop) + 64 * eps * size + eps**1.5 * scale
        return tol, xp.where(was_feasible, 1e-3, 10).astype(dtype) * share * scale


class Evidence(NamedTuple):
    """The best ends of searches, and the distinct values on which any have ended.

    Attributes:
        x, fitness: Of those ends.
        weights: For how many independent starts each counts; 0 if it began beside the best point.
        minima: The first of the `distinct` values.
        starts: The independent searches that have ended on a minimum.
    """

    x: Array
    fitness: Array
    weights: Array
    minima: Array
    distinct: Array
    starts: Array

    @classmethod
    def none(cls, dim: int, dtype: DTypeLike) -> "Evidence":
        worst, counts = jnp.full(_ROWS, jnp.inf, dtype), jnp.zeros(_ROWS, jnp.int32)
        return cls(jnp.zeros((_ROWS, dim), dtype), worst, counts, worst, counts[0], counts[0])

    def with_end(self, x: Array, fitness: Array, weight: Array, counts: Array) -> "Evidence":
        takes = counts & (jnp.arange(_ROWS) == self.fitness.argmax()) & (fitness < self.fitness)
        return self._replace(
            x=jnp.where(takes[:, None], x, self.x),
            fitness=jnp.where(takes, fitness, self.fitness),
            weights=jnp.where(takes, weight, self.weights),
            starts=self.starts + (counts & (weight > 0)),
        )

    def with_value(self, fitness: Array, is_new: Array) -> "Evidence":
        takes = is_new & (jnp.arange(_ROWS) == self.distinct)
        minima = jnp.where(takes, fitness, self.minima)
        return self._replace(minima=minima, distinct=self.distinct + is_new)

    def knows_all(self, minima: Array) -> Array:
        """Whether so many `minima` are probably all, by Boender and Rinnooy Kan's rule (1987).

        If n starts have found w minima, w (n - 1) / (n - w - 2) are to be expected. That must be
        under w + 1/2.
        """
        w = jnp.clip(minima, 1, 1000)
        return self.starts > 2 * w * w + 3 * w + 2

    def level(self, fitness: Array, weights: Array, descents_fail: Array) -> Array:
        """The lowest value that enough of these searches have reached.

        All minima at or below that value count as one, since a tolerance that wide joins them.
        """
        has_reached = fitness <= fitness[:, None]
        others = self.distinct - jnp.maximum((self.minima <= fitness[:, None]).sum(axis=1), 1)
        needed = jnp.where(
            descents_fail, _HITS_WITHOUT_DESCENTS, _HITS + jnp.clip(others, 0, _MORE_HITS)
        )
        is_enough = (has_reached * weights).sum(axis=1) >= needed
        is_enough |= self.knows_all(1 + others) & (has_reached.sum(axis=1) >= CHECKS)
        return jnp.where(is_enough, fitness, jnp.inf).min()
