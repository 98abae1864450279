"""An objective and its constraints, called as SciPy calls them."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from udejax.algorithms.protocol import ProblemSpec
from udejax.objective.constraints import Constraint
from udejax.objective.domain import Domain
from udejax.objective.host import Finished, HostObjective, Request
from udejax.objective.outputs import ShapeError
from udejax.objective.task import Evaluation, read_task
from udejax.objective.workers.pools import Pool


class _ShapeError(ValueError, RuntimeError):
    """SciPy raises the second kind."""


def _on_columns(function: Callable[..., Any], rows: np.ndarray, *args: Any) -> Any:
    return function(rows.T, *args)


def _on_one_column(function: Callable[..., Any], x: np.ndarray, *args: Any) -> np.ndarray:
    return np.ravel(function(x[:, None], *args))


class ScipyObjective(HostObjective):
    """The constraints come first, in this process. Where they fail the objective counts as +inf."""

    def __init__(
        self,
        func: Callable[..., Any],
        args: tuple[Any, ...],
        constraints: tuple[Constraint, ...],
        domain: Domain,
        vectorized: bool,
        pool: Pool,
    ) -> None:
        if vectorized:
            func = partial(_on_columns, func)
            constraints = tuple(
                replace(c, function=partial(_on_one_column, c.function)) for c in constraints
            )
        whole = read_task(func, domain.space.layout, args, vectorized=vectorized)
        self.whole = whole._replace(constraints=constraints).with_tolerances(domain.exact, None)
        super().__init__(self.whole._replace(constraints=()), domain, pool)
        self.calls, self.skips_infeasible = 0, True
        self._screened: dict[int, tuple[float, list[np.ndarray]]] = {}
        self.limits = self.whole.limits(self.whole.violation(domain.given[0])[1])

    @property
    def is_constrained(self) -> bool:
        return bool(self.whole.constraints)

    def spec(self, gradients: bool) -> ProblemSpec:
        return replace(super().spec(gradients), linear=self.whole.linear)

    def fill(self, values: list[Any], points: np.ndarray, deadline: float) -> None:
        self.calls += 0 if self.is_constrained else len(points)
        super().fill(values, points, deadline)

    def _row(self, point: np.ndarray) -> np.ndarray:
        violation, values = self.whole.violation(point)
        is_called = violation <= 0 or not self.skips_infeasible
        self.calls += int(is_called)
        return Evaluation(self.task.value(point) if is_called else np.inf, violation, values).row()

    def submit(self, request: Request) -> None:
        screened = list(map(self.whole.violation, request.points))
        is_skipped = np.array([self.skips_infeasible and not total <= 0 for total, _ in screened])
        self._screened |= dict(zip(request.rows.tolist(), screened, strict=True))
        skipped = Evaluation(np.inf, 0, [])
        self._finished += [(request.part([i]), skipped) for i in np.flatnonzero(is_skipped)]
        self.calls += int((~is_skipped).sum())
        super().submit(request.part(~is_skipped))

    def collect(self, *args: Any, **options: Any) -> Finished:
        for request, evaluation in super().collect(*args, **options):
            violation, values = self._screened.pop(int(request.rows[0]))
            yield request, evaluation._replace(violation=violation, constraints=values)

    def excesses(self, x: np.ndarray) -> list[np.ndarray]:
        return [c.excess(c.value(x.copy())) for c in self.whole.constraints]

    def energies(self, points: np.ndarray) -> np.ndarray:
        return np.array([each.fun for each in self.evaluations(points)])

    @contextlib.contextmanager
    def errors_in_scipys_words(self) -> Iterator[None]:
        try:
            yield
        except ShapeError as error:
            words = "func(x, *args) must return a scalar value"
            if self.task.vectorized:
                words = "The vectorized function must return an array of shape (S,)"
            raise _ShapeError(f"{words}. {error}") from None
