"""From stopped runs to a `Result`: the polish, the verdict and the warnings."""

import warnings
from typing import Any

import jax
import numpy as np

from udejax.checks import array_module, is_traced
from udejax.optimize.history import default_marks
from udejax.optimize.host import HostScorer
from udejax.optimize.loop import Limits, Scores
from udejax.optimize.polish import polish_on_host, polish_traced
from udejax.optimize.result import (
    History,
    Outcome,
    Result,
    Snapshot,
    explain,
    history_of,
    succeeded,
)
from udejax.optimize.setup import Setup
from udejax.optimize.space import Layout


class CapacityWarning(UserWarning):
    """Selection asked for individuals that the bounded store had dropped."""


def polished(
    outcome: Outcome, setup: Setup, scorer: HostScorer, limits: Limits, budget: int, max_evals: int
) -> Outcome:
    """The outcome after each run's best point has been polished, within `max_evals` in all."""
    xp = array_module(outcome)
    solved = (outcome.fun <= limits.target) & (outcome.violation <= 0)
    budgets = xp.where(solved, 0, xp.clip(max_evals - outcome.nfev, 0, budget)).astype(np.int32)
    starts = (
        outcome.x,
        Scores(outcome.fun, outcome.violation if setup.start.constrained else None),
        budgets,
    )
    if is_traced(outcome):
        x, scores, used = jax.vmap(polish_traced, (None, 0, 0, 0))(setup.traced, *starts)
    else:
        each = []
        for run in range(len(budgets)):
            start = jax.tree.map(lambda a, run=run: a[run], starts)
            if setup.traced:
                each.append(polish_traced(setup.traced, *start))
            else:
                each.append(polish_on_host(scorer, setup.decoder.space, *start))
        x, scores, used = jax.tree.map(lambda *arrays: np.stack(arrays), *each)
    violation = outcome.violation if scores.violation is None else scores.violation
    return outcome._replace(x=x, fun=scores.fun, violation=violation, nfev=outcome.nfev + used)


def result_of(
    outcome: Outcome,
    layout: Layout,
    limits: Limits,
    reason: str | None,
    runs: int | None,
    last: int,
    state: Snapshot | None,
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
        x = layout.unpack(shaped(outcome.x))
    return Result(
        x=x,
        fun=shaped(outcome.fun),
        nfev=shaped(outcome.nfev),
        nit=shaped(outcome.nit),
        success=shaped(succeeded(outcome, limits, reason)),
        violation=shaped(outcome.violation),
        past_capacity=shaped(outcome.past_capacity),
        history=History(history.evaluations, *map(shaped, history[1:])),
        state=state,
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
