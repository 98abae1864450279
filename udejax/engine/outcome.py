"""The small part of many runs, gathered from their blocks: best points, counts and history."""

from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.engine.loop import Run
from udejax.support.checks import array_module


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
    hits: Any
    njev: Any
    stderr: Any
    margin: Any
    """By how much a noisy `fun` must beat a target."""


def outcome_of(blocks: list[Run]) -> Outcome:
    xp = array_module(blocks[0].nfev)

    def small(run: Run) -> Outcome:
        fun, violation = run.best.scores
        counters = run.search.generations, run.search.past_capacity
        njev = getattr(run.search, "gradients", np.zeros(run.nfev.shape, np.int32))
        idle = xp.array(run.search.evaluations) - xp.array(run.best.found_at)
        violation = xp.zeros(fun.shape, fun.dtype) if violation is None else violation
        verdict = getattr(run.search, "verdict", None)
        parts = Outcome(
            run.best.x,
            fun,
            violation,
            run.nfev,
            *counters,
            idle,
            run.reached_at,
            run.log,
            run.hits,
            njev,
            verdict and verdict.stderr,
            verdict.margin if verdict else xp.zeros_like(violation),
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
