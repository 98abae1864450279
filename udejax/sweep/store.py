"""A results folder that sweeps add to: nothing in it is ever rewritten."""

import contextlib
import importlib.metadata
import platform
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock

from udejax.algorithms.registry import differences
from udejax.files import UNFINISHED, file_name
from udejax.resultfile import part_paths, read_part, write_part
from udejax.sweep.study import Study, Subject

_KEY = ["suite", "function", "dim", "algorithm"]
_BY_DIMENSION = ("budget", "seed")


def versions() -> dict[str, str]:
    from udejax import __version__

    libraries = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "udejax": __version__,
        "python": platform.python_version(),
        "machine": platform.machine(),
        **libraries,
    }


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._runs: dict[tuple[Any, ...], set[int]] = defaultdict(set)
        self._settings: dict[tuple[Any, ...], dict[str, Any]] = {}
        for path in part_paths(folder):
            table, settings = read_part(path, [*_KEY, "run"])
            for row in table.to_pylist():
                key = tuple(row[name] for name in _KEY)
                self._runs[key].add(row["run"])
                self._settings[key] = settings

    def refuse_clashes(self, study: Study) -> None:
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
                    f"{self.folder} holds {label!r} on {suite} at dimension {dim} with other "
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
        path = self.folder / f"{name}.parquet"
        while path.exists():
            path = path.with_stem(path.stem + "+")
        write_part(path, rows, study.settings(subject), made_with)


@contextlib.contextmanager
def opened(folder: Path, say: Callable[[str], None]) -> Iterator[Store]:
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
        yield Store(folder)
    finally:
        lock.release()
