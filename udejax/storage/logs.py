"""`log=`: a table of every evaluation, in CSV or Parquet, written from the archives."""

import contextlib
import csv
import functools
import importlib.util
import io
import json
import math
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from udejax.objective.goals import Goals
from udejax.objective.outputs import Outputs
from udejax.objective.space import Space
from udejax.population.archive import Archive
from udejax.storage.files import Lock, append, atomic, signature, unused_name
from udejax.support.delimited import inert

VERSION = 1
_OWN = "fun", "violation", "error", "seconds", "run"

Row = list[Any]


class OtherTableError(ValueError):
    """The file at the log's path is no log of this problem."""


@dataclass(frozen=True)
class AnnotatedPath:
    """A CSV log's path, with columns that the caller adds after those of the variables."""

    path: Path
    columns: list[str]
    cells: Callable[[Row, float], Row]
    """Gives them from the cells of the variables, and `fun`."""

    def __fspath__(self) -> str:
        return str(self.path)


class EvaluationLog:
    """A CSV file, which is added to if it exists.

    It knows how many rows the file should have. Whenever the file is not as it was left, the
    missing ones are written again.
    """

    def __init__(self, path: Path, space: Space, goals: Goals | None = None) -> None:
        self.path, self._space, self._goals = path.resolve(), space, goals
        self._columns = self._heading()
        self._early = None if goals is None or goals.structure is not None else 0
        """The rows that wait until the function has shown its goals, and so the heading."""
        self.rows, self._archives = 0, list[Archive]()
        self._has_failed = False
        self._left: Any = ()
        """The signature of the file as it was left."""
        if self._early is None:
            self._repair()

    def follow(self, archives: list[Archive], least_rows: int) -> None:
        """`least_rows` is what an earlier call with these archives has written."""
        self._archives = archives
        for run, archive in enumerate(archives):
            archive.listeners.append(functools.partial(self._append, run))
            archive.needs_old_rows = lambda: self._has_failed or self._early is not None
        if least_rows > self.rows:
            self.rows = least_rows
            if self._early is None:
                self._repair()
        self._begin_if_known()

    def close(self) -> None:
        self._begin_if_known(at_last=not self.path.exists())
        self.repair_if_harmed()

    def repair_if_harmed(self) -> None:
        if self._early is not None or signature(self._growing) == self._left:
            return
        try:
            try:
                self._repair()
            except OtherTableError:
                self._make_way()
                self._repair()
            self._has_failed = False
        except OSError as error:
            self._warn(f"{self.path} cannot be written now; its rows wait in memory: {error}")
            self._has_failed = True

    @property
    def _growing(self) -> Path:
        """The file that rows are added to."""
        return self.path

    def _heading(self) -> list[str]:
        layout = self._space.layout
        names = layout.plain_names()
        goals = [f"fun.{n}" if n in (*names, *_OWN) else n for n in self._goal_names]
        taken = len({*names, *_OWN}) < len(names) + len(_OWN)
        return [*(map(layout.label, range(len(names))) if taken else names), *goals, *_OWN]

    @property
    def _goal_names(self) -> list[str]:
        return self._goals.names() if self._goals else []

    def _begin_if_known(self, at_last: bool = False) -> None:
        if (
            self._early is not None
            and self._goals
            and (self._goals.structure is not None or at_last)
        ):
            early, self._early, self._columns = self._early, None, self._heading()
            self.repair_if_harmed()
            self.rows, self._left = self.rows + early, ()
            self.repair_if_harmed()

    def _make_way(self) -> None:
        old, self.path = self.path, unused_name(self.path)
        self._warn(f"{old} now holds another table, so the log goes on in {self.path}")

    def _append(self, run: int, rows: np.ndarray) -> None:
        if self._early is not None:
            self._early += len(rows)
            return self._begin_if_known()
        self.rows += len(rows)
        before, self._left = self._left, ()
        if signature(self._growing) == before:
            with contextlib.suppress(OSError):
                self._write(self._rows_of(run, rows), before)
        self.repair_if_harmed()

    def _repair(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        found = self._read()
        missing, self.rows = self.rows - len(found), max(self.rows, len(found))
        absent, unmatched = [], Counter(map(_key, found))
        for run, archive in enumerate(self._archives if missing > 0 else []):
            for place, row in enumerate(self._rows_of(run, archive.finished_rows())):
                unmatched[_key(row)] -= 1
                absent += [(place, row)] * (unmatched[_key(row)] < 0)
        # A spreadsheet rounds numbers, and then no row matches. The latest are the likeliest lost.
        absent = sorted(absent, key=lambda each: each[0])[-missing:]
        self._write([row for _, row in absent])
        self.rows = len(found) + len(absent)

    def _read(self) -> list[Row]:
        """The rows of the file, which is left with a heading and no row that was cut short."""
        content = self.path.read_bytes() if self.path.exists() else b""
        text, heading = content.decode("utf-8-sig", "surrogateescape"), self._text([self._columns])
        if heading.startswith(text) or not text.strip():
            self._replace(heading)
            return []
        # An error's text can be longer than the reader's usual limit.
        csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
        try:
            first, *rows = filter(None, csv.reader(io.StringIO(text, newline="")))
        except csv.Error as error:
            raise OtherTableError(
                f"{self.path} is no CSV table ({error}); log to another file"
            ) from None
        self._require_columns(first, list(map(inert, self._columns)))
        is_open = not text.endswith("\n") or text.count('"') % 2
        if is_open and rows and (len(rows[-1]) < len(first) or not rows[-1][-1]):
            self._replace(heading + self._text(rows := rows[:-1], is_read=True))
        elif not text.endswith("\n"):
            self._replace(text + "\n")
        # Lines that a user has added, such as notes, have no run's number.
        return [row for row in rows if len(row) == len(first) and row[-1].strip()[:1].isdigit()]

    def _require_columns(self, found: Any, heading: list[str]) -> None:
        if found != heading:
            raise OtherTableError(
                f"{self.path} has the columns {found!s:.500}, and this run's are {heading}. "
                "It is left as it is; log to another file."
            )

    def _rows_of(self, run: int, rows: np.ndarray) -> list[Row]:
        archive, count = self._archives[run], len(self._goal_names)
        goals = archive.outputs.get(rows, count).tolist() if count else [[]] * len(rows)
        entries = zip(map(archive.entry, rows.tolist()), goals, strict=True)
        return [
            [*self._space.cells(x), *own, *values[:2].tolist(), error, _or_none(seconds), run]  # type: ignore[index]
            for (x, values, seconds, error, _), own in entries
        ]

    def _text(self, rows: list[Row], is_read: bool = False) -> str:
        text = io.StringIO()
        csv.writer(text).writerows(rows if is_read else (map(inert, row) for row in rows))
        return text.getvalue()

    def _write(self, rows: list[Row], before: tuple[int, int, int] | None = None) -> None:
        self._left = append(self._growing, self._text(rows).encode(errors="replace"), before)

    def _replace(self, text: str) -> None:
        with atomic(self._growing) as file:
            file.write(text.encode(errors="surrogateescape"))

    def _warn(self, message: str) -> None:
        if not self._has_failed:
            warnings.warn(message, RuntimeWarning, stacklevel=2)


class ParquetLog(EvaluationLog):
    """Parquet cannot be added to, so its rows wait in a file beside it until the call ends."""

    def __init__(self, path: Path, space: Space, goals: Goals | None = None) -> None:
        if importlib.util.find_spec("pyarrow") is None:
            raise ImportError("A Parquet log needs pyarrow; install it, or log to a .csv file")
        self._lock = Lock(path.resolve(), ValueError)
        try:
            super().__init__(path, space, goals)
        except BaseException:
            self._lock.release()
            raise

    def close(self) -> None:
        import pyarrow
        from pyarrow import parquet

        self._begin_if_known(at_last=not self.path.exists())
        if self._early is not None:
            return self._lock.release()
        self._left = ()  # The Parquet file itself may have been harmed.
        self.repair_if_harmed()
        example = [*self._space.cells(np.clip(0, *self._space.pairs().T))]
        example += [*[0.0] * len(self._goal_names), 0.0, 0.0, "", 0.0, 0]
        types = [pyarrow.scalar(cell).type for cell in example]
        about = {"udejax": json.dumps({"format": "udejax-log", "version": VERSION})}
        schema = pyarrow.schema(list(zip(self._columns, types, strict=True)), about)
        try:
            records = [dict(zip(self._columns, row, strict=True)) for row in self._read()]
            with atomic(self.path) as file:
                parquet.write_table(pyarrow.Table.from_pylist(records, schema), file)
            self._growing.unlink()
        except (OSError, pyarrow.ArrowException) as error:
            self._warn(f"{self.path} cannot be written; its rows wait in {self._growing}: {error}")
        finally:
            self._lock.release()

    @property
    def _growing(self) -> Path:
        return self.path.with_name(f"{self.path.name}.rows")

    def _make_way(self) -> None:
        for path in filter(Path.exists, (self.path, self._growing)):
            self._warn(f"{path} was harmed, and is now {path.rename(unused_name(path))}")
            with contextlib.suppress(OtherTableError):
                self._read()
                return

    def _read(self) -> list[Row]:
        import pyarrow
        from pyarrow import parquet

        kept = []
        if self.path.exists() and self.path.stat().st_size:
            try:
                table = parquet.read_table(self.path)
            except pyarrow.ArrowInvalid as error:
                raise OtherTableError(f"{self.path} is no Parquet table ({error})") from None
            self._require_columns(table.column_names, self._columns)
            kept = [list(record.values()) for record in table.to_pylist()]
        lines, waiting = (
            self._growing.read_bytes().splitlines() if self._growing.exists() else [],
            [],
        )
        for line in lines:
            with contextlib.suppress(ValueError):  # It was cut short.
                waiting.append(json.loads(line))
        self._require_columns(waiting.pop(0) if waiting else self._columns, self._columns)
        # A kill may have come between writing the table and deleting these rows.
        if waiting and repr(kept[-len(waiting) :]) == repr(waiting):
            waiting = []
        self._replace(self._text([self._columns, *waiting]))
        return kept + waiting

    def _text(self, rows: list[Row], is_read: bool = False) -> str:
        return "".join(json.dumps(row) + "\n" for row in rows)


class AnnotatedLog(EvaluationLog):
    def __init__(self, path: AnnotatedPath, space: Space) -> None:
        self._added, self._dim = path, space.layout.dim
        super().__init__(path.path, space)

    def _heading(self) -> list[str]:
        names = super()._heading()
        return [*names[: self._dim], *self._added.columns, *names[self._dim :]]

    def _rows_of(self, run: int, rows: np.ndarray) -> list[Row]:
        dim, cells = self._dim, self._added.cells
        return [
            [*row[:dim], *cells(row[:dim], row[-len(_OWN)]), *row[dim:]]
            for row in super()._rows_of(run, rows)
        ]


def log_at(path: Any, space: Space, outputs: Outputs | None = None) -> EvaluationLog:
    if isinstance(path, AnnotatedPath):
        return AnnotatedLog(path, space)
    kinds, path = {".csv": EvaluationLog, ".parquet": ParquetLog}, Path(path)
    if path.suffix.lower() not in kinds:
        raise ValueError(f"log must be a .csv or a .parquet file, not {str(path)!r}")
    return kinds[path.suffix.lower()](path, space, outputs if isinstance(outputs, Goals) else None)


def _or_none(seconds: float) -> float | None:
    return None if math.isnan(seconds) else seconds


def _key(row: Row) -> tuple[str, ...]:
    return tuple("" if cell is None else str(cell) for cell in [*row[-5:-3], *row[-2:]])
