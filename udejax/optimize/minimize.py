"""`minimize`: the front door."""

import contextlib
import math
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from udejax.algorithms.evolution import Algorithm
from udejax.algorithms.registry import DEFAULT
from udejax.backend.settings import default_float, precision
from udejax.engine.history import MOST_EVALS
from udejax.engine.host import first_point
from udejax.engine.loop import limits_of
from udejax.objective.choice import Wishes, make_objective
from udejax.objective.domain import Domain
from udejax.objective.host import HostObjective
from udejax.objective.space import read_space
from udejax.objective.task import read_task
from udejax.objective.workers import Pool, Workers, is_parallel, started
from udejax.optimize.polish import reserve
from udejax.optimize.result import Result, warn_past_capacity
from udejax.optimize.resume import ON_CHANGE, Plan, Stored, opened
from udejax.optimize.search import Search
from udejax.storage.logs import EvaluationLog
from udejax.storage.snapshot import Snapshot
from udejax.support.checks import is_traced, whole, within

FilePath = str | os.PathLike[str]
_FEW_WORKERS = 4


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
    on_change: str = "refuse",
    gradient: bool = True,
    asynchronous: bool = False,
    timeout: float | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    log: FilePath | None = None,
    noisy: bool = False,
) -> Result:
    """Minimise `fun(x, *args)` in a box.

    Args:
        fun: Maps one point to one number. A JAX function is compiled, and plain Python runs on
            the host in float64. NaN counts as the worst value.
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
        polish: Spend the end of the budget on the local solver, from the best point.
        checkpoint: A file to save to as the run goes, and to go on from if it exists.
        resume: A result or checkpoint to go on from, with its algorithm, seed and runs.
        jit: False forces the host path; True compiles `fun`, or raises why it cannot.
        vectorized: `fun` takes many points along a leading axis, and returns a value for each.
        workers: Evaluate on the host in parallel: a number of processes (-1 for one a core),
            an executor, or a map function.
        on_change: What to do if stored runs disagree with `fun` or the constraints: "refuse",
            "continue" unchecked, as for a noisy function, or "restart" from their best points.
        gradient: False keeps JAX from differentiating `fun`; finite differences then serve.
        asynchronous: Give each of the `workers` a new point as soon as it is free.
        timeout: Give up an evaluation after this many seconds, and end its process.
        catch: Exceptions that mean "no value here". Like timeouts, they count in `nfail`.
        log: A .csv or .parquet file to which every evaluation is added.
        noisy: Evaluate leaders again, and report a mean with its `stderr`. A `key` parameter of
            `fun` gets a fresh JAX key at each evaluation.
    """
    within("max_time", 0 if max_time is None else max_time, 0)
    deadline = math.inf if max_time is None else time.monotonic() + max_time
    space = read_space(bounds, integrality)
    task = read_task(fun, space.layout, args, constraints, vectorized, catch, bool(noisy))
    if max_evals is None:
        max_evals = min(10_000 * space.layout.dim, MOST_EVALS) if max_time is None else MOST_EVALS
    max_evals = whole("max_evals", max_evals, 1, MOST_EVALS)
    given = None if x0 is None else space.checked_points(x0, "x0")
    if given is not None and len(given) > max_evals:
        raise ValueError(f"x0 holds {len(given)} points, more than max_evals={max_evals}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    if not isinstance(gradient, bool):
        raise TypeError(f"gradient must be True or False, not {gradient!r}; JAX makes its own")
    if on_change not in ON_CHANGE:
        raise ValueError(f"on_change must be one of {', '.join(ON_CHANGE)}, not {on_change!r}")
    limits_of(max_evals, target, patience, np.dtype(float))  # Refuses before `fun` is ever called.
    _refuse_clashes(asynchronous, noisy, runs, record, polish)
    if timeout is not None:
        within("timeout", timeout, 1e-3)
    if resume is None and checkpoint is not None and Path(checkpoint).exists():
        resume = checkpoint
    stored = None if resume is None else opened(resume)

    # Under jit even a constant is traced; under a bare vmap only what it maps over is.
    traceable = space.lower, space.upper, args, given, seed, target, algorithm, resume
    inline = is_traced(jax.device_put(0), traceable)
    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(started(workers, timeout, bool(task.catch)))
        count = None if runs is None else whole("runs", runs, 1)
        asked = Plan(algorithm, seed, count, record, noisy=(pool.width or 1) if noisy else 0)
        plan = stored.plan(asked, space, bool(task.constraints)) if stored else asked.settled()
        plan = _for_workers(plan, pool, asynchronous, is_new=stored is None)
        on_host = {
            "workers": is_parallel(workers),
            "jit=False": jit is False,
            "timeout": timeout is not None,
            "catch": bool(task.catch),
            "log": log is not None,
            "A Choice of anything but numbers or arrays": not space.layout.is_numeric,
            "A run that was made with many workers": plan.streamed,
        }
        narrow = bool(stored and stored.dtype == np.float32)
        wishes = Wishes(
            _jit(jit, on_host, inline), pool, inline, _plain_dtype(plan, stored), narrow
        )
        table = log and stack.enter_context(contextlib.closing(EvaluationLog(Path(log), space)))
        objective = make_objective(task, space, given, wishes, partial(_first, plan, stored))
        inline = inline or objective.inline
        if inline:
            options = {"max_time": max_time, "callback": callback, "checkpoint": checkpoint}
            _refuse_host_options(**options, progress=progress or None)
        elif stored and stored.must_restart(objective, on_change):
            given, stored = stored.best_points(space)[:max_evals], None
            objective = make_objective(task, space, given, wishes, partial(_first, plan, None))
        if table and isinstance(objective, HostObjective):
            objective.books.writers.append(table.write)
        gradient &= not noisy
        spare = max_evals - (0 if given is None else len(given))
        for_polish = min(reserve(max_evals, objective, gradient), spare) if polish else 0
        limits = limits_of(max_evals - for_polish, target, patience, objective.domain.dtype)

        with precision(objective.domain.dtype):
            manner = deadline, inline, gradient, asynchronous
            search = Search(objective, plan, stored, limits, *manner)
            search.run(callback, progress, None if checkpoint is None else Path(checkpoint))
            search.polish(for_polish, max_evals)
            result = search.result(max_evals, verify=on_change != "continue" and not noisy)
    warn_past_capacity(result.past_capacity)
    return result


def _refuse_clashes(asynchronous: bool, noisy: bool, runs: Any, record: Any, polish: bool) -> None:
    for name, given in {"noisy": noisy, "runs": runs, "record": record}.items():
        if asynchronous and given:
            raise ValueError(f"asynchronous cannot go with {name}, which needs whole batches")
    if noisy and polish:
        raise ValueError("polish cannot go with noisy: it would keep a lucky value")


def _for_workers(plan: Plan, pool: Workers, asynchronous: bool, is_new: bool) -> Plan:
    """Spare points keep workers busy if that is asked for, or if `auto` has many of them."""
    if asynchronous and not isinstance(pool, Pool):
        raise ValueError(
            "asynchronous needs workers: a number above 1, an executor or a Dask client. "
            "A map function can only give whole batches."
        )
    _refuse_clashes(asynchronous, False, plan.runs, plan.record, False)
    is_plain = plan.name == DEFAULT and not (plan.runs or plan.record or plan.noisy)
    widens = is_new and is_plain and (pool.width or 1) > _FEW_WORKERS
    return plan._replace(streamed=plan.streamed or asynchronous or widens)


def _jit(jit: bool | None, on_host: dict[str, bool], inline: bool) -> bool | None:
    """Whether the objective must be compiled (True), must not be (False), or may be (None)."""
    cause = next((name for name, holds in on_host.items() if holds), None)
    if cause and (jit or inline):
        raise ValueError(f"{cause} evaluates on the host, so it cannot go with jit or vmap")
    return False if cause else True if inline else jit


def _plain_dtype(plan: Plan, stored: Stored | None) -> Any:
    """A plain function is compiled for many runs, or to go on with runs that were in float32."""
    if stored and stored.dtype == np.float32:
        return default_float()
    return None if plan.runs is None or plan.noisy else np.float64


def _first(plan: Plan, stored: Stored | None, domain: Domain) -> np.ndarray:
    """The first point to be evaluated: one to check stored runs by, or else the run's first."""
    if stored and stored.bests:
        return stored.best_points(domain.space)[0]
    searcher = plan.searcher(len(domain.box))
    return first_point(searcher.search if plan.noisy else searcher, plan.seed, 0, domain)


def _refuse_host_options(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} needs the host, so it cannot be used inside jit or vmap")
