"""An objective that Python evaluates, in float64 and once for each point."""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.algorithms.protocol import ProblemSpec
from udejax.backend.machine import cores
from udejax.backend.settings import current_settings
from udejax.objective.domain import Domain
from udejax.objective.probe import Probe
from udejax.objective.task import Evaluation, Task
from udejax.objective.workers.calls import Attempt
from udejax.objective.workers.pools import Pool


class SlowPathWarning(UserWarning):
    """A JAX function runs in Python, not compiled. `jit=False` says that this is meant."""


class Request(NamedTuple):
    """Points to evaluate. `owner` and `rows` come back with the results."""

    owner: Any
    rows: np.ndarray
    points: np.ndarray
    entropy: tuple[int, ...] = ()
    """With a row's number, it makes the key of a noisy function."""
    failures: int = 0

    def part(self, which: Any) -> "Request":
        return self._replace(rows=self.rows[which], points=self.points[which])


Finished = Iterator[tuple[Request, Evaluation]]


class HostObjective:
    """`probe` is an evaluation already made, and `notice` why a JAX function is not compiled."""

    inline, can_be_called = False, True
    rounding = 4
    """The roundings by which a point's value may differ between two evaluations."""

    def __init__(
        self,
        task: Task,
        domain: Domain,
        pool: Pool,
        probe: Probe | None = None,
        notice: str | None = None,
    ) -> None:
        self.task, self.domain, self.pool = task, domain, pool
        self.probe = probe if probe and (probe.error or probe.evaluations) else None
        self._notice, self._finished = notice, list[tuple[Request, Evaluation]]()
        self.limits = None if task.constraints else np.zeros((2, 0))
        """Those of the constraints. How many there are shows only once a point is evaluated."""
        if probe and probe.evaluations:
            self._count_constraints(probe.evaluations[0])
        # Only plain values go to a worker. One of JAX's enums would make it import JAX.
        values = {name: getattr(each, "value", each) for name, each in current_settings().items()}
        settings = {name: each for name, each in values.items() if isinstance(each, str | int)}
        pool.load(task.calls(({} if pool.is_serial else settings) | {"enable_x64": task.x64}))

    @property
    def is_constrained(self) -> bool:
        return bool(self.task.constraints)

    def spec(self, gradients: bool) -> ProblemSpec:
        """Until a point is evaluated, each constraint is taken to be as long as its limits."""
        guessed = [np.broadcast_arrays(0, *each.limits)[0] for each in self.task.constraints]
        limits = self.task.limits(guessed) if self.limits is None else self.limits
        return dataclasses.replace(
            self.domain.spec(limits, linear=self.task.linear), **self.task.counts
        )

    @property
    def is_plain(self) -> bool:
        """Whether `fill` can serve. A cheap function takes less time than making a job does."""
        task = self.task
        is_special = task.catch or task.retries or task.keyed
        is_special = is_special or task.returns_constraints or bool(task.outputs)
        is_special = is_special or self.limits is None or (self.is_constrained and task.vectorized)
        return self.pool.is_serial and not (is_special or self._notice or self.probe)

    @property
    def is_busy(self) -> bool:
        return bool(len(self.pool) or self._finished)

    def fill(self, values: list[Any], points: np.ndarray, deadline: float) -> None:
        """Add each point's value to `values` until the deadline; under constraints, its row."""
        with jax.enable_x64(self.task.x64):
            if self.task.vectorized:
                return values.extend(self.task.value(points))
            evaluate = self._row if self.is_constrained else self.task.value
            for point in points:
                values.append(evaluate(point))
                if time.monotonic() > deadline:
                    break

    def submit(self, request: Request) -> None:
        """Queue the points: one to a job, or for a vectorized function a share for each worker."""
        probe, self.probe = self.probe, None
        if probe and probe.error:
            raise probe.error
        if probe and np.array_equal(request.points[0], probe.point):
            self._finished.append((request.part(slice(1)), probe.evaluations[0]))
            request = request.part(slice(1, None))
        count = len(request.rows)
        jobs = min(self.pool.width or cores(), count) if self.task.vectorized else count
        for i in range(jobs):
            self._queue(request.part(slice(i * count // jobs, (i + 1) * count // jobs)))

    def collect(
        self,
        seconds: float,
        deadline: float = math.inf,
        calling: Callable[[], Any] = contextlib.nullcontext,
        may_retry: bool = True,
    ) -> Finished:
        """The points of the next job to finish within `seconds`, each with its evaluation.

        `calling` makes the context in which this thread calls the function.
        """
        if not self._finished:
            with calling() if self.pool.calls_here else contextlib.nullcontext():
                request, attempt = self.pool.collect(seconds, deadline) or (None, None)
            if request and attempt:
                self._read(request, attempt, may_retry)
        finished, self._finished = self._finished, []
        return iter(finished)

    def evaluations(self, points: np.ndarray) -> list[Evaluation]:
        """Evaluate points that belong to no run, and wait for them."""
        self.submit(Request(None, np.arange(len(points)), points))
        found: dict[int, Evaluation] = {}
        while self.is_busy:
            found |= {int(request.rows[0]): each for request, each in self.collect(1)}
        return [found[row] for row in range(len(points))]

    def digest(self) -> None:
        return None

    def _count_constraints(self, evaluation: Evaluation) -> None:
        if self.limits is None and evaluation.constraints:
            self.limits = self.task.limits(evaluation.constraints)

    def _row(self, point: np.ndarray) -> np.ndarray:
        return Evaluation(self.task.value(point), *self.task.violation(point)).row()

    def _queue(self, request: Request) -> None:
        key = None
        if self.task.keyed:
            retry = [request.failures] if request.failures else []
            seeds = np.random.SeedSequence([*request.entropy, request.rows[0], *retry])
            key = seeds.generate_state(2) >> 8
        self.pool.submit(request, self.task.job(request.points, key))

    def _read(self, request: Request, attempt: Attempt, may_retry: bool) -> None:
        failure, count = attempt.failure, len(request.rows)
        # A vectorized call that fails does not say which of its points is to blame.
        splits = failure and not failure.exception and count > 1
        if splits or (failure and request.failures < self.task.retries):
            again = [request.part([i]) for i in range(count)] if splits else [request]
            for each in again if may_retry else []:
                self._queue(each._replace(failures=request.failures + (not splits)))
            return
        evaluations = self.task.read(request.points, attempt)
        self._finished += [(request.part(slice(i, i + 1)), e) for i, e in enumerate(evaluations)]
        self._count_constraints(evaluations[0])
        # Only now is it clear that the objective works, and that tracing met no real bug.
        if not failure and (notice := self._notice):
            self._notice = None
            warnings.warn(
                f"The search runs on the host, which is slower, because {notice}. Write the "
                "objective and the constraints with JAX to compile them, or pass jit=False to "
                "silence this.",
                SlowPathWarning,
                stacklevel=2,
            )
