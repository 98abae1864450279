"""Selecting the front: from the host's archives if they are whole, or from the runs' stores."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from udejax.algorithms.protocol import Algorithm
from udejax.backend.compiling import Compiled
from udejax.engine.compiled_loop import Run
from udejax.engine.outcome import of_each_run
from udejax.objective.domain import Decoder
from udejax.objective.goals import Goals
from udejax.optimize.front import Front
from udejax.optimize.point_sets import in_order
from udejax.optimize.result import Result, fields_of
from udejax.optimize.search import Search
from udejax.population.archive import Archive
from udejax.population.nondominated import Nondominated
from udejax.support.checks import is_traced


def front_of(search: Search, result: Result) -> Front:
    goals: Goals = search.objective.task.outputs
    archives = [] if search.driver.compiled else search.driver.archives
    if archives and all(map(_is_whole, archives)):
        x, values, thinned = _from_archives(archives, max(goals.count, 2))
    else:
        x, values, thinned = search.selected(_from_stores)
    counts = values[..., 0] < np.inf
    rows = in_order({"x": x, "fun": values}, values[..., goals.order[0]], counts, search)
    message = result.message
    if not is_traced(thinned) and thinned.any():
        message += " The front was thinned to fit its store; a larger capacity keeps more."
    rows |= {"fun": goals.unpack(rows["fun"]), "message": message}
    return Front(
        **fields_of(result) | rows,
        thinned=search.per_run(thinned),
        variables=tuple(search.objective.task.layout.plain_names()),
        goals=tuple((goals.names() or ["fun[0]", "fun[1]"])[i] for i in goals.order),
        order=tuple(goals.order),
    )


def _is_whole(archive: Archive) -> bool:
    rows = archive.finished_rows()
    has_value = ~np.isnan(archive[rows]["values"][:, 0])
    return archive.first == 0 and bool(archive.outputs.holds(rows[has_value]).all())


def _from_archives(archives: list[Archive], count: int) -> tuple[np.ndarray, ...]:
    import moocore

    def of_run(archive: Archive) -> np.ndarray:
        rows = archive.finished_rows()
        table = archive[rows]
        counts = ~np.isnan(table["values"][:, 0]) & (table["values"][:, 1] <= 0)
        goals = archive.outputs.get(rows[counts], count)
        return np.hstack([table["x"][counts], goals])[
            moocore.is_nondominated(goals) if len(goals) else []
        ]

    each = list(map(of_run, archives))
    tables = np.full((len(each), max(*map(len, each), 1), each[0].shape[1]), np.inf)
    tables[..., :-count] = np.nan
    for table, own in zip(tables, each, strict=True):
        table[: len(own)] = own
    return tables[..., :-count], tables[..., -count:], np.zeros(len(each), bool)


def _from_store(algorithm: Algorithm, decoder: Decoder, run: Run) -> Any:
    # A batch that a limit cut short has not been shown to the algorithm.
    x, (fun, violation) = algorithm.propose(run.search, run.archive).x, run.pending
    counts = jnp.arange(len(x)) < run.nfev - run.outside - run.search.evaluations
    counts &= ~jnp.isnan(fun) & (True if violation is None else violation <= 0)
    front: Nondominated = run.search.front.added(x, run.outputs, counts)[0]
    return decoder(front.x, 0), front.goals.T, front.is_thinned


_from_stores = Compiled(partial(of_each_run, _from_store))
