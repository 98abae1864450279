"""The format of checkpoints: an .npz of plain arrays with a JSON header. See docs/formats.md."""

import contextlib
import dataclasses
import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from udejax.population.archive import UNDER_WAY, Entry, StoredRows
from udejax.storage import journal, npz
from udejax.storage.files import atomic
from udejax.storage.migrations import MIGRATIONS, Arrays
from udejax.storage.snapshot import Snapshot
from udejax.storage.stored_runs import StoredRuns
from udejax.support.checks import CheckpointError

FORMAT = "udejax-checkpoint"
VERSION = 5
_HEADER = "algorithm name horizon seed runs record bounds scales dtype constrained".split()  # noqa: SIM905
_LATER_KEYS: dict[str, Any] = {
    "noisy": 0,
    "failures": [],
    "witnesses": [],
    "digest": None,
    "polished_at": None,
    "call": "minimize",
    "outputs": 0,
    "devices": [],
    "tolerances": [],
    "variables": None,
    "output_keys": None,
}
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, OSError, RuntimeError


def write(path: Path, snapshot: Snapshot, extra: dict[str, Any]) -> None:
    header = {"format": FORMAT, "version": VERSION} | snapshot.header() | extra
    header["archives"] = [
        [a.first, list(a.errors.items()), a.unobserved, a.polish, *filter(None, [a.differenced])]
        for a in snapshot.archives
    ]
    arrays: dict[str, Any] = {"header": np.array(json.dumps(header))}
    arrays |= {} if snapshot.x0 is None else {"x0": snapshot.x0}
    arrays |= {f"archive{n}": archive.table for n, archive in enumerate(snapshot.archives)}
    for number, archive in enumerate(snapshot.archives):
        kept = {f"outputs{number}": archive.outputs, f"front{number}": archive.front}
        arrays |= {name: array for name, array in kept.items() if array is not None}
    for number, run in enumerate(snapshot.arrays()):
        arrays |= {f"run{number}{name}": array for name, array in run.items()}
    with atomic(path) as file:
        npz.write(file, arrays)


def read(path: Path) -> StoredRuns:
    """A file of any version so far, as the current one, with its journal."""
    with _opened(path) as file:
        header = _LATER_KEYS | _header(path, file)
        runs = [_arrays(file, f"run{number}") for number in range(header["runs"] or 1)]
        for version in range(header["version"], VERSION):
            runs = [
                MIGRATIONS[version](header, run) if version in MIGRATIONS else run for run in runs
            ]
        archives = tuple(
            _stored_rows(file, number, *each)
            for number, each in enumerate(header.get("archives", []))
        )
        x0, nfev = _arrays(file, "x0").get(""), sum(int(run[".nfev"]) for run in runs)
        if missing := {".best.x", ".best.scores.fun", ".best.found_at"} - set.intersection(
            *map(set, runs)
        ):
            raise KeyError(*missing)
    later: list[dict[int, Entry]] = [{} for _ in runs]
    for rows, archive in zip(later, archives, strict=False):
        for i in np.flatnonzero(archive.table["status"] == UNDER_WAY).tolist():
            rows[archive.first + i] = Entry(archive.table["x"][i], None)
    for run, row, entry in journal.read(journal.path_of(path), header, nfev):
        later[run][row] = entry
    entries = [[rows[row] for row in sorted(rows)] for rows in later]
    return StoredRuns(str(path), header, runs, x0, archives, header["name"], entries)


def _stored_rows(
    file: zipfile.ZipFile, run: int, first: int, errors: Any, *rows: Any
) -> StoredRows:
    stored = StoredRows(_arrays(file, f"archive{run}")[""], first, dict(errors), *rows)
    kept = {name: _arrays(file, f"{name}{run}").get("") for name in ("outputs", "front")}
    return dataclasses.replace(stored, **kept)  # type: ignore[arg-type]


def writer_of(path: Path) -> str | None:
    """The mark of the call that saved this file; None if it is no whole checkpoint."""
    with contextlib.suppress(CheckpointError, OSError), _opened(path) as file:
        return _header(path, file).get("writer")
    return None


def _header(path: Path, file: zipfile.ZipFile) -> dict[str, Any]:
    header = json.loads(str(_arrays(file, "header")[""]))
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise CheckpointError(f"{path} is not a udejax checkpoint")
    if header.get("version") not in range(1, VERSION + 1):
        raise CheckpointError(
            f"{path} has checkpoint version {header.get('version')!r}, and this udejax reads "
            f"up to version {VERSION}; upgrade udejax"
        )
    if missing := set(_HEADER) - header.keys():
        raise CheckpointError(f"{path} is damaged: its header lacks {sorted(missing)}")
    return header


def _arrays(file: zipfile.ZipFile, owner: str) -> Arrays:
    names = [name for name in file.namelist() if name.startswith(f"{owner}.")]
    return {name[len(owner) : -4]: npz.read(file, name) for name in names}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    with path.open("rb") as raw:  # A missing or forbidden file is not a damaged one.
        try:
            with zipfile.ZipFile(raw) as file:
                # A damaged name would else pass for an array that was never there.
                for member in file.infolist():
                    file.open(member).close()
                yield file
        except CheckpointError:
            raise
        except _DAMAGE as error:
            raise CheckpointError(
                f"{path} is damaged, or not a udejax checkpoint: {error}"
            ) from None
