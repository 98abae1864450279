"""A descent by SciPy's own local solvers, which can use a `jac` that runs on the host."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from udejax.compat.arguments import NO_VALUE
from udejax.objective.constraints import Constraint
from udejax.objective.space import Space


class _Spent(Exception):
    pass


@dataclass
class JacobianDescent:
    """`constraints` are in SciPy's form, and `limits` are the same as udejax has read them."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    space: Space
    x0: np.ndarray
    constraints: Any
    limits: tuple[Constraint, ...]
    nfev: int = 0
    njev: int = 0

    def check_x0(self) -> None:
        """An error there is the caller's to see. Elsewhere it may only mean there is no value."""
        self.nfev += 1
        self.fun(self.x0.copy(), *self.args)
        for each in self.limits:
            each.value(self.x0.copy())

    def value(self, x: np.ndarray) -> float:
        self.nfev += 1
        return float(np.asarray(self.fun(x.copy(), *self.args)).item())

    def best_from(self, start: np.ndarray, budget: int) -> optimize.OptimizeResult | None:
        """The best point that it evaluates, if any has a value. Integers stay as they are."""
        jac, is_free, most = self.jac, self.space.is_free, self.nfev + budget
        if jac is None or not is_free.any():
            return None
        box, best, x_now = np.where(is_free, self.space.pairs().T, start), None, start

        def value(x: np.ndarray) -> float:
            nonlocal best, x_now
            if self.nfev >= most or not np.isfinite(x).all():
                raise _Spent
            x = x_now = np.clip(x, *box)
            fun = self.value(x)
            violation = sum(each.excess(each.value(x.copy())).sum() for each in self.limits)
            if fun < np.inf and (best is None or (violation, fun) < (best.violation, best.fun)):
                best = optimize.OptimizeResult(x=x, fun=fun, violation=violation)
            return fun

        def gradient(x: np.ndarray) -> np.ndarray:
            self.njev += 1
            found = np.asarray(jac(np.clip(x, *box), *self.args), float).ravel()
            if len(found) != len(x):
                raise ValueError(f"jac gave {len(found)} numbers for {len(x)} variables")
            return found

        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="scipy")
                optimize.minimize(
                    value,
                    start,
                    method="SLSQP" if self.limits else "L-BFGS-B",
                    jac=gradient,
                    bounds=box.T,
                    constraints=self.constraints,
                    tol=1e-14,
                    options={"maxiter": budget},
                )
        except _Spent:
            pass
        except NO_VALUE:
            if np.array_equal(x_now, self.x0):
                raise
        return best
