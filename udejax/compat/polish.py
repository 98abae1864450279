"""The drop-in's polish by a SciPy minimiser: L-BFGS-B as in SciPy itself, or the user's."""

from typing import Any

import numpy as np
from scipy import optimize

from udejax.compat.objective import ScipyObjective
from udejax.compat.population import BestPoints

_PLAY = 1e-8
"""The share of a variable's size to which a local solver places it."""


def polish_with(solver: Any, best: BestPoints, objective: ScipyObjective, **options: Any) -> Any:
    """Add the polished point to `best`, and return the solver's gradient there."""
    space, start = objective.domain.space, best.points[0].copy()
    lower, upper = (
        bound if space.integer is None else np.where(space.integer, start, bound)
        for bound in (space.lower, space.upper)
    )

    def inside(x: Any) -> np.ndarray:
        return np.clip(np.where(np.isnan(x), start, x), lower, upper)

    with np.errstate(invalid="ignore"):
        found = solver(
            lambda x: objective.energies(inside(x)[None])[0],
            start.copy(),
            bounds=optimize.Bounds(lower, upper),
            **options,
        )
    if not isinstance(found, optimize.OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function should be an OptimizeResult."
        )
    point = inside(np.asarray(found.x, float))
    if _is_nearly_feasible(point, objective):
        best.add(point[None], objective.energies(point[None]), np.zeros(1))
    return found.get("jac")


def gradient_at(x: np.ndarray, objective: ScipyObjective) -> np.ndarray:
    steps = _steps_inward(x, objective)
    moves = np.flatnonzero(steps)

    def along(share: np.ndarray) -> float:
        moved = x.copy()
        moved[moves] += share * steps[moves]
        return objective.energies(moved[None])[0]

    gradient = np.zeros(len(x))
    gradient[moves] = optimize.approx_fprime(0.0 * moves, along, 1) / steps[moves]
    return gradient


def _steps_inward(x: np.ndarray, objective: ScipyObjective) -> np.ndarray:
    """A move of each real variable in its eighth digit."""
    space = objective.domain.space
    steps = _PLAY * np.maximum(np.abs(x), np.minimum(space.upper - space.lower, 1))
    moved = np.clip(
        np.where(x + steps > space.upper, x - steps, x + steps), space.lower, space.upper
    )
    return moved - x if space.integer is None else np.where(space.integer, 0, moved - x)


def _is_nearly_feasible(x: np.ndarray, objective: ScipyObjective) -> bool:
    """Whether each constraint fails by no more than it changes under such moves."""
    for constraint, excess in zip(objective.whole.constraints, objective.excesses(x), strict=True):
        if excess.any():
            points = x, *(x + np.diag(_steps_inward(x, objective)))
            values = np.array([constraint.value(point.copy()).flatten() for point in points])
            play = np.abs(values[1:] * 1.0 - values[0]).sum(axis=0) * (values.dtype != bool)
            if not (excess <= play).all():
                return False
    return True
