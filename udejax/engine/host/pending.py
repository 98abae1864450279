"""The rows of an archive that are out for evaluation, and those that are given up as overdue."""

from typing import Any

import numpy as np

from udejax.population.archive import ABANDONED, Archive

_MOST_OVERDUE = 20_000


class Pending:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self.out: dict[int, tuple[int, int]] = {}
        """For each row, how many evaluations, and how many spare ones, had finished before it."""
        self.overdue: dict[int, np.ndarray] = {}
        """Abandoned in the archive. If one still finishes, it gets a new row."""
        self._repeats: dict[int, list[int]] = {}
        """For a row that is out, the later rows with its point, which wait for its value."""
        self.spares_finished, self._usual_wait = 0, 0.0

    def __len__(self) -> int:
        return len(self.out) + len(self.overdue) + sum(map(len, self._repeats.values()))

    def points(self) -> dict[int, np.ndarray]:
        return self.overdue | {row: self._archive[row]["x"].copy() for row in self.out}

    def hand_out(self, points: np.ndarray) -> np.ndarray:
        rows = self._archive.add(points)
        self.out |= dict.fromkeys(rows.tolist(), (self._archive.nfev, self.spares_finished))
        return rows

    def hand_out_unless_known(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A new row for each point, and those that need an evaluation. A repeat gets its value."""
        archive, first, out = self._archive, self._archive.end, []
        for point in points[:, None]:
            earlier = self.row_with(point[0])
            if earlier is None or earlier in self.overdue:
                out += self.hand_out(point).tolist()
            elif (entry := archive.entry(earlier)).values is None:
                source = next((r for r, rows in self._repeats.items() if earlier in rows), earlier)
                self._repeats.setdefault(source, []).extend(archive.add(point).tolist())
            else:
                archive.finish(archive.add(point), entry.values[None], 0, *entry[3:])
        return np.arange(first, archive.end), np.array(out, int)

    def row_with(self, point: np.ndarray) -> int | None:
        """The row in which this very point is finished or out."""
        row = self._archive.find(point)
        is_lost = row is not None and self._archive[row]["status"] == ABANDONED
        return None if is_lost and row not in self.overdue else row

    def move(self, row: int, point: np.ndarray) -> None:
        """The point was rounded before it was evaluated."""
        if row in self.overdue:
            self.overdue[row] = point
        else:
            self._archive.move(row, point)

    def renewed(self, row: int) -> int:
        """The row for an overdue point that has finished after all."""
        return int(self.hand_out(self.overdue.pop(row)[None])[0])

    def finish(self, rows: np.ndarray, values: np.ndarray, seconds: float, *details: Any) -> None:
        """As `Archive.finish`. Only a single row comes with `details`."""
        archive, numbers = self._archive, rows.tolist()
        if numbers and self.spares_finished:
            waited = archive.nfev - self.out[numbers[0]][0]
            self._usual_wait += (waited - self._usual_wait) / min(self.spares_finished, 50)
        for row in numbers:
            del self.out[row]
        archive.finish(rows, values, seconds, *details)
        if not self._repeats:
            return
        for row in sorted(self._repeats.keys() & numbers):
            repeats = self._repeats.pop(row)
            own = values[[numbers.index(row)] * len(repeats)]
            archive.finish(np.array(repeats), own, 0, *details)

    def give_up_overdue(self, kept: set[int]) -> list[int]:
        """Those that three times the usual number of spare points have overtaken."""
        latest = self.spares_finished - 3 * max(self._usual_wait, self._least_wait()) - 4
        rows = [row for row, (_, spares) in self.out.items() if spares < latest]
        rows = [row for row in rows if row not in kept and row not in self._repeats]
        for row in rows:
            del self.out[row]
            self.overdue[row] = self._archive[row]["x"].copy()
        self._archive.abandon(np.array(rows, int))
        while len(self.overdue) > _MOST_OVERDUE:
            del self.overdue[next(iter(self.overdue))]
        return rows

    def withdraw(self) -> list[int]:
        """Give up all, and return the rows that were under way."""
        rows = [*self.out, *(row for repeats in self._repeats.values() for row in repeats)]
        self._archive.abandon(np.array(rows, int))
        self.out, self.overdue, self._repeats = {}, {}, {}
        return rows

    def _least_wait(self) -> int:
        """Until waits have been seen, the points that are out tell how many workers there are."""
        return len(self.out) if self.spares_finished < 50 else 0
