"""`least_squares`: the front door for fits."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from udejax.algorithms.fitting.gauss_newton import GaussNewton
from udejax.engine.stopping import OUT_OF_TIME, Limits, Stop
from udejax.objective.choice import Objective
from udejax.objective.host import HostObjective
from udejax.objective.residuals import Residuals
from udejax.objective.space import Space
from udejax.objective.task import Task
from udejax.optimize.call import call
from udejax.optimize.fit import jacobians
from udejax.optimize.fit.result import Fit, fit_of
from udejax.optimize.front_door import FrontDoor
from udejax.optimize.minimize import options_of
from udejax.optimize.result import Result
from udejax.optimize.search import Search
from udejax.population.evidence import usual_share
from udejax.support.checks import is_traced, switches

_TRIES = 200
"""A fit gives up if so many first points have no value. Under constraints it tries far longer."""
_FUTILE = 150
"""It also gives up if so many descents end on its best value, where a parameter has no effect."""


def least_squares(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    loss: str | Callable[[Any], Any] = "linear",
    f_scale: float = 1.0,
    **options: Any,
) -> Fit:
    """Find the parameters with the least sum of squared residuals, and their standard errors.

    Without `max_evals` or `target` it stops once descents from many starts agree on the best fit.

    Args:
        fun: Maps the parameters, and any `args`, to residuals: an array or a pytree of arrays.
        bounds: As in `minimize`.
        sigma: The residuals' standard deviations, in their shape or one that broadcasts to it;
            or their covariance matrix.
        absolute_sigma: Take `sigma` as it is. By default only its proportions count, and its
            size is estimated from the residuals. Both are as in SciPy's `curve_fit`.
        loss: "linear", or against outliers "soft_l1", "huber", "cauchy", "arctan" or a function,
            as in SciPy's `least_squares`.
        f_scale: The size of a weighted residual beyond which a robust loss counts it less.
        options: Those of `minimize`, such as `x0`, `args`, `max_evals`, `workers` and `checkpoint`.

    Returns:
        A `Fit`, whose `fun` is the sum of squares.

    Example:
        >>> import jax.numpy as jnp
        >>> import udejax
        >>> t, y = jnp.arange(5.0), jnp.array([3.0, 1.9, 1.1, 0.6, 0.4])
        >>> fit = udejax.least_squares(
        ...     lambda p: p["height"] * jnp.exp(-p["rate"] * t) - y,
        ...     {"height": (0, 10), "rate": (0, 5)},
        ... )
        >>> print(f"{fit.x['rate']:.3f} +- {fit.x_stderr['rate']:.3f}")
        0.506 +- 0.018
    """
    switches(absolute_sigma=absolute_sigma)
    door = _LeastSquares((sigma, loss, f_scale), absolute_sigma)
    return call(door, fun, bounds, **options_of(door.name, options))


class _LeastSquares(FrontDoor):
    name = "least_squares"

    def __init__(self, weighting: tuple[Any, Any, Any], absolute_sigma: bool) -> None:
        self._weighting, self._absolute_sigma = weighting, absolute_sigma
        self.arrays = weighting[::2]
        self._began, self._found = time.monotonic(), list[jacobians.Local | None]()

    def outputs(self, space: Space) -> Residuals:
        is_known = not is_traced(space.lower, space.upper)
        return Residuals(int(space.is_free.sum()) if is_known else 1, *self._weighting)

    def usual_budget(self, task: Task) -> int:
        # Under noise no two searches end on one value, so only the budget can stop a run.
        return 500 * (task.layout.dim + 1) if task.noisy else super().usual_budget(task)

    def usual_algorithm(self, task: Task, space: Space, inline: bool) -> GaussNewton | None:
        # Under vmap every fit would pay for the turns of the other members that one fit needs.
        is_plain = not (task.constraints or task.noisy) and space.integer is None
        return GaussNewton() if inline and is_plain else None

    def own_limits(self, limits: Limits, task: Task) -> Limits:
        tries = np.int32(_TRIES * (10 * task.layout.dim if task.constraints else 1))
        limits = limits._replace(until_value=tries, most_futile=np.int32(_FUTILE))
        if is_traced(limits.tol) or not np.isnan(limits.tol):
            return limits
        rtol = np.float32(usual_share(limits.tol.dtype))
        return limits._replace(tol=np.zeros_like(limits.tol), rtol=rtol)

    def last_evaluations(self, objective: Objective, budget: int) -> int:
        if not isinstance(objective, HostObjective):
            return 0
        pairs = 2 * int(objective.domain.space.is_free.sum())
        if not pairs or 3 * pairs > budget:
            return 0
        if objective.task.noisy:
            return pairs * int(np.clip(budget // (5 * pairs), 2, jacobians.NOISY_ROUNDS))
        # One more for the best point itself, in case the archive no longer has its residuals.
        return 1 + pairs * int(
            np.clip(max(min(budget // (5 * pairs), 2), budget // (20 * pairs)), 1, 4)
        )

    def finish(self, search: Search, limits: Limits, stop: Stop) -> None:
        if not search.driver.compiled:
            self._converged = search.result(limits, None).converged
            budget = int(limits.max_evals) if self._has_time(search, stop) else 0
            self._found = jacobians.on_the_host(search, budget, Stop(interrupts=stop.interrupts))

    def result(self, search: Search, result: Result, limits: Limits) -> Fit:
        if self._found:
            result = dataclasses.replace(result, converged=self._converged)
        elif not search.driver.compiled:
            self._found = jacobians.on_the_host(search, 0, Stop())
        found = jacobians.compiled(search) if search.driver.compiled else self._found
        return fit_of(result, search, found, limits, self._absolute_sigma)

    def _has_time(self, search: Search, stop: Stop) -> bool:
        """After the time limit, the differences may add a tenth to the time or half a second."""
        if stop.cause != OUT_OF_TIME:
            return stop.cause is None
        seconds, archive = time.monotonic() - self._began, search.driver.archives[0]
        each = np.nanmedian(archive.table["seconds"][-100:]) * len(search.driver.archives)
        return bool(2 * search.objective.task.layout.dim * each < max(0.1 * seconds, 0.5))
