"""`scipy_method`: a method for `scipy.optimize.minimize`, around `udejax.minimize`."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from udejax.algorithms.auto import auto
from udejax.compat.arguments import NO_VALUE, listed
from udejax.compat.iterations import Iterations
from udejax.compat.origins import placed
from udejax.compat.scipy_descent import JacobianDescent
from udejax.engine import stopping
from udejax.engine.history import MOST_EVALS
from udejax.objective.constraints import read_constraints
from udejax.objective.equalities import with_tolerances
from udejax.objective.space import read_space
from udejax.optimize.minimize import minimize
from udejax.optimize.result import Result
from udejax.support.checks import whole, within

_PASSED_ON = "seed", "workers", "integrality"
_BUDGETS = "max_evals", "maxfev", "maxfun"
_OF_SLSQP = "ftol", "eps", "finite_diff_rel_step", "iprint"
"""The search chooses its own differences, and where each descent ends."""
_TO_PLACE = 30
"""With so many evaluations for each variable, some go to finding its scale."""
CONVERGED, AT_A_LIMIT, NO_ANSWER, CALLED_OFF = 0, 1, 2, 99
"""The result's `status`. The last is SciPy's own for a `StopIteration`."""


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    maxiter: float | None = None,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Search for the global minimum, as the `method` of `scipy.optimize.minimize`.

    It succeeds once independent searches agree on the best value.
    An iteration ends on a new best point, and later ones take more evaluations.

    Args:
        fun, x0, args, bounds, constraints: As in SciPy.
        jac: With it, SciPy's L-BFGS-B or SLSQP descends from `x0` first, and from the best point
            last. The search between them uses only values.
        hess, hessp: Not used, with a warning.
        tol: Values count as equal within this much; by default to about six digits.
        callback: Either of SciPy's forms, called after each iteration. It may raise
            `StopIteration`.
        maxiter: The most iterations.
        disp: Print why it stopped.
        options: `maxfev` is the most evaluations, by default 10,000 for each variable. `seed`,
            `workers` and `integrality` are as in `udejax.minimize`. SLSQP's `ftol`, `eps` and
            `finite_diff_rel_step` have no effect, and `iprint=0` turns `disp` off.

    Returns:
        SciPy's `OptimizeResult`, with `maxcv` if there are constraints.

    Example:
        >>> from scipy.optimize import minimize, rosen
        >>> from udejax.compat import scipy_method
        >>> minimize(rosen, [-1, 2, 0], method=scipy_method).x.round(3)
        array([1., 1., 1.])
    """
    constraints = listed(constraints)
    _warn_of_unused(hess is not None or hessp is not None, constraints, options)
    x0 = np.atleast_1d(np.asarray(x0, float))
    box = _box(bounds, len(x0))
    passed = {name: options[name] for name in _PASSED_ON if name in options}
    space = read_space(box, passed.get("integrality"))
    starts = space.checked_points(np.clip(x0, *box.T), "x0")
    given = [options[name] for name in _BUDGETS if options.get(name) is not None]
    budget = whole("maxfev", min(min(given, default=10_000 * len(x0)), MOST_EVALS), 1)
    within("tol", 0 if tol is None else tol, 0)
    most = math.inf if maxiter is None else maxiter
    watch = Iterations(callback, lambda so_far: {"fun": so_far.fun}, np.floor(most))
    limits = read_constraints(constraints, args)
    descent = JacobianDescent(fun, jac, args, space, starts[0], constraints, limits)
    share = budget // 4 if jac else 0

    # Far from x0 many a function overflows, which only shows that the minimum is elsewhere.
    with np.errstate(all="ignore"):
        # A search of one evaluation makes it at x0, and is then its own check.
        if budget > 1:
            descent.check_x0()
            passed["catch"] = NO_VALUE
        if budget >= _TO_PLACE * len(x0):
            space = placed(space, starts[0], descent.value)
        limits = descent.limits = with_tolerances(limits, space, starts)
        if first := descent.best_from(starts[0], share):
            starts = np.array([first.x])
        passed |= {"args": args, "constraints": constraints, "tol": tol}
        result = minimize(
            fun,
            space,
            algorithm=auto(model=False),
            x0=starts,
            max_evals=budget - descent.nfev - share // 2,
            callback=lambda r: watch(r) | r.converged,
            jit=False,
            **passed,
        )
        if stopping.INTERRUPTED in result.message:
            raise KeyboardInterrupt
        is_cut_short = watch.is_spent
        watch.note(result)
        status, message = _verdict(result, watch.is_called_off, is_cut_short)
        found = OptimizeResult(x=result.x, fun=result.fun)
        if status == CONVERGED and (last := descent.best_from(result.x, share // 2)):
            found = last if last.violation <= 0 and last.fun < found.fun else found
    answer = OptimizeResult(x=found.x, fun=found.fun, nit=watch.nit, message=message)
    answer.update(success=status == CONVERGED, status=status)
    answer.update(nfev=result.nfev + descent.nfev, njev=descent.njev)
    if limits:
        excesses = [each.excess(each.value(found.x.copy())) for each in limits]
        answer.maxcv = np.concatenate(excesses).max(initial=0)
    if disp and options.get("iprint", 1) > 0:
        print(f"{message}\nValue: {answer.fun}. Evaluations: {answer.nfev}.")
    return answer


def _verdict(result: Result, is_called_off: bool, is_cut_short: bool) -> tuple[int, str]:
    if is_called_off:
        return CALLED_OFF, "`callback` raised `StopIteration`."
    if is_cut_short:
        return AT_A_LIMIT, "Maximum number of iterations has been exceeded."
    message = " ".join(
        result.message.replace("max_evals", "maxfev").replace(stopping.CALLED_OFF, "").split()
    )
    if result.success and result.converged:
        return CONVERGED, message
    if not result.success:
        return NO_ANSWER, message
    return AT_A_LIMIT, f"Independent searches did not yet agree on the best value. {message}"


def _box(bounds: Any, dim: int) -> np.ndarray:
    if bounds is None or isinstance(bounds, Bounds):
        pairs = np.column_stack((-np.inf, np.inf) if bounds is None else (bounds.lb, bounds.ub))
    else:
        ends = [[np.asarray(end, float).item() for end in pair] for pair in bounds]
        pairs = np.array(ends).reshape(len(ends), 2)
    if len(pairs) not in (1, dim):
        raise ValueError(f"There are {len(pairs)} pairs of bounds, but x0 has {dim} variables")
    pairs = np.broadcast_to(pairs, (dim, 2)).astype(float)
    return np.where(np.isnan(pairs), (-np.inf, np.inf), pairs)  # None has become NaN.


def _warn_of_unused(has_hessian: bool, constraints: list[Any], options: dict[str, Any]) -> None:
    """At the caller of SciPy's `minimize`, and with the categories that SciPy uses."""
    if has_hessian:
        warnings.warn("udejax does not use Hessian information.", RuntimeWarning, stacklevel=4)
    if unknown := [name for name in options if name not in _PASSED_ON + _BUDGETS + _OF_SLSQP]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 4)
    if any(np.any(getattr(each, "keep_feasible", False)) for each in constraints):
        warnings.warn("udejax ignores a constraint's keep_feasible.", OptimizeWarning, 4)
