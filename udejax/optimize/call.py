"""What every front door does: check the arguments, choose a driver, and see the runs through."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from udejax.algorithms.adapter import AnyAlgorithm, adapted
from udejax.algorithms.protocol import Algorithm
from udejax.algorithms.registry import with_horizon
from udejax.algorithms.wrappers.confirming import NO_LINEAGE
from udejax.backend.machine import cores
from udejax.backend.no_derivative import without_derivative
from udejax.backend.settings import precision
from udejax.engine.history import MOST_EVALS
from udejax.engine.host.stepper import first_point
from udejax.engine.stopping import Stop, limits_of
from udejax.objective.choice import Preferences, make_objective
from udejax.objective.domain import Domain
from udejax.objective.sharded import on_users_mesh
from udejax.objective.space import Space, read_space
from udejax.objective.task import Task, read_task
from udejax.objective.workers.pools import MapPool, Pool, is_parallel, pool_of
from udejax.optimize import resume as resuming
from udejax.optimize.front_door import FrontDoor
from udejax.optimize.optimizer import take_over
from udejax.optimize.plan import Plan, check_options
from udejax.optimize.result import Result, warn_past_capacity
from udejax.optimize.search import RunOptions, Search, polish_share
from udejax.optimize.supervisor import Supervisor
from udejax.storage.checkpoint_file import CheckpointFile
from udejax.storage.logs import log_at
from udejax.storage.snapshot import Snapshot
from udejax.storage.stored_runs import StoredRuns
from udejax.support.checks import is_traced, is_tracing, whole, within


def call(
    door: FrontDoor,
    fun: Callable[..., Any],
    bounds: Any,
    algorithm: str | AnyAlgorithm | None,
    max_evals: int | None,
    seed: Any,
    runs: int | None,
    args: Any,
    x0: Any,
    constraints: Any,
    integrality: Any,
    target: float | None,
    max_time: float | None,
    patience: int | None,
    callback: Callable[[Result], Any] | None,
    progress: bool,
    record: bool | None,
    polish: bool,
    checkpoint: Any,
    resume: Any,
    jit: bool | None,
    vectorized: bool | None,
    workers: Any,
    on_change: str,
    gradient: bool,
    asynchronous: bool,
    timeout: float | None,
    catch: type[Exception] | tuple[type[Exception], ...],
    log: Any,
    noisy: bool,
    retries: int,
    batch_size: int | None,
    tol: float | None,
) -> Any:
    """The arguments are those of `minimize`."""
    within("max_time", 0 if max_time is None else max_time, 0)
    stop = Stop(math.inf if max_time is None else time.monotonic() + max_time)
    space = read_space(bounds, integrality)
    task = read_task(fun, space.layout, args, constraints, vectorized, catch, bool(noisy), retries)
    task = task._replace(outputs=door.outputs(space))
    stops_by_itself = max_evals is None and target is None
    if max_evals is None:
        max_evals = min(door.usual_budget(task), MOST_EVALS) if max_time is None else MOST_EVALS
    max_evals = whole("max_evals", max_evals, 1, MOST_EVALS)
    given = None if x0 is None else space.checked_points(x0, "x0")
    if given is not None and len(given) > max_evals:
        raise ValueError(f"x0 holds {len(given)} points, more than max_evals={max_evals}")
    limits_of(max_evals, target, patience, float, tol)  # Refuses before `fun` is ever called.
    _check_arguments(callback, gradient, on_change, timeout)
    check_options(noisy, polish, tol)
    runs = None if runs is None else whole("runs", runs, 1)
    batch_size = None if batch_size is None else whole("batch_size", batch_size, 1, 2**16)
    source = resuming.state_to_resume(resume)
    # Under jit even a constant is traced; under a bare vmap only what it maps over is.
    traceable = space.lower, space.upper, given, seed, target, algorithm, source, door.arrays
    inline = is_tracing() or is_traced(traceable, args)
    take_over(checkpoint, log)

    with ExitStack() as stack:
        stack.enter_context(on_users_mesh(task, traceable))
        pool = stack.enter_context(pool_of(workers, timeout))
        if asynchronous and isinstance(pool, MapPool):
            raise ValueError("asynchronous cannot go with a map function, which works in batches")
        file = stack.enter_context(closing(CheckpointFile(checkpoint))) if checkpoint else None

        # What to run: as asked, or as it was stored.
        least_batch = batch_size or (pool.width or cores() if asynchronous else 1)
        if algorithm is None and (source is None or door.has_own_search):
            algorithm = door.usual_algorithm(task, space, inline)
        asked = Plan(algorithm, seed, runs, record, noisy=least_batch if noisy else 0)
        traced = source if isinstance(source, Snapshot) and is_traced(source) else None
        stored = None if traced else resuming.stored_runs(source, file, on_change == "restart")
        if earlier := traced or stored:
            resuming.check_call(earlier, door.name, space.layout, task.outputs)
        plan = _plan(asked, earlier, space, task)
        if tol is not None and type(adapted(plan.algorithm)).lineage is Algorithm.lineage:
            raise ValueError(NO_LINEAGE)

        # Where to run it: compiled, or on the host.
        on_host = {
            "workers": is_parallel(workers),
            "jit=False": jit is False,
            "timeout": timeout is not None,
            "catch": bool(task.catch),
            "retries": bool(task.retries),
            "batch_size": (batch_size or 1) > 1,
            "A Choice of anything but numbers or arrays": not space.layout.is_numeric,
            "A run that was stopped among its workers": bool(stored and stored.needs_the_host),
        }
        preferences = _preferences(_jit(jit, on_host, inline), pool, inline, stored, log)
        table = stack.enter_context(closing(log_at(log, space, task.outputs))) if log else None
        starts = earlier.x0 if earlier else given
        tolerances = stored.header["tolerances"] if stored else None
        task = task.with_tolerances(space, starts, tolerances, stop.deadline)
        objective = make_objective(
            task, space, starts, preferences, partial(_first, task, plan, stored)
        )
        if inline := inline or objective.inline:
            on_the_host = {"max_time": max_time, "callback": callback, "checkpoint": checkpoint}
            _refuse_host_options(**on_the_host, log=log, progress=progress or None)
        elif stored and resuming.must_restart(stored, objective, on_change):
            bests = resuming.best_points(stored, space)[:max_evals]
            objective = make_objective(
                task, space, bests, preferences, partial(_first, task, plan, None)
            )
            stored = None
        if stored:
            resuming.warn_of_horizon(stored, max_evals)

        domain = objective.domain
        least = np.int32(0 if domain.given is None else len(domain.given))
        limits = limits_of(max_evals, target, patience, domain.dtype, tol)._replace(least=least)
        if stops_by_itself and adapted(plan.algorithm).is_economical and not noisy:
            limits = door.own_limits(limits, task)
        batch_size = batch_size or _batch_size_for(pool, plan, objective)
        options = RunOptions(
            gradients=gradient and not noisy,
            polishes=polish,
            inline=inline,
            asynchronous=asynchronous,
            batch_size=batch_size,
            checkpoint=file,
            log=table,
            has_tol=tol is not None,
            call=door.name,
        )
        with precision(domain.dtype), stop.interrupts:
            share = polish_share(objective, options, max_evals, max_evals - int(least))
            last = door.last_evaluations(objective, max_evals - int(least) - share)
            plan = plan._replace(algorithm=with_horizon(plan.algorithm, max_evals - share - last))
            search = Search(objective, plan, options, traced or stored)
            before = search.outcome() if inline and earlier else None
            supervisor = Supervisor(search, limits, stop, callback)
            later = partial(search.evaluate_given, given if earlier else None, stored, limits, stop)
            supervisor.run(later, share, progress, last, partial(door.finish, search, limits, stop))
            result = supervisor.result(on_change != "continue" and not noisy, before)
            result = door.result(search, result, limits)
    warn_past_capacity(result.past_capacity)
    if not inline:
        return result
    parts, inputs = (replace(result, state=None), result.state.blocks), cast(Any, objective).arrays
    rest, blocks = without_derivative(parts, (traceable, inputs))
    return replace(rest, state=replace(result.state, blocks=blocks))


def _check_arguments(callback: Any, gradient: Any, on_change: str, timeout: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    if not isinstance(gradient, bool):
        raise TypeError(f"gradient must be True or False, not {gradient!r}; JAX makes its own")
    if on_change not in resuming.ON_CHANGE:
        choices = ", ".join(resuming.ON_CHANGE)
        raise ValueError(f"on_change must be one of {choices}, not {on_change!r}")
    within("timeout", 1 if timeout is None else timeout, 1e-3)


def _plan(asked: Plan, earlier: Snapshot | StoredRuns | None, space: Space, task: Task) -> Plan:
    if isinstance(earlier, Snapshot):  # Inside the user's trace, nothing of it can be compared.
        return Plan(*(getattr(earlier, name) for name in Plan._fields))
    if earlier:
        return resuming.plan_of(earlier, asked, space, bool(task.constraints))
    return asked.settled()


def _batch_size_for(pool: Pool, plan: Plan, objective: Any) -> int:
    """Workers change no run but one of `auto` or `model`, whose own batches can be one point."""
    algorithm = adapted(plan.algorithm)
    if not (pool.width and algorithm.is_economical):
        return 1
    dim = objective.task.layout.dim
    has_model = adapted(plan.searcher(dim)).suited_to(objective.spec(False)).archive_size(dim)
    is_narrow = not plan.noisy and pool.width > (algorithm.width(dim) or 0)
    return pool.width if has_model or is_narrow else 1


def _jit(jit: bool | None, on_host: dict[str, bool], inline: bool) -> bool | None:
    """Whether the objective must be compiled (True), must not be (False), or may be (None)."""
    cause = next((name for name, holds in on_host.items() if holds), None)
    if cause and (jit or inline):
        raise ValueError(f"{cause} evaluates on the host, so it cannot go with jit or vmap")
    return False if cause else True if inline else jit


def _preferences(
    jit: bool | None, pool: Pool, inline: bool, stored: StoredRuns | None, log: Any
) -> Preferences:
    if not stored:
        return Preferences(jit, pool, inline)
    # Runs stay on the host. Until checkpoint version 3, a log sent every function there.
    was_on_host = stored.archives or (log and stored.header.get("version", 3) < 3)
    stays = jit is None and was_on_host and stored.dtype == np.float64
    return Preferences(False if stays else jit, pool, inline, stored.dtype)


def _first(task: Task, plan: Plan, stored: StoredRuns | None, domain: Domain) -> np.ndarray:
    """The first point to be evaluated: one to check stored runs by, or else the run's first."""
    if stored and len(points := resuming.best_points(stored, domain.space)):
        return points[0]
    return first_point(plan.searcher(len(domain.box)), plan.seed, 0, domain, task)


def _refuse_host_options(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} needs the host, so it cannot be used inside jit or vmap")
