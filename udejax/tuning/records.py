"""`records.jsonl`: what each run of the program gave, written by the worker that ran it.

The search knows only the numbers that it minimises, and only once it has collected them. The
records have the values by name, and keep those that a kill catches on their way to the search.
"""

import contextlib
import json
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from udejax.tuning.goals import Values
from udejax.tuning.variables import Point

FORMAT = "udejax-records"
VERSION = 2


class Record(NamedTuple):
    """With neither `values` nor an `error`, the program is under way or was ended."""

    number: int
    point: Point
    values: Values | None = None
    error: str | None = None
    origin: str | None = None
    """The table that a measurement came from."""
    is_killed: bool = False
    units: dict[str, str] | None = None
    written: dict[str, bool] | None = None
    """The user's files that changed while it ran, and whether they were new."""


def key_of(point: Point) -> tuple[Any, ...]:
    return tuple(point[name] for name in sorted(point))


class Records:
    """Any number of processes may read and add. A later line replaces one of the same number."""

    def __init__(self, study: Path) -> None:
        self.path = study / "records.jsonl"
        self.all: dict[int, Record] = {}
        self._numbers: dict[tuple[Any, ...], list[int]] = {}
        self._offered: set[int] = set()
        self._once = False
        self._offset = self._last = 0

    def __reduce__(self) -> Any:
        return Records, (self.path.parent,)

    @property
    def has_worked(self) -> bool:
        """Whether the program itself has ever given values."""
        return any(each.values and not each.origin for each in self.all.values())

    @property
    def outputs(self) -> set[str]:
        """The user's files that the program has made, or writes to in at least half of its runs."""
        own = [
            each for each in self.all.values() if not each.origin and (each.values or each.error)
        ]
        counts = Counter(path for each in own for path in each.written or ())
        made = {path for each in own for path, is_new in (each.written or {}).items() if is_new}
        return made | {path for path, count in counts.items() if 2 * count >= len(own)}

    def folder(self, number: int) -> Path:
        return self.path.parent / "evaluations" / f"{number:05}"

    def at(self, point: Point) -> list[Record]:
        return [self.all[number] for number in self._numbers.get(key_of(point), [])]

    def refresh(self) -> None:
        """Read the lines that have been added."""
        with contextlib.suppress(FileNotFoundError), self.path.open("rb") as file:
            file.seek(self._offset)
            for line in file:
                if not line.endswith(b"\n"):
                    break
                self._offset += len(line)
                # A kill can leave half a line.
                with contextlib.suppress(json.JSONDecodeError, UnicodeDecodeError):
                    self._take_in(json.loads(line))

    def add(self, *records: Record) -> list[Record]:
        """Give each the next number."""
        with self._locked():
            added = [each._replace(number=self._last + i) for i, each in enumerate(records, 1)]
            self._write(*(record._asdict() for record in added))
        return added

    def finish(self, record: Record) -> None:
        with self._locked():
            self._write(record._asdict())

    def offer(self, numbers: list[int], once: bool) -> None:
        """These are to be given to the search in place of a run of the program."""
        with self._locked():
            self._write({"offered": numbers, "once": once})

    def take(self, point: Point) -> Record | None:
        """The offered record at this point, if any. A failure always outlasts the retries."""
        with self._locked():
            record = next((each for each in self.at(point) if each.number in self._offered), None)
            if record and record.values and self._once:
                self._write({"taken": record.number})
        return record

    def _take_in(self, line: dict[str, Any]) -> None:
        if "format" in line:
            if line["format"] != FORMAT or line.get("version") not in range(1, VERSION + 1):
                raise ValueError(f"{self.path} has version {line.get('version')}; upgrade udejax")
        elif "offered" in line:
            self._offered, self._once = set(line["offered"]), line["once"]
        elif "taken" in line:
            self._offered.discard(line["taken"])
        else:
            record = Record(**line)
            if record.number not in self.all:
                self._numbers.setdefault(key_of(record.point), []).append(record.number)
            self.all[record.number], self._last = record, max(self._last, record.number)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        with filelock.FileLock(self.path.with_name(".records.lock")).acquire(poll_interval=0.002):
            self.refresh()
            yield

    def _write(self, *lines: dict[str, Any]) -> None:
        with self.path.open("ab") as file:
            if not file.tell():
                lines = {"format": FORMAT, "version": VERSION}, *lines
            start = "\n" * (file.tell() > self._offset)
            file.write((start + "".join(json.dumps(line) + "\n" for line in lines)).encode())
            file.flush()
            os.fsync(file.fileno())
        self.refresh()
