"""`minimize`: the front door."""

import contextlib
import dataclasses
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from udejax.algorithms.evolution import Algorithm
from udejax.checks import is_traced, whole, within
from udejax.optimize.blocks import DeviceEngine, advance_block
from udejax.optimize.checkpoint import Saver
from udejax.optimize.driver import Engine, limits_of
from udejax.optimize.finishing import polished, result_of, warn_past_capacity
from udejax.optimize.history import MOST_EVALS
from udejax.optimize.host import HostEngine, HostScorer, mapper_for
from udejax.optimize.loop import Limits
from udejax.optimize.polish import gradient_of, reserve
from udejax.optimize.result import INTERRUPTED, Outcome, Result, Snapshot, outcome_of
from udejax.optimize.resuming import Choices, fresh, records, resumed
from udejax.optimize.setup import Setup, prepare, read_task
from udejax.optimize.space import read_space
from udejax.optimize.watching import OUT_OF_TIME, Watch, run_watched

FilePath = str | os.PathLike[str]


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    algorithm: str | Algorithm | None = None,
    max_evals: int | None = None,
    seed: Any = None,
    runs: int | None = None,
    args: Any = (),
    x0: Any = None,
    constraints: Any = None,
    integrality: Any = None,
    target: float | None = None,
    max_time: float | None = None,
    patience: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    record: bool | None = None,
    polish: bool = False,
    checkpoint: FilePath | None = None,
    resume: Result | Snapshot | FilePath | None = None,
    jit: bool | None = None,
    vectorized: bool | None = None,
    workers: Any = None,
) -> Result:
    """Minimise `fun(x, *args)` in a box by differential evolution.

    Args:
        fun: Maps one point to one number. It is compiled if JAX can trace it, and otherwise
            called on the host in float64. NaN counts as the worst value.
        bounds: (lower, upper) pairs, `scipy.optimize.Bounds`, or a pytree of pairs, in whose
            shape `fun` then gets its point. `Integer` and `LogScale` can stand for any pair.
        algorithm: A name, or an object such as `udejax.ushade(gensize=50)`.
        max_evals: The most evaluations a run may count, in total if it is resumed. By default
            10,000 for each variable, or no limit if `max_time` is given.
        seed: A whole number or a JAX key; 0 by default.
        runs: Makes this many independent runs, and gives the result a leading axis.
        args: Further arguments of `fun`. Arrays and floats can change without recompiling.
        x0: One point or several, evaluated first. The result is never worse than they are.
        constraints: Functions g with g(x) <= 0 where feasible, or SciPy's constraints.
        integrality: One flag for each variable, true where it is an integer.
        target: Stop once a feasible value is this low.
        max_time: Stop after about this many seconds.
        patience: Stop after this many evaluations without an improvement.
        callback: Gets a `Result` after every batch; returning true stops the run.
        progress: Show a progress bar.
        record: Also keep F, C, T and the lineage of improvements in `result.history`.
        polish: Spend the end of the budget on L-BFGS from the best point.
        checkpoint: A file to save to as the run goes, and to go on from if it exists.
        resume: A result or checkpoint to go on from, with its algorithm, seed and runs.
        jit: False forces the host path; True makes a failure to trace an error.
        vectorized: `fun` takes many points along a leading axis, and returns a value for each.
        workers: Evaluate on the host in parallel: a number of processes (-1 for one a core),
            an executor, or a map function.
    """
    within("max_time", 0 if max_time is None else max_time, 0)
    deadline = math.inf if max_time is None else time.monotonic() + max_time
    space = read_space(bounds, integrality)
    if max_evals is None:
        max_evals = min(10_000 * space.layout.dim, MOST_EVALS) if max_time is None else MOST_EVALS
    max_evals = whole("max_evals", max_evals, 1, MOST_EVALS)
    choices = Choices(algorithm, seed, None if runs is None else whole("runs", runs, 1))
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    if resume is None and checkpoint is not None and Path(checkpoint).exists():
        resume = checkpoint
    if record is None:
        record = resume is not None and records(resume)

    # Under jit even a constant is traced; under a bare vmap only what it maps over is.
    transformed = is_traced(jax.device_put(0), space, args, x0, seed, target, algorithm, resume)
    task = read_task(fun, space, args, constraints, vectorized)
    setup = prepare(task, space, x0, _tracing(jit, workers, transformed), record)
    transformed = transformed or is_traced(setup.traced)
    if transformed:
        _refuse_host_options(
            max_time=max_time, callback=callback, progress=progress or None, checkpoint=checkpoint
        )
    for_polish = _polish_budget(setup, max_evals, polish)
    limits = limits_of(max_evals - for_polish, target, patience, setup.dtype)

    def result(outcome: Outcome, reason: str | None, state: Snapshot | None = None) -> Result:
        return result_of(outcome, space.layout, limits, reason, snapshot.runs, max_evals, state)

    def call_back() -> Any:
        return callback and callback(result(outcome_of(snapshot.blocks), "Running."))

    precision = contextlib.nullcontext() if setup.traced else jax.enable_x64(True)
    with precision, mapper_for(workers) as (mapper, width):
        plan = setup, choices, limits, transformed
        snapshot = fresh(*plan) if resume is None else resumed(resume, *plan)
        scorer = HostScorer(task, mapper, width, setup.notice)
        if transformed:
            snapshot, reason = _run_traced(setup, snapshot, limits), None
        else:
            saver = None if checkpoint is None else Saver(Path(checkpoint))
            watch = Watch(deadline, call_back if callback else None, progress, saver)
            reason = run_watched(
                _engine(setup, snapshot, scorer, deadline), snapshot, limits, watch
            )
        outcome = outcome_of(snapshot.blocks)
        if for_polish and reason not in (INTERRUPTED, OUT_OF_TIME):
            try:
                outcome = polished(outcome, setup, scorer, limits, for_polish, max_evals)
            except KeyboardInterrupt:
                reason = INTERRUPTED
    warn_past_capacity(outcome.past_capacity)
    return result(outcome, reason, snapshot)


def _tracing(jit: bool | None, workers: Any, transformed: bool) -> bool | None:
    """Whether the objective must be traced (True), must not be (False), or may be (None)."""
    on_host = (
        "workers" if workers is not None and workers != 1 else "jit=False" if jit is False else None
    )
    if on_host and (jit or transformed):
        raise ValueError(f"{on_host} evaluates on the host, so it cannot go with jit or vmap")
    return False if on_host else True if transformed else jit


def _refuse_host_options(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} needs the host, so it cannot be used inside jit or vmap")


def _polish_budget(setup: Setup, max_evals: int, polish: bool) -> int:
    given = 0 if setup.start.x0 is None else len(setup.start.x0)
    if given > max_evals:
        raise ValueError(f"x0 holds {given} points, more than max_evals={max_evals}")
    if not polish:
        return 0
    if setup.traced:
        gradient_of(setup.traced)  # Refuses now, and not after the search, what it cannot do.
    cost_of_step = 1 if setup.traced else 2 * setup.space.layout.dim + 1
    return min(reserve(max_evals, cost_of_step), max_evals - given)


def _run_traced(setup: Setup, snapshot: Snapshot, limits: Limits) -> Snapshot:
    """The whole run as one loop in the caller's own trace."""
    assert setup.traced is not None
    parts = snapshot.algorithm, setup.traced
    blocks = [advance_block(*parts, block, limits, MOST_EVALS)[0] for block in snapshot.blocks]
    return dataclasses.replace(snapshot, blocks=blocks)


def _engine(setup: Setup, snapshot: Snapshot, scorer: HostScorer, deadline: float) -> Engine:
    if setup.traced:
        return DeviceEngine(snapshot.algorithm, setup.traced)
    return HostEngine(snapshot.algorithm, setup.decoder, scorer, deadline)
