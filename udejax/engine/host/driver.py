"""The host driver: hand out points while workers are free, and enter each result as it comes."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.algorithms.prepared import prepared
from udejax.backend import devices, machine
from udejax.engine import phases
from udejax.engine.compiled.blocks import begin_compiled
from udejax.engine.compiled.loop import Run, Start
from udejax.engine.driver import Driver, Report, summary_of
from udejax.engine.host.run import HostRun, Setting
from udejax.engine.host.stepper import first_point
from udejax.engine.stopping import ALL_FAILED, Limits, Stop
from udejax.objective.goals import Goals
from udejax.objective.host import HostObjective, Request
from udejax.population.archive import MOST_BYTES, Archive, StoredRows
from udejax.support.arrays import AnyArray

_POLL_SECONDS = 0.1
_GRACE_SECONDS = 2.0
"""After a stop, evaluations under way get this long to finish, or else twice the longest so far."""
_LONG_RUN = 2000
"""From this budget on, the members of a portfolio are compiled ahead of their turns."""
_MOST_FAILURES = 64
"""If as many first evaluations all fail, the runs stop."""


class HostDriver(Driver):
    """By default it waits for each batch, so that timing changes nothing.

    If `asynchronous`, a free worker gets a point at once. Otherwise each batch is filled up with
    spare points to a multiple of `batch_size`.
    """

    compiled = False

    def __init__(
        self,
        algorithm: AnyAlgorithm,
        start: Start,
        objective: HostObjective,
        asynchronous: bool = False,
        batch_size: int = 1,
    ) -> None:
        super().__init__(algorithm, start)
        self.objective, self.batch_size, self._as_asked = objective, batch_size, algorithm
        self.asynchronous = asynchronous and not objective.pool.is_serial
        self.searches: list[HostRun] = []
        self.runs: list[HostRun] = []
        """Those that go on: the searches, or their polishes."""
        self._longest = 0.0

    def begin(self, words: AnyArray, numbers: Sequence[int]) -> None:
        self.searches = self.runs = []
        self.archives = []
        for number in numbers:
            self.resume(words, number, self._begun(self.algorithm, words, number), len(numbers))
        objective, domain = self.objective, self.objective.domain
        # The first point shows how many constraints there are, before the search is compiled.
        is_counting = objective.limits is None and self.needs.reads_constraints
        is_counting |= objective.task.outputs is not None
        if domain.given is None and objective.can_be_called and (objective.probe or is_counting):
            first = first_point(self._as_asked, words, numbers[0], domain, objective.task)
            self.runs[0].give([first])

    def resume(
        self,
        words: AnyArray,
        number: int,
        run: Run,
        runs: int,
        stored: StoredRows | None = None,
        nfail: int = 0,
    ) -> HostRun:
        """Add one of `runs`, with what its archive has `stored`."""
        marks, domain = np.asarray(self.start.marks), self.objective.domain
        task = self.objective.task
        has_goals = isinstance(task.outputs, Goals)
        archive = Archive(summary_of(run, nfail), marks, stored, MOST_BYTES / runs, has_goals)
        entropy = *np.asarray(words).tolist(), number
        setting = Setting(self.algorithm, domain, entropy, task.noisy, task.outputs)
        search = HostRun(setting, run, archive, stored.unobserved if stored else [])
        if stored:
            search.polish_rows, search.differenced = stored.polish, stored.differenced
        needs = self.needs
        wants_new = needs.new_points and domain.space.integer is not None
        search.skips_repeats = wants_new or self.asynchronous or self.batch_size > 1
        search.skips_repeats |= needs.skips_repeats
        search.never_repeats = wants_new and self.objective.can_be_called
        if domain.given is not None and archive.first == 0:
            search.give(domain.given)
        self.searches.append(search)
        self.archives.append(archive)
        self.runs = self.searches
        return search

    @property
    def place(self) -> devices.Place:  # type: ignore[override]
        return devices.host()

    @property
    def is_starting(self) -> bool:  # type: ignore[override]
        return any(run.is_starting for run in self.runs)

    def blocks(self) -> list[Run]:
        return [search.state()[0] for search in self.searches]

    def begin_polish(self) -> None:
        self.runs = []
        for search in self.searches:
            domain = self.objective.domain.with_x0(search.polish_origin()[None])
            polisher = prepared(phases.POLISHER, domain.spec())
            setting = search.setting._replace(algorithm=polisher, domain=domain)
            run = self._begun(polisher, [0, 0], setting.entropy[-1], domain.x0)
            self.runs.append(search.polish(setting, run))

    def run(self, limits: Limits, stop: Stop, report: Report, every_batch: bool = False) -> None:
        self.expect(limits.max_evals)
        self._run_to_a_stop(limits, stop, report)
        # An evaluation that was still under way may end a stagnation or an agreement.
        while self.asynchronous and not stop.cause and self._has_work(limits):
            self._run_to_a_stop(limits, stop, report)

    def expect(self, evaluations: int) -> None:
        """If they are many, all of the algorithm is compiled at once. No result depends on it."""
        self.runs[0].batches.is_long |= bool(evaluations >= _LONG_RUN)

    def evaluate_beside(self, run: HostRun, points: np.ndarray, stop: Stop) -> np.ndarray:
        """The rows of points that count like any other, but that the search never sees."""
        rows = np.array([run.row_with_outputs(point) for point in points], int)
        rows[rows < 0] = new = run.pending.hand_out(points[rows < 0])
        try:
            self._evaluate(run, new, stop)
            while self.objective.is_busy and not stop.is_due():
                self._collect(stop)
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            self._wind_down(stop, _GRACE_SECONDS, is_urgent=not isinstance(error, Exception))
            run.withdraw()
            raise
        return rows

    def fit_shapes(self, run: HostRun) -> None:
        """Begin a search again if it was compiled for another number of constraints or outputs.

        That happens if its first points failed, or were asked for before any was told.
        """
        limits, (*words, number) = self.objective.limits, run.setting.entropy
        differs = limits is not None and run.batches.constraints not in (None, limits.shape[1])
        if outputs := self.objective.task.outputs:
            differs |= bool(outputs.count) and run.batches.outputs not in (None, outputs.count)
        if differs and run.archive.first == 0 and run in self.searches:
            run.restart(self._begun(self.algorithm, words, number))

    def _run_to_a_stop(self, limits: Limits, stop: Stop, report: Report) -> None:
        grace = _GRACE_SECONDS
        try:
            # The probe's evaluation is paid for, so no stop comes before it is entered.
            while self._has_work(limits) and (self._has_probe() or not self._is_due(stop)):
                self._submit(limits, stop)
                # Asking can take long, since the first time it compiles.
                if self.objective.is_busy and not self._is_due(stop):
                    self._collect(stop)
                has_ended = self.asynchronous or not self.objective.is_busy
                if has_ended and not self.is_starting:
                    self._stop_if_all_fail(stop)
                for run in self.runs:  # A report may show the algorithm its first outputs.
                    self.fit_shapes(run)
                report(has_ended)
            grace = max(grace, 2 * self._longest)
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            self._wind_down(stop, grace, is_urgent=not isinstance(error, Exception))
            raise
        self._wind_down(stop, grace, False)

    def _begun(self, algorithm: Any, words: Any, number: int, x0: np.ndarray | None = None) -> Run:
        spec, limits = self.start.spec, self.objective.limits
        spec = dataclasses.replace(
            spec, x0=spec.x0 if x0 is None else x0, limits=spec.limits if limits is None else limits
        )
        spec = dataclasses.replace(spec, **self.objective.task.counts)
        start = dataclasses.replace(self.start, spec=spec)
        seed = np.array(words, np.uint32)
        return begin_compiled(devices.host(), algorithm, start, seed, np.uint32(number))

    def _has_work(self, limits: Limits) -> bool:
        if self.objective.is_busy and not self.asynchronous:
            return True
        for run in self.runs:
            self.fit_shapes(run)
        return any(run.is_running(limits) for run in self.runs)

    def _has_probe(self) -> bool:
        return bool(self.objective.probe) and self.archives[0].nfev == 0

    def _is_due(self, stop: Stop) -> bool:
        return stop.is_due(has_result=self.archives[0].nfev > 0)

    def _submit(self, limits: Limits, stop: Stop) -> None:
        objective = self.objective
        if objective.is_busy and not self.asynchronous:
            return
        runs = self.runs if len(self.runs) == 1 else [r for r in self.runs if r.is_running(limits)]
        if self.asynchronous:
            for _ in range((objective.pool.width or machine.cores()) - len(objective.pool)):
                run = min(runs, key=lambda run: run.archive.end)
                rows = run.ask(limits, 1)
                self._evaluate(run, rows if len(rows) else run.ask_spare(limits, 1), stop)
            return
        for run in runs:
            rows = run.ask(limits)
            if self.batch_size > 1:
                wanted = -len(rows) % self.batch_size if len(rows) else self.batch_size
                rows = np.append(rows, run.ask_spare(limits, wanted))
            self._evaluate(run, rows, stop)

    def _evaluate(self, run: HostRun, rows: np.ndarray, stop: Stop) -> None:
        if not len(rows):
            return
        objective, points = self.objective, run.archive[rows]["x"]
        if run.archive.listeners or not objective.is_plain or time.monotonic() > stop.deadline:
            return objective.submit(Request(run, rows, points, run.setting.entropy))
        values: list[Any] = []
        try:
            with stop.interrupts.allowed():
                objective.fill(values, points, stop.deadline)
        finally:
            if not objective.is_constrained:
                scores = np.zeros((len(values), 2))
                scores[:, 0] = values
                run.tell(rows[: len(values)], scores, math.nan)
            elif len(set(map(len, values))) == 1:
                run.tell(rows[: len(values)], np.array(values), math.nan)
            else:  # A constraint's length varies.
                for row, own in zip(rows[:, None], values, strict=False):
                    run.tell(row, own[None], math.nan)

    def _collect(self, stop: Stop, may_retry: bool = True) -> None:
        # With no result yet, a map function must not skip its points for the clock.
        deadline = stop.deadline if self.archives[0].nfev else math.inf
        finished = self.objective.collect(
            _POLL_SECONDS, deadline, stop.interrupts.allowed, may_retry
        )
        for request, evaluation in finished:
            request.owner.tell(request.rows, evaluation.row()[None], *evaluation[3:])
            self._longest = max(self._longest, evaluation.seconds)
            self.fit_shapes(request.owner)  # A callback or a save reads the run next.

    def _stop_if_all_fail(self, stop: Stop) -> None:
        if self.archives[0].nfail == self.archives[0].nfev:
            nfev, nfail = np.sum([(each.nfev, each.nfail) for each in self.archives], axis=0)
            if nfail == nfev >= _MOST_FAILURES:
                stop.request(ALL_FAILED)

    def _wind_down(self, stop: Stop, grace: float, is_urgent: bool) -> None:
        """Start nothing more, take what finishes in time, and give up the rest."""
        pool, until = self.objective.pool, time.monotonic() + grace
        try:
            pool.stop(is_urgent)
            while self.objective.is_busy and (time.monotonic() < until or pool.must_drain):
                stop.interrupts.deliver()
                try:
                    self._collect(stop, may_retry=False)
                except Exception:
                    continue  # The run has ended for another cause, and this point has no value.
        finally:
            pool.forget()
            for run in self.runs:
                run.withdraw()
