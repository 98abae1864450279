"""A CSV of final errors, with one row a run."""

import itertools
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from udejax.analysis.readers.columns import is_header, meanings, refuse_if_it_divides
from udejax.support.numerals import count, decimal_mark, error_value
from udejax.support.text import csv_lines, read_text

_KEY = ("suite", "function", "dim", "algorithm")
_MOST_TITLE_LINES = 50

Line = tuple[int, list[str]]


def read_csv(path: Path) -> pd.DataFrame:
    (header_line, header), lines = _table(path)
    try:
        names = meanings(header)
    except ValueError as error:
        raise ValueError(f"{path}, line {header_line}: {error}") from None
    width = max(place for place, cell in enumerate(header) if cell) + 1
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
    """The header and the runs below it, by whichever separator reveals a header."""
    text = read_text(path, fallback="cp1252")
    # NumPy writes its header as a comment; a plain one goes before that.
    for commented, separator in itertools.product((False, True), ",;\t| "):
        lines = _lines(path, text, separator)
        for line, cells in itertools.islice(lines, _MOST_TITLE_LINES):
            if _is_comment(cells) == commented and is_header(header := _uncommented(cells)):
                below = [(n, row) for n, row in lines if _is_run(row, header)]
                return (line, _over_row_names(header, below, text, separator)), below
    raise ValueError(
        f"{path}, line 1: found no header with the columns function and error. The file needs one "
        "row a run; suite, dim, algorithm, run, budget and evaluations are optional."
    )


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and (not any(cells[1:]) or cells[0][1:2] == " ")


def _uncommented(cells: list[str]) -> list[str]:
    return [cells[0].removeprefix("# "), *cells[1:]]


def _is_run(cells: list[str], header: list[str]) -> bool:
    """Files that were joined repeat their header."""
    words = [[cell.casefold() for cell in _uncommented(each)] for each in (cells, header)]
    return not _is_comment(cells) and words[0] != words[1]


def _over_row_names(header: list[str], below: list[Line], text: str, separator: str) -> list[str]:
    """R's `write.table` and pandas' `to_string` give a column of row names no heading at all."""
    if not below or any(len(cells) != len(header) + 1 or not cells[-1] for _, cells in below):
        return header
    # Between commas, a value too many may be a decimal comma; R quotes its row names.
    quoted = text.split("\n")[below[0][0] - 1].startswith('"')
    distinct = len({cells[0] for _, cells in below}) == len(below)
    numbered = all(cells[0].isdigit() for _, cells in below)
    is_index = distinct and numbered and (quoted or (separator != "," and len(below) > 1))
    return ["", *header] if is_index else header


def _lines(path: Path, text: str, separator: str) -> Iterator[Line]:
    if separator == " ":
        text = re.sub(r'(?m)^# +([^\s"]+)', r'"# \1"', text)
    return csv_lines(path, text, separator)
