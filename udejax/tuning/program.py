"""The function that the front door calls: one run of the program, in a folder of its own."""

import math
import os
import re
import shlex
import signal
import subprocess
from pathlib import Path
from typing import Any

from udejax.objective.workers.calls import WORKER_VARIABLES
from udejax.support.text import read_text
from udejax.tuning.goals import Values
from udejax.tuning.inputs import COMMAND, STDERR, STDOUT, Inputs
from udejax.tuning.outputs import Unreadable
from udejax.tuning.records import Record, Records
from udejax.tuning.study import Study
from udejax.tuning.variables import Point

_MOST_READ = 16 * 2**20
_MISSING = re.compile(r"(?i)no such file|can(no|')t open|(file|command) not found|no module named")
_FROM_OUTSIDE = 1, 2, 9, 15
"""The signals of a hang-up, Ctrl-C, a kill and a termination. A shell reports them plus 128."""


class Program:
    """Raises `ChildProcessError` for a point that has no value. Any other error ends the run."""

    def __init__(
        self, study: Study, inputs: Inputs, records: Records, skips_unreadable: bool
    ) -> None:
        self._study, self._inputs, self._records = study, inputs, records
        self._skips_unreadable = skips_unreadable
        self._as_typed = {name: os.environ.get(name) for name in WORKER_VARIABLES}

    def __call__(self, settings: Point) -> Any:
        if not self._records.path.exists():
            raise FileNotFoundError(
                f"A worker finds no {self._records.path}. The study and the program must be on a "
                "disk that all workers share, at the same path."
            )
        point = plain(settings)
        record = self._records.take(point) or self._run(point)
        if record.values is None:
            raise ChildProcessError(record.error)
        return self._study.goals.returned(record.values)

    def _run(self, point: Point) -> Record:
        (record,) = self._records.add(Record(0, point))
        folder = self._records.folder(record.number)
        self._inputs.prepare(folder, point)
        before = self._inputs.signatures(point)
        status = self._exit_status(self._inputs.arguments(point), folder)
        record = record._replace(written=self._inputs.written(point, before))
        if status:
            record = record._replace(
                error=self._crash(status, folder),
                is_killed=-status in _FROM_OUTSIDE or status - 128 in _FROM_OUTSIDE,
            )
        else:
            record = self._with_values(record, folder)
        self._records.finish(record)
        return record

    def _exit_status(self, arguments: list[str], folder: Path) -> int:
        (folder / COMMAND).write_bytes(os.fsencode(shlex.join(arguments) + "\n"))
        # A worker sets up JAX for itself. The program must run as it does when typed.
        changes = self._as_typed | {"PWD": str(folder)}
        environment = {k: v for k, v in (dict(os.environ) | changes).items() if v is not None}
        with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err:
            try:
                return subprocess.call(
                    arguments,
                    cwd=folder,
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                )
            except OSError as error:
                raise OSError(
                    f"{arguments[0]} cannot be started: {error.strerror}. If it is a script, "
                    "check its #! line and its line ends."
                ) from None

    def _crash(self, status: int, folder: Path) -> str:
        errors = tail(folder / STDERR)
        self._records.refresh()
        misses_a_file = status in (126, 127) or _MISSING.search("\n".join(errors[-3:]))
        if misses_a_file and not (self._records.has_worked or self._skips_unreadable):
            raise FileNotFoundError(
                f"The program misses a file or a command.\n{said(folder)}\nIt runs in that "
                "folder. --link or --copy brings a file that the command does not name; with "
                "--keep-going this counts as a failed point."
            )
        cause = f"exit status {status}" if status > 0 else signal.strsignal(-status)
        return ": ".join([str(cause), *(errors or tail(folder / STDOUT))[-1:]])

    def _with_values(self, record: Record, folder: Path) -> Record:
        try:
            values, units = self._values(folder)
        except Unreadable as error:
            if self._skips_unreadable:
                return record._replace(error=str(error))
            raise ValueError(
                f"{error}.\n{said(folder)}\n--read says where a value is. With --keep-going, "
                "output like this counts as a failed point."
            ) from None
        for name in self._study.goals.names:
            numbers = values[name] if isinstance(values[name], list) else [values[name]]
            if odd := [each for each in numbers if not math.isfinite(each)]:
                return record._replace(error=f"{name} is {odd[0]}")
        return record._replace(values=values, units=units)

    def _values(self, folder: Path) -> tuple[Values, dict[str, str]]:
        sources, values, units = self._study.sources, dict[str, Any](), dict[str, str]()
        for source in sources:
            path, is_list = folder / (source.file or STDOUT), self._study.is_list(source.name)
            is_alone = sum(each.file == source.file for each in sources) == 1
            try:
                if not path.is_file():
                    raise Unreadable("the program wrote no such file")
                found = source.read(text := _text(path, is_list), is_alone, is_list)
                if unit := source.unit(text):
                    units[source.name] = self._same_unit(source.name, unit)
                if is_list and len(found) != (count := self._length(source.name) or len(found)):
                    raise Unreadable(f"there are {len(found)} numbers, and earlier were {count}")
            except Unreadable as error:
                where = source.file or "the output"
                raise Unreadable(f"Cannot read {source.name} from {where}: {error}") from None
            values[source.name] = found if is_list else found[0]
        return values, units

    def _same_unit(self, name: str, unit: str) -> str:
        earlier = (record.units.get(name) for record in self._records.all.values() if record.units)
        if (other := next(filter(None, earlier), unit)) != unit:
            raise Unreadable(f"it is in {unit}, and earlier was in {other}")
        return unit

    def _length(self, name: str) -> int:
        return next((len(r.values[name]) for r in self._records.all.values() if r.values), 0)


def plain(settings: Point) -> Point:
    """With Python's own numbers."""
    return {name: v.item() if hasattr(v, "item") else v for name, v in settings.items()}


def _text(path: Path, is_whole: bool) -> str:
    if is_whole or path.stat().st_size <= _MOST_READ:
        return read_text(path)
    return _end_of(path, _MOST_READ).partition("\n")[2]


def _end_of(path: Path, size: int) -> str:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - size, 0))
        return file.read(size).decode(errors="replace")


def tail(path: Path) -> list[str]:
    """A file's last lines, without what could steer a terminal."""
    text = _end_of(path, 8000) if path.is_file() else ""
    lines = (re.sub(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f]", "", each) for each in text.splitlines())
    return [line.rstrip()[:300] for line in lines if line.strip()][-10:]


def said(folder: Path) -> str:
    """What the program printed, for a message."""
    parts = [f"In {folder}:"]
    for label, name in (("command", COMMAND), ("output", STDOUT), ("errors", STDERR)):
        lines = tail(folder / name) or ["(none)"]
        parts.append(f"  {label + ':':9}" + f"\n{'':11}".join(lines))
    return "\n".join(parts)
