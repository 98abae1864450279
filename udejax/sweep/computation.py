"""Computing a study's runs. A `Computation` reads its problem once, and serves one sweep."""

import math
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from udejax.backend import devices
from udejax.engine.compiled.blocks import seed_words
from udejax.engine.compiled.driver import CompiledDriver
from udejax.engine.compiled.loop import Start
from udejax.engine.driver import Driver
from udejax.engine.history import Hits
from udejax.engine.host.driver import HostDriver
from udejax.engine.host.stepper import first_point
from udejax.engine.outcome import Outcome, history_of, outcome_of
from udejax.engine.stopping import Stop, limits_of
from udejax.objective.choice import Preferences, make_objective
from udejax.objective.domain import domain_of
from udejax.objective.host import HostObjective
from udejax.objective.space import read_space
from udejax.objective.task import read_task
from udejax.problems.bbob_instances import Instance, instance_of
from udejax.problems.problem import Problem
from udejax.storage.results import SOLVED, TARGETS, competition_marks
from udejax.support.frames import blamed_on
from udejax.sweep.study import Study, Subject
from udejax.sweep.suites import OneOf, Several, SeveralDriver, lanes_of

Row = dict[str, Any]
Report = Callable[[float], None]


class Computation:
    def __init__(self, study: Study) -> None:
        self.study, self.marks = study, _marks(study)
        self._space = read_space(study.subjects[0].bounds)
        self._is_suite = isinstance(study.subjects[0].objective, Problem)
        self._objective: Any = None
        self._lock = threading.Lock()

    def capacity(self, first_run: int) -> tuple[bool, int]:
        """Whether the problem is compiled, and how many runs fit in memory at once."""
        with jax.enable_x64(True), blamed_on(self._place(0, [first_run]), always=False):
            driver = self._driver(0, first_run)
            return driver.compiled, driver.runs_at_once()

    def compute(
        self, indices: list[int], numbers: list[int], report: Report = lambda share: None
    ) -> list[list[Row]]:
        """For each subject, a row for each run. `report` gets the share done, and may raise."""
        if self._is_suite and devices.default().is_wide and len(indices) * len(numbers) > 1:
            with jax.enable_x64(True):
                return self._together(indices, numbers, report)
        return [self._alone(index, numbers, report) for index in indices]

    def several(
        self, indices: list[int], numbers: list[int], place: devices.Place
    ) -> tuple[SeveralDriver, list[tuple[int, Subject, int]]]:
        """A driver for these runs of these subjects, and each lane's index, subject and run."""
        study, lanes, instances = self.study, [], []
        for position, run in lanes_of(len(indices), numbers, place.shares):
            subject = study.subjects[indices[position]]
            instances.append(_instance(subject, run))
            lanes.append((indices[position], _on(subject, instances[-1]), run))
        targets = np.array([_target(subject.optimum) for _, subject, _ in lanes], float)
        problems: Any = tuple(study.subjects[index].objective for index in indices)
        suite = Several(jax.tree.map(lambda *each: np.stack(each), *instances), problems)
        start = self._start(instances[0])
        return SeveralDriver(study.algorithm, start, suite, targets, place), lanes

    def _together(self, indices: list[int], numbers: list[int], report: Report) -> list[list[Row]]:
        driver, lanes = self.several(indices, numbers, devices.default().for_runs(len(numbers)))
        outcome = self._run(driver, [run for *_, run in lanes], None, report)
        rows = self._rows(driver, [lane[1:] for lane in lanes], outcome)
        found = {(index, run): row for (index, _, run), row in zip(lanes, rows, strict=True)}
        return [[found[index, run] for run in numbers] for index in indices]

    def _alone(self, index: int, numbers: list[int], report: Report) -> list[Row]:
        subject = self.study.subjects[index]
        rows: list[Row] = []
        with jax.enable_x64(True), blamed_on(self._place(index, numbers)):
            driver = self._driver(index, numbers[0])
            together = driver.place.is_wide and not subject.has_instances
            at_once = driver.runs_at_once() if together else 1
            for first in range(0, len(numbers), at_once):
                batch = numbers[first : first + at_once]
                if instance := _instance(subject, batch[0]):
                    driver, subject = self._driver(index, batch[0]), _on(subject, instance)

                def report_batch(share: float, first: int = first, runs: int = len(batch)) -> None:
                    report((first + share * runs) / len(numbers))

                outcome = self._run(driver, batch, _target(subject.optimum), report_batch)
                rows += self._rows(driver, [(subject, run) for run in batch], outcome)
        return rows

    def _run(
        self, driver: Driver, runs: list[int], target: float | None, report: Report
    ) -> Outcome:
        budget = self.study.budget
        limits = limits_of(budget, target, None, np.dtype(float))
        driver.begin(seed_words(self.study.seed), runs)
        if self._is_suite and isinstance(driver, CompiledDriver):
            driver.first_round = 200_000  # The cost of the suites is known to be small.
        reported_at = time.monotonic()

        def report_share(has_ended: bool) -> None:
            nonlocal reported_at
            if driver.compiled or time.monotonic() > reported_at + 0.5:
                report(np.array(driver.blocks()[0].nfev).max() / budget)
                reported_at = time.monotonic()

        stop = Stop()
        with stop.interrupts:
            driver.run(limits, stop, report_share)
        report(1)
        return outcome_of(driver.blocks(), len(runs))

    def changed_error(self, x: list[float], stored: float) -> float | None:
        """The error at a stored point, if it is another now. Noise is not taken for a change."""
        subject = self.study.subjects[0]
        task = read_task(subject.objective, self._space.layout)

        def error() -> float:
            with jax.enable_x64(True), blamed_on(f"{subject}, checking the stored runs"):
                return float(self._errors(subject, self._value(task, np.array([x]))))

        now = error()
        same = np.isclose(now, stored, rtol=1e-9, atol=2 * SOLVED) or not np.isfinite(stored)
        return None if same or not np.array_equal(error(), now, equal_nan=True) else now

    def _value(self, task: Any, point: np.ndarray) -> Any:
        try:
            return task.evaluations(point)[0].fun
        except AttributeError:  # A JAX function may need a JAX array, as for `x.at`.
            return task.evaluations(jax.numpy.asarray(point))[0].fun

    def _place(self, index: int, numbers: list[int]) -> str:
        runs = f"run {numbers[0]}" if len(numbers) == 1 else f"runs {numbers[0]} to {numbers[-1]}"
        return f"{self.study.subjects[index]}, {runs} of {self.study.label}"

    def _start(self, instance: Instance | None, spec: Any = None) -> Start:
        spec = spec or domain_of(self._space, np.float64).spec()
        hits = instance and Hits.none(instance.optimum, TARGETS)
        return Start(spec, record=self.study.record, marks=self.marks, hits=hits)

    def _driver(self, index: int, first_run: int) -> Driver:
        study, instance = self.study, _instance(self.study.subjects[index], first_run)
        if self._is_suite:
            problems: Any = tuple(each.objective for each in study.subjects)
            suite: Any = OneOf(np.int32(index), instance, problems)
            return CompiledDriver(study.algorithm, self._start(instance), suite)
        with self._lock:
            if self._objective is None:
                task = read_task(study.subjects[0].objective, self._space.layout)
                words = seed_words(study.seed)
                first = partial(first_point, study.algorithm, words, first_run, task=task)
                self._objective = make_objective(task, self._space, None, Preferences(), first)
        kind: Any = HostDriver if isinstance(self._objective, HostObjective) else CompiledDriver
        return kind(
            study.algorithm, self._start(None, self._objective.spec(False)), self._objective
        )

    def _errors(self, subject: Subject, values: Any) -> Any:
        errors = values - (subject.optimum or 0)
        return errors if subject.optimum is None else np.where(errors < SOLVED, 0, errors)

    def _rows(self, driver: Driver, runs: list[tuple[Subject, int]], outcome: Outcome) -> list[Row]:
        study, rows = self.study, []
        history = history_of(outcome, self.marks, study.budget)
        details = {name: getattr(history, name) for name in history._fields[2:] if study.record}
        for i, (subject, number) in enumerate(runs):
            errors = self._errors(subject, history.best[i])
            rows.append(
                {
                    "suite": subject.suite,
                    "function": subject.function,
                    "dim": subject.dim,
                    "algorithm": study.label,
                    "run": number,
                    "evaluations": int(outcome.reached_at[i] or outcome.nfev[i]),
                    "error": float(errors[-1]),
                    "budget": study.budget,
                    "seed": study.seed,
                    "past_capacity": int(outcome.past_capacity[i]),
                    "device": driver.place.name,
                    "x": outcome.x[i],
                    "trace_evaluations": history.evaluations,
                    "trace_error": errors,
                    **{f"trace_{name}": values[i] for name, values in details.items()},
                    **(_hit_columns(outcome.hits, i, number) if outcome.hits else {}),
                }
            )
        return rows


def _on(subject: Subject, instance: Instance | None) -> Subject:
    return subject._replace(optimum=float(instance.optimum)) if instance else subject


def _instance(subject: Subject, run: int) -> Instance | None:
    return instance_of(subject.function, subject.dim, run + 1) if subject.has_instances else None


def _hit_columns(hits: Hits, i: int, run: int) -> Row:
    evaluations = np.where(hits.at[i] > 0, hits.at[i], np.inf)
    return {"instance": run + 1, "target_evaluations": evaluations, "target_errors": hits.errors[i]}


def _marks(study: Study) -> np.ndarray:
    """Each hundredth of the budget, ten steps a decade, and the marks of CEC 2022 and 2024."""
    even = np.arange(1, 101) * study.budget // 100
    rising = np.round(10 ** np.arange(1, math.log10(study.budget), 0.1))
    marks = np.concatenate([even, rising, competition_marks(study.subjects[0].dim, study.budget)])
    if study.subjects[0].suite == "cec2017":  # CEC 2024 ran on it, with a record every 10 D.
        sampled = 10 * study.subjects[0].dim * np.arange(1, 1001)
        marks = np.append(marks, sampled[sampled <= study.budget])
    marks = np.append(marks, int(study.subjects[0].has_instances))  # COCO wants the first too.
    return np.unique(marks[marks >= 1]).astype(np.int32)


def _target(optimum: float | None) -> float | None:
    """The highest value whose error counts as 0."""
    if optimum is None:
        return None
    target = optimum + SOLVED
    return target if target - optimum < SOLVED else math.nextafter(target, -math.inf)
