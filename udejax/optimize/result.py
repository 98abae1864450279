"""What a finished or paused optimisation hands back, with its verdict."""

import warnings
from collections import Counter
from typing import Any

import numpy as np

from udejax.engine.history import default_marks
from udejax.engine.loop import Limits
from udejax.engine.outcome import History, Outcome, history_of
from udejax.objective.space import Space
from udejax.optimize import display
from udejax.storage.snapshot import Snapshot
from udejax.support.checks import array_module, is_traced
from udejax.support.pytree import part, static

INTERRUPTED = "Interrupted; the result can be resumed."


class CapacityWarning(UserWarning):
    """Selection asked for individuals that the bounded store had dropped."""


@part
class Result:
    """The outcome of `minimize`. With `runs`, all but `message` and `state` have a leading axis."""

    x: Any
    fun: Any
    nfev: Any
    nit: Any
    success: Any
    message: str = static()
    violation: Any
    past_capacity: Any
    history: History
    state: Snapshot | None
    njev: Any = 0
    nfail: Any = 0
    stderr: Any = None

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def plot(self, ax: Any = None, label: str | None = None) -> Any:
        """Draw the best value over the evaluations, on Matplotlib axes, and return those."""
        return display.plot(self, ax, label)


def result_of(
    outcome: Outcome,
    space: Space,
    limits: Limits,
    reason: str | None,
    runs: int | None,
    last: int,
    state: Snapshot | None,
    trusted: Any = True,
) -> Result:
    """`last` is where the history ends when the evaluations used are traced, and so unknown."""
    history = history_of(
        outcome, default_marks(), last if is_traced(outcome) else int(outcome.nfev.max())
    )

    def shaped(array: Any) -> Any:
        if runs is not None or array is None:
            return array
        return array[0] if is_traced(array) or array.ndim > 1 else array[0].item()

    with np.errstate(invalid="ignore"):
        x = space.layout.unpack(space.exactly(shaped(outcome.x)))
    return Result(
        x=x,
        fun=shaped(outcome.fun),
        nfev=shaped(outcome.nfev),
        nit=shaped(outcome.nit),
        success=shaped(succeeded(outcome, limits, reason) & trusted),
        violation=shaped(outcome.violation),
        past_capacity=shaped(outcome.past_capacity),
        history=History(history.evaluations, *map(shaped, history[1:])),
        state=state,
        njev=shaped(outcome.njev),
        nfail=shaped(0 * outcome.nfev),
        stderr=shaped(outcome.stderr),
        message=explain(outcome, limits, reason),
    )


def warn_past_capacity(counts: Any) -> None:
    if not is_traced(counts) and (total := int(np.sum(counts, dtype=np.int64))):
        warnings.warn(
            f"{total:,} selections fell past the store's capacity and took the worst individual "
            "kept instead. The result is valid, but differs from that of a run that keeps "
            "everyone. A larger capacity, as in udejax.ushade(capacity=...), avoids this.",
            CapacityWarning,
            stacklevel=3,
        )


def succeeded(outcome: Outcome, limits: Limits, reason: str | None) -> Any:
    xp = array_module(outcome, limits)
    found = (outcome.fun < np.inf) & (outcome.violation <= 0)
    return (
        found
        & (xp.isnan(limits.target) | (outcome.fun <= limits.target - outcome.margin))
        & (reason != INTERRUPTED)
    )


def explain(outcome: Outcome, limits: Limits, reason: str | None) -> str:
    """Why the runs stopped; `reason` is the host's, for those that met no limit."""
    if is_traced(outcome):
        return "Ran under a JAX transformation; see success and nfev."

    def why(fun: float, violation: float, nfev: int, idle: int, margin: float) -> str:
        if violation <= 0 and fun <= limits.target - margin:
            return "Reached the target."
        if idle >= limits.patience:
            stop = f"Stagnated: no improvement in {limits.patience:,} evaluations."
        elif nfev >= limits.max_evals or reason is None:
            stop = "Used the budget of evaluations (max_evals)."
        else:
            stop = reason
        if nfev == 0:
            return f"Nothing was evaluated. {stop}"
        if not violation <= 0:
            return f"No feasible point was found; the least violation is {violation:.3g}. {stop}"
        if not fun < np.inf:
            return f"The objective was NaN or +inf at every feasible point tried. {stop}"
        return stop if np.isnan(limits.target) else f"{stop} The target was not reached."

    counts = Counter(
        map(why, outcome.fun, outcome.violation, outcome.nfev, outcome.idle, outcome.margin)
    )
    if len(counts) == 1:
        return next(iter(counts))
    return " ".join(f"{n} run(s): {text}" for text, n in counts.most_common(5))
