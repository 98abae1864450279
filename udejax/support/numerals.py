"""Numbers as people and spreadsheets write them, without guessing where they are ambiguous."""

import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")


def _tidy(text: str) -> str:
    return _SPACED.sub("", text.strip().lstrip("'").lower().replace("\u2212", "-"))


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark that a file's numbers show; None if all could be read either way."""
    votes = {".": 0, ",": 0}
    for text in map(_tidy, texts):
        marks = [char for char in text if char in ".,"]
        if len(set(marks)) == 2 or (len(marks) == 1 and not _GROUPED[marks[0]].fullmatch(text)):
            votes[marks[-1]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def number(text: str, mark: str | None) -> float:
    """Read `text`, given the file's decimal mark. Raises ValueError with the cause."""
    tidy = _tidy(text)
    if mark is None and tidy.count(",") == 1 and _GROUPED[","].fullmatch(tidy):
        raise ValueError(f"{text!r} could have a decimal comma or a thousands comma; use a point")
    decimal, thousands = (",", ".") if mark == "," else (".", ",")
    integer, point, fraction = tidy.partition(decimal)
    if _GROUPED[thousands].fullmatch(integer):
        integer = integer.replace(thousands, "")
    if thousands in integer and _PLAIN.fullmatch(tidy.replace(",", ".")):
        raise ValueError(f"{text!r} has another decimal mark than the rest of the file")
    tidy = integer + ("." if point else "") + fraction
    if not _PLAIN.fullmatch(tidy):
        raise ValueError(f"{text!r} is not a number" if tidy else "a number is missing")
    return float(tidy)


def looks_numeric(text: str) -> bool:
    return bool(_PLAIN.fullmatch(re.sub("[.,]", "", _tidy(text))))


def count(text: str, mark: str | None) -> int:
    """A whole number, in which a comma before three digits can only group thousands."""
    if mark != "," and _GROUPED["."].fullmatch(_tidy(text)):
        raise ValueError(f"{text!r} could have a decimal point or a thousands point; leave it out")
    value = number(text, "." if mark is None or _GROUPED[","].fullmatch(_tidy(text)) else mark)
    if not 0 <= value < 2**53 or value % 1:
        raise ValueError(f"{text!r} is not a whole number")
    return int(value)


def error_value(text: str, mark: str | None) -> float:
    """An error, with 1e-8 and less, as solved runs are written, counted as 0."""
    value = number(text, mark)
    if value < -1e-6:
        raise ValueError(f"the error {text!r} is negative; give f(x) - f(optimum)")
    return 0.0 if value <= 1e-8 else value
