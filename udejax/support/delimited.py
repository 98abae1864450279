"""Tables of text, with any of the usual separators, and with titles above their header."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

_MOST_TITLE_LINES, _MOST_HEADER = 50, 100_000
"""The header must end within so many lines, and so many characters."""


class Line(NamedTuple):
    number: int
    cells: list[str]


def inert(cell: Any) -> Any:
    """A CSV cell that no spreadsheet takes for a formula."""
    is_risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_risky else cell


def lines_of(path: Path, text: str, separator: str) -> Iterator[Line]:
    """Those that are not blank, with their cells stripped."""
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    if separator == " ":  # The mark of a comment is no cell of its own.
        text = re.sub(r'(?m)^# +([^\s"]+)', r'"# \1"', text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield Line(reader.line_num, cells)
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}") from None


def read_table(
    path: Path,
    text: str,
    columns: str,
    likeness: Callable[[list[str]], int],
    is_comment: Callable[[list[str], list[str]], bool],
) -> tuple[Line, list[Line]]:
    """The header, and the rows below it.

    Args:
        columns: Those that are needed, for a message.
        likeness: How well some cells would serve as the header; 0 if not at all.
        is_comment: Whether a line's cells, under a header, are no row.
    """
    top = text if len(text) <= _MOST_HEADER else text[:_MOST_HEADER].rpartition("\n")[0]
    # NumPy writes its header as a comment, but a plain one goes before that.
    candidates = [
        ((likeness(_headings(cells)), not cells[0].startswith("# ")), separator, number)
        for separator in ",;\t| "
        for number, cells in itertools.islice(lines_of(path, top, separator), _MOST_TITLE_LINES)
    ]
    rank, separator, first = max(candidates, key=lambda each: each[0], default=((0, False), "", 0))
    if not rank[0]:
        limit = f" in its first {_MOST_HEADER:,} characters" * (len(text) > _MOST_HEADER)
        raise ValueError(f"{path}, line 1: found no header{limit} with the columns {columns}")
    (_, cells), *below = (each for each in lines_of(path, text, separator) if each.number >= first)
    header = _headings(cells)

    def is_row(cells: list[str]) -> bool:
        # Files that were joined repeat their header.
        own = _headings(cells)
        is_header = len(own) == len(header) and _folded(own) == _folded(header)
        return not (is_header or is_comment(cells, header))

    rows = [line for line in below if is_row(line.cells)]
    return Line(first, [""] * _has_row_names(header, rows, text, separator) + header), rows


def _headings(cells: list[str]) -> list[str]:
    cells = [cells[0].removeprefix("# "), *cells[1:]]
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]


def _folded(cells: list[str]) -> list[list[str]]:
    return [cell.casefold().split() for cell in cells]


def _has_row_names(header: list[str], rows: list[Line], text: str, separator: str) -> bool:
    """R's `write.table` and pandas' `to_string` give that column no heading at all."""
    if not rows or any(len(cells) != len(header) + 1 or not cells[-1] for _, cells in rows):
        return False
    # Between commas, a value too many may be a decimal comma; R quotes its row names.
    quoted = text.split("\n")[rows[0].number - 1].startswith('"')
    distinct = len({cells[0] for _, cells in rows}) == len(rows)
    numbered = all(cells[0].isdigit() for _, cells in rows)
    return distinct and numbered and (quoted or (separator != "," and len(rows) > 1))
