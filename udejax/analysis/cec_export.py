"""Writing runs in the format of the CEC 2022 competition."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from udejax.analysis.curves import trace_matrix
from udejax.storage.files import atomic, file_name
from udejax.storage.results import SOLVED, competition_marks


def export_competition(frame: pd.DataFrame, out: str | os.PathLike[str]) -> list[Path]:
    """Write CEC 2022 runs in the format that the competition asks of its entries.

    Args:
        frame: Runs from `load(..., traces=True)`. Those of other suites are left out.
        out: The folder to write to. Each algorithm gets a folder inside it.

    Returns:
        The paths of the files, one for each algorithm, function and dimension.

    Raises:
        ValueError: There are no CEC 2022 runs, or some have no trace.

    Example:
        >>> from udejax.analysis import export_competition, load
        >>> paths = export_competition(load("results", traces=True), "entries")
        >>> [path.as_posix() for path in paths]
        ['entries/ushade/ushade_1_10.txt', 'entries/ushade/ushade_4_10.txt']
    """
    runs = frame[frame["suite"] == "cec2022"]
    if runs.empty:
        raise ValueError("There are no CEC 2022 runs to export")
    if "trace_error" not in runs or runs["trace_error"].isna().any():
        raise ValueError("The competition's format needs errors over time; load with traces=True")
    written = []
    for (algorithm, function, dim), cell in runs.groupby(["algorithm", "function", "dim"]):
        marks = np.array(competition_marks(dim, int(cell["budget"].iloc[0])))
        errors = np.maximum(trace_matrix(cell, "trace_error", marks).T, SOLVED)
        name = (
            algorithm
            if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9-]{0,60}", algorithm)
            and _is_distinct(algorithm, runs)
            else file_name(algorithm)
        )
        path = Path(out) / name / f"{name}_{function}_{dim}.txt"
        path.parent.mkdir(parents=True, exist_ok=True)
        lines = [*errors.tolist(), cell["evaluations"].astype(int).tolist()]
        with atomic(path) as file:
            file.write("".join(" ".join(map(repr, line)) + "\n" for line in lines).encode())
        written.append(path)
    return written


def _is_distinct(algorithm: str, runs: pd.DataFrame) -> bool:
    """Whether no other name equals this one on a disk that ignores letter case."""
    return sum(name.lower() == algorithm.lower() for name in runs["algorithm"].unique()) == 1
