"""Checking a compiled objective against the user's own function, called as they would call it."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from udejax.backend.devices import Place
from udejax.backend.settings import exact_products, precision
from udejax.objective.compiled import CompiledObjective
from udejax.objective.task import Task
from udejax.population.feasibility import best_first

_UNDERFLOW = 1e-24
"""Below this, float32 cannot resolve a minimum: squares of its rounding errors underflow."""
_USE_FLOAT64 = "Call jax.config.update('jax_enable_x64', True) before you make any JAX array"


class Discrepancy(NamedTuple):
    cause: str
    scores: np.ndarray | None = None
    """The function's own value and violation, which replace the compiled ones."""

    @property
    def is_wrong(self) -> bool:
        """If not, the result stands and the cause is only a warning."""
        return self.scores is not None


def check_runs(
    objective: CompiledObjective, points: np.ndarray, scores: np.ndarray
) -> dict[int, Discrepancy]:
    """By run, at its best point. Of many runs the best are checked, as errors tend to win."""
    found: dict[int, Discrepancy] = {}
    # Outside a trace, JAX may compile a loop anew for every call.
    most = 1 if objective.has_loops else 64
    for count, run in enumerate(best_first(*scores.T).tolist()):
        if count >= most and not any(each.is_wrong for each in found.values()):
            break
        arguments = objective, points[run], scores[run]
        if each := _check_point(*arguments) or _out_of_range(*arguments):
            found[run] = each
    return found


def check_sample(objective: CompiledObjective) -> Discrepancy | None:
    """A wrong value at a point inside the box, or at the corners where integers are largest."""
    points = objective.sample_points(1, corners=objective.domain.space.integer is not None)
    pairs = zip(points, objective.evaluations(points), strict=True)
    found = (_check_point(objective, point, each.row()[:2]) for point, each in pairs)
    return next((each for each in found if each and each.is_wrong), None)


def needs_more_bits(narrow: CompiledObjective, wide: Callable[[], CompiledObjective]) -> bool:
    """Whether an integer overflows 32 bits, or a value is out of float32's range everywhere."""
    if narrow.domain.space.integer is not None:
        points = narrow.sample_points(4, corners=True)
        if not np.allclose(_values(narrow, points), _values(wide(), points), 0.01, 0, True):
            return True
    sizes = np.abs(_values(narrow, points := narrow.sample_points()))
    small, large = sizes.max(axis=0) < _UNDERFLOW, np.isfinite(sizes).sum(axis=0) == 0
    if not (small | large).any():
        return False
    # A function that is 0 wherever it is met, or is mostly NaN, needs nothing.
    sizes = np.abs(_values(wide(), points))
    return bool(((small & (sizes > 0)) | (large & np.isfinite(sizes))).any())


def _values(objective: CompiledObjective, points: np.ndarray) -> np.ndarray:
    """A row for each point, of the objective and then each constraint."""
    return np.delete([each.row() for each in objective.evaluations(points)], 1, axis=1)


def _check_point(
    objective: CompiledObjective, point: np.ndarray, scores: np.ndarray
) -> Discrepancy | None:
    """Why the function does not give the compiled `scores` at `point`; None if it does."""
    with precision(objective.domain.dtype), exact_products(), np.errstate(all="ignore"):
        try:
            ours = _plain_call(objective.task, point, objective.place)
            if _within_rounding(objective, point, scores, ours):
                return None
            again = _plain_call(objective.task, point, objective.place)
        except Exception as error:
            return Discrepancy(f"called outside a trace, the function raised {error!r}")
    if not np.array_equal(again, ours, equal_nan=True):
        cause = "it changes from call to call; pass noisy=True"
    elif objective.domain.dtype == np.float32 and np.allclose(
        _wide(objective, point), ours, 0.01, 0
    ):
        cause = f"its numbers do not fit float32 or int32. {_USE_FLOAT64}"
    else:
        cause = "it computes something else when JAX traces it; pass jit=False"
    i = int(np.isclose(ours[0], scores[0], 1e-3, 0, equal_nan=True))
    gives = f"a {('value', 'violation')[i]} of {ours[i]:.9g}, and {scores[i]:.9g} when compiled"
    return Discrepancy(f"the function gives {gives}, because {cause}", ours)


def _out_of_range(
    objective: CompiledObjective, point: np.ndarray, scores: np.ndarray
) -> Discrepancy | None:
    """The function agrees here only since it underflows or overflows in the same way."""
    is_narrow = objective.domain.dtype == np.float32
    if scores[0] == 0 and objective.value_uses(np.float32):
        sizes = np.abs(_values(objective, objective.sample_points(28, corners=True))[:, 0])
        if (sizes < _UNDERFLOW if is_narrow else sizes == 0).all():
            points = objective.sample_points(4)
            if not is_narrow or any(_wide(objective, each)[0] != 0 for each in points):
                cause = "the function's values underflow float32, so better points look no better"
                return Discrepancy(f"{cause}. {_USE_FLOAT64}, or scale the function", scores)
    if is_narrow and scores[0] == -np.inf < _wide(objective, point)[0] < -np.finfo("f").max:
        return Discrepancy(f"the function's value overflows float32. {_USE_FLOAT64}", scores)
    return None


def _plain_call(task: Task, point: np.ndarray, place: Place) -> np.ndarray:
    """The value and the violation. A function that fails on NumPy arrays gets JAX's, for `x.at`."""

    def on_device(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x, *args: function(place.put(x), *args)

    with contextlib.suppress(Exception):
        return task.evaluations(point[None])[0].row()[:2]
    constraints = tuple(replace(c, function=on_device(c.function)) for c in task.constraints)
    task = task._replace(function=on_device(task.function), constraints=constraints)
    return task.evaluations(point[None])[0].row()[:2]


def _within_rounding(
    objective: CompiledObjective, point: np.ndarray, first: np.ndarray, second: np.ndarray
) -> bool:
    """Where terms cancel, rounding is large beside the value. Moving the point shows how large."""
    eps = float(np.finfo(objective.domain.dtype).eps)
    if np.isclose(first, second, eps**0.5, 0, equal_nan=True).all():
        return True
    around, slack = objective.domain.around, 0.0
    # A slope tells by a move of a few roundings. At a minimum only the curvature can tell.
    for points, is_curvature in ((around(point, 16 * eps), 0), (around(point, 0, eps**0.5), 1)):
        here, *nearby = _values(objective, points)
        changes = np.array(nearby) - here
        changes = changes[::2] + changes[1::2] if is_curvature else changes
        slack += 4 * np.nan_to_num(np.abs(changes), posinf=0).max(axis=0)
    slacks = np.array([np.ravel(slack)[0], np.ravel(slack)[1:].sum()])
    return bool(np.isclose(first, second, eps**0.5, slacks, equal_nan=True).all())


def _wide(objective: CompiledObjective, point: np.ndarray) -> np.ndarray:
    """The value and the violation in float64, or NaN if it cannot be traced so."""
    with contextlib.suppress(Exception):
        return next(objective.in_float64.evaluations(point[None])).row()[:2]
    return np.full(2, np.nan)
