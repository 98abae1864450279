"""`scipy_method`: a method for `scipy.optimize.minimize`, around `udejax.minimize`."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from udejax.algorithms.auto import auto
from udejax.compat.scipy_descent import JacobianDescent
from udejax.engine.history import MOST_EVALS
from udejax.engine.stopping import INTERRUPTED
from udejax.objective.constraints import read_constraints
from udejax.objective.equalities import with_tolerances
from udejax.objective.space import read_space
from udejax.optimize.minimize import minimize
from udejax.optimize.result import Result
from udejax.support.checks import whole, within

_PASSED_ON = "seed", "workers", "integrality"
_BUDGETS = "max_evals", "maxfev", "maxfun"
_NO_VALUE = ArithmeticError, ValueError
"""The search goes further from `x0` than SciPy's solvers, so it may leave a function's domain."""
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
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Search for the global minimum, as the `method` of `scipy.optimize.minimize`.

    It succeeds once independent searches agree on the best value.
    An iteration is a batch of evaluations that finds a new best point.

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
            `workers` and `integrality` are as in `udejax.minimize`.

    Returns:
        SciPy's `OptimizeResult`, with `maxcv` if there are constraints.

    Example:
        >>> from scipy.optimize import minimize, rosen
        >>> from udejax.compat import scipy_method
        >>> minimize(rosen, [-1, 2, 0], method=scipy_method).x.round(3)
        array([1., 1., 1.])
    """
    _warn_of_unused(hess is not None or hessp is not None, constraints, options)
    x0 = np.atleast_1d(np.asarray(x0, float))
    box = _box(bounds, len(x0))
    passed = {name: options[name] for name in _PASSED_ON if name in options}
    space = read_space(box, passed.get("integrality"))
    starts = space.checked_points(np.clip(x0, *box.T), "x0")
    given = [options[name] for name in _BUDGETS if options.get(name) is not None]
    budget = whole("maxfev", min(min(given, default=10_000 * len(x0)), MOST_EVALS), 1)
    within("tol", 0 if tol is None else tol, 0)
    watch = _Iterations(callback, math.inf if maxiter is None else whole("maxiter", maxiter, 0))
    if not (
        constraints is None
        or isinstance(constraints, dict)
        or hasattr(constraints, "lb")
        or callable(constraints)
    ):
        constraints = list(constraints)
    limits = with_tolerances(read_constraints(constraints, args), space, starts)
    descent = JacobianDescent(fun, jac, args, space, constraints, limits)
    share = budget // 4 if jac else 0

    # Far from x0 many a function overflows, which only shows that the minimum is elsewhere.
    with np.errstate(all="ignore"):
        if first := descent.best_from(starts[0], share):
            starts = np.array([first.x])
        passed |= {"args": args, "constraints": constraints, "catch": _NO_VALUE, "tol": tol}
        result = minimize(
            fun,
            box,
            algorithm=auto(model=False),
            x0=starts,
            max_evals=budget - descent.nfev - share // 2,
            callback=lambda r: watch(r) | r.converged,
            jit=False,
            **passed,
        )
        if INTERRUPTED in result.message:
            raise KeyboardInterrupt
        status, message = _verdict(result, watch)
        found = OptimizeResult(x=result.x, fun=result.fun)
        if status == CONVERGED and (last := descent.best_from(result.x, share // 2)):
            found = last if last.violation <= 0 and last.fun < found.fun else found
    answer = OptimizeResult(x=found.x, fun=found.fun, nit=watch.nit, message=message)
    answer.update(success=status == CONVERGED, status=status)
    answer.update(nfev=result.nfev + descent.nfev, njev=descent.njev)
    if limits:
        answer.maxcv = max(each.excess(each.value(found.x.copy())).max() for each in limits)
    if disp:
        print(f"{message}\nValue: {answer.fun}. Evaluations: {answer.nfev}.")
    return answer


class _Iterations:
    """The callback of `udejax.minimize`, which calls SciPy's at each new best point."""

    def __init__(self, callback: Callable[..., Any] | None, most: float) -> None:
        self._callback, self._most, self._best = callback, most, np.empty(0)
        names = set(inspect.signature(callback).parameters) if callback else set()
        self._takes_result = names == {"intermediate_result"}
        self.nit, self.is_called_off = 0, False

    @property
    def is_spent(self) -> bool:
        return self.nit >= self._most

    @property
    def is_over(self) -> bool:
        return self.is_spent or self.is_called_off

    def __call__(self, result: Result) -> bool:
        if not (self.is_over or np.array_equal(result.x, self._best)):
            self._best, self.nit = result.x.copy(), self.nit + 1
            try:
                if self._callback and self._takes_result:
                    so_far = OptimizeResult(x=result.x.copy(), fun=result.fun, nit=self.nit)
                    self._callback(intermediate_result=so_far)
                elif self._callback:
                    self._callback(result.x.copy())
            except StopIteration:
                self.is_called_off = True
        return self.is_over


def _verdict(result: Result, watch: _Iterations) -> tuple[int, str]:
    if watch.is_called_off:
        return CALLED_OFF, "`callback` raised `StopIteration`."
    if watch.is_spent:
        return AT_A_LIMIT, "Maximum number of iterations has been exceeded."
    if result.success and result.converged:
        return CONVERGED, result.message
    message = result.message.replace("max_evals", "maxfev")
    if not result.success:
        return NO_ANSWER, " ".join(message.replace("Stopped by the callback.", "").split())
    return AT_A_LIMIT, f"Independent searches did not yet agree on the best value. {message}"


def _box(bounds: Any, dim: int) -> np.ndarray:
    if bounds is None or isinstance(bounds, Bounds):
        pairs = np.column_stack((-np.inf, np.inf) if bounds is None else (bounds.lb, bounds.ub))
    else:
        ends = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
        pairs = np.array(ends, float).reshape(len(ends), 2)
    if len(pairs) not in (1, dim):
        raise ValueError(f"There are {len(pairs)} pairs of bounds, but x0 has {dim} variables")
    return np.broadcast_to(pairs, (dim, 2)).astype(float)


def _warn_of_unused(has_hessian: bool, constraints: Any, options: dict[str, Any]) -> None:
    """At the caller of SciPy's `minimize`, and with the categories that SciPy uses."""
    if has_hessian:
        warnings.warn("udejax does not use Hessian information.", RuntimeWarning, stacklevel=4)
    if unknown := [name for name in options if name not in _PASSED_ON + _BUDGETS]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 4)
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    if any(np.any(getattr(each, "keep_feasible", False)) for each in listed):
        warnings.warn("udejax ignores a constraint's keep_feasible.", OptimizeWarning, 4)
