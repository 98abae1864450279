"""SciPy's signature, iterations and result, around the default algorithm."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from udejax.compat.arguments import (
    first_population,
    generator,
    stop_asker,
    warn_of_unused,
)
from udejax.compat.evaluation import Evaluator
from udejax.compat.polish import polished
from udejax.compat.population import BestPoints
from udejax.compat.search import Search
from udejax.objective.constraints import read_constraints
from udejax.objective.space import read_space
from udejax.objective.workers import started
from udejax.support.checks import whole

_SUCCESS = "Optimization terminated successfully."
_REPEATS = 8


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
    """
    warn_of_unused(strategy, mutation, recombination)
    if vectorized and workers != 1:
        warnings.warn("the 'workers' keyword overrides the 'vectorized' keyword", stacklevel=2)
    iterations = 1000 if maxiter is None else whole("maxiter", maxiter, 0)
    if integrality is not None:
        integrality = np.broadcast_to(integrality, read_space(bounds).layout.dim)
    space, random = read_space(bounds, integrality), generator(rng, seed)
    first = first_population(space, init, popsize, x0, random)
    best = BestPoints(len(first), space, tol, atol)
    asks_to_stop = callback and stop_asker(callback)

    with started(workers) as pool:
        extra = () if args is None else tuple(args)
        evaluate = Evaluator(
            func,
            extra,
            read_constraints(constraints, extra),
            space,
            vectorized and workers == 1,
            pool,
        )
        search = Search(space, first, int(random.integers(2**63)), evaluate)
        best.add(*search.advance(best.size))
        nit, message = 0, "Maximum number of iterations has been exceeded."
        for nit in range(1, iterations + 1):
            points, energies, violations = search.advance(best.size)
            if best.noise is None and best.is_contradicted(points, energies):
                best.noise = float(np.std(evaluate.energies(best.points[[0] * _REPEATS]), ddof=1))
            best.add(points, energies, violations)
            if disp:
                print(f"differential_evolution step {nit}: f(x)= {best.energies[0]}")
            if asks_to_stop and asks_to_stop(
                _result(best, evaluate, nit, "in progress", convergence=best.convergence())
            ):
                message = "callback function requested stop early"
                break
            if best.settled(nit) or (nit == iterations and best.convergence() >= 1):
                message = _SUCCESS
                break
        extras = polished(polish, best, evaluate, space, constraints, disp) if polish else {}
        return _result(best, evaluate, nit, message, **extras)


def _result(
    best: BestPoints, evaluate: Evaluator, nit: int, message: str, **extras: Any
) -> OptimizeResult:
    result = OptimizeResult(
        x=best.points[0].copy(),
        fun=best.energies[0],
        nfev=evaluate.nfev,
        nit=nit,
        message=message,
        success=message in (_SUCCESS, "in progress"),
        population=best.points.copy(),
        population_energies=best.energies.copy(),
        **extras,
    )
    if evaluate.constraints:
        result.constr = evaluate.excesses(result.x)
        result.constr_violation = result.maxcv = np.concatenate(result.constr).max()
    if best.violations[0] > 0:
        result.update(
            success=False,
            message=f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}",
        )
    elif not result.fun < np.inf:
        result.update(success=False, message="The objective was NaN or +inf at every point tried.")
    return result
