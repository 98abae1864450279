"""A CSV of final errors, with one row a run."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import pandas as pd

from udejax.analysis.readers.columns import is_header, meanings, refuse_if_it_divides
from udejax.support.delimited import Line, read_table
from udejax.support.numerals import count, decimal_mark, error_value
from udejax.support.text import read_text

_KEY = ("suite", "function", "dim", "algorithm")


def read_csv(path: Path) -> pd.DataFrame:
    (header_line, header), lines = _table(path)
    try:
        names = meanings(header)
    except ValueError as error:
        raise ValueError(f"{path}, line {header_line}: {error}") from None
    width = len(header)
    if not lines:
        raise ValueError(f"{path}, line {header_line}: no runs follow the header")
    place = names.index("error")
    mark = decimal_mark(cells[place] for _, cells in lines if len(cells) > place)

    rows: list[dict[str, Any]] = []
    seen: dict[tuple[Any, ...], dict[int, int]] = {}
    for line, cells in lines:
        try:
            if any(cells[width:]):
                raise ValueError(
                    f"{len(cells)} values under {width} headings; is a decimal comma not quoted?"
                )
            padded = dict(zip(names, cells + [""] * len(names), strict=False))
            row: dict[str, Any] = {"algorithm": path.stem} | _row(padded, mark)
            runs = seen.setdefault(tuple(row.get(name) for name in _KEY), {})
            if runs.setdefault(row.setdefault("run", len(runs)), line) != line:
                raise ValueError(f"run {row['run']} is also on line {runs[row['run']]}")
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
        rows.append(row)
    groups = [tuple(row.get(name) for name in _KEY) for row in rows]
    for place in (place for place in range(width) if names[place] is None):
        values = [cells[place] if place < len(cells) else "" for _, cells in lines]
        try:
            refuse_if_it_divides(header[place], values, list(groups), numbered="run" in names)
        except ValueError as error:
            raise ValueError(f"{path}, line {header_line}: {error}") from None
    frame = pd.DataFrame(rows)
    if "budget" not in frame and "evaluations" in frame:
        # A run that is not solved has used all that it was given.
        used = frame["evaluations"].where(frame["error"] > 0)
        groups = [frame[name] for name in ("suite", "dim", "algorithm") if name in frame]
        frame["budget"] = used.groupby(groups).transform("max")
    return frame


def has_header(path: Path) -> bool:
    try:
        return bool(_table(path))
    except ValueError:
        return False


def _row(cells: dict[str | None, str], mark: str | None) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, text in cells.items():
        if name is None or (not text and name in ("budget", "evaluations")):
            continue
        if not text:
            raise ValueError(f"the {name} is missing")
        try:
            if name == "algorithm":
                row[name] = unicodedata.normalize("NFC", " ".join(text.split()))
                if row[name].casefold() in ("total", "grand total", "sum", "mean", "average"):
                    raise ValueError(f"{text!r} seems to mark a summary, not a run; leave it out")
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
    columns = (
        "function and error. The file needs one row a run; suite, dim, algorithm, run, budget and "
        "evaluations are optional."
    )
    return read_table(path, read_text(path), columns, is_header, _is_comment)


def _is_comment(cells: list[str], header: list[str]) -> bool:
    return cells[0].startswith("#") and (not any(cells[1:]) or cells[0][1:2] == " ")
