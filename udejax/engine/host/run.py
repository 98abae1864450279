"""One run on the host. Points go out by `ask`, and come back by `tell`: in any order, or never."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from udejax.algorithms.protocol import Algorithm
from udejax.engine.compiled.loop import Run
from udejax.engine.host.batches import OPEN, WITHOUT_ROW, Batches
from udejax.engine.host.pending import Pending
from udejax.engine.host.spare_points import SparePoints
from udejax.engine.stopping import Limits, Progress
from udejax.objective.domain import Domain
from udejax.objective.outputs import Outputs
from udejax.population.archive import UNDER_WAY, Archive, Entry, StoredRows
from udejax.population.evidence import Convergence
from udejax.population.feasibility import Scores, feasible_value, merit

_TRIES = 30
"""Batches, or spare points, in a row that may be all repeats before it looks elsewhere."""
_NO_ROWS = np.empty(0, int)


class Setting(NamedTuple):
    """What a run needs beside its state."""

    algorithm: Algorithm
    domain: Domain
    entropy: tuple[int, ...]
    """The words of the seed, and the run's number."""
    noisy: bool
    outputs: Outputs | None = None


class HostRun:
    """Use it in 64-bit mode.

    `tell` only writes to the archive. All else happens in `ask`, in the order of the rows, so the
    order in which results come changes nothing if they have all come by then.

    Attributes:
        skips_repeats: A point that the archive has is neither evaluated nor counted again. If
            this is off, a repeat counts as an evaluation.
        never_repeats: If no new point can be found, it hands out none, and not a repeat.
        recalls: A repeat that counts gets its old value. That is so where there are integers.
    """

    def __init__(
        self, setting: Setting, run: Run, archive: Archive, unobserved: Iterable[int]
    ) -> None:
        self.setting, self.archive, self.pending = setting, archive, Pending(archive)
        self.batches = self._batches(run, unobserved)
        self.skips_repeats = self.never_repeats = self._is_exhausted = False
        self.recalls = setting.domain.space.integer is not None and not setting.noisy
        self._is_polish, self._earlier = False, 0
        """The evaluations before this phase."""
        self.polish_rows: Sequence[int] = ()
        """As `StoredRows.polish`."""
        self.differenced: Sequence[int] = ()
        """As in `StoredRows`."""
        self._given: list[np.ndarray] = []
        self._given_out: set[int] = set()
        self._spare: SparePoints | None = None
        self._lessons: dict[int, Any] = {}
        """For each spare row that is out, what `SparePoints` needs back with its value."""
        self._unbatched: list[tuple[int, Any]] = []
        """Spare and overdue rows that have finished since the last `ask`, with their lessons."""

    def restart(self, run: Run) -> None:
        """Go on from a first state, which is to see the whole archive."""
        rows = sorted([*self.archive.finished_rows().tolist(), *self.pending.out])
        self.batches = self._batches(run, rows)

    def polish_origin(self) -> np.ndarray:
        """The best point, or else the one from which an unfinished polish began."""
        archive, best = self.archive, self.archive.summary()
        if not self.polish_rows or self.polish_rows[0] < archive.first:
            rows = archive.finished_rows()
            held = rows[(archive[rows]["x"] == best.x).all(axis=1)].tolist()
            self.polish_rows = [held[0], archive.end] if held else []
        return archive[self.polish_rows[0]]["x"] if self.polish_rows else best.x

    def polish(self, setting: Setting, run: Run) -> "HostRun":
        """The last phase of this run, from `polish_origin`. It sees again what it had seen."""
        first = self.polish_rows[1] if self.polish_rows else self.archive.end
        own = [row for row in self.archive.finished_rows().tolist() if row >= first]
        rows = [*self.polish_rows[:1], *own, *(row for row in self.pending.out if row >= first)]
        phase = HostRun(setting, run, self.archive, rows)
        phase.skips_repeats = phase._is_polish = True
        phase._earlier = self.archive.nfev - len(own)
        return phase

    def give(self, points: Iterable[np.ndarray]) -> None:
        """Points to hand out before any other, unless they are in the archive by then."""
        self._given += self._unknown(points)

    def enter(self, entries: Iterable[Entry]) -> None:
        """Evaluations that were not asked for here. The algorithm will see each of them."""
        for entry in entries:
            rows = self.pending.hand_out(entry.point[None])
            self.batches.unobserved[int(rows[0])] = None
            if entry.values is not None:
                self.tell(rows, entry.values[None], *entry[2:])

    def row_with_outputs(self, point: np.ndarray) -> int:
        """The row in which this point has failed, or has its outputs still; or else -1."""
        row = self.pending.row_with(point)
        is_whole = row is not None and (
            self.archive.outputs.holds(np.array(row)) or not self.archive[row]["values"][0] < np.inf
        )
        return row if is_whole and row is not None else -1

    @property
    def is_starting(self) -> bool:
        return bool(self._given or self._given_out)

    def is_running(self, limits: Limits) -> bool:
        if self.is_starting:  # Points of x0 can be slower than later ones, so a count cannot tell.
            limits = limits._replace(least=math.inf)
        # Ranking the archive takes time, and only these limits need it.
        has_goal = not (math.isnan(limits.target) and math.isnan(limits.tol))
        ranks = has_goal or limits.patience <= self.archive.nfev
        progress = self.progress(ranks, judges=not math.isnan(limits.tol))
        return not self._is_exhausted and bool(progress.is_running(limits))

    def progress(self, ranks: bool = True, judges: bool = True) -> Progress:
        """It has the best value only if it `ranks`, and the evidence only if it `judges`."""
        nfev, value, idle = self.archive.nfev, np.inf, 0
        if nfev and ranks and self.setting.noisy:
            value, idle = (stepper := self.batches.present()).value, stepper.idle
        elif nfev and ranks:
            summary = self.archive.summary()
            value = feasible_value(summary.scores)
            idle = nfev - self.batches.finished_in_part() - summary.found_at
        return Progress(nfev, nfev - self._earlier, value, idle, self._convergence(judges))

    def ask(self, limits: Limits, most: int | None = None) -> np.ndarray:
        """The rows to evaluate of the given points, or else of the batch; at most `most`."""
        room, batches, self.polish_rows = self._room(limits, most), self.batches, ()
        if self._given and len(rows := self._ask_given(room)):
            return rows
        if self._unbatched:
            self._take_in_spares()
        if batches.spares:
            batches.take_in_spares()
        # A polish may first retrace a whole descent that the search has made from its point.
        tries = 10 * _TRIES if self._is_polish else _TRIES
        for _ in range(tries if room else 0):
            points, places = batches.present(admits=True).points, batches.open_places()
            if not self._skips():
                batches.rows[places[:room]], rows = self._hand_out(points[places[:room]])
                return rows
            if len(rows := self._ask_new(points, places, room)) or not batches.is_complete():
                return rows
        self._is_exhausted = bool(room and self._is_polish)
        return _NO_ROWS

    def ask_spare(self, limits: Limits, most: int) -> np.ndarray:
        """The rows of points from beside the batch. They are new, unless the space has no more."""
        self.skips_repeats, rows = True, []
        for _ in range(0 if self._is_polish else self._room(limits, most)):
            for point, feedback in self._spare_candidates():  # noqa: B007
                if not self._skips() or self.pending.row_with(point) is None:
                    break
            else:
                if self.never_repeats:
                    break
            new = self._hand_out(point[None])[1].tolist()
            self._lessons |= dict.fromkeys(new, feedback)
            rows += new
        return np.array(rows, int)

    def tell(self, rows: np.ndarray, values: np.ndarray, *details: Any) -> None:
        """As `Archive.finish`."""
        pending = self.pending
        if self._lessons or pending.overdue:
            rows = np.array([self._noted(row) for row in rows.tolist()], int)
        pending.finish(rows, values, *details)
        if self._given_out:
            self._given_out.difference_update(rows.tolist())

    def withdraw(self) -> None:
        """Give up all that is out. A run that goes on will ask for the batch's points again."""
        if len(self.pending):
            self.batches.release(self.pending.withdraw(), OPEN)
            self._lessons, self._given_out = {}, set()

    def stored_rows(self, unobserved: list[int]) -> StoredRows:
        """The archive as a checkpoint holds it, where an overdue point is still under way."""
        archive = self.archive
        table, overdue = archive.table.copy(), np.array([*self.pending.overdue], int)
        table["status"][overdue[overdue >= archive.first] - archive.first] = UNDER_WAY
        marks = unobserved, self.polish_rows, self.differenced
        outputs = (
            archive.outputs.stored(),
            archive.front.rows() if archive.front and archive.front.is_whole else None,
        )
        return StoredRows(table, archive.first, dict(archive.errors), *marks, *outputs)

    def state(self) -> tuple[Run, list[int]]:
        """The run with the archive's counts and best point, and the rows that it has not seen."""
        run, unobserved = self.batches.state()
        if self.setting.noisy:
            return run, unobserved
        summary = self.archive.summary()
        best_at = np.array(run.history.best_at)
        best_at[: len(summary.history)] = summary.history
        history = run.history._replace(passed=np.int32(len(summary.history)), best_at=best_at)
        found_at = np.int32(summary.found_at)
        best = run.best._replace(x=summary.x, scores=summary.scores, found_at=found_at)
        run = run._replace(convergence=run.convergence and self._checked(run.convergence))
        return run._replace(best=best, history=history), unobserved + self._best_unbatched()

    def _batches(self, run: Run, unobserved: Iterable[int]) -> Batches:
        algorithm, domain, *_, outputs = self.setting
        batches = Batches(algorithm, domain.decoder, run, self.archive, unobserved, outputs)
        batches.skips_repeats = self._skips
        return batches

    def _convergence(self, judges: bool) -> Convergence | None:
        if not judges or self.is_starting:
            return self._checked(Convergence.none(float)) if self._is_used_up() else None
        return self._checked(self.batches.present().convergence)

    def _checked(self, known: Convergence) -> Convergence:
        """Only the archive can say that a space is used up: the algorithm counts overdue points."""
        level = math.inf if known.level == -math.inf else known.level
        return known._replace(level=np.float64(-math.inf if self._is_used_up() else level))

    def _is_used_up(self) -> bool:
        (algorithm, domain, _, noisy, _), archive = self.setting, self.archive
        size = domain.space.size
        if archive.nfev < size or noisy or not algorithm.needs(len(domain.box)).new_points:
            return False
        return len(np.unique(archive[archive.finished_rows()]["x"], axis=0)) >= size

    def _spare_candidates(self) -> Iterator[tuple[np.ndarray, Any]]:
        """With their lessons. The algorithm's own comes first."""
        out = self.archive[np.array(list(self.pending.out), int)]["x"]
        if (point := self.batches.spare(out)) is not None:
            yield point, None
        spare = self._spare = self._spare or self._begin_spare()
        for attempt in range(_TRIES * _TRIES):
            yield spare.next(anywhere=attempt >= _TRIES)

    def _room(self, limits: Limits, most: int | None) -> int:
        nfev = self.archive.nfev + len(self.pending)
        left = min(int(limits.max_evals) - nfev, int(limits.most) - nfev + self._earlier)
        return max(left if most is None else min(left, most), 0)

    def _skips(self) -> bool:
        if not self.skips_repeats or self.setting.noisy:
            return False
        size = self.setting.domain.space.size
        return self._is_polish or self.never_repeats or self.archive.distinct_points < size

    def _hand_out(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A new row for each point, and those of them that need an evaluation."""
        if self.recalls:
            return self.pending.hand_out_unless_known(points)
        return (rows := self.pending.hand_out(points)), rows

    def _unknown(self, points: Iterable[np.ndarray]) -> list[np.ndarray]:
        if self.archive.end == self.archive.first:
            return list(points)
        return [point for point in points if self.pending.row_with(point) is None]

    def _ask_given(self, room: int) -> np.ndarray:
        self._given = self._unknown(self._given)
        points, self._given = self._given[:room], self._given[room:]
        if not points:
            return _NO_ROWS
        rows, out = self._hand_out(np.array(points))
        self.batches.unobserved |= dict.fromkeys(rows.tolist())
        self._given_out |= set(out.tolist())
        return out

    def _ask_new(self, points: np.ndarray, places: np.ndarray, room: int) -> np.ndarray:
        rows: list[int] = []
        for place in places.tolist():
            if (row := self.pending.row_with(points[place])) is None:
                if len(rows) == room:
                    break
                rows.append(row := int(self.pending.hand_out(points[place, None])[0]))
            self.batches.rows[place] = WITHOUT_ROW if row in self.pending.overdue else row
        return np.array(rows, int)

    def _noted(self, row: int) -> int:
        """Note a finished row if it is in no batch. An overdue one gets a new number."""
        if row not in self._lessons and row not in self.pending.overdue:
            return row
        feedback = self._lessons.pop(row, None)
        row = self.pending.renewed(row) if row in self.pending.overdue else row
        self._unbatched.append((row, feedback))
        self.pending.spares_finished += 1
        return row

    def _best_unbatched(self) -> list[int]:
        best = self.archive.summary().row if self._unbatched else None
        return [row for row, _ in self._unbatched if row == best]

    def _take_in_spares(self) -> None:
        """The best point joins the search, and overdue ones count as failed, so batches end."""
        if self.batches.has_spares():
            self.batches.spares += sorted(row for row, _ in self._unbatched)
        else:
            self.batches.unobserved |= dict.fromkeys(self._best_unbatched())
        for row, feedback in sorted(self._unbatched, key=lambda each: each[0]):
            if feedback and self._spare:
                self._spare.learn(feedback, float(merit(Scores(*self.archive[row]["values"][:2]))))
        self._unbatched = []
        if overdue := self.pending.give_up_overdue(self._given_out):
            self.batches.release(overdue, WITHOUT_ROW)

    def _begin_spare(self) -> SparePoints:
        domain, (*words, number) = self.setting.domain, self.setting.entropy
        spare = SparePoints(domain, np.array(words, np.uint32), 2**20 * number + self.archive.end)
        known = self.archive[self.archive.finished_rows()]
        spare.start_from(domain.space.encode(known["x"]), merit(Scores(*known["values"][:, :2].T)))
        return spare
