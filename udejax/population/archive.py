"""The archive on the host: every evaluation of a run, whether under way, done or failed."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from udejax.population.feasibility import Scores, feasible_value, merit
from udejax.population.host_front import HostFront
from udejax.population.recent_outputs import RecentOutputs

ABANDONED, UNDER_WAY, DONE, FAILED = range(4)
MOST_BYTES = 128 * 2**20


class Summary(NamedTuple):
    """What a result needs of some evaluations."""

    nfev: int
    nfail: int
    x: np.ndarray
    scores: Scores
    merit: float
    found_at: int
    """The best point is this evaluation, counted from 1."""
    row: int | None
    history: tuple[float, ...]
    """The best feasible value at each mark that has been passed."""


class Entry(NamedTuple):
    """One row by itself, as a journal has it. `values` is None while it is under way."""

    point: np.ndarray
    values: np.ndarray | None
    seconds: float = math.nan
    error: str | None = None
    outputs: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class StoredRows:
    """An archive as a result or a checkpoint holds it."""

    table: np.ndarray
    first: int
    errors: dict[int, str]
    unobserved: list[int]
    """The finished rows that the algorithm has yet to see."""
    polish: Sequence[int] = ()
    """If a polish is under way, the row that it began from and the first of its own."""
    differenced: Sequence[int] = ()
    """The centre of a fit's last differences, and the archive's end after them."""
    outputs: np.ndarray | None = None
    front: np.ndarray | None = None


def empty_table(rows: int, dim: int, constraints: int) -> np.ndarray:
    """`values` holds the objective, the violation, and each constraint."""
    fields = [("x", "f8", (dim,)), ("values", "f8", (2 + constraints,)), ("seconds", "f8")]
    return np.zeros(rows, np.dtype([*fields, ("status", "u1")], align=True))


class Archive:
    """Rows are numbered as they are handed out, and not as they finish.

    `earlier` sums up the run so far, of which `stored` has the rows. Past `most_bytes` the older
    half of the rows is dropped; the summary still covers them.
    """

    def __init__(
        self,
        earlier: Summary,
        marks: np.ndarray,
        stored: StoredRows | None = None,
        most_bytes: float = MOST_BYTES,
        has_goals: bool = False,
    ) -> None:
        self._table = empty_table(0, len(earlier.x), 0) if stored is None else stored.table.copy()
        self._table["status"][self._table["status"] == UNDER_WAY] = ABANDONED
        self.first = earlier.nfev if stored is None else stored.first
        self.end, self.nfev, self.nfail = self.first + len(self._table), earlier.nfev, earlier.nfail
        self.under_way = 0
        self.errors = {} if stored is None else dict(stored.errors)
        # Enough for central differences, however many residuals there are.
        least, share = 2 * len(earlier.x) + 2, most_bytes / MOST_BYTES
        self.outputs = RecentOutputs(least, stored and stored.outputs, share)  # type: ignore[arg-type]
        self.listeners: list[Callable[[np.ndarray], None]] = []
        """Each is called with the rows that have just finished."""
        self.needs_old_rows: Callable[[], bool] = bool
        """While it does, none is dropped."""
        self.front = (
            self._front(None if stored is None else stored.front, most_bytes) if has_goals else None
        )
        self._marks, self._most_bytes = marks, most_bytes
        self._settled, self._settled_summary, self._summary = self.end, earlier, earlier
        self._index, self._indexed = dict[bytes, int](), self.first

    def __getitem__(self, rows: np.ndarray | int) -> Any:
        return self._table.take(rows - self.first)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"listeners": [], "needs_old_rows": bool}

    @property
    def table(self) -> np.ndarray:
        return self._table[: self.end - self.first]

    def finished_rows(self) -> np.ndarray:
        return self.first + np.flatnonzero(self.table["status"] >= DONE)

    def add(self, points: np.ndarray) -> np.ndarray:
        """Enter points as under way, and return their rows."""
        if self.end - self.first + len(points) > len(self._table):
            self._make_room(len(points))
        new = self._table[self.end - self.first :][: len(points)]
        new["x"], new["status"] = points, UNDER_WAY
        self.end, self.under_way = self.end + len(points), self.under_way + len(points)
        return np.arange(self.end - len(points), self.end)

    def finish(
        self,
        rows: np.ndarray,
        values: np.ndarray,
        seconds: float,
        error: str | None = None,
        outputs: np.ndarray | None = None,
    ) -> None:
        """`values` has for each row the objective, the violation, and each constraint.

        Constraints of an unusual length are stored as NaN. `outputs` are residuals or goals.
        """
        if outputs is not None and len(rows):
            self.outputs.put(rows, outputs)
        columns = self._table["values"].shape[1]
        if columns == 2 < values.shape[1]:
            self._table, columns = (
                self._copied(len(self._table), values.shape[1] - 2),
                values.shape[1],
            )
        if values.shape[1] != columns:
            values = np.hstack([values[:, :2], np.full((len(rows), columns - 2), np.nan)])
        index, table = rows - self.first, self._table
        finished = table.take(index)  # One read and one write cost less than one for each field.
        finished["values"], finished["seconds"] = values, seconds
        finished["status"] = DONE if error is None else FAILED
        table.put(index, finished)
        if self.front and outputs is not None and len(rows):
            self.front.add(finished["x"], values, self.outputs.get(rows, 0))
        self.nfev, self.under_way = self.nfev + len(rows), self.under_way - len(rows)
        if error is not None:
            self.nfail += len(rows)
            self.errors |= dict.fromkeys(rows.tolist(), error)
        for listener in self.listeners:
            listener(rows)

    def move(self, row: int, point: np.ndarray) -> None:
        """The point of a row that is under way was rounded before it was evaluated."""
        if self.find(point) is None:  # The index then knows the row by both points.
            self._index[point.tobytes()] = row
        self._table["x"][row - self.first] = point

    def abandon(self, rows: np.ndarray) -> None:
        self._table["status"][rows - self.first] = ABANDONED
        self.under_way -= len(rows)

    def entry(self, row: int) -> Entry:
        x, values, seconds, status = self[row]
        rows = np.array([row])
        outputs = self.outputs.get(rows, 0)[0] if self.outputs.holds(rows)[0] else None
        details = float(seconds), self.errors.get(row), outputs
        return Entry(x, values if status >= DONE else None, *details)

    def find(self, point: np.ndarray) -> int | None:
        """The latest row with this very point."""
        for row in range(self._indexed, self.end):
            self._index[self._table["x"][row - self.first].tobytes()] = row
        self._indexed = self.end
        return self._index.get(point.tobytes())

    @property
    def distinct_points(self) -> int:
        self.find(np.empty(0))
        return len(self._index)

    def summary(self) -> Summary:
        """Of all finished rows. Those before the first that is under way are summed up for good."""
        if self._summary.nfev != self.nfev:
            until = self.end
            if self.under_way:
                status = self._table["status"][self._settled - self.first :]
                until = self._settled + int((status == UNDER_WAY).argmax())
            self._settled_summary = self._after(self._settled_summary, self._settled, until)
            self._settled, self._summary = (
                until,
                self._after(self._settled_summary, until, self.end),
            )
        return self._summary

    def _front(self, stored: np.ndarray | None, most_bytes: float) -> HostFront:
        rows, dim = self.finished_rows(), self._table["x"].shape[1]
        rows = rows[~np.isnan(self[rows]["values"][:, 0])]
        is_held = self.outputs.holds(rows)
        is_whole = stored is not None or (self.first == 0 and bool(is_held.all()))
        front, held = HostFront(dim, most_bytes, stored, is_whole), self[rows[is_held]]
        front.add(held["x"], held["values"], self.outputs.get(rows[is_held], 0))
        return front

    def _after(self, summary: Summary, start: int, stop: int) -> Summary:
        if start == stop:
            return summary
        some = self._table[start - self.first : stop - self.first]
        (places,) = (some["status"] >= DONE).nonzero()
        if not len(places):
            return summary
        fun, violation = some["values"].take(places, 0).T[:2]
        scores = Scores(fun, None if summary.scores.violation is None else violation)
        nfev, history, merits = summary.nfev + len(places), summary.history, merit(scores)
        if len(history) < len(self._marks) and self._marks[len(history)] <= nfev:
            marks = self._marks[len(history) : np.searchsorted(self._marks, nfev, "right")]
            lowest = np.minimum.accumulate(feasible_value(scores))[marks - summary.nfev - 1]
            history += tuple(np.minimum(lowest, feasible_value(summary.scores)).tolist())
        if merits[i := merits.argmin()] < summary.merit or not summary.nfev:
            own = Scores(fun[i], None if scores.violation is None else violation[i])
            best = some["x"][places[i]].copy(), own, merits[i], summary.nfev + int(i) + 1
            return Summary(nfev, self.nfail, *best, start + int(places[i]), history)
        return summary._replace(nfev=nfev, nfail=self.nfail, history=history)

    def _make_room(self, count: int) -> None:
        most = max(int(self._most_bytes / self._table.itemsize), 4 * count, 1024)
        if self.end - self.first + count > most and not self.needs_old_rows():
            self.summary()
            first = max(min(self._settled, self.end - most // 2), self.first)
            self._table, self.first = self._table[first - self.first :], first
            self._index, self._indexed = {}, first
            self.errors = {row: text for row, text in self.errors.items() if row >= first}
        needed = self.end - self.first + count
        capacity = max(min(2 * needed, most), needed + needed // 8, 256)
        self._table = self._copied(capacity, self._table["values"].shape[1] - 2)

    def _copied(self, capacity: int, constraints: int) -> np.ndarray:
        old, table = self.table, empty_table(capacity, self._table["x"].shape[1], constraints)
        new = table[: len(old)]
        new["x"], new["seconds"], new["status"] = old["x"], old["seconds"], old["status"]
        new["values"], new["values"][:, : old["values"].shape[1]] = np.nan, old["values"]
        return table
