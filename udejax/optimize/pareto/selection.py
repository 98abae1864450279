"""Selecting the front: from the host's archives, or from the runs' stores."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.protocol import Algorithm
from udejax.backend.compiling import Compiled
from udejax.engine.compiled.loop import Run
from udejax.engine.outcome import of_each_run
from udejax.objective.domain import Decoder
from udejax.objective.goals import Goals
from udejax.optimize.pareto.front import Front
from udejax.optimize.point_sets import in_order
from udejax.optimize.result import Result, fields_of
from udejax.optimize.search import Search
from udejax.population.nondominated import Nondominated
from udejax.support.checks import is_traced


def front_of(search: Search, result: Result) -> Front:
    goals: Goals = search.objective.task.outputs
    x, values, thinned = (
        search.selected(_from_stores) if search.driver.compiled else _on_the_host(search)
    )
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


def _on_the_host(search: Search) -> tuple[np.ndarray, ...]:
    archives, dim = search.driver.archives, search.objective.task.layout.dim
    thinned = np.zeros(len(archives), bool)
    # Runs that began compiled, or in an earlier release, have some of their points only there.
    if not all(archive.front.is_whole for archive in archives):
        x, goals, thinned = search.selected(_from_stores)
        for archive, points, own in zip(archives, x, goals, strict=True):
            archive.front.take_over(np.hstack([points, own])[own[:, 0] < np.inf])
    each = [archive.front.rows() for archive in archives]
    size = max(1 if own is None else len(own) for own in each)
    tables = np.full((len(each), size, dim + max(search.objective.task.outputs.count, 2)), np.inf)
    tables[..., :dim] = np.nan
    for table, own in zip(tables, each, strict=True):
        table[: 0 if own is None else len(own)] = np.nan if own is None else own
    return (
        tables[..., :dim],
        tables[..., dim:],
        thinned | [each.front.is_thinned for each in archives],
    )


def _from_store(algorithm: Algorithm, decoder: Decoder, run: Run) -> tuple[Array, Array, Array]:
    # A batch that a limit cut short has not been shown to the algorithm.
    x, (fun, violation) = algorithm.propose(run.search, run.archive).x, run.pending
    counts = jnp.arange(len(x)) < run.nfev - run.outside - run.search.evaluations
    counts &= ~jnp.isnan(fun) & (True if violation is None else violation <= 0)
    front: Nondominated = run.search.front.added(x, run.outputs, counts)[0]
    return decoder(front.x, 0), front.goals.T, front.is_thinned


_from_stores = Compiled(partial(of_each_run, _from_store))
