"""Telling whether stored runs belong to the problem at hand, by evaluating a few points again."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from udejax.objective.domain import Domain
from udejax.objective.scores import Reading

WITNESSES = 2
_ROUNDING = 4
NUDGE = 64


class Witness(NamedTuple):
    """A point, and there the objective, the violation, and perhaps each constraint's value."""

    point: Any
    values: Any

    @classmethod
    def of(cls, point: np.ndarray, reading: Reading) -> "Witness":
        return cls(np.array(point), reading.row())


class Digest(NamedTuple):
    """Of a traced problem, as arrays of bytes."""

    form: Any
    data: Any


class Evidence(NamedTuple):
    witnesses: tuple[Witness, ...] = ()
    digest: Digest | None = None


class _Objective(Protocol):
    domain: Domain
    rounding: int

    def readings(self, points: np.ndarray) -> Iterator[Reading]: ...

    def digest(self) -> Digest | None: ...


def contradiction(objective: _Objective, best: Witness, stored: Evidence) -> str | None:
    """How the objective differs from the one that found `best`; None if it seems not to."""
    now, was = objective.digest(), stored.digest
    if now and was and np.array_equal(now.form, was.form):
        return None if np.array_equal(now.data, was.data) else "its data or constants have changed"
    found = _differs(objective, best, objective.rounding)
    for witness in stored.witnesses:
        found = found or _differs(objective, witness, _ROUNDING)
    return found


def _differs(objective: _Objective, witness: Witness, roundings: int) -> str | None:
    point, was = (np.asarray(array) for array in witness)
    eps = float(np.finfo(objective.domain.dtype).eps)

    def values(*points: np.ndarray) -> list[np.ndarray]:
        rows = [reading.row() for reading in objective.readings(np.stack(points))]
        return [row[:2] if len(was) == 2 else row for row in rows]

    def apart(first: np.ndarray, second: np.ndarray, slack: Any = 0) -> np.ndarray:
        return ~np.isclose(first, second, roundings * eps, slack, equal_nan=True)

    (now,) = values(point)
    if len(now) != len(was):
        return f"there were {len(was) - 2} constraints, now {len(now) - 2}"
    if not apart(now, was).any():
        return None
    # Where terms cancel, rounding is large beside the value. Nudging the point shows how large.
    again, *nearby = values(*objective.domain.around(point, NUDGE * eps)[:3])
    if apart(again, now).any():
        return f"it is noisy: one point gave {now[0]} and then {again[0]}"
    with np.errstate(invalid="ignore"):
        spread = np.nan_to_num(np.abs(np.array(nearby) - now), posinf=0).max(axis=0)
    if not (wrong := apart(now, was, 4 * spread)).any():
        return None
    i = int(wrong.argmax())
    name = ("the value", "the violation", "a constraint's value")[min(i, 2)]
    return f"at a stored point {name} was {was[i]}, now {now[i]}"
