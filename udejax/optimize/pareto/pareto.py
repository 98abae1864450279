"""`pareto`: the front door for several goals."""

from collections.abc import Callable
from typing import Any

from udejax.algorithms.pareto.several_goals import SeveralGoals
from udejax.engine.stopping import Limits
from udejax.objective.goals import Goals
from udejax.objective.space import Space
from udejax.objective.task import Task
from udejax.optimize.call import call
from udejax.optimize.front_door import FrontDoor
from udejax.optimize.minimize import options_of
from udejax.optimize.pareto.front import Front
from udejax.optimize.pareto.selection import front_of
from udejax.optimize.point_sets import refuse_for_a_set
from udejax.optimize.result import Result
from udejax.optimize.search import Search
from udejax.population.nondominated import MOST_CAPACITY
from udejax.support.checks import whole


def pareto(
    fun: Callable[..., Any], bounds: Any, *, capacity: int | None = None, **options: Any
) -> Front:
    """Find the best trade-offs between several goals, all of which are to be low.

    Args:
        fun: Maps a point, and any `args`, to 2 to 12 goals in any units: as an array, or by name
            in a dict. A point at which any goal is NaN or infinite is passed over.
        bounds: As in `minimize`.
        capacity: The most points that a compiled run keeps: by default 2,048 for two goals, and
            4,096 for more. Beyond that it thins the front, and says so.
        options: Those of `minimize`, such as `max_evals`, `constraints`, `workers` and
            `checkpoint`; but for those that choose an algorithm or judge a single best value.

    Returns:
        A `Front` of the feasible points that nothing evaluated dominates.

    Example:
        >>> import udejax
        >>> def beam(x):
        ...     return {"mass": x[0] * x[1], "sag": 1 / (x[0] * x[1] ** 3)}
        >>> front = udejax.pareto(beam, [(1, 2), (1, 2)], max_evals=500)
        >>> front.subset(2).x.round(2).tolist()
        [[1.0, 1.0], [2.0, 2.0]]
    """
    door = _Pareto(None if capacity is None else whole("capacity", capacity, 64, MOST_CAPACITY))
    refuse_for_a_set(door.name, options)
    return call(door, fun, bounds, **options_of(door.name, options))


class _Pareto(FrontDoor):
    name, has_own_search = "pareto", True

    def __init__(self, capacity: int | None) -> None:
        self._capacity = capacity

    def outputs(self, space: Space) -> Goals:
        return Goals()

    def usual_algorithm(self, task: Task, space: Space, inline: bool) -> SeveralGoals:
        return SeveralGoals(self._capacity)

    def result(self, search: Search, result: Result, limits: Limits) -> Front:
        return front_of(search, result)
