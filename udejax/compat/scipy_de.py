"""SciPy's signature, iterations and result, around the default algorithm."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from udejax.algorithms.auto import Allowance, AutoScheduler
from udejax.algorithms.protocol import Needs
from udejax.algorithms.wrappers.portfolio import Portfolio
from udejax.compat.arguments import (
    finite_space,
    first_population,
    generator,
    listed,
    stop_asker,
    warn_of_unused,
)
from udejax.compat.objective import ScipyObjective
from udejax.compat.polish import polished, users_solver
from udejax.compat.population import BestPoints
from udejax.engine.history import MOST_EVALS
from udejax.engine.stopping import Limits, Progress, Stop, limits_of
from udejax.objective.constraints import read_constraints
from udejax.objective.domain import domain_of
from udejax.objective.workers.pools import pool_of
from udejax.optimize.plan import Plan
from udejax.optimize.search import RunOptions, Search
from udejax.support.checks import whole
from udejax.support.pytree import part

_SUCCESS = "Optimization terminated successfully."


@part
class _Scheduler(AutoScheduler):
    def needs(self, dim: int) -> Needs:
        """SciPy's budgets count every point, even one that was evaluated before."""
        return Needs(projection=True)

    def allowance(self, name: str) -> Allowance:
        """More for CMA-ES, whose searches confirm a minimum where descents cannot."""
        usual = super().allowance(name)
        return usual._replace(early=0.75, late=0.25) if name == "cmaes" else usual


_SEARCH = Portfolio(_Scheduler(skips_model=True))
"""SciPy's budgets are for cheap functions."""


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: Any = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., OptimizeResult] = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """Find a global minimum, with the arguments and result of SciPy's function of this name.

    An iteration is as many trial points as SciPy's population would have. `strategy`, `mutation`
    and `recombination` have no meaning here, and updating is always deferred.

    Args:
        func, bounds, args, x0, integrality, vectorized, callback, disp, init: As in SciPy.
        maxiter, popsize: The budget is `(maxiter + 1) * popsize * D` points, as in SciPy.
        tol, atol: It stops once independent searches agree on the best value within these.
        rng, seed: As in SciPy, though the numbers drawn differ.
        constraints: As in SciPy, `func` is called at no infeasible point until the polish.
        polish: L-BFGS-B, or SLSQP under constraints, or a minimiser of your own.
        workers: A number of processes, an executor or a map function.
        strategy, mutation, recombination, updating: Ignored, with a warning for the first three.

    Returns:
        SciPy's `OptimizeResult`, whose `population` holds the best points ever seen.

    Example:
        >>> from scipy.optimize import rosen
        >>> from udejax.compat import differential_evolution
        >>> differential_evolution(rosen, [(-5, 5)] * 3, rng=0).x.round(3)
        array([1., 1., 1.])
    """
    warn_of_unused(strategy, mutation, recombination)
    if vectorized and workers != 1:
        warnings.warn("the 'workers' keyword overrides the 'vectorized' keyword", stacklevel=2)
    iterations = 1000 if maxiter is None else whole("maxiter", max(maxiter, 0), 0)
    space, random = finite_space(bounds, integrality), generator(rng, seed)
    first = first_population(space, init, popsize, x0, random)
    best = BestPoints(len(first), space.layout.dim, tol, atol)
    asks_to_stop = callback and stop_asker(callback)

    extra, domain = () if args is None else tuple(args), domain_of(space, np.float64, first)

    with contextlib.ExitStack() as stack:
        problem = func, extra, read_constraints(listed(constraints), extra), domain
        pool = stack.enter_context(pool_of(workers))
        objective = ScipyObjective(*problem, vectorized and workers == 1, pool)
        stack.enter_context(objective.errors_in_scipys_words())
        with jax.enable_x64(True):
            plan = Plan(_SEARCH, int(random.integers(2**63)), None, False).settled()
            search = Search(objective, plan, RunOptions(has_tol=True))
        search.driver.expect((iterations + 1) * best.size)
        limits = limits_of(best.size, None, None, float)
        best.add(*_run(search, limits))
        nit, message = 0, "Maximum number of iterations has been exceeded."
        for nit in range(1, iterations + 1):
            limits = limits._replace(max_evals=min((nit + 1) * best.size, MOST_EVALS))
            best.add(*_run(search, limits))
            if disp:
                print(f"differential_evolution step {nit}: f(x)= {best.energies[0]}")
            if asks_to_stop and asks_to_stop(
                _result(best, objective, nit, "in progress", convergence=best.convergence())
            ):
                message = "callback function requested stop early"
                break
            if best.has_converged(_progress(search)):
                message = _SUCCESS
                break
        solver = users_solver(polish, func, extra, constraints) if callable(polish) else None
        extras = polished(solver, best, objective, disp) if polish else {}
        return _result(best, objective, nit, message, **extras)


def _run(search: Search, limits: Limits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Go on to the limits, and return the new points, their energies and their violations."""
    (archive,) = search.driver.archives
    first = archive.end
    with jax.enable_x64(True):
        search.run(limits, Stop(), lambda has_ended: None)
    new = archive.table[max(first - archive.first, 0) :]
    return new["x"], *new["values"][:, :2].T


def _progress(search: Search) -> Progress:
    with jax.enable_x64(True):
        return search.driver.searches[0].progress()


def _result(
    best: BestPoints, objective: ScipyObjective, nit: int, message: str, **extras: Any
) -> OptimizeResult:
    result = OptimizeResult(
        x=best.points[0].copy(),
        fun=best.energies[0],
        nfev=objective.calls,
        nit=nit,
        message=message,
        success=message in (_SUCCESS, "in progress"),
        population=best.points.copy(),
        population_energies=best.energies.copy(),
        **extras,
    )
    if objective.is_constrained:
        result.constr = objective.excesses(result.x)
        result.constr_violation = result.maxcv = np.concatenate(result.constr).max(initial=0)
    if best.violations[0] > 0:
        result.update(
            success=False,
            message=f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}",
        )
    elif not result.fun < np.inf:
        result.update(success=False, message="The objective was NaN or +inf at every point tried.")
    return result
