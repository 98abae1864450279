"""A study's folder: taking it for a run, and keeping the evaluations that are worth a look."""

import contextlib
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from udejax.storage.files import Lock, unused_name
from udejax.tuning.goals import Goals, Values
from udejax.tuning.records import Records
from udejax.tuning.study import CHECKPOINT, FILE, LOG, is_study, load, save

_CONTENT = CHECKPOINT, f"{CHECKPOINT}.journal", LOG, "records.jsonl", "evaluations", "again", FILE


@contextlib.contextmanager
def opened(
    folder: Path, content: dict[str, Any], accepts_changes: bool, say: Callable[[str], None]
) -> Iterator[Records]:
    """Lock the folder, check that it holds this study if any, and store `content` in it."""
    if not is_study(folder) and (taken := [n for n in _CONTENT if (folder / n).exists()]):
        raise FileExistsError(f"{folder} has a {taken[0]} but no {FILE}; choose another --out")
    with contextlib.closing(_StudyLock(folder / FILE, ValueError)):
        if is_study(folder):
            _reconcile(folder, load(folder), content, accepts_changes, say)
        save(folder, content)
        records = Records(folder.resolve())
        records.refresh()
        if not records.all and (folder / CHECKPOINT).exists() and not records.path.exists():
            raise FileNotFoundError(
                f"{records.path} is missing. Begin a study in another --out, with --from {folder}"
            )
        yield records


class _StudyLock(Lock):
    close = Lock.release


def _reconcile(
    folder: Path,
    stored: dict[str, Any],
    content: dict[str, Any],
    accepts_changes: bool,
    say: Callable[[str], None],
) -> None:
    problem = _turned_goals(stored["problem"], content["problem"])
    problem += _changes(stored["problem"], content["problem"])
    problem += _changes(stored["search"], content["search"])
    program = _changes({"the command": stored["command"]}, {"the command": content["command"]})
    records = Records(folder)
    records.refresh()
    was, now = stored["files"], content["files"]
    # Version 1 followed fewer files.
    files = was.keys() | (now.keys() if stored["version"] > 1 else set())
    program += [
        f"{name} has changed"
        for name in sorted(files - records.outputs)
        if not (name in was and now.get(name, "").startswith(was[name]))
    ]
    if not (problem or program or stored.get("has_failed")):
        return
    if records.path.exists() and not records.has_worked:
        # The user is still getting the program to work, and its failures would only mislead.
        aside = unused_name(folder / "attempt")
        aside.mkdir()
        for name in _CONTENT:
            with contextlib.suppress(FileNotFoundError):
                (folder / name).rename(aside / name)
        say(f"The earlier attempt gave no value, and is now in {aside}")
    elif problem and records.path.exists():
        raise ValueError(
            f"{folder} holds another study: {problem[0]}. Choose another --out; with "
            f"--from {folder} it begins from these evaluations."
        )
    elif program and records.path.exists() and not accepts_changes:
        raise ValueError(
            f"{folder} was made with another program: {program[0]}. If the values so far still "
            "hold, add --accept-changes. If not, choose another --out."
        )


def _turned_goals(was: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [
        f"{name} was {old}d, and is now {new}d"
        for old, new in (("minimize", "maximize"), ("maximize", "minimize"))
        for name in was[old]
        if name in now[new]
    ]


def _changes(was: dict[str, Any], now: dict[str, Any]) -> list[str]:
    found = []
    for name in dict.fromkeys([*was, *now]):
        old, new = was.get(name), now.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            found += _changes(old, new)
        elif old != new:
            old, new = ("not given" if each is None else repr(each) for each in (old, new))
            found.append(f"{name} was {old}, and is now {new}")
    return found


class Keeper:
    """Follows the best evaluations, and deletes the folders of those that they have beaten."""

    def __init__(self, records: Records, goals: Goals, keeps_all: bool) -> None:
        self._records, self._goals, self._keeps_all = records, goals, keeps_all
        self.leaders: dict[int, Values] = {}
        self._known: set[int] = set()

    def update(self) -> None:
        self._records.refresh()
        fresh = (self._records.all[n] for n in sorted(self._records.all.keys() - self._known))
        new = {record.number: record.values for record in fresh if record.values}
        candidates = {*self.leaders, *new}
        self._known |= new.keys()
        self.leaders = self._goals.leaders(self.leaders, new)
        for number in () if self._keeps_all else candidates - self.leaders.keys():
            shutil.rmtree(self._records.folder(number), ignore_errors=True)
