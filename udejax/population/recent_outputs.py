"""The residuals or goals of an archive's latest rows."""

import numpy as np

_MOST_BYTES = 32 * 2**20


class RecentOutputs:
    """Row `i` is in place `i % capacity`. The capacity grows to 32 MiB, or to `least` rows."""

    def __init__(self, least: int, stored: np.ndarray | None = None, share: float = 1) -> None:
        self._least, self._most_bytes = least, share * _MOST_BYTES
        self._table: np.ndarray | None = None
        if stored is not None and len(stored):
            self.put(stored["row"], stored["values"])

    @property
    def count(self) -> int:
        """The numbers in a row; 0 until there is one."""
        return 0 if self._table is None else self._table["values"].shape[1]

    def put(self, rows: np.ndarray, values: np.ndarray) -> None:
        if self._table is None or len(self._table) <= rows.max():
            self._grow(2 * int(rows.max()) + 2, values.shape[-1])
        assert self._table is not None
        places = rows % len(self._table)
        self._table["row"][places], self._table["values"][places] = rows, values

    def holds(self, rows: np.ndarray) -> np.ndarray:
        if self._table is None:
            return np.zeros(np.shape(rows), bool)
        return (self._table["row"][rows % len(self._table)] == rows) & (rows >= 0)

    def get(self, rows: np.ndarray, count: int) -> np.ndarray:
        """NaN for a row that has none, or none any more."""
        if self._table is None:
            return np.full((len(rows), count), np.nan)
        values = self._table["values"][rows % len(self._table)]
        values[~self.holds(rows)] = np.nan
        return values

    def stored(self) -> np.ndarray | None:
        """Records of `row` and `values`."""
        return None if self._table is None else self._table[self._table["row"] >= 0]

    def _grow(self, wanted: int, count: int) -> None:
        capacity = min(wanted, max(int(self._most_bytes / (8 * count + 8)), self._least))
        if self._table is None or capacity > len(self._table):
            held = self.stored()
            self._table = np.zeros(capacity, [("row", "i8"), ("values", "f8", (count,))])
            self._table["row"] = -1
            if held is not None:
                self._table[held["row"] % capacity] = held
