"""The format of journals: the rows of the archives that a checkpoint does not hold yet."""

import codecs
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from udejax.population.archive import Entry
from udejax.support.checks import CheckpointError

FORMAT = "udejax-journal"
VERSION = 2


def path_of(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"{checkpoint.name}.journal")


def heading(follows: Any) -> bytes:
    return json.dumps({"format": FORMAT, "version": VERSION, "follows": follows}).encode() + b"\n"


def line(run: int, row: int, entry: Entry) -> bytes:
    values = None if entry.values is None else entry.values.tolist()
    cells = [run, row, entry.seconds, entry.error, entry.point.tolist(), values]
    cells += [] if entry.outputs is None else [entry.outputs.tolist()]
    return json.dumps(cells).encode() + b"\n"


def read(path: Path, checkpoint: dict[str, Any], nfev: int) -> Iterator[tuple[int, int, Entry]]:
    """Each line's run, row and entry, if the journal follows the checkpoint with this header."""
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8) if path.exists() else b""
    lines = [each for each in content.splitlines() if each.strip(b" \0\x1a")]
    if not lines or (len(lines) == 1 and heading(0).startswith(lines[0][:20])):
        return
    header = _header(path, lines[0])
    if header["version"] == 1:
        follows = checkpoint["version"] < 3 and header.get("after") == nfev
    else:
        follows = header.get("follows") == [checkpoint.get("writer"), checkpoint.get("save")]
    shape = checkpoint["runs"] or 1, len(checkpoint["bounds"])
    for number, text in enumerate(lines[1:] if follows else [], 2):
        try:
            yield _entry(json.loads(text), header["version"], number, *shape)
        except (ValueError, TypeError):
            if number < len(lines):  # The last one may just have been cut short.
                warnings.warn(f"{path}: line {number} is damaged, and is passed over", stacklevel=2)


def _header(path: Path, text: bytes) -> dict[str, Any]:
    try:
        header = json.loads(text)
        if header["format"] != FORMAT:
            raise ValueError
    except (ValueError, KeyError, TypeError):
        message = f"{path} is damaged, or not a udejax journal. Move it away to go on without it."
        raise CheckpointError(message) from None
    if header.get("version") not in (1, VERSION):
        raise CheckpointError(
            f"{path} has journal version {header.get('version')!r}; upgrade udejax"
        )
    return header


def _entry(cells: Any, version: int, number: int, runs: int, dim: int) -> tuple[int, int, Entry]:
    if version == 1:
        run, seconds, error, point, *parts = cells
        cells = run, number, seconds, error, point, np.concatenate(parts, axis=None)
    run, row, seconds, error, point, values, *outputs = cells
    if run not in range(runs) or (values is not None and len(values) < 2):
        raise ValueError
    values = None if values is None else np.array(values, float)
    details = float(seconds), error, np.array(outputs[0], float) if outputs else None
    return run, int(row), Entry(np.array(point, float).reshape(dim), values, *details)
