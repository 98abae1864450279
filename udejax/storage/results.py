"""The Parquet files of a results folder. docs/formats.md has the layout.

Traces from early releases did not count an offspring that tied with its parent as failed.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from udejax.storage.files import atomic

FORMAT = "udejax-results"
VERSION = 2
"""Only files with the columns of `BBOB` need it; others are still written as version 1."""
TARGETS = 10 ** (np.arange(10, -41, -1) / 5)
"""BBOB's, above the optimum."""
SOLVED = 1e-8
"""An error below this counts as 0."""

SCALARS = {
    "suite": pa.string(),
    "function": pa.int32(),
    "dim": pa.int32(),
    "algorithm": pa.string(),
    "run": pa.int32(),
    "evaluations": pa.int64(),
    "error": pa.float64(),
    "budget": pa.int64(),
    "seed": pa.int64(),
    "past_capacity": pa.int64(),
}
LISTS = {
    "x": pa.float64(),
    "trace_evaluations": pa.int32(),
    "trace_error": pa.float64(),
    "trace_F": pa.float32(),
    "trace_C": pa.float32(),
    "trace_T": pa.float32(),
    "trace_improvements": pa.int32(),
    "trace_from_failed": pa.int32(),
}
BBOB = {
    "instance": pa.int32(),
    "target_evaluations": pa.list_(pa.float64()),
    "target_errors": pa.list_(pa.float64()),
}
_COLUMNS = SCALARS | {name: pa.list_(kind) for name, kind in LISTS.items()}


class Part(NamedTuple):
    """Some runs of one algorithm on one problem."""

    table: pa.Table
    settings: dict[str, Any]
    device: str | None
    """Such as "cpu" or "NVIDIA H100 80GB HBM3"; None in files that do not say."""


def competition_marks(dim: int, budget: int) -> list[int]:
    """The 16 evaluation counts at which CEC 2022 records errors."""
    return [max(int(dim ** (k / 5 - 3) * budget + 1e-6), 1) for k in range(16)]


def part_paths(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.parquet") if not path.name.startswith("."))


def write_part(
    path: Path, rows: list[dict[str, Any]], settings: dict[str, Any], versions: dict[str, str]
) -> None:
    version, columns = (2, _COLUMNS | BBOB) if "instance" in rows[0] else (1, _COLUMNS)
    header = {"format": FORMAT, "version": version, "settings": settings, "versions": versions}
    header["device"] = rows[0].get("device")
    table = pa.Table.from_pylist(rows, pa.schema(columns, {"udejax": json.dumps(header)}))
    with atomic(path) as file:
        pq.write_table(table, file, compression="zstd", write_page_checksum=True)


def read_part(path: Path, columns: list[str]) -> Part:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            header = json.loads((file.schema_arrow.metadata or {}).get(b"udejax", b"{}"))
            known = header.get("format") == FORMAT and header.get("version") in (1, VERSION)
            held = [n for n in columns if n not in BBOB or header.get("version") == VERSION]
            table = file.read(held, use_threads=False) if known else None
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged ({error}). Move it away; a sweep then redoes its runs."
        ) from None
    if header.get("format") != FORMAT:
        raise ValueError(f"{path} is not a udejax results file; move it out of the folder")
    if table is None:
        raise ValueError(
            f"{path} has results version {header.get('version')!r}, and this udejax reads up to "
            f"version {VERSION}; upgrade udejax"
        )
    return Part(table, header["settings"], header.get("device"))
