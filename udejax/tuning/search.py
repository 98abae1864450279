"""Handing a study to the front door that suits it."""

import contextlib
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from udejax.objective.bounds import Integer, LogScale
from udejax.objective.options import Choice
from udejax.objective.space import read_space
from udejax.optimize.fit.least_squares import least_squares
from udejax.optimize.minimize import minimize
from udejax.optimize.pareto.pareto import pareto
from udejax.storage import checkpoints
from udejax.storage.logs import AnnotatedPath
from udejax.tuning.program import Program
from udejax.tuning.records import Record, Records, key_of
from udejax.tuning.seeding import unseen
from udejax.tuning.study import CHECKPOINT, LOG, Study
from udejax.tuning.variables import Point, Variable


def search(
    study: Study,
    program: Program,
    records: Records,
    starts: list[Point],
    max_evals: int | None,
    timeout: float | None,
    retries: int,
    scheduler: str | None,
    say: Callable[[str], None],
    **options: Any,
) -> Any:
    """The front door's result. The `options` are its own, and `max_evals` counts no measurement."""
    folder, goals = records.path.parent, study.goals
    bounds = {variable.name: _bounds(variable) for variable in study.variables}
    # The front door takes points and not values, so the program answers these from the records.
    known = unseen(records, _seen(folder / CHECKPOINT, bounds), retries)
    measured = [record for record in records.all.values() if record.origin]
    # The search may come upon a measured point again. Only under noise is a repeat worth its cost.
    offered = known if options["noisy"] else [*known, *measured]
    records.offer(sorted({record.number for record in offered}), once=options["noisy"])
    first = list({key_of(x): x for x in [*(each.point for each in known), *starts]}.values())
    if max_evals is not None:
        max_evals = max(max_evals + len(measured), len(first))
    columns = [*(source.name for source in study.sources), "evaluation"]
    door: Callable[..., Any] = pareto if len(goals.signs) > 1 else minimize
    door = least_squares if goals.residuals else door
    with contextlib.ExitStack() as stack:
        if scheduler:
            from udejax.sweep.cluster import Cluster

            cluster = stack.enter_context(contextlib.closing(Cluster(scheduler, say)))
            if not cluster.client.nthreads():
                say(f"Waiting for a Dask worker; start one with: dask worker {scheduler}")
            options["workers"] = cluster.client
        return door(
            program,
            bounds,
            x0=first or None,
            max_evals=max_evals,
            constraints="returned" if goals.limits else None,
            catch=ChildProcessError,
            retries=retries,
            # With any timeout the program runs under a worker, which ends it if udejax is killed.
            timeout=timeout or 1e9,
            checkpoint=folder / CHECKPOINT,
            log=AnnotatedPath(folder / LOG, columns, functools.partial(_cells, study, records)),
            # The files tell of a changed program. Running it again would cost, and refuse noise.
            on_change="continue",
            **options,
        )


def _bounds(variable: Variable) -> Any:
    if variable.options:
        return Choice(variable.options)
    if variable.is_integer:
        return Integer(variable.lower, variable.upper, variable.is_log)
    ends = variable.lower, variable.upper
    return LogScale(*ends) if variable.is_log else ends


def _seen(checkpoint: Path, bounds: dict[str, Any]) -> set[tuple[Any, ...]]:
    if not checkpoint.exists():
        return set()
    space = read_space(bounds)
    return {tuple(space.cells(x)) for x, _ in checkpoints.read(checkpoint).done()}


def _cells(study: Study, records: Records, settings: list[Any], fun: float) -> list[Any]:
    """For a row of the log: the program's values by name, and the number of its folder."""

    def distance(record: Record) -> float:
        if record.values is None:
            return 0 if math.isnan(fun) else math.inf
        return math.inf if math.isnan(fun) else abs(study.goals.minimised(record.values)[0] - fun)

    records.refresh()
    names = sorted(variable.name for variable in study.variables)
    # Retries and noise give a point several records.
    attempts = reversed(records.at(dict(zip(names, settings, strict=True))))
    record = min(attempts, key=distance, default=None)
    values = (record.values if record else None) or {}
    return [*(values.get(source.name) for source in study.sources), record and record.number]
