"""What a finished or paused optimisation hands back."""

from collections import Counter
from dataclasses import field
from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.algorithms.evolution import Algorithm
from udejax.checks import array_module, is_traced
from udejax.optimize.loop import Limits, Run
from udejax.pytree import part, static


class History(NamedTuple):
    """A run at the evaluation counts in `evaluations`. All after `best` needs `record=True`."""

    evaluations: Any
    best: Any
    """The best feasible value so far."""
    F: Any = None
    """F, C and T are means over the last 18 D offspring or so. T is NaN without tournaments."""
    C: Any = None
    T: Any = None
    improvements: Any = None
    """How many offspring have improved the best so far."""
    from_failed: Any = None
    """How many of those had a failed offspring for a parent."""


@part
class Snapshot:
    """Everything that `resume` needs. Its fields are not a public interface."""

    blocks: list[Run]
    algorithm: Algorithm
    seed: Any
    bounds: Any
    runs: int | None = static()
    name: str | None = static()
    record: bool = static()
    scales: str = static()

    def __repr__(self) -> str:
        return f"<state of {self.runs or 1} run(s)>"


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
    history: History = field(repr=False)
    state: Snapshot | None = field(repr=False)


class Outcome(NamedTuple):
    """The small part of one or many runs, with a leading axis of runs."""

    x: Any
    fun: Any
    violation: Any
    nfev: Any
    nit: Any
    past_capacity: Any
    idle: Any
    """Evaluations since the last improvement."""
    reached_at: Any
    log: Any


def outcome_of(blocks: list[Run]) -> Outcome:
    xp = array_module(blocks[0].nfev)

    def small(run: Run) -> Outcome:
        fun, violation = run.best.scores
        counters = run.search.generations, run.search.past_capacity
        idle = xp.array(run.search.evaluations) - xp.array(run.best.found_at)
        violation = xp.zeros(fun.shape, fun.dtype) if violation is None else violation
        parts = Outcome(
            run.best.x, fun, violation, run.nfev, *counters, idle, run.reached_at, run.log
        )
        return jax.tree.map(lambda a: xp.array(a) if run.nfev.ndim else xp.array(a)[None], parts)

    return jax.tree.map(lambda *arrays: xp.concatenate(arrays), *map(small, blocks))


def history_of(outcome: Outcome, marks: np.ndarray, last: int) -> History:
    """The record at the `marks` before `last` evaluations, and then at `last`."""
    xp, log = array_module(outcome), outcome.log
    evaluations = np.append(marks[marks < last], last).astype(np.int32)
    n = len(evaluations)
    recorded = (np.arange(n) < log.passed[:, None]) & (np.arange(n) < n - 1)
    final = xp.where((outcome.violation <= 0) & ~xp.isnan(outcome.fun), outcome.fun, np.inf)
    history = History(evaluations, xp.where(recorded, log.best_at[:, :n], final[:, None]))
    if log.details is None:
        return history
    sums = log.details.window.sum(axis=1)[:, None]
    latest = sums[..., :3] / xp.where(sums[..., 3:] > 0, sums[..., 3:], np.nan)
    latest = xp.where((evaluations <= outcome.nfev[:, None])[..., None], latest, np.nan)
    controls = xp.where(recorded[..., None], log.details.controls_at[:, :n], latest)
    lineage = xp.where(
        recorded[..., None], log.details.lineage_at[:, :n], log.details.lineage[:, None]
    )
    F, C, T = xp.moveaxis(controls, -1, 0)
    return History(*history[:2], F, C, xp.where(T > 0, T, np.nan), *xp.moveaxis(lineage, -1, 0))


INTERRUPTED = "Interrupted; the result can be resumed."


def succeeded(outcome: Outcome, limits: Limits, reason: str | None) -> Any:
    xp = array_module(outcome, limits)
    found = (outcome.fun < np.inf) & (outcome.violation <= 0)
    return (
        found & (xp.isnan(limits.target) | (outcome.fun <= limits.target)) & (reason != INTERRUPTED)
    )


def explain(outcome: Outcome, limits: Limits, reason: str | None) -> str:
    """Why the runs stopped; `reason` is the host's, for those that met no limit."""
    if is_traced(outcome):
        return "Ran under a JAX transformation; see success and nfev."

    def why(fun: float, violation: float, nfev: int, idle: int) -> str:
        if violation <= 0 and fun <= limits.target:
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

    counts = Counter(map(why, outcome.fun, outcome.violation, outcome.nfev, outcome.idle))
    if len(counts) == 1:
        return next(iter(counts))
    return " ".join(f"{n} run(s): {text}" for text, n in counts.most_common(5))
