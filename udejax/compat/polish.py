"""Polishing the drop-in's best point, with SciPy's minimiser or the user's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize
from scipy.optimize import OptimizeResult

from udejax.compat.objective import ScipyObjective
from udejax.compat.population import BestPoints
from udejax.objective.constraints import Constraint

_PLAY = 1e-8
"""The share of a variable's size to which a local solver places it."""


def polished(
    polish: Any, best: BestPoints, objective: ScipyObjective, constraints: Any, disp: bool
) -> dict[str, Any]:
    """Adds the polished point to `best`; returns `jac` if that helped."""
    space, start = objective.domain.space, best.points[0].copy()
    lower, upper = (
        bound if space.integer is None else np.where(space.integer, start, bound)
        for bound in (space.lower, space.upper)
    )
    if (lower == upper).all() or (best.violations[0] == 0 and not np.isfinite(best.energies[0])):
        return {}

    objective.skips_infeasible = False

    def is_feasible(x: np.ndarray) -> bool:
        return not any(excess.any() for excess in objective.excesses(x))

    def inside(x: Any) -> np.ndarray:
        return np.clip(np.where(np.isnan(x), start, x), lower, upper)

    def energy(x: np.ndarray, *args: Any) -> float:
        """A solver of the user's may bring `args`, which are then the function's, as in SciPy."""
        if not args:
            return objective.energies(x[None])[0]
        objective.calls += 1
        task = objective.task._replace(args=args)
        return np.ravel(task.value(x[None] if task.vectorized else x))[0]

    def solve(solver: Any, x: np.ndarray, **options: Any) -> tuple[np.ndarray, Any]:
        with np.errstate(invalid="ignore"):
            found = solver(
                lambda x, *args: energy(inside(x), *args),
                x.copy(),
                bounds=optimize.Bounds(lower, upper),
                **options,
            )
        if not isinstance(found, OptimizeResult):
            raise ValueError(
                "The result from a user defined polishing function should be an OptimizeResult."
            )
        return inside(np.asarray(found.x, float)), found.get("jac")

    if disp and not callable(polish):
        print(f"Polishing solution with '{'SLSQP' if objective.whole.constraints else 'L-BFGS-B'}'")
    if callable(polish):
        point, jac = solve(polish, start, constraints=constraints)
    elif not objective.whole.constraints:
        point, jac = solve(optimize.minimize, start, method="L-BFGS-B")
    else:
        limits = list(map(_for_scipy, objective.whole.constraints))
        options = {"method": "SLSQP", "jac": "3-point", "tol": 1e-14, "constraints": limits}
        point, jac = solve(optimize.minimize, start, **options)
        if not is_feasible(point):
            nudged = map(inside, _nudges(point, limits, lower, upper))
            point = next((x for x in nudged if is_feasible(x)), point)
    if _is_nearly_feasible(point, objective):
        best.add(point[None], objective.energies(point[None]), np.zeros(1))
    return {} if (best.points[0] == start).all() else {"jac": jac}


def _for_scipy(constraint: Constraint) -> optimize.NonlinearConstraint:
    return optimize.NonlinearConstraint(
        lambda x: constraint.value(x.copy()).ravel().astype(float),
        np.ravel(constraint.lower),
        np.ravel(constraint.upper),
        jac="3-point",
    )


def _nudges(
    point: np.ndarray, limits: list[Any], lower: np.ndarray, upper: np.ndarray
) -> Iterator[np.ndarray]:
    """SLSQP ends to either side of an active limit. These are the least moves ever further in."""

    def slack(x: np.ndarray) -> np.ndarray:
        values = [(limit, limit.fun(np.clip(x, lower, upper))) for limit in limits]
        return np.concatenate([np.r_[value - c.lb, c.ub - value] for c, value in values])

    steps = _steps_inward(point, lower, upper)
    with np.errstate(invalid="ignore"):
        here = slack(point)
        gradients = np.stack([slack(point + step) - here for step in np.diag(steps)], axis=1)
    play = np.abs(gradients).sum(axis=1)
    near = (play > 0) & (play < np.inf) & (here < 10 * play)
    gradients, here = gradients[near] / play[near, None], here[near] / play[near]
    room = np.sort([lower - point, upper - point] / np.where(steps == 0, 1, steps), axis=0)
    for margin in (1e-6, 1e-4, 1e-2, 1) if near.any() else ():
        least = optimize.minimize(
            lambda move: (move @ move, 2 * move),
            np.zeros(len(point)),
            method="SLSQP",
            jac=True,
            tol=1e-14,
            bounds=optimize.Bounds(*room),
            constraints=optimize.LinearConstraint(gradients, margin - here),
        )
        yield point + least.x * steps


def _steps_inward(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A move of each variable in its eighth digit, away from the nearer bound."""
    steps = _PLAY * np.maximum(np.abs(x), np.minimum(upper - lower, 1))
    return np.where(upper - x < x - lower, -steps, steps)


def _is_nearly_feasible(x: np.ndarray, objective: ScipyObjective) -> bool:
    """Whether each constraint fails by no more than it changes under such moves."""
    space = objective.domain.space
    steps = _steps_inward(x, space.lower, space.upper)
    steps = steps if space.integer is None else np.where(space.integer, 0, steps)
    for constraint, excess in zip(objective.whole.constraints, objective.excesses(x), strict=True):
        if excess.any():
            points = np.clip([x, *(x + np.diag(steps))], space.lower, space.upper)
            values = np.array([constraint.value(point.copy()).flatten() for point in points])
            play = np.abs(values[1:] * 1.0 - values[0]).sum(axis=0) * (values.dtype != bool)
            if not (excess <= play).all():
                return False
    return True
