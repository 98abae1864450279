"""Calling a SciPy-style objective and its constraints."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from udejax.optimize.constraints import Constraint
from udejax.optimize.host import HostScorer, Mapper
from udejax.optimize.objective import Task
from udejax.optimize.space import Layout


def _on_columns(function: Callable[..., Any], rows: np.ndarray, *args: Any) -> Any:
    return function(rows.T, *args)


def _on_one_column(function: Callable[..., Any], x: np.ndarray, *args: Any) -> Any:
    return np.ravel(function(x[:, None], *args))


class Evaluator:
    """As in SciPy, the objective is not called at infeasible points, where it counts as +inf."""

    def __init__(
        self,
        func: Callable[..., Any],
        args: tuple[Any, ...],
        constraints: tuple[Constraint, ...],
        layout: Layout,
        vectorized: bool,
        mapper: Mapper,
    ) -> None:
        if vectorized:
            func = partial(_on_columns, func)
            constraints = tuple(
                c._replace(function=partial(_on_one_column, c.function)) for c in constraints
            )
        self.constraints, self.nfev = constraints, 0
        self._scorer = HostScorer(Task(func, args, (), vectorized, layout), mapper, 1, None)

    def excesses(self, x: np.ndarray) -> list[np.ndarray]:
        return [constraint.excess(x.copy()) for constraint in self.constraints]

    def violation(self, x: np.ndarray) -> float:
        return float(sum(excess.sum() for excess in self.excesses(x)))

    def energies(self, points: np.ndarray) -> np.ndarray:
        self.nfev += len(points)
        return np.array([row[0] for row in self._scorer(points)] if len(points) else [])

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        violations = (
            np.array([self.violation(x) for x in points])
            if self.constraints
            else np.zeros(len(points))
        )
        energies = np.full(len(points), np.inf)
        energies[violations == 0] = self.energies(points[violations == 0])
        return energies, violations
