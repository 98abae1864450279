"""What a finished or paused optimisation hands back."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from udejax.engine.history import default_marks
from udejax.engine.outcome import History, Outcome, history_of
from udejax.engine.stopping import Limits
from udejax.objective.space import Space
from udejax.optimize import display, verdict
from udejax.storage.snapshot import Snapshot
from udejax.support.arrays import AnyArray
from udejax.support.checks import is_traced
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
            nothing cut the run off or cast doubt on it, as Ctrl-C, a failed check of the result
            or a variable that ran towards infinity does.
        message: Why the run stopped, which variables are on a bound, and the first error if an
            evaluation failed.
        violation: The summed violation of the constraints at `x`.
        past_capacity: The selections that the store could not serve. Any gives a `CapacityWarning`.
        history: The `best` value at each count in `evaluations`, which has 16 marks for each
            doubling. With `record` it also has `F`, `C` and `T`, as means over about the last 18 D
            offspring, the count of `improvements`, and `from_failed`, those with a failed parent.
        state: What `resume` reads.
        stderr: With `noisy`, the standard error of `fun`. Otherwise it is None. A budget under
            22 evaluations in 3 variables, or 28 in 10, is too small to give one.
        converged: Whether the rule of docs/convergence.md holds: within `tol`, or without one to
            about six digits. Also true once a discrete space is used up. Without `tol`, only
            `auto` and `model` judge this.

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
    converged: Any = False

    def __repr__(self) -> str:
        return display.as_text(display.rows_of(self))

    def _repr_html_(self) -> str:
        return display.as_html(display.rows_of(self))

    def plot(self, ax: Any = None, label: str | None = None) -> Any:
        """Draw the best value over the evaluations; of many runs, the median and quartiles.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.
            label: The curve's name in a legend.

        Returns:
            The axes.
        """
        return display.plot(self, ax, label)


def fields_of(result: Result) -> dict[str, Any]:
    """For the result of another front door to begin from."""
    return {field.name: getattr(result, field.name) for field in dataclasses.fields(Result)}


def result_of(
    outcome: Outcome,
    space: Space,
    limits: Limits,
    cause: str | None,
    ending: AnyArray | None,
    runs: int | None,
    state: Snapshot | None,
    trusted: Any = True,
    names_bounds: bool = True,
) -> Result:
    """`cause` is the host's for a stop. After a polish, `ending` is that of the searches."""
    last = int(limits.max_evals if is_traced(outcome) else outcome.nfev.max())
    history = history_of(outcome, default_marks(), last)

    def shaped(array: AnyArray | None) -> Any:
        if runs is not None or array is None:
            return array
        return array[0] if is_traced(array) or array.ndim > 1 else array[0].item()

    if space.is_open.any():
        trusted &= ~verdict.has_run_away(outcome.x, space).any(axis=1)
    with np.errstate(invalid="ignore"):
        x = space.layout.unpack(space.exactly(shaped(outcome.x)))
    return Result(
        x=x,
        fun=shaped(outcome.fun),
        nfev=shaped(outcome.nfev),
        nit=shaped(outcome.nit),
        success=shaped(verdict.succeeded(outcome, limits, cause) & trusted),
        violation=shaped(outcome.violation),
        past_capacity=shaped(outcome.past_capacity),
        history=History(history.evaluations, *map(shaped, history[1:])),
        state=state,
        njev=shaped(outcome.njev),
        nfail=shaped(0 * outcome.nfev),
        stderr=shaped(outcome.stderr),
        converged=shaped(verdict.converged(outcome, limits) & trusted),
        message=verdict.message(outcome, limits, cause, ending)
        + verdict.on_bounds(outcome.x, space, names_bounds),
    )


def warn_past_capacity(counts: AnyArray | int) -> None:
    if not is_traced(counts) and (total := int(np.sum(counts, dtype=np.int64))):
        warnings.warn(
            f"{total:,} selections fell past the store's capacity and took the worst individual "
            "kept instead. The result is valid, but differs from that of a run that keeps "
            "everyone. A larger capacity, as in udejax.ushade(capacity=...), avoids this.",
            CapacityWarning,
            stacklevel=4,
        )
