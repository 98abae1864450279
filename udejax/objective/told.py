"""An objective whose values the user tells, and matching told points to those that are out."""

from typing import Any

import jax
import numpy as np

from udejax.objective.constraints import Constraint
from udejax.objective.domain import Domain
from udejax.objective.goals import Goals
from udejax.objective.host import HostObjective
from udejax.objective.task import Task
from udejax.objective.workers.pools import Pool
from udejax.support.checks import real_numbers

ROUNDING = 1e-3
"""The share of its range by which a variable may differ from the one that was handed out."""


class ToldObjective(HostObjective):
    is_constrained, can_be_called = True, False

    def __init__(
        self, domain: Domain, constraints: tuple[Constraint, ...], noisy: bool, goals: Goals | None
    ) -> None:
        constraints = tuple(each for each in constraints if not each.is_returned)
        task = Task(None, (), constraints, False, domain.space.layout, noisy=noisy, outputs=goals)  # type: ignore[arg-type]
        super().__init__(task, domain, Pool())
        self.limits = None
        self._told: int | None = None

    def goals(self, points: np.ndarray, values: Any) -> tuple[Any, Any]:
        """The objective at each point, and its row of goals if there are several."""
        if not isinstance(goals := self.task.outputs, Goals):
            return values, [None] * len(points)
        if isinstance(values, list) and values and isinstance(values[0], dict):
            values = jax.tree.map(lambda *each: np.array(each), *values)
        if isinstance(values, dict):
            values = {name: np.atleast_1d(_numbers(each)) for name, each in values.items()}
        elif (values := _numbers(values)).ndim < 2 and len(points) == 1:
            values = (
                np.full((1, goals.count), values)
                if values.size == 1 and np.isnan(values)
                else values[None]
            )
        if (
            not isinstance(values, dict)
            and goals.keys
            and values.shape == (len(points), goals.count)
        ):
            values = dict(zip(goals.listed, values.T, strict=True))
        rows = goals.flat(values, points)
        return goals.objective(rows), rows

    def rows(self, points: np.ndarray, values: Any, violations: Any, told: Any) -> np.ndarray:
        """For each point the objective, the violation, and then each constraint."""
        fun, violation = (_numbers(each).ravel() for each in (values, violations))
        if len(fun) != len(points) or len(violation) not in (1, len(points)):
            raise ValueError(
                f"{len(points)} points came with {len(fun)} values, {len(violation)} violations"
            )
        told = np.empty((len(points), 0)) if told is None else _numbers(told)
        if told.ndim > 2 or (
            told.shape[:1] != (len(points),) and (len(points) > 1 or told.ndim == 2)
        ):
            raise ValueError(f"{len(points)} points came with constraints of shape {told.shape}")
        told = told.reshape(len(points), -1) if told.size else told.reshape(len(points), 0)
        has_values = bool(told.size) or not np.isnan(fun).all()
        if has_values and self._told not in (None, told.shape[1]):
            raise ValueError(
                f"Earlier points came with {self._told} constraints, these with {told.shape[1]}"
            )
        own = [self.task.violation(point) for point in points]
        violation = np.maximum(violation, 0) + [total for total, _ in own]
        violation += np.where(np.isnan(told), np.inf, np.maximum(told, 0)).sum(axis=1)
        if has_values and self._told is None:
            self._expect(self.task.limits(own[0][1]), told.shape[1])
        called = [np.concatenate([[], *each], axis=None) for _, each in own]
        rows = np.column_stack([fun, violation, called, told])
        return rows if has_values else rows[:, :2]

    def go_on_from(self, point: np.ndarray, row: np.ndarray) -> None:
        """Expect as many constraints as came with an evaluation that an earlier process stored."""
        limits = self.task.limits(self.task.violation(point)[1])
        if (told := len(row) - 2 - limits.shape[1]) >= 0:
            self._expect(limits, told)

    def _expect(self, limits: np.ndarray, told: int) -> None:
        self.limits, self._told = np.hstack([limits, np.tile([[-np.inf], [0]], told)]), told


def _numbers(value: Any) -> np.ndarray:
    return real_numbers(value, "tell takes real numbers").astype(float)


def matches(points: np.ndarray, out: dict[int, np.ndarray], domain: Domain) -> dict[int, int]:
    """For points by their index, the row of `out` that each is, exactly or else rounded."""
    rows: dict[bytes, list[int]] = {}
    for row, point in out.items():
        rows.setdefault(point.tobytes(), []).append(row)
    found = {i: rows[p.tobytes()].pop(0) for i, p in enumerate(points) if rows.get(p.tobytes())}
    left = [row for same in rows.values() for row in same]
    if len(found) == len(points) or not left:
        return found
    searched = domain.space.encode(np.array([out[row] for row in left]))
    widths = np.maximum(np.ptp(domain.box, axis=1), 1e-300)
    for i in (i for i in range(len(points)) if i not in found):
        gaps = np.abs(searched - domain.space.encode(points[i])) / widths
        if gaps[nearest := gaps.sum(axis=1).argmin()].max() <= ROUNDING:
            found[i], searched[nearest] = left[nearest], np.inf
    return found
