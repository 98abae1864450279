"""What the front doors see of either driver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.algorithms.prepared import prepared
from udejax.algorithms.protocol import Needs
from udejax.backend import devices
from udejax.backend.devices import Place
from udejax.engine.compiled.blocks import begin_compiled
from udejax.engine.compiled.loop import Run, Start
from udejax.engine.memory import batch_bytes, room, state_bytes
from udejax.engine.stopping import Limits, Stop
from udejax.population.archive import Archive, Summary
from udejax.population.feasibility import Scores, merit

Report = Callable[[bool], None]
"""Called whenever the runs can be looked at, with whether a batch has just ended."""


class Driver(ABC):
    """Runs one algorithm on one objective. Use it in the objective's precision."""

    compiled: bool
    """Whether the objective is part of the loop, so that threads may run it side by side."""
    place: Place
    is_starting = False
    """Whether points of x0 are still out."""

    def __init__(self, algorithm: AnyAlgorithm, start: Start) -> None:
        self.algorithm = prepared(algorithm, start.spec, confirms=start.confirms)
        self.start = start
        self.archives: list[Archive] = []
        """One for each run, on the host or if there is a log."""

    @property
    def needs(self) -> Needs:
        return self.algorithm.needs(len(self.start.spec.box))

    @abstractmethod
    def begin(self, words: Any, numbers: Sequence[int]) -> None:
        """Begin the runs with these numbers, from the words of a seed."""

    @abstractmethod
    def run(self, limits: Limits, stop: Stop, report: Report, every_batch: bool = False) -> None:
        """Go on until the limits are met or a stop is due."""

    @abstractmethod
    def begin_polish(self) -> None:
        """From here on the local solver refines each run's best point."""

    @abstractmethod
    def blocks(self) -> list[Run]:
        """The runs as they stand. Their large arrays last only until the driver goes on."""

    def working_bytes(self, size: int) -> float:
        """What a block of `size` needs as it advances, beside its state."""
        return 0

    def require_room(self, runs: int) -> None:
        state_bytes(self.algorithm, self.start, runs, self.place.for_runs(runs))

    def runs_at_once(self) -> int:
        place = self.place.for_runs(2**31) if self.place.is_wide else self.place
        each = state_bytes(self.algorithm, self.start, 1, place)
        # An accelerator never runs the program for one run, so it is not compiled to be measured.
        work = each + batch_bytes(self.run_shapes()) if place.is_wide else self.working_bytes(1)
        return max(int(min(room(place) / (each + work), 2**31)), 1)

    def run_shapes(self) -> Run:
        arguments = self.algorithm, self.start, np.zeros(2, np.uint32), np.zeros((), np.uint32)
        return begin_compiled.shapes(devices.host(), *arguments)


def summary_of(run: Run, nfail: int = 0) -> Summary:
    """What an archive needs to know of a single run so far."""
    x, scores, history = np.array(run.best.x, float), run.best.scores, run.history
    scores = Scores(*(None if each is None else np.float64(each) for each in scores))
    passed = tuple(np.asarray(history.best_at)[: int(history.passed)].tolist())
    best = x, scores, float(merit(scores)), int(run.best.found_at), None
    return Summary(int(run.nfev), nfail, *best, passed)
