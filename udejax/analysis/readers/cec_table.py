"""The numbers in one file of a CEC entry, without its titles, labels and footers."""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io

from udejax.analysis.cec_protocols import SAMPLES
from udejax.analysis.readers.columns import names_evaluations
from udejax.storage.results import SOLVED
from udejax.support.delimited import lines_of
from udejax.support.numerals import count, decimal_mark, error_value, looks_numeric
from udejax.support.text import read_text

_LENGTHS = (16, 17, SAMPLES, SAMPLES + 1)
_FAILED = re.compile(r"(?i)[+-]?nan(\(\w*\))?|n/?a|#[A-Z/]+[0!?A]!?")
_SUMMARY = re.compile(r"(?i)(mean|median|average|avg|std|sd|best|worst|min|max|total|sum)\b")

Line = tuple[int, list[str]]


class Table(NamedTuple):
    """A row for each record and a column for each run, whichever way the file has them."""

    path: Path
    cells: np.ndarray
    lines: np.ndarray
    """The line of the file that each cell is on."""
    mark: str | None
    """The decimal mark."""

    def part(self, rows: slice = slice(None), columns: slice = slice(None)) -> "Table":
        return self._replace(cells=self.cells[rows, columns], lines=self.lines[rows, columns])

    def errors(self) -> np.ndarray:
        # An entry has most of a million numbers, so plain ones are converted all at once.
        if self.mark != "," and not re.search("[,_]", "".join(self.cells.flat)):
            with contextlib.suppress(ValueError):
                values = self.cells.astype(float)
                if (values >= 0).all():
                    return np.where(values <= SOLVED, 0, values)
        return self._each(error_value)

    def counts(self) -> np.ndarray:
        return self._each(count)

    def _each(self, read: Callable[[str, str | None], float]) -> np.ndarray:
        values = []
        for cell, line in zip(self.cells.flat, self.lines.flat, strict=True):
            try:
                values.append(read(cell, self.mark))
            except ValueError as error:
                raise ValueError(f"{self.path}, line {line}: {error}") from None
        return np.reshape(values, self.cells.shape)


def read_table(path: Path) -> Table:
    lines = _matlab_lines(path) if _is_matlab(path) else _text_lines(path)
    widths = [len(cells) for _, cells in lines]
    width = max(dict.fromkeys(widths), key=widths.count, default=0)
    # No entry has a thousand runs, but some may have 16 or 17.
    transposed = width in _LENGTHS and (len(lines) not in _LENGTHS or width >= SAMPLES)
    if not transposed and len(lines) not in _LENGTHS:
        raise ValueError(
            f"{path}, line {lines[-1][0] if lines else 1}: found {len(lines)} rows of numbers; "
            "CEC 2020's files have 16, CEC 2022's 17, and CEC 2024's 1,000 or 1,001, with a column "
            "for each run"
        )
    for number, cells in lines:
        if len(cells) != width:
            hint = "; if they begin with an index, leave it out" * (len(cells) == width - 1)
            raise ValueError(
                f"{path}, line {number}: {len(cells)} values, where the other rows have {width}"
                f"{hint}"
            )
    grid = np.array([cells for _, cells in lines], object)
    numbers = np.broadcast_to([[number] for number, _ in lines], grid.shape)
    grid, numbers = (grid.T, numbers.T) if transposed else (grid, numbers)
    # The last row may hold counts, whose commas are no decimal marks.
    has_commas = "," in "".join(grid.flat)
    return Table(path, grid, numbers, decimal_mark(grid[:-1].flat) if has_commas else ".")


def _is_matlab(path: Path) -> bool:
    """MATLAB's `save -ascii` writes text under the same ending."""
    with path.open("rb") as file:
        return path.suffix.lower() == ".mat" and file.read(6) == b"MATLAB"


def _matlab_lines(path: Path) -> list[Line]:
    try:
        variables = scipy.io.loadmat(path)
    except NotImplementedError:
        raise ValueError(f"{path} is in MATLAB's format 7.3; save it with -v7 or -ascii") from None
    except Exception as error:  # SciPy raises all kinds for a damaged file.
        raise ValueError(f"{path} is damaged ({error})") from None
    tables = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.ndim == 2
        if max(value.shape) > 1
    }
    if "Min_EV" not in tables and len(tables) != 1:
        raise ValueError(
            f"{path} has {len(tables)} matrices of numbers; name the one with the errors Min_EV"
        )
    rows = tables.get("Min_EV", next(iter(tables.values()))).tolist()
    return _without_labels([(number, list(map(repr, row))) for number, row in enumerate(rows, 1)])


def _text_lines(path: Path) -> list[Line]:
    lines: list[Line] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        cells = _cells(path, line.strip())
        is_comment = re.match(r"\s*(%|#(?![A-Z/]+[0!?A]))", line)  # But no cell such as #DIV/0!.
        if cells and not is_comment and (lines or not _is_text(cells)):
            lines.append((number, cells))
    if lines and _has_heading(lines) and (len(lines) > 17 or len(lines[0][1]) > 2):
        del lines[0]
    while lines and _is_footer(lines[-1][1], len(lines[0][1])):
        del lines[-1]
    if lines and _is_value(lines[0][1][0]) and names_evaluations(lines[-1][1][0]):
        del lines[-1][1][0]
    return _without_labels(lines) if lines else []


def _is_value(cell: str) -> bool:
    """A number, or what stands for a failed one, which must be refused and not passed over."""
    return looks_numeric(cell) or bool(_FAILED.fullmatch(cell))


def _is_text(cells: list[str]) -> bool:
    return 2 * sum(map(_is_value, cells)) <= len(cells)


def _is_footer(cells: list[str], width: int) -> bool:
    if _is_value(cells[0]) or names_evaluations(cells[0]):
        return False
    is_row = len(cells) == width and not _is_text(cells[1:])
    return not is_row or bool(_SUMMARY.match(cells[0]))


def _without_labels(lines: list[Line]) -> list[Line]:
    """Drop leading columns that number or name the rows, as pandas and R write them."""
    while min(len(cells) for _, cells in lines) > 1:
        first = [cells[0] for _, cells in lines]
        named = not any(map(_is_value, first)) and len(set(first)) == len(first)
        if not (named or _counts_up(first)):
            break
        lines = [(number, cells[1:]) for number, cells in lines]
    return lines


def _has_heading(lines: list[Line]) -> bool:
    """Whether the first line only numbers the runs."""
    numbers = list(filter(looks_numeric, lines[0][1]))
    return bool(numbers) and _counts_up(numbers)


def _counts_up(cells: list[str]) -> bool:
    plain = [re.sub(r"[.,]0*$", "", cell) for cell in cells]
    return any(plain == [str(first + n) for n in range(len(cells))] for first in (0, 1))


def _cells(path: Path, line: str) -> list[str]:
    separator = next((char for char in ";\t|" if char in line), None)
    # Between spaced numbers, a comma with a digit on each side is a decimal comma.
    if (
        separator is None
        and "," in line
        and (re.search(r',[\s"]|",|,$|^,', line) or not re.search(r"\d\s+[\d+-]", line))
    ):
        separator = ","
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    cells = next((each.cells for each in lines_of(path, line, separator)), [])
    filled = [place for place, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []
