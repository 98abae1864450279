"""What every front door does: check the arguments, choose a driver, and see the runs through."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from udejax.algorithms.adapter import adapted
from udejax.algorithms.protocol import may_have_lineage
from udejax.algorithms.registry import with_horizon
from udejax.algorithms.wrappers.confirming import NO_LINEAGE
from udejax.backend.machine import cores
from udejax.backend.no_derivative import without_derivative
from udejax.backend.settings import precision
from udejax.engine.history import MOST_EVALS
from udejax.engine.host.stepper import first_point
from udejax.engine.stopping import Limits, Stop, limits_of
from udejax.objective.choice import Objective, Preferences, make_objective
from udejax.objective.domain import Domain
from udejax.objective.sharded import on_users_mesh
from udejax.objective.space import Space, read_space
from udejax.objective.task import Task, read_task
from udejax.objective.workers.pools import MapPool, Pool, pool_of
from udejax.optimize import resume as resuming
from udejax.optimize.front_door import FrontDoor
from udejax.optimize.optimizer import take_over
from udejax.optimize.options import Options
from udejax.optimize.plan import Plan
from udejax.optimize.result import warn_past_capacity
from udejax.optimize.search import RunOptions, Search
from udejax.optimize.supervisor import Supervisor, reserved
from udejax.storage.checkpoint_file import CheckpointFile
from udejax.storage.logs import log_at
from udejax.storage.migrations import was_on_host
from udejax.storage.snapshot import Snapshot
from udejax.storage.stored_runs import StoredRuns
from udejax.support.checks import is_traced, is_tracing

Earlier = Snapshot | StoredRuns | None
"""Runs to go on from. They are a `Snapshot` only inside the user's trace."""


class Problem(NamedTuple):
    """What the user has given, before the function is ever called."""

    space: Space
    task: Task
    x0: np.ndarray | None
    budget: int
    source: Snapshot | Path | None
    """What `resume` names."""
    traceable: Any
    """All arguments but `args` that may be traced."""
    inline: bool
    """Whether the call is inside the user's `jit` or `vmap`."""


def call(door: FrontDoor, fun: Callable[..., Any], bounds: Any, **given: Any) -> Any:
    """`given` has every option of `minimize`."""
    options = Options(**given).checked()
    stop = Stop(time.monotonic() + (math.inf if options.max_time is None else options.max_time))
    problem = _read_problem(door, fun, bounds, options)
    with _open_search(door, problem, options, stop) as (search, limits, later_x0):
        supervisor = Supervisor(search, limits, stop, options.callback)
        supervisor.run(door, later_x0, options.progress)
        verifies = options.on_change != "continue" and not options.noisy
        result = door.result(search, supervisor.result(verifies), limits)
    warn_past_capacity(result.past_capacity)
    if not search.options.inline:
        return result
    parts = replace(result, state=None), result.state.blocks
    rest, blocks = without_derivative(parts, (problem.traceable, search.objective.arrays))
    return replace(rest, state=replace(result.state, blocks=blocks))


def _read_problem(
    door: FrontDoor, fun: Callable[..., Any], bounds: Any, options: Options
) -> Problem:
    space = read_space(bounds, options.integrality)
    task = read_task(
        fun,
        space.layout,
        options.args,
        options.constraints,
        options.vectorized,
        options.catch,
        bool(options.noisy),
        options.retries,
    )._replace(outputs=door.outputs(space))
    usual = door.usual_budget(task) if options.max_time is None else MOST_EVALS
    budget = options.max_evals or min(usual, MOST_EVALS)
    x0 = None if options.x0 is None else space.checked_points(options.x0, "x0")
    if x0 is not None and len(x0) > budget:
        raise ValueError(f"x0 holds {len(x0)} points, more than max_evals={budget}")
    source = resuming.state_to_resume(options.resume)
    settings = options.seed, options.target, options.algorithm, door.arrays
    traceable = space.lower, space.upper, x0, source, settings
    # Under jit even a constant is traced; under a bare vmap only what it maps over is.
    inline = is_tracing() or is_traced(traceable, options.args)
    return Problem(space, task, x0, budget, source, traceable, inline)


@contextmanager
def _open_search(
    door: FrontDoor, problem: Problem, options: Options, stop: Stop
) -> Iterator[tuple[Search, Limits, np.ndarray | None]]:
    """New or resumed runs, with their workers and files open; their limits; and a later `x0`."""
    take_over(options.checkpoint, options.log)
    with ExitStack() as stack:
        stack.enter_context(on_users_mesh(problem.task, problem.traceable))
        pool = stack.enter_context(pool_of(options.workers, options.timeout))
        if options.asynchronous and isinstance(pool, MapPool):
            raise ValueError("asynchronous cannot go with a map function, which works in batches")
        file = log = None
        if options.checkpoint:
            file = stack.enter_context(closing(CheckpointFile(options.checkpoint)))
        earlier = _earlier_runs(door, problem, options, file)
        stored = earlier if isinstance(earlier, StoredRuns) else None
        plan = _plan(door, problem, options, pool, earlier)
        preferences = _preferences(problem, options, pool, stored)
        if options.log:
            log = log_at(options.log, problem.space, problem.task.outputs)
            stack.enter_context(closing(log))

        later_x0 = problem.x0 if earlier else None
        objective, earlier = _objective(problem, options, plan, preferences, earlier, stop)
        limits = _limits(door, problem, options, plan, objective)
        run_options = RunOptions(
            gradients=options.gradient and not options.noisy,
            polishes=options.polish,
            inline=problem.inline or objective.inline,
            asynchronous=options.asynchronous,
            batch_size=options.batch_size or _batch_size_for(pool, plan, objective),
            checkpoint=file,
            log=log,
            has_tol=options.tol is not None,
            call=door.name,
        )
        with precision(objective.domain.dtype), stop.interrupts:
            horizon = problem.budget - sum(reserved(door, objective, run_options, limits))
            plan = plan._replace(algorithm=with_horizon(plan.algorithm, horizon))
            yield Search(objective, plan, run_options, earlier), limits, later_x0


def _earlier_runs(
    door: FrontDoor, problem: Problem, options: Options, file: CheckpointFile | None
) -> Earlier:
    earlier: Earlier
    if isinstance(problem.source, Snapshot) and is_traced(problem.source):
        earlier = problem.source
    else:
        earlier = resuming.stored_runs(problem.source, file, options.on_change == "restart")
    if earlier:
        resuming.check_call(earlier, door.name, problem.space.layout, problem.task.outputs)
    return earlier


def _plan(
    door: FrontDoor, problem: Problem, options: Options, pool: Pool, earlier: Earlier
) -> Plan:
    """What to run: as asked, or as it was stored."""
    algorithm, task = options.algorithm, problem.task
    if algorithm is None and (problem.source is None or door.has_own_search):
        algorithm = door.usual_algorithm(task, problem.space, problem.inline)
    least_batch = options.batch_size or (pool.width or cores() if options.asynchronous else 1)
    noisy = least_batch if options.noisy else 0
    asked = Plan(algorithm, options.seed, options.runs, options.record, noisy=noisy)
    if isinstance(earlier, Snapshot):  # Inside the user's trace, nothing of it can be compared.
        plan = Plan(*(getattr(earlier, name) for name in Plan._fields))
    elif earlier:
        plan = resuming.plan_of(earlier, asked, problem.space, bool(task.constraints), stacklevel=7)
    else:
        plan = asked.settled()
    if options.tol is not None and not may_have_lineage(adapted(plan.algorithm)):
        raise ValueError(NO_LINEAGE)
    plan.searcher()  # Refuses what cannot go with noise, before the function is called.
    return plan


def _preferences(
    problem: Problem, options: Options, pool: Pool, stored: StoredRuns | None
) -> Preferences:
    """Where to run it: whether the function must be compiled, must not be, or may be."""
    on_host = options.evaluating_on_host() | {
        "catch": bool(problem.task.catch),
        "retries": bool(problem.task.retries),
        "A Choice of anything but numbers or arrays": not problem.space.layout.is_numeric,
        "A run that was stopped among its workers": bool(stored and stored.needs_the_host),
    }
    cause = next((name for name, holds in on_host.items() if holds), None)
    if cause and (options.jit or problem.inline):
        raise ValueError(f"{cause} evaluates on the host, so it cannot go with jit or vmap")
    jit = False if cause else True if problem.inline else options.jit
    if not stored:
        return Preferences(jit, pool, problem.inline)
    stays = jit is None and was_on_host(stored.header, bool(options.log), bool(stored.archives))
    return Preferences(False if stays else jit, pool, problem.inline, stored.dtype)


def _objective(
    problem: Problem,
    options: Options,
    plan: Plan,
    preferences: Preferences,
    earlier: Earlier,
    stop: Stop,
) -> tuple[Objective, Earlier]:
    """The function as a driver calls it; and the earlier runs, unless they are to start again."""
    space, stored = problem.space, earlier if isinstance(earlier, StoredRuns) else None
    x0 = earlier.x0 if earlier else problem.x0
    tolerances = stored.header["tolerances"] if stored else None
    task = problem.task.with_tolerances(space, x0, tolerances, stop.deadline)
    objective = make_objective(task, space, x0, preferences, partial(_first, task, plan, stored))
    if problem.inline or objective.inline:
        options.check_for_a_trace()
    elif stored and resuming.must_restart(stored, objective, options.on_change):
        x0 = resuming.best_points(stored, space)[: problem.budget]
        return make_objective(task, space, x0, preferences, partial(_first, task, plan, None)), None
    if stored:
        resuming.warn_of_horizon(stored, problem.budget)
    return objective, earlier


def _first(task: Task, plan: Plan, stored: StoredRuns | None, domain: Domain) -> np.ndarray:
    """The first point to be evaluated: one to check stored runs by, or else the run's first."""
    if stored and len(points := resuming.best_points(stored, domain.space)):
        return points[0]
    searcher = plan._replace(algorithm=with_horizon(plan.algorithm, 1)).searcher()
    return first_point(searcher, plan.seed, 0, domain, task)


def _limits(
    door: FrontDoor, problem: Problem, options: Options, plan: Plan, objective: Objective
) -> Limits:
    domain = objective.domain
    limits = limits_of(problem.budget, options.target, options.patience, domain.dtype, options.tol)
    limits = limits._replace(least=np.int32(0 if domain.given is None else len(domain.given)))
    is_open_ended = options.max_evals is None and options.target is None and not options.noisy
    if is_open_ended and adapted(plan.algorithm).needs(len(domain.box)).evidence:
        return door.own_limits(limits, objective.task)
    return limits


def _batch_size_for(pool: Pool, plan: Plan, objective: Objective) -> int:
    """Workers change no run but one of `auto` or `model`, whose own batches can be one point."""
    dim = objective.task.layout.dim
    if not (pool.width and (needs := adapted(plan.algorithm).needs(dim)).full_batches):
        return 1
    suited = adapted(plan.searcher()).suited_to(objective.spec(False))
    has_model = suited.needs(dim).archive_size > 0
    is_narrow = not plan.noisy and pool.width > (needs.width or 0)
    return pool.width if has_model or is_narrow else 1
