"""The one stopping rule, and the causes of a stop that only the host can see."""

import math
import time
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from udejax.engine.history import MOST_EVALS
from udejax.engine.interrupts import Interrupts
from udejax.population.evidence import Convergence
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module, is_traced, whole, within

OUT_OF_TIME = "Reached the time limit (max_time)."
CALLED_OFF = "Stopped by the callback."
INTERRUPTED = "Interrupted; the result can be resumed."
ALL_FAILED = "Every evaluation failed."


class Limits(NamedTuple):
    max_evals: Any
    target: Any
    """NaN for none."""
    patience: Any
    least: Any = np.int32(0)
    """The search's own evaluations before the target or patience can stop it: those of x0."""
    most: Any = np.int32(MOST_EVALS)
    """The most evaluations of the search's own, as for a polish."""
    tol: Any = np.float32(np.nan)
    rtol: Any = np.float32(0)
    """A share of the best value, which is added to `tol`."""
    until_value: Any = np.int32(MOST_EVALS)
    """The evaluations after which a run without any feasible value gives up."""
    most_futile: Any = np.int32(MOST_EVALS)
    """Likewise, the searches that end as low as any, but on a plateau or far out."""


def limits_of(
    max_evals: int,
    target: float | None,
    patience: int | None,
    dtype: DTypeLike,
    tol: float | None = None,
) -> Limits:
    within("tol", 0 if tol is None else tol, 0)
    within("target", 0 if target is None else target, -math.inf)
    idle = MOST_EVALS if patience is None else whole("patience", patience, 1, MOST_EVALS)
    with np.errstate(over="ignore"):
        goal = array_module(target).asarray(np.nan if target is None else target, dtype)
    # A target below the type's range must not be met by 0.
    if target is not None and not is_traced(target) and float(goal) == 0 > target:
        goal = np.asarray(-np.finfo(dtype).tiny)
    tol = array_module(tol).asarray(np.nan if tol is None else tol, dtype)
    return Limits(np.int32(max_evals), goal, np.int32(idle), tol=tol)


class Progress(NamedTuple):
    """What the rule reads of a run, as JAX or NumPy numbers."""

    nfev: Any
    own: Any
    """The evaluations of the present search, without those of an earlier phase."""
    value: Any
    """The best feasible value. Under noise it includes the margin by which a target must be met."""
    idle: AnyArray | int
    """Evaluations in whole batches since the last improvement."""
    convergence: Convergence | None = None

    def has_reached(self, limits: Limits) -> AnyArray:
        return self.value <= limits.target

    def is_stagnant(self, limits: Limits) -> AnyArray:
        return (self.idle >= limits.patience) & (self.own >= limits.patience)

    def agrees_within(
        self,
        tol: AnyArray | float,
        rtol: AnyArray | float = 0,
        tol_here: AnyArray | float = 0,
        tol_nearby: AnyArray | float = 0,
    ) -> Any:
        """Whether enough independent searches have come that near the best value."""
        if self.convergence is None:
            return False
        holds = self.convergence.holds(self.value, tol, tol_here, rtol, tol_nearby)
        return (holds & (self.value < np.inf)) | self.is_exhausted

    @property
    def is_exhausted(self) -> AnyArray | bool:
        return self.convergence is not None and self.convergence.level == -np.inf

    def has_given_up(self, limits: Limits) -> AnyArray:
        is_futile = self.convergence is not None and self.convergence.futile >= limits.most_futile
        return is_futile | ((self.value == np.inf) & (self.own >= limits.until_value))

    def budget_left(self, limits: Limits) -> Any:
        xp = array_module(self, limits)
        return xp.minimum(limits.max_evals - self.nfev, limits.most - self.own)

    def is_running(self, limits: Limits) -> Any:
        is_done = self.has_reached(limits) | self.is_stagnant(limits)
        if self.convergence:
            is_done |= self.agrees_within(limits.tol, limits.rtol) | self.has_given_up(limits)
        has_budget = (self.nfev < limits.max_evals) & (self.own < limits.most)
        return has_budget & ((self.own < limits.least) | ~is_done)


class Stop:
    """Why the host has stopped the runs, if it has. The first cause stays."""

    def __init__(self, deadline: float = math.inf, interrupts: Interrupts | None = None) -> None:
        self.deadline, self.interrupts = deadline, interrupts or Interrupts()
        self.cause: str | None = None

    def request(self, cause: str) -> None:
        self.cause = self.cause or cause

    def is_due(self, has_result: bool = True) -> bool:
        """Raises after Ctrl-C. The clock waits until there is a result to give."""
        self.interrupts.deliver()
        if has_result and time.monotonic() >= self.deadline:
            self.request(OUT_OF_TIME)
        return self.cause is not None
