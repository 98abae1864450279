"""Telling whether stored runs belong to the problem at hand, by evaluating a few points again."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from udejax.objective.domain import Domain
from udejax.objective.task import Evaluation, Task, with_goals
from udejax.population.archive import Entry

SAMPLES = 2
NUDGE = 64
FEWEST_REPEATS = 4
"""A noisy function can be checked only at a point with this many stored values."""


class Sample(NamedTuple):
    """A point, and there the objective, the violation, and perhaps constraints and goals."""

    point: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, entry: Entry, has_goals: bool) -> "Sample":
        """Constraints that have no stored values are left out."""
        values = with_goals(np.array(entry.values), entry.outputs if has_goals else None)
        is_whole = not (np.isnan(values[2:]).any() or (has_goals and entry.outputs is None))
        return cls(np.array(entry.point), values if is_whole else values[:2])


class Digest(NamedTuple):
    """Of a traced problem, as arrays of bytes."""

    form: np.ndarray
    data: np.ndarray


class Fingerprint(NamedTuple):
    samples: tuple[Sample, ...] = ()
    digest: Digest | None = None


class _Objective(Protocol):
    domain: Domain
    task: Task
    rounding: int

    def evaluations(self, points: np.ndarray) -> Iterable[Evaluation]: ...

    def digest(self) -> Digest | None: ...


def contradiction(objective: _Objective, best: Sample, stored: Fingerprint) -> str | None:
    """How the objective differs from the one that found `best`; None if it seems not to."""
    now, was = objective.digest(), stored.digest
    if now and was and np.array_equal(now.form, was.form):
        return None if np.array_equal(now.data, was.data) else "its data or constants have changed"
    errors = []
    for sample in (best, *stored.samples):
        try:
            if found := _differs(objective, sample, objective.rounding if sample is best else 4):
                return found
        except _Failed as error:
            errors.append(error)
    is_unchecked = len(errors) > len(stored.samples)
    return f"it failed at every stored point that was tried ({errors[0]})" if is_unchecked else None


def contradiction_under_noise(
    objective: _Objective, point: np.ndarray, values: np.ndarray
) -> str | None:
    """It differs if a dozen new values at the `point` are all far to one side of the stored ones.

    For a function that has not changed, the first new value usually settles it.
    """
    low, high, sides = values.min() - np.ptp(values), values.max() + np.ptp(values), set()
    for _ in range(12):
        (now,) = (each.fun for each in objective.evaluations(point[None]))
        sides.add(int(now > high) - int(now < low))
        if sides not in ({1}, {-1}) or np.isclose(now, values, atol=0).any():
            return None
    return f"at the best point the mean was {values.mean():.6g}, and a value is now {now:.6g}"


class _Failed(Exception):
    """An evaluation that fails says nothing about which function it is."""


def _differs(objective: _Objective, sample: Sample, roundings: int) -> str | None:
    point, was = (np.asarray(array) for array in sample)
    eps = float(np.finfo(objective.domain.dtype).eps)

    def evaluated(*points: np.ndarray) -> list[Evaluation]:
        evaluations = list(objective.evaluations(np.stack(points)))
        if errors := [each.error for each in evaluations if each.error]:
            raise _Failed(errors[0])
        return evaluations

    def values(evaluation: Evaluation) -> np.ndarray:
        return evaluation.witness(objective.task.outputs)[: 2 if len(was) == 2 else None]

    def apart(first: np.ndarray, second: np.ndarray, slack: np.ndarray | float = 0) -> np.ndarray:
        return ~np.isclose(first, second, roundings * eps, slack, equal_nan=True)

    (first,) = evaluated(point)
    now = values(first)
    if len(now) != len(was):
        return f"there were {len(was) - 2} constraints, now {len(now) - 2}"
    if _is_float32(first.fun if first.outputs is None else first.outputs) and not _is_float32(was):
        eps = float(np.finfo(np.float32).eps)  # It ran in JAX's 64-bit mode, and now does not.
    if not apart(now, was).any():
        return None
    # Where terms cancel, rounding is large beside the value. Nudging the point shows how large.
    again, *nearby = map(values, evaluated(*objective.domain.around(point, NUDGE * eps)[:3]))
    if apart(again, now).any():
        return f"it is noisy: one point gave {now[0]} and then {again[0]}"
    with np.errstate(invalid="ignore"):
        spread = np.nan_to_num(np.abs(np.array(nearby) - now), posinf=0).max(axis=0)
    if not (wrong := apart(now, was, 4 * spread)).any():
        return None
    i = int(wrong.argmax())
    name = ("the value", "the violation", "a constraint's value or a goal")[min(i, 2)]
    return f"at a stored point {name} was {was[i]}, now {now[i]}"


def _is_float32(values: np.ndarray | float) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(values, np.float32(values), equal_nan=True)
