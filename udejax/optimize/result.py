"""What a finished or paused optimisation hands back, with its verdict."""

import warnings
from collections import Counter
from typing import Any

import numpy as np

from udejax.engine.history import default_marks
from udejax.engine.outcome import History, Outcome, history_of
from udejax.engine.stopping import CALLED_OFF, INTERRUPTED, OUT_OF_TIME, Limits
from udejax.objective.space import Space
from udejax.optimize import display
from udejax.storage.snapshot import Snapshot
from udejax.support.checks import array_module, is_traced
from udejax.support.pytree import part, static


class CapacityWarning(UserWarning):
    """Selection asked for individuals that the bounded store had dropped."""


@part
class Result:
    """The outcome of `minimize`. With `runs`, all but `message` and `state` have a leading axis.

    Attributes:
        x: The best point ever evaluated, in the shape of `bounds`.
        fun: Its value. With `noisy`, a mean of repeated evaluations.
        nfev: The evaluations, of which `njev` had an exact gradient and `nfail` failed.
        nit: The generations, or the batches of an algorithm that restarts.
        success: Whether `x` is feasible with a value below +inf, any target was reached, and
            nothing cut the run off or cast doubt on it.
        message: Why the run stopped.
        violation: The summed violation of the constraints at `x`.
        past_capacity: The selections that the store could not serve.
        history: The best value over the evaluations.
        state: What `resume` reads.
        stderr: With `noisy`, the standard error of `fun`.

    Example:
        >>> import udejax
        >>> result = udejax.minimize(lambda x: x @ x, [(1, 2)] * 3, max_evals=100)
        >>> result.fun, result.nfev, result.success
        (3.0, 100, True)
    """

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
        """Draw the best value over the evaluations; of many runs, the median and quartiles.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.
            label: The curve's name in a legend.

        Returns:
            The axes.
        """
        return display.plot(self, ax, label)


def result_of(
    outcome: Outcome,
    space: Space,
    limits: Limits,
    cause: str | None,
    stagnant: Any,
    runs: int | None,
    state: Snapshot | None,
    trusted: Any = True,
) -> Result:
    """`cause` is the host's for a stop. After a polish, `stagnant` says which searches were so."""
    last = int(limits.max_evals if is_traced(outcome) else outcome.nfev.max())
    history = history_of(outcome, default_marks(), last)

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
        success=shaped(_succeeded(outcome, limits, cause) & trusted),
        violation=shaped(outcome.violation),
        past_capacity=shaped(outcome.past_capacity),
        history=History(history.evaluations, *map(shaped, history[1:])),
        state=state,
        njev=shaped(outcome.njev),
        nfail=shaped(0 * outcome.nfev),
        stderr=shaped(outcome.stderr),
        message=_message(outcome, limits, cause, stagnant),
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


def _succeeded(outcome: Outcome, limits: Limits, cause: str | None) -> Any:
    found = (outcome.fun < np.inf) & (outcome.violation <= 0)
    has_no_target = array_module(outcome, limits).isnan(limits.target)
    return found & (has_no_target | outcome.progress.has_reached(limits)) & (cause != INTERRUPTED)


def _message(outcome: Outcome, limits: Limits, cause: str | None, stagnant: Any) -> str:
    if is_traced(outcome):
        return "Ran under a JAX transformation; see success and nfev."
    polished = stagnant is not None and not cause
    if not polished:
        # Of many runs, some may have stagnated before the host stopped the others.
        may_have = stagnant is None and (cause is None or len(outcome.nfev) > 1)
        stagnant = outcome.progress.is_stagnant(limits) & may_have

    def why(fun: float, violation: float, nfev: int, has_reached: bool, is_stagnant: bool) -> str:
        if has_reached and cause != INTERRUPTED:
            return "Reached the target."
        if is_stagnant:
            stop = f"Stagnated: no improvement in {limits.patience:,} evaluations."
        elif cause is None or (nfev >= limits.max_evals and cause in (OUT_OF_TIME, CALLED_OFF)):
            stop = "Used the budget of evaluations (max_evals)."
            if nfev < limits.max_evals and polished:
                stop = "Used the budget (max_evals), but for what the polish did not need."
        else:
            stop = cause
        if nfev == 0:
            return f"Nothing was evaluated. {stop}"
        if not violation <= 0:
            return f"No feasible point was found; the least violation is {violation:.3g}. {stop}"
        if not fun < np.inf:
            return f"The objective was NaN or +inf at every feasible point tried. {stop}"
        is_missed = not (has_reached or np.isnan(limits.target))
        return f"{stop} The target was not reached." if is_missed else stop

    reached = outcome.progress.has_reached(limits)
    counts = Counter(map(why, outcome.fun, outcome.violation, outcome.nfev, reached, stagnant))
    if len(counts) == 1:
        return next(iter(counts))
    return " ".join(f"{n} run(s): {text}" for text, n in counts.most_common(5))
