"""Polishing the drop-in's best point, with SciPy's minimiser or the user's."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import optimize
from scipy.optimize import OptimizeResult

from udejax.compat.objective import ScipyObjective
from udejax.compat.population import BestPoints
from udejax.objective.constraints import Constraint

Solver = Callable[[np.ndarray, optimize.Bounds], OptimizeResult]
_PLAY = 1e-8
"""The share of a variable's size to which a local solver places it."""


def users_solver(
    polish: Callable[..., Any], func: Callable[..., Any], args: tuple[Any, ...], constraints: Any
) -> Solver:
    """It gets `func` itself, as from SciPy. Should it leave `args` out, they are added."""

    def with_args(x: Any, *own: Any, **named: Any) -> Any:
        return func(x, *own, **named) if own or named else func(x, *args)

    def solve(start: np.ndarray, bounds: optimize.Bounds) -> OptimizeResult:
        found = polish(with_args if args else func, start, bounds=bounds, constraints=constraints)
        if not isinstance(found, OptimizeResult):
            raise ValueError(
                "The result from a user defined polishing function should be an OptimizeResult."
            )
        return found

    return solve


def polished(
    solver: Solver | None, best: BestPoints, objective: ScipyObjective, disp: bool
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

    def solve(**options: Any) -> OptimizeResult:
        if disp:
            print(f"Polishing solution with '{options['method']}'")
        with np.errstate(invalid="ignore"):
            return optimize.minimize(
                lambda x: objective.energies(inside(x)[None])[0], start, bounds=bounds, **options
            )

    bounds, constraints = optimize.Bounds(lower.copy(), upper.copy()), objective.whole.constraints
    # SLSQP refuses a constraint that has no limit.
    limits = [_for_scipy(c) for c in constraints if any(np.isfinite(x).any() for x in c.limits)]
    if solver:
        found = solver(start.copy(), bounds)
        objective.calls += found.get("nfev", 0)
    elif limits:
        found = solve(method="SLSQP", jac="3-point", tol=1e-14, constraints=limits)
    else:
        found = solve(method="L-BFGS-B")
    point = inside(np.asarray(found.x, float))
    if limits and not (solver or is_feasible(point)):
        nudged = map(inside, _nudges(point, limits, lower, upper))
        point = next((x for x in nudged if is_feasible(x)), point)
    if _is_nearly_feasible(point, objective):
        best.add(point[None], objective.energies(point[None]), np.zeros(1))
    return {} if (best.points[0] == start).all() else {"jac": found.get("jac")}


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
