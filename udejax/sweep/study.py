"""One algorithm on problems of one dimension, and the computing of its runs."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from udejax.algorithms.evolution import Algorithm
from udejax.algorithms.registry import describe
from udejax.fusion import computed
from udejax.optimize import machine
from udejax.optimize.blocks import DeviceEngine, begin_blocks, seed_words
from udejax.optimize.driver import Engine, limits_of, rounds
from udejax.optimize.host import HostEngine, HostScorer
from udejax.optimize.loop import Scores, Start
from udejax.optimize.result import Outcome, history_of, outcome_of
from udejax.optimize.setup import Setup, prepare, read_task
from udejax.optimize.space import read_space
from udejax.problems import Problem
from udejax.pytree import part, static
from udejax.resultfile import SOLVED, competition_marks


class Subject(NamedTuple):
    suite: str
    function: int
    dim: int
    objective: Callable[..., Any]
    bounds: Any
    optimum: float | None
    box: str | None = None
    """A digest of the bounds of a user's problem, to notice when they change."""


@part
class _OneOf:
    """Any function of a suite, chosen at run time, so that one compilation serves them all."""

    index: Any
    problems: tuple[Callable[..., Any], ...] = static()

    def __call__(self, points: Array, told: Array) -> tuple[Array, Scores]:
        return points, Scores(computed(lax.switch(self.index, self.problems, points)))


@dataclass(frozen=True, eq=False)
class Study:
    label: str
    algorithm: Algorithm
    subjects: tuple[Subject, ...]
    budget: int
    runs: int
    seed: int
    record: bool

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def settings(self, subject: Subject) -> dict[str, Any]:
        """What decides a run's numbers, besides its problem and its run number."""
        protocol = {
            "budget": self.budget,
            "seed": self.seed,
            "optimum": subject.optimum,
            "bounds": subject.box,
        }
        return protocol | describe(self.algorithm)

    @cached_property
    def marks(self) -> np.ndarray:
        """Each hundredth of the budget, ten steps a decade, and the marks of CEC 2022."""
        even = np.arange(1, 101) * self.budget // 100
        rising = np.round(10 ** np.arange(1, math.log10(self.budget), 0.1))
        marks = np.concatenate([even, rising, competition_marks(self.subjects[0].dim, self.budget)])
        return np.unique(marks[marks >= 1]).astype(np.int32)

    @cached_property
    def setup(self) -> Setup:
        first = self.subjects[0]
        space = read_space(first.bounds)
        with jax.enable_x64(True):
            task = read_task(first.objective, space, (), None, None)
            return prepare(task, space, None, None, self.record)

    @cached_property
    def start(self) -> Start:
        return dataclasses.replace(self.setup.start, marks=self.marks)

    @cached_property
    def fitting(self) -> int:
        """How many runs fit in memory at once."""
        with jax.enable_x64(True):
            return machine.runs_that_fit(self.algorithm, self.start, 1)

    def compute(
        self, index: int, numbers: list[int], report: Callable[[float], None]
    ) -> list[dict[str, Any]]:
        """A row for each run of a subject. `report` gets the share done, and may raise to stop."""
        subject = self.subjects[index]
        rows: list[dict[str, Any]] = []
        limits = limits_of(self.budget, _target(subject.optimum), None, np.dtype(np.float64))
        compiled_runs = self.setup.traced and not machine.on_cpu()
        # The cost of the suites is known to be small; that of a user's problem is not.
        stride = 200_000 if isinstance(subject.objective, Problem) else 1
        at_once = self.fitting if compiled_runs else 1
        with jax.enable_x64(True):
            engine = self._engine(index)
            for first in range(0, len(numbers), at_once):
                batch = numbers[first : first + at_once]
                size = machine.block_size(len(batch))
                blocks = begin_blocks(
                    self.algorithm, self.start, seed_words(self.seed), batch, size
                )
                for more in rounds(engine, blocks, limits, math.inf, stride=stride):
                    share = np.array(blocks[0].nfev).max() / self.budget if more else 1
                    report((first + share * len(batch)) / len(numbers))
                rows += self._rows(subject, batch, outcome_of(blocks))
        return rows

    def _engine(self, index: int) -> Engine:
        setup, objectives = self.setup, tuple(subject.objective for subject in self.subjects)
        if isinstance(objectives[0], Problem):
            return DeviceEngine(self.algorithm, _OneOf(np.int32(index), objectives))
        if setup.traced:
            return DeviceEngine(self.algorithm, setup.traced)
        return HostEngine(self.algorithm, setup.decoder, HostScorer(setup.task, map, 1, None))

    def _rows(
        self, subject: Subject, numbers: list[int], outcome: Outcome
    ) -> Iterator[dict[str, Any]]:
        history = history_of(outcome, self.marks, self.budget)
        errors = history.best - (subject.optimum or 0)
        if subject.optimum is not None:
            errors = np.where(errors < SOLVED, 0, errors)
        details = {name: getattr(history, name) for name in history._fields[2:] if self.record}
        for i, number in enumerate(numbers):
            yield {
                "suite": subject.suite,
                "function": subject.function,
                "dim": subject.dim,
                "algorithm": self.label,
                "run": number,
                "evaluations": int(outcome.reached_at[i] or outcome.nfev[i]),
                "error": float(errors[i, -1]),
                "budget": self.budget,
                "seed": self.seed,
                "past_capacity": int(outcome.past_capacity[i]),
                "x": outcome.x[i],
                "trace_evaluations": history.evaluations,
                "trace_error": errors[i],
                **{f"trace_{name}": values[i] for name, values in details.items()},
            }


def _target(optimum: float | None) -> float | None:
    """The highest value whose error counts as 0."""
    if optimum is None:
        return None
    target = optimum + SOLVED
    return target if target - optimum < SOLVED else math.nextafter(target, -math.inf)
