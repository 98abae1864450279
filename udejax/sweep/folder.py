"""A results folder that sweeps add to: nothing in it is ever rewritten."""

import contextlib
import dataclasses
import importlib.metadata
import platform
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock

from udejax.storage.descriptions import as_stored, differences
from udejax.storage.files import UNFINISHED, file_name
from udejax.storage.readings import EARLIER, reading_of
from udejax.storage.results import part_paths, read_part, write_part
from udejax.support.version import VERSION
from udejax.sweep.identity import is_edited
from udejax.sweep.study import Study, Subject

_KEY = ["suite", "function", "dim", "algorithm"]
_BY_DIMENSION = ("budget", "seed")


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "udejax": VERSION,
        "python": platform.python_version(),
        "machine": platform.machine(),
        **libraries,
    }


class Folder:
    def __init__(self, folder: Path) -> None:
        self.path = folder
        self._runs: dict[tuple[Any, ...], set[int]] = defaultdict(set)
        self._settings: dict[tuple[Any, ...], dict[str, Any]] = {}
        self._parts: dict[tuple[Any, ...], Path] = {}
        for path in part_paths(folder):
            table, settings, _ = read_part(path, [*_KEY, "run"])
            for row in table.to_pylist():
                key = tuple(row[name] for name in _KEY)
                self._runs[key].add(row["run"])
                self._settings[key] = settings
                self._parts[key[:3]] = path

    def sample(self, study: Study) -> dict[str, Any]:
        """The `x` and `error` of a stored run on a user's problem; empty if there is none."""
        subject = study.subjects[0]
        path = self._parts.get(subject[:3]) if subject.box else None
        return read_part(path, ["x", "error"]).table.to_pylist()[0] if path else {}

    def admitted(self, study: Study, say: Callable[[str], None]) -> Study:
        """The study, under the reading that its label has here; raises if they clash."""
        labelled = [settings for key, settings in self._settings.items() if key[3] == study.label]
        stored = next(iter(labelled), None)
        if stored and (algorithm := as_stored(study.algorithm, stored)) is not study.algorithm:
            study = dataclasses.replace(study, algorithm=algorithm)
            self._refuse_clashes(study)
            say(
                f"{self.path} holds {study.label!r} with {EARLIER[reading_of(stored)].words}, and "
                "goes on with it. For the present reading, use another folder or label."
            )
        self._refuse_clashes(study)
        self._refuse_edits(study)
        return study

    def _refuse_edits(self, study: Study) -> None:
        edition = study.settings(study.subjects[0]).get("edition")
        lacks_runs = any(self.missing(study, subject) for subject in study.subjects)
        for (_, _, dim, label), stored in self._settings.items():
            if label != study.label:
                continue
            if was := stored.get("identity"):
                cause = "before its code was edited" * is_edited(was, study.identity(dim))
            else:
                is_earlier = lacks_runs and stored.get("edition") != edition
                cause = "a release in which it had other members" * is_earlier
            if cause:
                raise ValueError(
                    f"{self.path} holds {label!r} from {cause}. Use another folder, or give the "
                    "algorithm another label."
                )

    def _refuse_clashes(self, study: Study) -> None:
        """Runs in one folder get compared, so a label, and a suite's protocol, mean one thing."""
        asked = {subject[:3]: study.settings(subject) for subject in study.subjects}
        first = study.subjects[0]
        for (suite, function, dim, label), stored in self._settings.items():
            now = asked.get((suite, function, dim), asked[first[:3]])
            names = [*_BY_DIMENSION] if (suite, dim) == (first.suite, first.dim) else []
            if (suite, function, dim) in asked:
                names += ["optimum", "bounds"]
            if label == study.label:
                # A horizon follows the budget, which may differ between dimensions.
                same_budget = stored["budget"] == now["budget"]
                names += [
                    n
                    for n in stored | now
                    if n.startswith("algorithm") and (same_budget or not n.endswith(".horizon"))
                ]
            if clash := differences(
                {n: stored.get(n) for n in names}, {n: now.get(n) for n in names}
            ):
                raise ValueError(
                    f"{self.path} holds {label!r} on {suite} at dimension {dim} with other "
                    f"settings: {clash}. Use another folder, or give the algorithm another label."
                )

    def missing(self, study: Study, subject: Subject) -> list[int]:
        stored = self._runs[(*subject[:3], study.label)]
        return [run for run in range(study.runs) if run not in stored]

    def add(
        self, study: Study, subject: Subject, rows: list[dict[str, Any]], made_with: dict[str, str]
    ) -> None:
        problem = f"{file_name(subject.suite)}_d{subject.dim}_f{subject.function}"
        name = f"{problem}_{file_name(study.label)}_runs{rows[0]['run']}-{rows[-1]['run']}"
        path = self.path / f"{name}.parquet"
        while path.exists():
            path = path.with_stem(path.stem + "+")
        write_part(path, rows, study.settings(subject), made_with)


@contextlib.contextmanager
def opened(folder: Path, say: Callable[[str], None]) -> Iterator[Folder]:
    """The folder, for one command at a time. The system frees the lock if its holder dies."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        say(f"Another command is writing to {folder}; waiting for it to finish.")
        lock.acquire()
    try:
        for draft in folder.glob(UNFINISHED):
            draft.unlink()
        yield Folder(folder)
    finally:
        lock.release()
