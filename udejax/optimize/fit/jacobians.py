"""The residuals and their Jacobian at the end of a fit: from JAX, or by central differences."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from udejax.backend.compiling import Compiled
from udejax.engine.host.run import HostRun
from udejax.engine.stopping import Stop
from udejax.objective.evaluator import Evaluator
from udejax.objective.residuals import Residuals
from udejax.objective.space import Space
from udejax.optimize.search import Search
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module, is_traced

_GOOD_ERROR = 0.01
_SHARES = {"float64": (1e-4, 1e-7, 1e-2, 1e-11, 0.1), "float32": (3e-3, 1e-4, 3e-2)}
"""The steps to try in turn, as shares of each parameter's size."""
_FINE_ERROR, _ONE_SIDED_ERROR = {"float64": 1e-3, "float32": 0.01}, 0.005
NOISY_ROUNDS = 12


class Local(NamedTuple):
    """What is known at one run's best point."""

    residuals: Any
    constraints: Any
    columns: AnyArray
    """The transposed Jacobian of the weighted residuals, followed by that of the constraints."""
    errors: AnyArray
    """For each column, its likely error as a share of its length; NaN if it was not measured."""
    edges: AnyArray
    """1 for a parameter just above which the function has no value, -1 just below, and else 0."""

    @classmethod
    def unmeasured(cls, residuals: AnyArray, constraints: Any, x: AnyArray) -> "Local":
        xp = array_module(residuals, x)
        columns = xp.zeros((len(x), len(residuals) + len(constraints)), x.dtype)
        return cls(
            residuals, constraints, columns, xp.full(len(x), np.nan, x.dtype), xp.zeros_like(x)
        )


Values = Callable[[Any], Any]
"""Gives the weighted residuals and then the constraints at each point; None if it cannot."""


def compiled(search: Search) -> list[Local]:
    """These few evaluations are not counted, like those that check a result."""
    objective, points = search.objective, search.outcome().x
    is_exact = search.options.gradients and objective.spec(True).gradients
    evaluator = objective.evaluator(1, is_exact)
    residuals, space, numbers = objective.task.outputs, objective.domain.space, itertools.count(1)

    def call(function: Compiled, *arguments: Any) -> Any:
        if search.options.inline:
            return function.function(evaluator, *arguments)
        return jax.device_get(function(objective.place, evaluator, *arguments))

    def values(points: Any) -> Any:
        own = np.fromiter(numbers, np.int32, len(points))
        if search.options.inline:
            found = jax.lax.map(lambda row: _outputs_at(evaluator, *row), (points, own))
        else:
            each = (call(_outputs_compiled, x, i) for x, i in zip(points, own, strict=True))
            found = map(np.stack, zip(*each, strict=True))
        return _joined(residuals, *found)

    def at(x: AnyArray) -> Local:
        outputs, constraints = call(_outputs_compiled, x, np.int32(0))
        local = Local.unmeasured(outputs, constraints, x)
        if is_exact:
            columns, xp = call(_columns_compiled, x), array_module(x)
            is_finite = xp.isfinite(columns).all(axis=1)
            errors = xp.where(is_finite, 25 * np.finfo(x.dtype).eps, 1)
            columns = xp.where(is_finite[:, None], columns, 0)
            local = local._replace(columns=columns, errors=errors.astype(x.dtype))
            if is_traced(x):
                return local
            # JAX gives 0 for a table that is looked up, and NaN for the root of 0.
            local = local._replace(errors=np.where(columns.any(axis=1), local.errors, 1))
        here = _joined(residuals, outputs, constraints)
        return by_differences(local, values, x, here, space, objective.task.noisy)

    return [at(x) for x in points]


def on_the_host(search: Search, max_evals: int, stop: Stop) -> list[Local | None]:
    """The evaluations count, and stay within `max_evals`. Those in the archive are used again."""
    return [_of_host_run(search, run, max_evals, stop) for run in search.driver.searches]


def _of_host_run(search: Search, run: HostRun, max_evals: int, stop: Stop) -> Local | None:
    archive, task, space = run.archive, search.objective.task, search.objective.domain.space

    def rows_of(points: np.ndarray) -> np.ndarray | None:
        new = sum(run.row_with_outputs(point) < 0 for point in points)
        if new and archive.nfev + new > max_evals:
            return None
        return search.driver.evaluate_beside(run, points, stop)

    def read(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return archive.outputs.get(rows, task.outputs.count), archive[rows]["values"][:, 2:]

    def values(points: np.ndarray) -> Any:
        return None if (rows := rows_of(points)) is None else _joined(task.outputs, *read(rows))

    def best() -> tuple[np.ndarray, Any]:
        found = run.state()[0].best
        return np.array(found.x), found.scores.fun

    x, fun = best()
    # One of the last differences may have become the best point. They still serve.
    if (
        run.differenced
        and run.differenced[1] == archive.end
        and run.differenced[0] >= archive.first
    ):
        x = archive[run.differenced[0]]["x"]
    if not fun < np.inf or (rows := rows_of(x[None])) is None:
        return None
    outputs, constraints = (each[0] for each in read(rows))
    here, local = (
        _joined(task.outputs, outputs, constraints),
        Local.unmeasured(outputs, constraints, x),
    )
    local = by_differences(local, values, x, here, space, task.noisy)
    if not np.isnan(local.errors).all():
        run.differenced = [int(rows[0]), archive.end]
    row = run.row_with_outputs(best()[0])
    return local if row < 0 else local._replace(residuals=read(np.array([row]))[0][0])


def by_differences(
    local: Local, values: Values, x: Any, here: np.ndarray, space: Space, noisy: bool = False
) -> Local:
    """Tries other steps for the columns whose two one-sided differences disagree."""
    xp, count, half = array_module(x, here), len(local.residuals), space.sizes(x)[1]
    measure = partial(_differences, values, x, here, space, count)
    own, floor = xp.minimum(abs(x), 2 * half), 0.02 * half
    size = xp.maximum(own, floor if space.log is None else floor * ~space.log)
    if noisy:
        return _averaged(
            local, partial(measure, xp.minimum(size, xp.maximum(own, 1))), space.is_free
        )
    (first, *others), steps = _SHARES[x.dtype.name], xp.zeros_like(size)

    def attempt(sizes: np.ndarray, share: float, wanted: Any) -> None:
        nonlocal local, steps
        if found := measure(sizes, share, wanted & space.is_free):
            columns, errors, edges = found
            is_better = wanted & space.is_free & ~(errors >= local.errors)
            steps = xp.where(is_better, share * sizes, steps)
            local = local._replace(
                columns=xp.where(is_better[:, None], columns, local.columns),
                errors=xp.where(is_better, errors, local.errors),
                edges=xp.where(is_better, edges, local.edges),
            )

    # A parameter that is small beside its range may have a tiny unit, or be near 0 by chance.
    attempt(xp.where(own > 0, own, size), first, ~(local.errors <= _GOOD_ERROR))
    attempt(size, first, (own > 0) & (own < size) & _is_limited_by_rounding(local, x, steps, count))
    for share in others:
        attempt(size, share, ~(local.errors <= _GOOD_ERROR))
    # A shorter step has less error from curvature, which nearly parallel columns need most.
    is_coarse = local.errors > _FINE_ERROR[x.dtype.name]
    if x.dtype == np.float64 and not is_traced(x):
        is_coarse |= (local.errors > 1e-8) & _is_nearly_singular(local, count, space.is_free)
    attempt(steps, 0.003, is_coarse & (local.errors <= _GOOD_ERROR) & (local.edges == 0))
    return local


def _is_limited_by_rounding(
    local: Local, x: np.ndarray, steps: np.ndarray, count: int
) -> np.ndarray:
    xp = array_module(local, x)
    with np.errstate(all="ignore"):
        lengths = xp.linalg.norm(local.columns[:, :count], axis=1)
        rounding = np.finfo(x.dtype).eps * (lengths * abs(x)).sum()
        is_drowned = lengths * steps * _FINE_ERROR[x.dtype.name] ** 2 < rounding
    return (local.errors > _GOOD_ERROR) | (is_drowned & (steps > 0))


def _averaged(local: Local, measure: Callable[..., Any], is_free: np.ndarray) -> Local:
    """Under noise: the mean of many long differences, whose scatter tells their error."""
    each = [measure(0.1 + 0.01 * i, is_free) for i in range(NOISY_ROUNDS)]
    if len(columns := [found[0] for found in each if found]) < 2:
        return local
    xp, count = array_module(columns), len(local.residuals)
    mean, scatter = xp.stack(columns).mean(axis=0), xp.stack(columns).std(axis=0, ddof=1)
    noise, length = (xp.linalg.norm(a[:, :count], axis=1) for a in (scatter, mean))
    # Halved, since noise only lengthens a column, where curvature may turn it.
    errors = 0.5 * noise / len(columns) ** 0.5 / xp.where(length > 0, length, 1)
    return local._replace(columns=mean, errors=xp.where(length > 0, errors + 1e-4, 1))


def _differences(
    values: Values,
    x: np.ndarray,
    here: np.ndarray,
    space: Space,
    count: int,
    size: np.ndarray,
    share: float,
    wanted: np.ndarray,
) -> tuple[Any, Any, Any] | None:
    """Columns, errors and edges as in `Local`, where `wanted`. At a bound both steps go inward."""
    xp, eps = array_module(x, here), np.finfo(x.dtype).eps
    step = xp.maximum(share * size, 64 * eps * abs(x))
    step = xp.where(x + 2 * step > space.upper, -step, step)
    is_inside = (space.lower <= x - step) & (x - step <= space.upper)
    ends = xp.stack([x + step, xp.where(is_inside, x - step, x + 2 * step)])
    ends = xp.clip(ends, space.lower, space.upper).astype(x.dtype)
    chosen = np.arange(len(x)) if is_traced(wanted) else np.flatnonzero(wanted)
    points = xp.where(np.eye(len(x), dtype=bool)[chosen], ends[:, None], x).reshape(-1, len(x))
    if not len(chosen) or (found := values(points)) is None:
        return None
    with np.errstate(all="ignore"):
        runs = (ends - x)[:, chosen, None]
        found -= here  # In place where it can be, since the residuals may be many.
        found /= runs.reshape(-1, 1)
        first, second = found.reshape(2, len(chosen), -1)
        # The slope of the parabola through the three points.
        columns = (runs[1] * first - runs[0] * second) / (runs[1] - runs[0])
        gap, length = (xp.linalg.norm(a[:, :count], axis=1) for a in (first - second, columns))
        # Two chords to one side differ by only a third where the function has levelled off.
        errors = xp.clip(xp.where(is_inside[chosen], 0.5, 3) * gap / length, 100 * eps, 1)
    has_first, has_second = (xp.isfinite(each).all(axis=1) for each in (first, second))
    is_at_edge = has_first != has_second
    columns = xp.where(is_at_edge[:, None], xp.where(has_first[:, None], first, second), columns)
    edges = is_at_edge * xp.sign(xp.where(has_first, runs[1, :, 0], runs[0, :, 0]))
    errors = xp.where(
        is_at_edge, _ONE_SIDED_ERROR if share < 0.01 else 1, xp.nan_to_num(errors, nan=1)
    )
    place = np.searchsorted(chosen, np.arange(len(x))).clip(0, len(chosen) - 1)
    return xp.nan_to_num(columns, posinf=0, neginf=0)[place], errors[place], edges[place]


def _is_nearly_singular(local: Local, count: int, is_free: np.ndarray) -> bool:
    is_good = is_free & (local.errors <= _GOOD_ERROR)
    columns = local.columns[is_good, :count]
    if len(columns) < 2:
        return False
    columns = columns / np.linalg.norm(columns, axis=1, keepdims=True)
    return np.linalg.svd(columns.T, compute_uv=False)[-1] < 30 * local.errors[is_good].max()


def _joined(residuals: Residuals, outputs: Any, constraints: Any) -> Any:
    weighted = residuals.weighted(outputs)
    if not constraints.size:
        return weighted
    return array_module(outputs).concatenate([weighted, constraints], axis=-1)


def _outputs_at(evaluator: Evaluator, x: Array, number: AnyArray) -> tuple[Array, Array]:
    """A noisy function gets a key of its own for each `number`."""
    keys = jax.numpy.full((1, 2), number)
    found = evaluator.whole(evaluator.with_keys(x[None], keys)[0])  # type: ignore[misc]
    return found.outputs, found.constraints


def _columns_at(evaluator: Evaluator, x: Array) -> Array:
    found = evaluator.gradients(x)  # type: ignore[misc]
    return jax.numpy.hstack([found.columns, found.gradients.jacobian.T])


_outputs_compiled, _columns_compiled = Compiled(_outputs_at), Compiled(_columns_at)
