"""An objective that Python evaluates, in float64 and once for each point."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from udejax.algorithms.evolution import Outlook
from udejax.backend.devices import cores
from udejax.backend.settings import current_settings
from udejax.objective.books import Books
from udejax.objective.domain import Domain
from udejax.objective.evidence import WITNESSES, Evidence, Witness
from udejax.objective.probe import Probe
from udejax.objective.scores import Reading
from udejax.objective.task import Task
from udejax.objective.workers import Outcome, Pool, Workers


class SlowPathWarning(UserWarning):
    """A JAX function runs in Python, not compiled. `jit=False` says that this is meant."""


class Sheet:
    """Rows of objective, violation and constraints, of which the first `done` are filled in."""

    def __init__(
        self, rows: np.ndarray, deadline: float = math.inf, run: int = 0, first: int = 0
    ) -> None:
        self.rows, self.deadline, self.done = rows, deadline, 0
        self.run, self.first = run, first
        """Whose evaluations these are, and how many it has made before."""

    def add(self, reading: Reading) -> None:
        self.rows[self.done] = reading.fitted(self.rows.shape[1])
        self.done += 1


class HostObjective:
    """`probe` is an evaluation already made, and `notice` why a JAX function is not compiled."""

    inline = False
    rounding = 4
    """The roundings by which a point's value may differ between two evaluations."""

    def __init__(
        self,
        task: Task,
        domain: Domain,
        workers: Workers,
        probe: Probe | None = None,
        notice: str | None = None,
        first_point: Callable[[], np.ndarray] | None = None,
    ) -> None:
        self.task, self.domain, self.workers = task, domain, workers
        self._probe, self._notice, self._first_point = probe, notice, first_point
        self._latest = probe.readings[0] if probe and probe.readings else None
        self._witnesses: list[Witness] = []
        discrete = domain.space.integer is not None and not task.noisy
        # Whoever asks for any of these has a function whose calls are dear.
        dear = bool(task.layout.choices or task.catch) or not workers.is_serial
        self.books = Books(remembers=discrete, dear=dear)
        self.seed = np.zeros(2, np.uint32)
        # Only plain values can go to another process.
        settings = {k: v for k, v in current_settings().items() if isinstance(v, str | int)}
        self._calls = task.calls(settings | {"enable_x64": True})

    def readings(self, points: np.ndarray) -> Iterator[Reading]:
        """Each point's reading, made anew and kept off the books."""
        return _in_order(self._evaluated(points, np.zeros((len(points), 2))))

    def score(self, points: np.ndarray, sheet: Sheet) -> None:
        """Fill in the sheet until its deadline. Call it in 64-bit mode."""
        if len(points) and self._is_plain():
            return self._score_plainly(points, sheet)
        # Taken one by one, a point can be spared by what an earlier one of its batch has shown.
        singly = self.workers.is_serial and not self.task.vectorized and self.books.remembers
        for some in points[:, None] if singly else [points]:
            for point, reading in zip(some, _in_order(self._booked(some, sheet)), strict=False):
                self._count(point, reading, sheet.run)
                sheet.add(reading)
                if time.monotonic() > sheet.deadline and not self.task.vectorized:
                    return

    def start(self, point: np.ndarray) -> None:
        """Begin one evaluation on a `Pool`, for `next` to collect."""
        assert isinstance(self.workers, Pool)
        self.workers.start(self._calls, point, self.task.job(point[None], np.zeros(2)))

    def known(self, point: np.ndarray) -> Reading | None:
        """A reading that needs no evaluation. It is counted."""
        reading = self._probed(point) or self.books.recalled(point)
        return reading and self._entered(point, reading)

    def next(self, seconds: float) -> tuple[np.ndarray, Reading] | None:
        assert isinstance(self.workers, Pool)
        if (finished := self.workers.next(seconds)) is None:
            return None
        point, (reading,) = finished[0], self._read(finished[0][None], finished[1])
        if isinstance(reading, BaseException):
            raise reading
        return point, self._entered(point, reading)

    def evidence(self) -> Evidence:
        """The run's own first evaluations, which cost nothing more."""
        return Evidence(tuple(self._witnesses), None)

    def digest(self) -> None:
        return None

    def outlook(self, gradients: bool) -> Outlook:
        """How many values the constraints have shows only once a point is evaluated."""
        failed = self._probe and (self._probe.error or self._probe.readings)
        if self.task.constraints and not (self._latest or failed) and self._first_point:
            point = self._first_point()
            self._probe = Probe(point, list(self.readings(point[None])), None, True, None)
        unknown = [np.broadcast_arrays(0, *each.limits)[0] for each in self.task.constraints]
        values = self._latest.constraints if self._latest else unknown
        return Outlook(self.task.limits(values), False)

    def _is_plain(self) -> bool:
        task, pending = self.task, self._notice or self._probe or len(self._witnesses) < WITNESSES
        special = task.constraints or task.catch or task.noisy or self.books.are_needed
        return self.workers.is_serial and not (pending or special)

    def _score_plainly(self, points: np.ndarray, sheet: Sheet) -> None:
        """The usual case, where a cheap function would take less time than a `Reading` does."""
        values, sheet.rows[:, 1] = sheet.rows[:, 0], 0
        if self.task.vectorized:
            values[:], sheet.done = self.task.value(points), len(points)
            return
        for point in points:
            values[sheet.done] = self.task.value(point)
            sheet.done += 1
            if time.monotonic() > sheet.deadline:
                break

    def _booked(self, points: np.ndarray, sheet: Sheet) -> Iterator[tuple[int, Any]]:
        """As `_evaluated`, but nothing is evaluated that the books hold, and all goes into them."""
        books, run = self.books, sheet.run
        twins: dict[Any, list[int]] = {}
        for index, point in enumerate(points):
            if reading := books.claimed(point, run):
                self._probed(point)
            elif reading := (self._probed(point) if index == 0 else None) or books.recalled(point):
                books.enter(point, reading, run)
            if reading:
                yield index, reading
            else:
                twins.setdefault(point.tobytes() if books.merges else index, []).append(index)
        groups = list(twins.values())
        firsts = np.array([group[0] for group in groups], int)
        salts = [self._salt(run, sheet.first + index) for index in firsts]
        for place, reading in self._evaluated(points[firsts], salts):
            for index in groups[place]:
                if isinstance(reading, Reading):
                    books.enter(points[index], reading, run)
            yield from ((index, reading) for index in groups[place])

    def _evaluated(self, points: np.ndarray, salts: Any) -> Iterator[tuple[int, Any]]:
        """Each point's index and its reading, or what it raised, as they finish."""
        first = 0
        if len(points) and (reading := self._probed(points[0])):
            first = 1
            yield 0, reading
        pieces: Any = np.arange(first, len(points))[:, None]
        if self.task.vectorized and len(pieces):
            pieces = np.array_split(pieces.ravel(), min(self.workers.width or cores(), len(pieces)))
        jobs = [self.task.job(points[rows], salts[rows[0]]) for rows in pieces]
        for place, outcome in self.workers.each(self._calls, jobs):
            rows = pieces[place]
            yield from zip(rows.tolist(), self._read(points[rows], outcome), strict=True)

    def _read(self, points: np.ndarray, outcome: Outcome) -> list[Any]:
        if isinstance(outcome, BaseException):
            return [outcome] * len(points)
        readings = self.task.read(points, outcome)
        if outcome.error is None:
            self._latest = readings[0]
            self._warn()
        return readings

    def _probed(self, point: np.ndarray) -> Reading | None:
        if self._probe is None or not (point == self._probe.point).all():
            return None
        probe, self._probe = self._probe, None
        if probe.error:
            raise probe.error
        return probe.readings[0]

    def _entered(self, point: np.ndarray, reading: Reading) -> Reading:
        self.books.enter(point, reading, 0)
        self._count(point, reading, 0)
        return reading

    def _count(self, point: np.ndarray, reading: Reading, run: int) -> None:
        self.books.count(point, reading, run)
        if len(self._witnesses) < WITNESSES and reading.error is None:
            self._witnesses.append(Witness.of(point, reading))
        elif self._probe and not self._probe.error:
            self._probe = None  # No run begins with it.

    def _salt(self, run: int, evaluation: int) -> Any:
        if not self.task.keyed:
            return None
        return np.random.SeedSequence([*self.seed, run, evaluation]).generate_state(2) >> 8

    def _warn(self) -> None:
        # Only now is it clear that the objective works, and that tracing met no real bug.
        if notice := self._notice:
            self._notice = None
            warnings.warn(
                f"The objective runs on the host, which is slower, because {notice}. "
                "Write it all with JAX to compile it, or pass jit=False to silence this.",
                SlowPathWarning,
                stacklevel=2,
            )


def _in_order(finished: Iterator[tuple[int, Any]]) -> Iterator[Reading]:
    """An exception is raised in its turn, so that what came before it is not lost."""
    early, turn = {}, 0
    for index, reading in finished:
        early[index] = reading
        while turn in early:
            if isinstance(reading := early.pop(turn), BaseException):
                raise reading
            yield reading
            turn += 1
