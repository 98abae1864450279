"""A CSV of final errors, with one row a run."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from udejax.analysis.numerals import count, decimal_mark, error_value
from udejax.textfile import read_text

_ALIASES = {
    "suite": ("suite", "benchmark"),
    "function": ("function", "func", "fun", "f", "fid", "problem", "functionid", "functionnumber"),
    "dim": ("dim", "dimension", "dimensions", "d"),
    "algorithm": ("algorithm", "algo", "alg", "method", "optimizer", "optimiser", "solver"),
    "run": ("run", "trial", "repeat", "repetition", "runid"),
    "error": ("error", "finalerror", "err", "besterror"),
    "budget": ("budget", "maxevals", "maxfes"),
    "evaluations": ("evaluations", "evals", "nfev", "fes"),
}
_COLUMN = {alias: name for name, aliases in _ALIASES.items() for alias in aliases}
_KEY = ("suite", "function", "dim", "algorithm")
_MOST_TITLE_LINES = 50

Line = tuple[int, list[str]]


def read_csv(path: Path) -> pd.DataFrame:
    (header_line, header), lines = _table(path)
    names = [_column(cell) for cell in header]
    if twice := [name for name in _ALIASES if names.count(name) > 1]:
        raise ValueError(f"{path}, line {header_line}: two columns hold the {twice[0]}")
    width = max(place for place, cell in enumerate(header) if cell) + 1
    lines = [(n, cells) for n, cells in lines if [_column(cell) for cell in cells] != names]
    if not lines:
        raise ValueError(f"{path}, line {header_line}: no runs follow the header")
    place = names.index("error")
    mark = decimal_mark(cells[place] for _, cells in lines if len(cells) > place)

    rows: list[dict[str, Any]] = []
    spellings: dict[str, str] = {}
    seen: dict[tuple[Any, ...], dict[int, int]] = {}
    for line, cells in lines:
        try:
            if any(cells[width:]):
                raise ValueError(
                    f"{len(cells)} values under {width} headings; is a decimal comma not quoted?"
                )
            padded = dict(zip(names, cells + [""] * len(names), strict=False))
            row: dict[str, Any] = {"algorithm": path.stem} | _row(padded, mark)
            row["algorithm"] = spellings.setdefault(row["algorithm"].casefold(), row["algorithm"])
            runs = seen.setdefault(tuple(row.get(name) for name in _KEY), {})
            if runs.setdefault(row.setdefault("run", len(runs)), line) != line:
                raise ValueError(f"run {row['run']} is also on line {runs[row['run']]}")
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
        rows.append(row)
    frame = pd.DataFrame(rows)
    if "budget" not in frame and "evaluations" in frame:
        # A run that is not solved has used all that it was given.
        used = frame["evaluations"].where(frame["error"] > 0)
        groups = [frame[name] for name in ("suite", "dim", "algorithm") if name in frame]
        frame["budget"] = used.groupby(groups).transform("max")
    return frame


def _column(heading: str) -> str | None:
    return _COLUMN.get(re.sub(r"\(.*\)|[^a-z]", "", heading.lower()))


def _row(cells: dict[str | None, str], mark: str | None) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, text in cells.items():
        if name is None or (not text and name in ("budget", "evaluations")):
            continue
        if not text:
            raise ValueError(f"the {name} is missing")
        try:
            if name == "algorithm":
                row[name] = " ".join(text.split())
            elif name == "suite":
                year = re.fullmatch(r"cec\W*_?(\d{4})", text.lower())
                row[name] = f"cec{year[1]}" if year else text
            elif name == "error":
                row[name] = error_value(text, mark)
            else:
                row[name] = count(re.sub(r"(?i)^(f|d|run)[\s=_]*|d$", "", text), mark)
        except ValueError as error:
            raise ValueError(f"in the {name} column, {error}") from None
    return row


def _table(path: Path) -> tuple[Line, list[Line]]:
    """The header and the lines below it, by whichever separator reveals a header."""
    text = read_text(path)
    for separator in ",;\t| ":
        lines = _lines(path, text, separator)
        for _, (line, cells) in zip(range(_MOST_TITLE_LINES), lines, strict=False):
            if {"function", "error"} <= set(map(_column, cells)):
                return (line, cells), list(lines)
    raise ValueError(
        f"{path}, line 1: found no header with the columns function and error. The file needs one "
        "row a run; suite, dim, algorithm, run, budget and evaluations are optional."
    )


def _lines(path: Path, text: str, separator: str) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            is_comment = (
                cells and cells[0].startswith("#") and (not any(cells[1:]) or cells[0][1:2] == " ")
            )
            if any(cells) and not is_comment:
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}") from None
