"""Checking a compiled objective against the user's own function, called as they would call it."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.backend import tracing
from udejax.backend.settings import precision
from udejax.objective.compiled import CompiledObjective
from udejax.objective.task import Task

_UNDERFLOW = 1e-24
"""Below this, float32 cannot resolve a minimum: squares of its rounding errors underflow."""
_USE_FLOAT64 = "Call jax.config.update('jax_enable_x64', True) before you make any JAX array"


class Discrepancy(NamedTuple):
    cause: str
    scores: np.ndarray | None = None
    """The function's own value and violation, or None if the compiled ones stand."""


FROZEN = Discrepancy(
    "JAX holds old data for the function, from an earlier call under jax.jit or in a loop's body. "
    "The search used the data as it is now, so fun(result.x) will differ from result.fun until you "
    "call jax.clear_caches(). Data that is passed as an argument is never frozen"
)


def discrepancy(objective: CompiledObjective, point: np.ndarray, scores: Any) -> Discrepancy | None:
    """Why the function does not give the compiled `scores` at `point`; None if it does."""
    task = objective.task

    def agrees(own: np.ndarray) -> bool:
        return _within_rounding(objective, point, scores, own)

    def called() -> np.ndarray:
        with tracing.shared_scope():
            return _called(task, point)

    with precision(objective.domain.dtype), np.errstate(all="ignore"):
        # The caller's own context is only read, since a trace there would freeze their data.
        callers = None
        with contextlib.suppress(Exception), jax.no_tracing(True):
            callers = _called(task, point)
        if callers is not None and agrees(callers):
            return None
        try:
            if not agrees(own := called()):
                if objective.holds_old_arrays():
                    return FROZEN
                tracing.renew_shared_scope()
                own = called()
            if agrees(own):
                return None if callers is None else FROZEN
            is_noisy = not np.array_equal(called(), own, equal_nan=True)
        except Exception as error:
            return Discrepancy(f"called outside a trace, the function raised {error!r}")
    name, i = ("value", 0) if not np.isclose(own[0], scores[0], 1e-3, 0, True) else ("violation", 1)
    if is_noisy:
        cause = "it changes from call to call; pass noisy=True"
    elif objective.domain.dtype == np.float32 and _agrees_in_float64(objective, point, own):
        cause = f"its numbers do not fit float32 or int32. {_USE_FLOAT64}"
    else:
        cause = "it computes something else when JAX traces it; pass jit=False"
    return Discrepancy(f"the function gives a {name} of {own[i]:.9g}, and {scores[i]:.9g} when "
                       f"compiled, because {cause}", own)  # fmt: skip


def discrepancies(
    objective: CompiledObjective, points: np.ndarray, scores: np.ndarray
) -> dict[int, Discrepancy]:
    """By run, at its best point. Of many runs the best are checked, as errors tend to win."""
    found: dict[int, Discrepancy] = {}
    # Outside a trace, JAX may compile a loop anew for every call.
    most = 1 if objective.has_loops else 64
    for count, run in enumerate(np.lexsort(scores.T).tolist()):
        if count >= most and not any(each.scores is not None for each in found.values()):
            break
        if each := discrepancy(objective, points[run], scores[run]) or _out_of_range(
            objective, points[run], scores[run]
        ):
            found[run] = each
    return found


def needs_more_bits(narrow: CompiledObjective, wide: Callable[[], CompiledObjective]) -> bool:
    """Whether the objective or a constraint underflows or overflows float32 all over the box."""
    sizes = _sample_sizes(narrow)
    small, large = sizes.max(axis=0) < _UNDERFLOW, np.isfinite(sizes).sum(axis=0) == 0
    if small[0] or not (small | large).any():
        return bool(small[0])
    # A constraint that is 0 wherever it holds, or a function that is mostly NaN, needs nothing.
    sizes = _sample_sizes(wide())
    return bool(((small & (sizes > 0)) | (large & np.isfinite(sizes))).any())


def sample_discrepancy(objective: CompiledObjective) -> Discrepancy | None:
    """A wrong value at a point inside the box, or at the corners where integers are largest."""
    space = objective.domain.space
    points = objective.sample_points()[:1]
    if space.integer is not None:
        points = np.concatenate([points, [space.lower, space.upper]])
    pairs = zip(points, objective.readings(points), strict=True)
    found = (discrepancy(objective, point, reading.row()[:2]) for point, reading in pairs)
    return next((each for each in found if each and each.scores is not None), None)


def _sample_sizes(objective: CompiledObjective) -> np.ndarray:
    rows = [reading.row() for reading in objective.readings(objective.sample_points())]
    return np.abs(np.delete(rows, 1, axis=1))


def _out_of_range(objective: CompiledObjective, point: Any, scores: Any) -> Discrepancy | None:
    """The function agrees here only since it underflows or overflows in the same way."""
    is_narrow = objective.domain.dtype == np.float32
    if scores[0] == 0 and objective.value_uses(np.float32):
        sizes = _sample_sizes(objective)[:, 0]
        if (sizes < _UNDERFLOW if is_narrow else sizes == 0).all():
            cause = "the function's values underflow float32, so better points look no better"
            return Discrepancy(f"{cause}. {_USE_FLOAT64}, or scale the function", scores)
    if is_narrow and scores[0] == -np.inf and not _agrees_in_float64(objective, point, scores):
        return Discrepancy(f"the function's value overflows float32. {_USE_FLOAT64}", scores)
    return None


def _called(task: Task, point: np.ndarray) -> np.ndarray:
    """The value and the violation. A function that fails on NumPy arrays gets JAX's, for `x.at`."""

    def on_device(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x, *args: function(jax.device_put(x), *args)

    with contextlib.suppress(Exception):
        return task.readings(point[None])[0].row()[:2]
    constraints = tuple(replace(c, function=on_device(c.function)) for c in task.constraints)
    task = task._replace(function=on_device(task.function), constraints=constraints)
    return task.readings(point[None])[0].row()[:2]


def _within_rounding(objective: CompiledObjective, point: Any, first: Any, second: Any) -> bool:
    """Where terms cancel, rounding is large beside the value. Moving the point shows how large."""
    share = np.sqrt(np.finfo(objective.domain.dtype).eps)
    if np.isclose(first, second, share, 0, equal_nan=True).all():
        return True
    here, *nearby = (r.row() for r in objective.readings(objective.domain.around(point, share)))
    spread = np.nan_to_num(np.abs(np.array(nearby) - here), posinf=0).max(axis=0)
    slack = 4 * np.array([spread[0], spread[2:].sum()])
    return bool(np.isclose(first, second, share, slack, equal_nan=True).all())


def _agrees_in_float64(objective: CompiledObjective, point: Any, scores: Any) -> bool:
    with contextlib.suppress(Exception):
        (reading,) = objective.in_float64().readings(point[None])
        return bool(np.isclose(reading.row()[:2], scores, 0.01, 0, equal_nan=True).all())
    return False
