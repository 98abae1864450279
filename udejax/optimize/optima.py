"""`optima`: the front door for every distinct minimum."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from udejax.algorithms.niching.refinement import PATCH
from udejax.algorithms.niching.rounds import Niching
from udejax.engine.stopping import Limits
from udejax.objective.space import Space
from udejax.objective.task import Task
from udejax.optimize import display
from udejax.optimize.call import call
from udejax.optimize.front_door import FrontDoor
from udejax.optimize.minimize import options_of
from udejax.optimize.point_sets import PointSet, in_order, refuse_for_a_set
from udejax.optimize.result import Result, fields_of
from udejax.optimize.search import Search
from udejax.population.feasibility import is_feasible
from udejax.support import checks
from udejax.support.pytree import part


@part
class Optima(PointSet):
    """The outcome of `optima`: distinct minima along a leading axis of `x` and `fun`, best first.

    Attributes:
        mask: Which places count. For many runs, and under `jit` and `vmap`, there are `capacity`.
        best: The `Result` of the best point that was evaluated, refined or not.
        is_flat: Whether a minimum stands for a valley or a plateau of equally good points.
        since_last: The evaluations since a new minimum was last found. If that is most of `nfev`,
            there are probably no more with basins of a similar size.
    """

    best: Any = None
    is_flat: Any = None
    since_last: Any = None

    def __repr__(self) -> str:
        return display.as_text(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        return [*super()._rows(), ("since_last", display.short(self.since_last))]


def optima(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    within: float | None = None,
    capacity: int = 1024,
    **options: Any,
) -> Optima:
    """Find the distinct local minima of `fun(x, *args)`, each refined and reported once.

    Args:
        fun, bounds: As in `minimize`.
        within: Return only those whose value is within this much of the best.
        capacity: The most minima to keep. If there are more, the best stay.
        options: Those of `minimize`, such as `max_evals`, `constraints`, `workers` and
            `checkpoint`; but for those that choose an algorithm or judge a single best value.

    Returns:
        An `Optima`, with the minima along a leading axis of `x` and `fun`, best first.

    Example:
        >>> import udejax
        >>> def wells(x):
        ...     return (x[0] ** 2 - 1) ** 2 + x[0] / 4 + (x[1] - 1) ** 2
        >>> found = udejax.optima(wells, [(-5, 5)] * 2, max_evals=1000)
        >>> found.x.round(2).tolist(), found.fun.round(2).tolist()
        ([[-1.03, 1.0], [0.97, 1.0]], [-0.25, 0.25])
    """
    checks.within("within", 0 if within is None else within, 0)
    door = _Optima(within, checks.whole("capacity", capacity, 1, 2**16))
    refuse_for_a_set(door.name, options)
    return call(door, fun, bounds, **options_of(door.name, options))


class _Optima(FrontDoor):
    name, has_own_search = "optima", True

    def __init__(self, within: float | None, capacity: int) -> None:
        self.arrays, self._within, self._capacity = within, within, capacity

    def usual_algorithm(self, task: Task, space: Space, inline: bool) -> Niching:
        return Niching(self._capacity)

    def result(self, search: Search, result: Result, limits: Limits) -> Optima:
        outcome, minima = search.outcome(), search.minima()
        assert minima is not None
        is_flat, last_found, scale = search.gathered(
            lambda state: (state.extents >= PATCH, state.last_found, state.tolerance.scale)
        )
        xp, fun = checks.array_module(minima, self._within), minima.fitness
        counts = is_feasible(fun) if search.objective.is_constrained else fun < np.inf
        best = xp.where(counts, fun, np.inf).min(axis=1, keepdims=True)
        is_full = (fun < np.inf).all(axis=1)
        if self._within is not None:
            counts &= fun <= best + self._within
        rows = {"x": minima.x, "fun": xp.where(counts, fun, np.inf), "is_flat": is_flat & counts}
        rows = in_order(rows, xp.where(counts, fun, np.inf), counts, search)
        since_last, has_any = outcome.nfev - last_found, counts.any(axis=1)
        message = result.message
        if not checks.is_traced(counts, outcome.fun):
            with np.errstate(invalid="ignore"):
                is_behind = (
                    outcome.progress.value < best[:, 0] - 1e-3 * abs(best[:, 0]) - 1e-7 * scale
                )
            message += " No minimum has been refined yet." * bool((~has_any).any())
            message += " A better point is not refined yet; see best." * bool(
                (is_behind & has_any).any()
            )
            message += " A flat minimum may stand for several valleys of its level." * bool(
                (is_flat & counts).any()
            )
            message += f" Only the best {self._capacity:,} minima are kept." * bool(is_full.any())
        own = jax.tree.map(search.per_run, {"since_last": since_last, "success": has_any})
        own["success"] &= result.success
        return Optima(
            **fields_of(result) | rows | own | {"message": message},
            best=dataclasses.replace(result, state=None),
        )
