"""The feasible points of a host run that nothing dominates, which outlast its archive's rows."""

import numpy as np


class HostFront:
    """A row has a point and then its goals. Past `most_bytes` it keeps an even selection."""

    def __init__(
        self, dim: int, most_bytes: float, stored: np.ndarray | None, is_whole: bool
    ) -> None:
        self._dim, self._most_bytes, self._size, self._new = dim, most_bytes, 0, 0
        self._parts = [] if stored is None else [stored]
        self.is_whole, self.is_thinned = is_whole, False
        """The first says whether it has seen all the run's evaluations."""

    def add(self, points: np.ndarray, values: np.ndarray, goals: np.ndarray) -> None:
        counts = ~np.isnan(values[:, 0]) & (values[:, 1] <= 0)
        self._parts.append(np.hstack([points, goals])[counts])
        self._new += len(points)
        if self._new > self._size + 1024:
            self.rows()

    def take_over(self, rows: np.ndarray) -> None:
        """The front of the evaluations that it has not seen."""
        self._parts.append(rows)
        self.is_whole = True

    def rows(self) -> np.ndarray | None:
        """Of points with the same goals, the first."""
        import moocore

        if not (parts := [each for each in self._parts if len(each)]):
            return None
        rows = np.concatenate(parts)
        rows = rows[moocore.is_nondominated(rows[:, self._dim :])]
        most = max(int(self._most_bytes / rows[0].nbytes), 64)
        self.is_thinned |= len(rows) >= most
        if len(rows) > most:
            rows = rows[
                rows[:, self._dim].argsort()[np.linspace(0, len(rows) - 1, most, dtype=int)]
            ]
        self._parts, self._size, self._new = [rows], len(rows), 0
        return rows
