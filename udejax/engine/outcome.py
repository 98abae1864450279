"""The small part of many runs, gathered from their blocks: best points, counts and history."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.algorithms.protocol import Algorithm
from udejax.engine.compiled.loop import Run
from udejax.engine.history import HistoryBuffer, Hits
from udejax.engine.stopping import Progress
from udejax.objective.domain import Decoder
from udejax.population.minima import Minima
from udejax.support.arrays import AnyArray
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
    nit: AnyArray
    past_capacity: AnyArray
    njev: AnyArray
    stderr: AnyArray | None
    reached_at: AnyArray
    progress: Progress
    history: HistoryBuffer
    hits: Hits | None


def joined(parts: Iterable[Any], runs: int) -> Any:
    """Something of each block, with a leading axis, as that of the `runs` without any repeats."""
    return jax.tree.map(lambda *arrays: array_module(arrays).concatenate(arrays)[:runs], *parts)


def outcome_of(blocks: list[Run], runs: int) -> Outcome:
    xp = array_module(blocks[0].nfev)

    def small(run: Run) -> Outcome:
        counters = run.search.generations, run.search.past_capacity
        # On the host from here on, where an operation compiles nothing.
        own = run._replace(search=_Evaluations(run.search.evaluations), pending=None)  # type: ignore[arg-type]
        own = own._replace(archive=None, outputs=None)
        own, (nit, past_capacity) = jax.tree.map(xp.array, (own, counters))
        x, (fun, violation), _, stderr, _ = own.best
        violation = xp.zeros_like(fun) if violation is None else violation
        rest = own.njev, stderr, own.reached_at, own.progress(), own.history, own.hits
        parts = Outcome(x, fun, violation, own.nfev, nit, past_capacity, *rest)
        return parts if run.nfev.ndim else jax.tree.map(lambda a: a[None], parts)

    return joined(map(small, blocks), runs)


def minima_of(algorithm: Algorithm, decoder: Decoder, run: Run) -> Minima | None:
    minima = algorithm.info(run.search).minima
    return minima and minima._replace(x=decoder(minima.x, 0))


def of_each_run(
    function: Callable[..., Any], algorithm: Algorithm, decoder: Decoder, block: Run
) -> Any:
    """`function` of the same arguments for each run of a block, along a leading axis."""
    own = partial(function, algorithm, decoder)
    return jax.vmap(own)(block) if block.nfev.ndim else jax.tree.map(lambda a: a[None], own(block))


class _Evaluations(NamedTuple):
    evaluations: AnyArray


def history_of(outcome: Outcome, marks: np.ndarray, last: int) -> History:
    """The record at the `marks` before `last` evaluations, and then at `last`."""
    xp, buffer = array_module(outcome), outcome.history
    evaluations = np.append(marks[marks < last], np.int32(last)).astype(np.int32)
    n = len(evaluations)
    recorded = (np.arange(n) < buffer.passed[:, None]) & (np.arange(n) < n - 1)
    final = xp.where((outcome.violation <= 0) & ~xp.isnan(outcome.fun), outcome.fun, np.inf)
    history = History(evaluations, xp.where(recorded, buffer.best_at[:, :n], final[:, None]))
    if buffer.details is None:
        return history
    sums = buffer.details.window.sum(axis=1)[:, None]
    latest = sums[..., :3] / xp.where(sums[..., 3:] > 0, sums[..., 3:], np.nan)
    latest = xp.where((evaluations <= outcome.nfev[:, None])[..., None], latest, np.nan)
    controls = xp.where(recorded[..., None], buffer.details.controls_at[:, :n], latest)
    lineage = xp.where(
        recorded[..., None], buffer.details.lineage_at[:, :n], buffer.details.lineage[:, None]
    )
    F, C, T = xp.moveaxis(controls, -1, 0)
    return History(*history[:2], F, C, xp.where(T > 0, T, np.nan), *xp.moveaxis(lineage, -1, 0))
