"""Checkpoints: an .npz of plain arrays with a JSON header. docs/formats.md has the layout."""

import io
import json
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from udejax.algorithms.registry import describe, horizon_of
from udejax.files import atomic
from udejax.optimize.blocks import single_runs
from udejax.optimize.loop import Run
from udejax.optimize.result import Snapshot

FORMAT = "udejax-checkpoint"
VERSION = 1
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    ValueError,
    NotImplementedError,
    OSError,
    RuntimeError,
)
_HEADER_KEYS = {
    "algorithm",
    "name",
    "horizon",
    "seed",
    "runs",
    "record",
    "bounds",
    "scales",
    "dtype",
    "constrained",
}


class CheckpointError(ValueError):
    """A checkpoint is damaged, or belongs to another optimisation. It is left as it is."""


def header_of(snapshot: Snapshot) -> dict[str, Any]:
    """What must match for a run to go on from a snapshot."""
    horizon = horizon_of(snapshot.algorithm)
    best = snapshot.blocks[0].best
    return {
        "algorithm": describe(snapshot.algorithm),
        "name": snapshot.name,
        "horizon": None if horizon is None else np.asarray(horizon).item(),
        "seed": np.asarray(snapshot.seed).tolist(),
        "runs": snapshot.runs,
        "record": snapshot.record,
        "bounds": np.asarray(snapshot.bounds).tolist(),
        "scales": snapshot.scales,
        "dtype": str(best.x.dtype),
        "constrained": best.scores.violation is not None,
    }


def _named_arrays(run: Run, number: int) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(run)
    return {f"run{number}{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}


def save(path: Path, snapshot: Snapshot) -> None:
    header = {"format": FORMAT, "version": VERSION} | header_of(snapshot)
    arrays: dict[str, Any] = {"header": np.array(json.dumps(header))}
    for number, run in enumerate(single_runs(snapshot.blocks)):
        arrays |= _named_arrays(run, number)
    with atomic(path) as file:
        np.savez(file, **arrays)


def _read(path: Path, names: list[str]) -> list[np.ndarray]:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # Reading each member whole is what makes zipfile check its CRC.
                members = (io.BytesIO(archive.read(f"{name}.npy")) for name in names)
                return [np.load(member, allow_pickle=False) for member in members]
        except _DAMAGE as error:
            raise CheckpointError(
                f"{path} is damaged, or not a udejax checkpoint: {error}"
            ) from None


def read_header(path: Path) -> dict[str, Any]:
    try:
        header = json.loads(str(_read(path, ["header"])[0]))
    except json.JSONDecodeError:
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise CheckpointError(f"{path} is not a udejax checkpoint")
    if header.get("version") != VERSION:
        raise CheckpointError(
            f"{path} has checkpoint version {header.get('version')!r}, and this udejax reads "
            f"version {VERSION}; upgrade udejax"
        )
    if missing := _HEADER_KEYS - header.keys():
        raise CheckpointError(f"{path} is damaged: its header lacks {sorted(missing)}")
    return header


def read_runs(path: Path, like: Run, count: int) -> list[Run]:
    """The stored runs, which must have the structure and shapes of `like`."""
    runs = []
    for number in range(count):
        expected = _named_arrays(like, number)
        arrays = _read(path, list(expected))
        for (name, model), array in zip(expected.items(), arrays, strict=True):
            # The start is as long as x0 was, which a resuming call need not repeat.
            shape = array.shape[:1] + model.shape[1:] if name.endswith(".start") else model.shape
            if (array.shape, array.dtype) != (shape, model.dtype):
                raise CheckpointError(
                    f"{path} does not fit: {name} has shape {array.shape}, not {shape}"
                )
        runs.append(jax.tree.unflatten(jax.tree.structure(like), arrays))
    return runs


class Saver:
    """Saves as often as it can without taking more than a tenth of the time."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path = path
        self.due = 0.0

    def save(self, snapshot: Snapshot) -> None:
        began = time.monotonic()
        save(self.path, snapshot)
        self.due = time.monotonic() + 10 * (time.monotonic() - began)

    def save_if_due(self, snapshot: Snapshot) -> None:
        if time.monotonic() >= self.due:
            self.save(snapshot)
