"""One run on the host: an algorithm's batches, filled from the archive or by new evaluations.

Points go out by `ask` and come back by `tell`, in any order or never. A result goes only into the
archive. The algorithm sees it when its batch is complete, so that a run which is taken up again
gets from the archive all that it has paid for.
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.algorithms.protocol import Algorithm
from udejax.engine.compiled_loop import Run
from udejax.engine.host_stepper import HostStepper
from udejax.engine.spare_points import SparePoints
from udejax.engine.stopping import Limits, Progress
from udejax.objective.domain import Domain
from udejax.population.archive import ABANDONED, DONE, UNDER_WAY, Archive, Entry
from udejax.population.feasibility import Scores, feasible_value, merit

_OPEN, _WITHOUT_ROW = -1, -2
"""A place in the batch that has no point out yet; and one that is overdue, or counted earlier."""
_TRIES = 30
_MOST_OVERDUE = 20_000
_NONE = np.empty(0, int)


class Setting(NamedTuple):
    """What a run needs beside its state."""

    algorithm: Algorithm
    domain: Domain
    entropy: tuple[int, ...]
    """The words of the seed, and the run's number."""
    noisy: bool


class HostRun:
    """Use it in 64-bit mode.

    Attributes:
        skips_repeats: A point that the archive has is neither evaluated nor counted again. If
            this is off, a repeat counts, and gets its old value only where there are integers.
        is_exhausted: The algorithm proposes nothing new.
    """

    def __init__(self, setting: Setting, run: Run, archive: Archive, unobserved: list[int]) -> None:
        self.setting, self.archive = setting, archive
        self.skips_repeats = self.is_exhausted = False
        self._first = 0
        """The archive's count when this search began, if it is a later phase."""
        self._given: list[np.ndarray] = []
        self._given_out: set[int] = set()
        self._out: dict[int, tuple[int, int]] = {}
        """For each row that is out, the finished evaluations and the spare ones at the time."""
        self._overdue: dict[int, np.ndarray] = {}
        self._twins: dict[int, list[int]] = {}
        self._spare: SparePoints | None = None
        self._births: dict[int, Any] = {}
        self._spares_told, self._delay = 0, 0.0
        self.restart(run, unobserved)

    def __getstate__(self) -> dict[str, Any]:
        # A JAX array would come back in float32, unless 64-bit mode is on.
        run = self._stepper.run() if self._stepper else self._run
        return vars(self) | {"_run": jax.tree.map(np.array, run), "_stepper": None}

    def restart(self, run: Run, unobserved: Iterable[int] | None = None) -> None:
        """Go on from this state, which has not seen those rows; by default none of the archive."""
        if unobserved is None:
            unobserved = sorted([*self.archive.finished_rows().tolist(), *self._out])
        self._run, self._unobserved = run, dict.fromkeys(unobserved)
        self._stepper: HostStepper | None = None
        self._rows: Any = None
        """For each place in the batch, its row of the archive."""
        self._replaced: list[int] = []
        self._new_best: int | None = None

    def polisher(self, setting: Setting, run: Run) -> "HostRun":
        """A later phase of this run, which begins with the best point."""
        row = self.archive.summary().row
        phase = HostRun(
            setting, run, self.archive, [] if row is None or row < self.archive.first else [row]
        )
        phase.skips_repeats, phase._first = True, self.archive.nfev
        return phase

    @property
    def constraints(self) -> int | None:
        """How many the algorithm reads; None if it needs none."""
        return None if self._run.constraints is None else self._run.constraints.shape[1]

    @property
    def is_starting(self) -> bool:
        return bool(self._given or self._given_out)

    @property
    def pending(self) -> dict[int, np.ndarray]:
        """The points that are out, by their rows."""
        return self._overdue | {row: self.archive[row]["x"].copy() for row in self._out}

    def give(self, points: Iterable[np.ndarray]) -> None:
        """Points to hand out before any other, unless they are in the archive by then."""
        self._given += list(points)

    def enter(self, entries: Iterable[Entry]) -> None:
        """Evaluations that were not asked for here. The algorithm will see each of them."""
        for entry in entries:
            (row,) = self._hand_out(entry.point[None]).tolist()
            self._unobserved[row] = None
            if entry.values is not None:
                self.tell(np.array([row]), entry.values[None], entry.seconds, entry.error)

    def progress(self, limits: Limits) -> Progress:
        nfev, value, idle = self.archive.nfev, np.inf, 0
        if limits.target == limits.target or limits.patience <= nfev:
            stepper = self._caught_up() if self.setting.noisy and nfev else None
            summary = self.archive.summary()
            value = stepper.value if stepper else feasible_value(summary.scores)
            idle = stepper.idle if stepper else nfev - self._in_open_batch() - summary.found_at
        return Progress(np.int64(nfev), nfev - self._first, value, idle)

    def is_running(self, limits: Limits) -> bool:
        if self.is_starting:
            return self.archive.nfev < limits.max_evals
        return not self.is_exhausted and bool(self.progress(limits).is_running(limits))

    def ask(self, limits: Limits, most: int | None = None) -> np.ndarray:
        """The rows to evaluate of the given points, or else of the batch; at most `most`."""
        room = self._room(limits, most)
        if self._given and len(rows := self._ask_given(room)):
            return rows
        for _ in range(_TRIES if room else 0):
            points = self._caught_up(admits=True).points
            places = np.flatnonzero(self._rows == _OPEN)
            if not len(places):
                return _NONE
            if not self._skips():
                self._rows[places[:room]], rows = self._rows_for(points[places[:room]])
                return rows
            if len(rows := self._ask_new(points, places, room)):
                return rows
            if _OPEN in self._rows or not self._is_complete():
                return _NONE
        self.is_exhausted = bool(room and self._first)
        return _NONE

    def ask_spare(self, limits: Limits, most: int) -> np.ndarray:
        """The rows of points from beside the batch. They are new, unless the space has no more."""
        self.skips_repeats, rows = True, []
        for _ in range(0 if self._first else self._room(limits, most)):
            spare = self._spare = self._spare or self._begin_spare()
            for attempt in range(_TRIES * _TRIES):
                point, birth = spare.next(anywhere=attempt >= _TRIES)
                if not self._skips() or self._row_with(point) is None:
                    break
            rows += self._hand_out(point[None]).tolist()
            self._births[rows[-1]] = birth
        return np.array(rows, int)

    def tell(self, rows: np.ndarray, values: np.ndarray, seconds: float, error: Any = None) -> None:
        """`values` has for each row the objective, the violation, and each constraint."""
        numbers = rows.tolist()
        if self._births or self._overdue or self._spares_told:
            return self._tell_with_spares(numbers, values, seconds, error)
        for row in numbers:
            del self._out[row]
        self._finish(numbers, rows, values, seconds, error)

    def move(self, row: int, point: np.ndarray) -> None:
        """A point that is out was rounded before it was evaluated."""
        if row in self._overdue:
            self._overdue[row] = point
        else:
            self.archive.move(row, point)

    def withdraw(self) -> None:
        """Give up all that is out. A run that goes on will ask for the batch's points again."""
        if not (self._out or self._overdue):
            return
        rows = [*self._out, *(twin for twins in self._twins.values() for twin in twins)]
        self.archive.abandon(np.array(rows, int))
        if self._rows is not None:
            self._rows[np.isin(self._rows, rows)] = _OPEN
        self._unobserved = {row: None for row in self._unobserved if row not in self._out}
        self._out, self._overdue, self._twins, self._births = {}, {}, {}, {}
        self._given_out.clear()

    def state(self) -> tuple[Run, list[int]]:
        """The run with the archive's counts and best point, and the rows that it has not seen."""
        archive, beyond = self.archive, []
        run: Any = self._run
        if self._stepper or self._rows is not None or archive.nfev != run.nfev:
            stepper = self._caught_up()
            ends = np.append(~self._is_finished(self._rows), True)
            ends[: stepper.known], ends[self._replaced] = False, True
            count = int(ends.argmax())
            self._step(count, archive.nfev - stepper.observed - count)
            run, beyond = stepper.run(), self._rows[count:].tolist()
        rows = np.array([*beyond, *self._unobserved, self._new_best or _OPEN], int)
        unobserved = sorted(set(rows[self._is_finished(rows)].tolist()))
        if self.setting.noisy:
            return run, unobserved
        summary = archive.summary()
        best_at = np.array(run.history.best_at)
        best_at[: len(summary.history)] = summary.history
        history = run.history._replace(passed=np.int32(len(summary.history)), best_at=best_at)
        best = run.best._replace(
            x=summary.x, scores=summary.scores, found_at=np.int32(summary.found_at)
        )
        return run._replace(best=best, history=history), unobserved

    def batch_points(self) -> np.ndarray:
        return self._caught_up().points

    def _room(self, limits: Limits, most: int | None) -> int:
        nfev = self.archive.nfev + len(self._out) + len(self._overdue)
        nfev += sum(map(len, self._twins.values()))
        left = min(limits.max_evals - nfev, limits.most - (nfev - self._first))
        return max(int(left if most is None else min(left, most)), 0)

    def _skips(self) -> bool:
        if not self.skips_repeats or self.setting.noisy:
            return False
        return bool(self._first) or self.archive.distinct_points < self.setting.domain.space.size

    def _row_with(self, point: np.ndarray) -> int | None:
        row = self.archive.find(point)
        if row is not None and self.archive[row]["status"] == ABANDONED:
            return _WITHOUT_ROW if row in self._overdue else None
        return row

    def _ask_given(self, room: int) -> np.ndarray:
        if self.archive.end > self.archive.first:
            self._given = [point for point in self._given if self._row_with(point) is None]
        points, self._given = self._given[:room], self._given[room:]
        if not points:
            return _NONE
        rows, out = self._rows_for(np.array(points))
        self._unobserved |= dict.fromkeys(rows.tolist())
        self._given_out |= set(out.tolist())
        return out

    def _ask_new(self, points: np.ndarray, places: np.ndarray, room: int) -> np.ndarray:
        rows: list[int] = []
        for place in places.tolist():
            if (row := self._row_with(points[place])) is None:
                if len(rows) == room:
                    break
                rows += self._hand_out(points[place, None]).tolist()
            self._rows[place] = rows[-1] if row is None else row
        return np.array(rows, int)

    def _rows_for(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A new row for each point, and those of them that need an evaluation."""
        if self.setting.domain.space.integer is None or self.setting.noisy:
            return (rows := self._hand_out(points)), rows
        first, out = self.archive.end, []
        for point in points:
            earlier = self._row_with(point)
            if earlier is None or earlier == _WITHOUT_ROW:
                out += self._hand_out(point[None]).tolist()
            elif (entry := self.archive.entry(earlier)).values is None:
                source = next((r for r, twins in self._twins.items() if earlier in twins), earlier)
                self._twins.setdefault(source, []).extend(self.archive.add(point[None]).tolist())
            else:
                self.archive.finish(
                    self.archive.add(point[None]), entry.values[None], 0, entry.error
                )
        return np.arange(first, self.archive.end), np.array(out, int)

    def _hand_out(self, points: np.ndarray) -> np.ndarray:
        rows = self.archive.add(points)
        self._out |= dict.fromkeys(rows.tolist(), (self.archive.nfev, self._spares_told))
        return rows

    def _finish(self, numbers: list[int], rows: np.ndarray, values: np.ndarray, *rest: Any) -> None:
        self.archive.finish(rows, values, *rest)
        self._given_out.difference_update(numbers if self._given_out else ())
        for i, row in enumerate(numbers if self._twins else ()):
            if twins := self._twins.pop(row, None):
                self.archive.finish(np.array(twins), values[[i] * len(twins)], 0, rest[1])

    def _tell_with_spares(self, numbers: list[int], values: np.ndarray, *rest: Any) -> None:
        archive = self.archive
        for row, own in zip(numbers, values[:, None], strict=True):
            is_aside, birth = row in self._births, self._births.pop(row, None)
            if row in self._overdue:
                (row,), is_aside = self._hand_out(self._overdue.pop(row)[None]).tolist(), True
            waited = archive.nfev - self._out.pop(row)[0]
            self._delay += (waited - self._delay) / min(self._spares_told + 1, 50)
            self._finish([row], np.array([row]), own, *rest)
            self._spares_told += is_aside
            if is_aside and archive.summary().row == row:
                self._new_best = row
            if birth and self._spare:
                self._spare.learn(birth, float(merit(Scores(own[0, 0], own[0, 1]))))
        # A point that is long overdue counts as failed for its batch, which would else never end.
        for row, (_, spares) in list(self._out.items()):
            if self._spares_told - spares <= 3 * self._delay + 4:
                break
            if row not in self._given_out and row not in self._twins:
                self._give_up(row)

    def _give_up(self, row: int) -> None:
        del self._out[row]
        self._unobserved.pop(row, None)
        self._overdue[row] = self.archive[row]["x"].copy()
        self.archive.abandon(np.array([row]))
        if self._rows is not None:
            self._rows[self._rows == row] = _WITHOUT_ROW
        if len(self._overdue) > _MOST_OVERDUE:
            self._births.pop(oldest := next(iter(self._overdue)), None)
            del self._overdue[oldest]

    def _begin_spare(self) -> SparePoints:
        domain, (*words, number) = self.setting.domain, self.setting.entropy
        spare = SparePoints(domain, np.array(words, np.uint32), 2**20 * number + self.archive.end)
        known = self.archive[self.archive.finished_rows()]
        fitness = merit(Scores(*known["values"][:, :2].T))
        # Spread over the better half, since the very best may all lie on one descent.
        better = np.argsort(fitness)[: max(len(known) // 2, spare.population)]
        chosen = better[:: max(len(better) // spare.population, 1)][: spare.population]
        spare.start_from(domain.space.encode(known["x"][chosen]), fitness[chosen])
        return spare

    def _caught_up(self, admits: bool = False) -> HostStepper:
        """Show the algorithm each batch that the archive can fill.

        If it `admits` them, rows that the algorithm did not propose take the open places.
        """
        if self._stepper is None:
            self._stepper = HostStepper(
                self.setting.algorithm, self.setting.domain.decoder, self._run
            )
        stepper = self._stepper
        while True:
            if self._rows is None:
                self._rows, self._replaced = np.full(len(stepper.points), _OPEN), []
                self._rows[: stepper.known] = _WITHOUT_ROW
            if self._unobserved:
                self._claim(stepper.points)
            # Under noise a batch of repeats must stay as it is.
            has_others = self._unobserved or self._new_best is not None
            if admits and has_others and (stepper.is_searching or not self.setting.noisy):
                self._admit()
            if not self._is_complete():
                return stepper
            count = len(self._rows)
            self._step(count, self.archive.nfev - len(self._unobserved) - stepper.observed - count)
            self._rows = None

    def _claim(self, points: np.ndarray) -> None:
        """Give the open places the unobserved rows that have their very points."""
        # A run that goes on as it went before finds its points among the first of them.
        first = list(itertools.islice(self._unobserved, 256 + 4 * len(points)))
        rows: dict[bytes, list[int]] = {}
        for row, point in zip(first, self.archive[np.array(first)]["x"], strict=True):
            rows.setdefault(point.tobytes(), []).append(row)
        for place in np.flatnonzero(self._rows == _OPEN).tolist():
            if same := rows.get(points[place].tobytes()):
                self._rows[place] = row = same.pop(0)
                del self._unobserved[row]

    def _admit(self) -> None:
        if self._new_best is not None:
            self._unobserved[self._new_best], self._new_best = None, None
        finished = (row for row in self._unobserved if row not in self._out)
        places = np.flatnonzero(self._rows == _OPEN).tolist()
        for place, row in list(zip(places, finished, strict=False)):
            self._rows[place] = row
            self._replaced.append(place)
            del self._unobserved[row]

    def _is_finished(self, rows: np.ndarray) -> np.ndarray:
        held = rows >= self.archive.first
        held[held] = self.archive[rows[held]]["status"] >= DONE
        return held

    def _is_complete(self) -> bool:
        rows = self._rows
        if _OPEN in rows:
            return False
        return not self._out or UNDER_WAY not in self.archive[rows[rows >= 0]]["status"]

    def _in_open_batch(self) -> int:
        if self._rows is None or self._is_complete():
            return (
                0
                if self._stepper
                else int(self._run.nfev - self._run.outside - self._run.search.evaluations)
            )
        return int(self._is_finished(self._rows).sum())

    def _step(self, count: int, outside: int) -> None:
        assert self._stepper
        rows, archive = self._rows[:count], self.archive
        held = rows >= archive.first
        if held.all():
            values = archive[rows]["values"]
        else:
            values = np.full((count, archive.table["values"].shape[1]), np.nan)
            values[held] = archive[rows[held]]["values"]
        others = {place: archive[rows[place]]["x"] for place in self._replaced if place < count}
        self._stepper.step(values, others, outside)
