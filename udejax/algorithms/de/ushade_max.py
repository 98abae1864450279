"""`ushade-max`: one wide search that keeps its failed offspring, between two narrower ones.

None of it knows a budget. docs/ushade-max.md has the method and what each piece is worth.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from udejax.algorithms.de.evolution import Evolution
from udejax.algorithms.de.failed_offspring import KeepsFailed
from udejax.algorithms.de.plus import DRIFTING, PATIENT, QUICK, Schedule
from udejax.algorithms.wrappers.restarts import Restarts
from udejax.operators.adaptation import Controls, Memory, SuccessHistory
from udejax.operators.draws import Draws
from udejax.operators.repair import mirror, resample
from udejax.support.pytree import part

WIDE = DRIFTING._replace(size=24, patience=52, reach=2.2)
"""A front that is large enough to follow the trend of a rugged function."""


class Additions(NamedTuple):
    """What a wide epoch has and the others lack. The first four are those of `KeepsFailed`."""

    keeps_failed: Array | float = 1
    sparse: Array | float = 0.03
    bend: Array | float = 5
    shortening: Array | float = 0.045
    narrowing: Array | float = 0.5
    """The spread of C around its history is less by this share."""
    redraws: Array | float = 1
    """1 to draw a coordinate that leaves the box anew, or 0 to mirror it."""


@part
class _NarrowedHistory(SuccessHistory):
    narrowing: Any = 0

    def sample(self, memory: Memory, draws: Draws, n: int, spread: float = 0.1) -> Controls:
        return super().sample(memory, draws, n, spread * (1 - self.narrowing))


@part
class MaxSchedule(Schedule):
    """The odd epochs are the wide ones."""

    additions: Additions = Additions()

    def algorithm(self, number: Array) -> Evolution:
        style = self.style(number)
        added = Additions(*jnp.where(number & 1, jnp.array(self.additions, jnp.float32), 0))

        def repair(draws: Draws, x: Array, *box: Array) -> Array:
            return resample(draws, jnp.where(added.redraws > 0, x, mirror(x, *box)), *box)

        population = KeepsFailed(*style[:-2], *added[:4])
        history = _NarrowedHistory(6, C=style.C, narrowing=added.narrowing)
        return Evolution(population, history, crossover=self.crossover(style), repair=repair)


def ushade_max() -> Restarts:
    """Make udejax's strongest evolution, which is the global search of `auto`.

    After a quick search, it runs a wide one in which failed offspring breed too. A search ends
    only when it is unlikely to gain more, and none reads the budget. It builds on L-SRTDE (Stanovov
    and Semenkin, 2024). docs/ushade-max.md describes the method.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import udejax
        >>> udejax.ushade_max().schedule.odd.size
        24
    """
    return Restarts(MaxSchedule(QUICK, WIDE, PATIENT, growth=4.0))
