"""Reading a log, or a spreadsheet's CSV of measurements, with a row for each point."""

import math
import re
import unicodedata
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from udejax.support import numerals
from udejax.support.delimited import Line, inert, read_table
from udejax.support.text import read_text
from udejax.tuning import outputs
from udejax.tuning.goals import Values
from udejax.tuning.study import Study
from udejax.tuning.variables import RESERVED, Point, Variable

_FAILED = {"nan", "na", "n/a", "#n/a", "#div/0!", "#num!", "#value!", "failed"}


class Measurement(NamedTuple):
    """With neither `values` nor an `error`, the point is still to be measured."""

    line: int
    point: Point
    values: Values | None
    error: str | None
    others: dict[str, str]
    """The cells of the other columns."""


def read_measurements(path: Path, study: Study, text: str | None = None) -> list[Measurement]:
    """`text` is the file's content, if that has been read."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".numbers", ".parquet"):
        raise ValueError(f"{path} is not a text table; save it as CSV")
    text = read_text(path) if text is None else text
    (header_line, header), lines = _table(path, text, study)
    try:
        places = _places(header, study)
    except ValueError as error:
        raise ValueError(f"{path}, line {header_line}: {error}") from None
    whole = {each.name for each in study.variables if each.options}
    numeric = [at for name, at in places.items() if not (name in whole or study.is_list(name))]
    texts = (cells[at] for _, cells in lines for at in numeric if at < len(cells))
    mark = numerals.decimal_mark(filter(numerals.looks_numeric, texts))
    found = []
    for line, cells in lines:
        try:
            if any(cells[len(header) :]):
                raise ValueError(
                    f"{len(cells)} values under {len(header)} headings; is a comma not quoted?"
                )
            cells = cells + [""] * (len(header) - len(cells))
            own = {name: cells[at] for name, at in places.items()}
            others = {h: cells[at] for at, h in enumerate(header) if at not in places.values()}
            found.append(Measurement(line, *_row(own, others, study, mark), others))
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
    return found


def setting(variable: Variable, text: str, mark: str | None = ".") -> Any:
    """A variable's value, which may be outside its range."""
    if not text:
        raise ValueError("a value is missing")
    if variable.options:
        return _option(variable.options, text, mark)
    value = _number(text, mark)
    if variable.is_integer and value % 1:
        raise ValueError(f"{text!r} is not a whole number")
    return int(value) if variable.is_integer else value + 0.0


def _row(
    cells: dict[str, str], others: dict[str, str], study: Study, mark: str | None
) -> tuple[Point, Values | None, str | None]:
    point, values, variables = {}, dict[str, Any](), {each.name: each for each in study.variables}
    # Only in a log does this column say why a point failed. Elsewhere it may be an error bar.
    error = others.get("error") if "violation" in others else None
    for name, text in cells.items():
        try:
            if name in variables:
                point[name] = setting(variables[name], text, mark)
            elif text and study.is_list(name):
                values[name] = [_number(word, ".") for word in text.strip("[]").split(", ")]
            elif text:
                values[name] = math.nan if text.casefold() in _FAILED else _number(text, mark)
        except ValueError as cause:
            raise ValueError(f"in the column {name}, {cause}") from None
    needed = study.goals.names
    odd = (n for n in needed if isinstance(values.get(n), float) and not math.isfinite(values[n]))
    if error := error or next((f"{name} is {cells[name]}" for name in odd), None):
        return point, None, error.removeprefix("ChildProcessError: ")
    missing = [name for name in needed if name not in values]
    if missing and len(missing) < len(needed):
        raise ValueError(
            f"in the column {missing[0]}, a value is missing. Fill it in, or empty all the row's "
            f"values ({', '.join(needed)}), and udejax runs the program there"
        )
    return point, None if missing else values, None


def _number(text: str, mark: str | None) -> float:
    return numerals.number(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d+$)", "e", text), mark)


def _option(options: tuple[str, ...], text: str, mark: str | None) -> str:
    """A spreadsheet may have written `true` as `TRUE`, or `0.50` as `0,5`."""

    def is_same_number(option: str) -> bool:
        try:
            return outputs.number(option) == _number(text, mark or ("," if "," in text else "."))
        except ValueError:
            return False

    exact = [option for option in options if text in (option, inert(option))]
    alike = [each for each in options if _plain(each) == _plain(text) or is_same_number(each)]
    if len(exact or alike) > 1:
        raise ValueError(f"{text!r} could be any of {', '.join(exact or alike)}")
    return (exact or alike or [text])[0]


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _matching(header: list[str], name: str) -> list[int]:
    """The columns with this heading, or else with it in another case or with spaces."""

    def loose(text: str) -> str:
        return re.sub(r"[\s_-]+", "_", _plain(text))

    exact = [at for at, cell in enumerate(header) if cell == name]
    return exact or [at for at, cell in enumerate(header) if loose(cell) == loose(name)]


def _places(header: list[str], study: Study) -> dict[str, int]:
    needed = [*(each.name for each in study.variables), *study.goals.names]
    places: dict[str, int] = {}
    for name in dict.fromkeys([*needed, *(each.name for each in study.sources)]):
        found = _matching(header, name)
        # The log of `minimize` has the value as `fun`. That of a study may have turned its sign.
        if study.goals.signs == {name: 1} and set(RESERVED) - set(header) == {"evaluation"}:
            found = found or _matching(header, "fun")
        if len(found) > 1 or (found and found[0] in places.values()):
            raise ValueError(f"it is unclear which column is {name}")
        if found:
            places[name] = found[0]
        elif name in needed:
            raise ValueError(
                f"there is no column {name} among {', '.join(header)[:1000]}. Rename the column, "
                "or give the value its name, as with --minimize NAME"
            )
    return places


def _table(path: Path, text: str, study: Study) -> tuple[Line, list[Line]]:
    wanted = [*(each.name for each in study.variables), *study.goals.names]

    def likeness(cells: list[str]) -> int:
        return sum(bool(_matching(cells, name)) for name in wanted)

    return read_table(path, text, ", ".join(wanted), likeness, partial(_is_comment, study=study))


def _is_comment(cells: list[str], header: list[str], study: Study) -> bool:
    """An option may begin with `#`, and so may a row's own label."""
    if not (cells[0] == "#" or cells[0].startswith("# ")):
        return False
    if variable := next(
        (each for each in study.variables if _matching(header[:1], each.name)), None
    ):
        return cells[0] not in variable.options
    is_label = not any(_matching(header[:1], each.name) for each in study.sources)
    return not (is_label and len(cells) == len(header) and any(map(numerals.looks_numeric, cells)))
