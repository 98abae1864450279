"""The rows of the archive that a model learns from: those nearest the best, in its own metric."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udejax.algorithms.surrogate.gaussian_process import Hyperparameters, Inputs, Sample, mismatch
from udejax.backend.products import product
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.individuals import take


class Neighbourhood(NamedTuple):
    """`rows` are the points of the `sample`, best first, and `failed` those that had no value."""

    sample: Sample
    rows: Array
    failed: Array
    best: Incumbent


def inputs_of(points: Array, centre: Array, box: Array, choices: np.ndarray) -> Inputs:
    half = 0.5 * box[1] - 0.5 * box[0]
    is_ordered = (half > 0) & ~np.isin(np.arange(len(half)), choices)
    offsets = jnp.where(is_ordered, (0.5 * points - 0.5 * centre) / half, 0)
    return Inputs(offsets, points[:, choices])


def neighbourhood(
    archive: FixedArchive,
    is_read: Array,
    size: int,
    hyper: Hyperparameters,
    box: Array,
    choices: np.ndarray,
) -> Neighbourhood:
    """Of `size` rows among those that are read, and then any points that are under way."""
    x, fitness = archive.x, jnp.where(is_read, archive.fitness, jnp.inf)
    best = Incumbent(x[fitness.argmin()], fitness.min())
    offsets, options = inputs_of(x, best.x, box, choices)
    distances = (product(offsets * jnp.exp(hyper.weights), hyper.shear) ** 2).sum(axis=1)
    if len(choices):
        distances += mismatch(hyper.weights, choices, options, best.x[None, choices])[:, 0]
    nearness = jnp.where(is_read, -jnp.log(distances).astype(jnp.float32), -jnp.inf)
    chosen = lax.top_k(nearness, size)[1]

    values, constraints = _targets(archive, is_read)
    has_values = is_read & jnp.isfinite(values) & jnp.isfinite(constraints).all(axis=1)
    worst = jnp.finfo(x.dtype).max
    last = jnp.where(is_read, worst, jnp.inf)
    order = jnp.where(has_values, jnp.minimum(fitness, worst / 2), last)
    chosen = take(chosen, jnp.argsort(take(order, chosen)))
    rows, values, constraints, valued, present = (
        take(each, chosen) for each in (x, values, constraints, has_values, is_read)
    )
    failed = present & ~valued
    if pending := archive.pending:
        rows, extra = jnp.concatenate([rows, pending.x]), len(pending.x)
        present = jnp.concatenate([present, jnp.arange(extra) < pending.size])
        values, valued, failed = (jnp.pad(each, (0, extra)) for each in (values, valued, failed))
        constraints = jnp.pad(constraints, ((0, extra), (0, 0)))
    inputs, gaps = (
        inputs_of(rows, rows[0], box, choices),
        _gaps(values, valued, not constraints.size),
    )
    sample = Sample(inputs, choices, *gaps, constraints, valued, present)
    return Neighbourhood(sample, rows, failed, best)


def _targets(archive: FixedArchive, is_read: Array) -> tuple[Array, Array]:
    """The values and constraints to model.

    Where the archive has only the summed violation, that is modelled until a point is feasible.
    From then on an infeasible point counts as failed.
    """
    if archive.constraints.shape[1]:
        return archive.fun, archive.constraints
    is_feasible = is_read & (archive.violation <= 0)
    values = jnp.where(is_feasible, archive.fun, jnp.inf)
    return jnp.where(is_feasible.any(), values, archive.violation), archive.constraints


def _gaps(values: Array, valued: Array, is_sorted: bool) -> tuple[Array, Array]:
    """Above the least value, in units of their median; and the gap that 15% are within."""
    gaps = jnp.where(valued, 0.5 * values - 0.5 * jnp.where(valued, values, jnp.inf).min(), 0)
    ranked, count = gaps if is_sorted else jnp.sort(jnp.where(valued, gaps, jnp.inf)), valued.sum()
    median, low = ranked[count // 2], ranked[jnp.maximum(count * 3 // 20, 1)]
    unit = jnp.where(median > 0, median, jnp.maximum(gaps.max(), jnp.finfo(gaps.dtype).tiny))
    return jnp.minimum(gaps / unit, 1e15), jnp.clip(low / unit, 1e-3, 1)
