"""Finding numbers in what a program has printed or written, without guessing."""

import contextlib
import itertools
import json
import math
import re
from typing import Any, NamedTuple

_COLOURS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_DECIMAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+))?", re.ASCII)
_WIDE_EXPONENT = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})")  # Fortran drops the E above 99.
_NOT_A_NUMBER = re.compile(r"[+-]?(nan[qs]?(\(\w*\))?|na|1\.#(ind|qnan|snan)0*)")
_INFINITE = re.compile(r"([+-]?)(inf|infinity|1\.#inf0*)")
_WORD = re.compile(r"\s*(\S*?)[,;.)\]}]*(?:\s|$|[,;](?=[^\W\d]))")
_GOES_ON = re.compile(
    r"""\s*(?:
        [x*\u00b7\u00d7\u22c5]\s*10 | \\(?:times|cdot) | (?:\^|\*\*|/|[eEdD][+-]?)\s*[+-]?\d
        | [+-]\s*[\d.]+(?:[eE][+-]?\d+)?\s*(?:[ij]|im)\b
        | (?:\u00b1|\+/?-)\s*[\d.]+\)?(?:\s+|(?<=\)))(?:[eE][+-]?\d|[x*\u00d7]\s*10)
        | (?:k|thousand|million|billion)\b(?!\s*[=:])
        | (?:d|days?|h|hrs?|hours?|m|mins?|minutes?|ft|lbs?),?\s+\d
    ) | [\u00a0\u2009\u202f'\u2019_]\d{3}""",
    re.VERBOSE,
)
"""What follows the digits but belongs to the number, as in `1.5 x 10^-3` or `1 min 30 s`."""
_ANOTHER_NUMBER = re.compile(r"[,;.]?\s+(?!1/[^\W\d])[+-]?\.?\d")
_UNIT = re.compile(
    r"\S+\s+[(\[]?([pnu\u00b5\u03bcmckKMGT]?i?(?:[sbBmgAJNVW]|Hz|Pa|eV|Wh)|h|[KMG]"
    r"|(?:[mun]?sec|min|hr|(?:milli|micro|nano)?second|minute|hour|day|byte)s?)"
    r"\b(?!\s*[=:])"
)
"""After a number: the units among which programs choose by its size."""
_RULES = "line, column:N, json:KEY or regex:PATTERN"


class Unreadable(ValueError):
    """The output does not show the value beyond doubt."""


class _NoKey(Unreadable):
    pass


def number(text: str) -> float:
    """As C, Fortran, Python, R, Java or Julia print one."""
    word = text.strip().lower().replace("\u2212", "-")
    if match := _DECIMAL.fullmatch(word) or _WIDE_EXPONENT.fullmatch(word):
        return float(f"{match[1]}e{match[2] or 0}")
    if _NOT_A_NUMBER.fullmatch(word):
        return math.nan
    if match := _INFINITE.fullmatch(word):
        return float(f"{match[1]}inf")
    if re.fullmatch(r"[+-]?0x[0-9a-f]+\.?[0-9a-f]*p[+-]?\d+", word):
        with contextlib.suppress(OverflowError):
            return float.fromhex(word)
    raise Unreadable(f"{text.strip()[:80]!r} is not a number")


class Source(NamedTuple):
    """Where a value is: by a rule, or else by its name; in a file, or else in standard output."""

    name: str
    rule: str = ""
    file: str = ""

    def check(self) -> None:
        kind, _, detail = self.rule.partition(":")
        if kind == "regex" and detail:
            try:
                groups = re.compile(detail).groups
            except re.error as error:
                raise ValueError(f"The pattern of {self.name} is wrong: {error}") from None
            if groups > 1:
                raise ValueError(f"The pattern of {self.name} has several groups; keep one")
        elif not re.fullmatch(r"|line|column:[1-9]\d*|json:.+", self.rule):
            raise ValueError(f"{self.name} is to be read by {self.rule!r}; the rules are {_RULES}")

    def read(self, text: str, is_alone: bool, is_list: bool) -> list[float]:
        """One number, or several if it `is_list`. A value that `is_alone` needs no label."""
        text = _COLOURS.sub("", text).replace("\u2212", "-")
        lines = [line.strip() for line in text.splitlines() if line.strip()]
        if not lines:
            raise Unreadable("it is empty")
        kind, _, detail = self.rule.partition(":")
        if kind == "regex":
            found = _matches(detail, "\n".join(text.splitlines()), is_list)
        elif kind == "json":
            found = _json_numbers(lines, detail)
        elif kind == "column":
            found = _column(lines, int(detail), is_list)
        elif kind == "line":
            found = _row(lines[-1])
        else:
            found = self._by_name(lines, is_alone, is_list)
        if not found or (len(found) > 1 and not is_list):
            raise Unreadable(f"there are {len(found)} numbers where it should be")
        return found

    def unit(self, text: str) -> str | None:
        """That which follows a value with a label."""
        lines = _COLOURS.sub("", text).splitlines()
        rest = (
            None if self.rule else _after_label([line.strip() for line in lines], self.name, False)
        )
        match = _UNIT.match(rest or "")
        return match and re.sub("(?<=[a-z]{2})s$", "", match[1])

    def _by_name(self, lines: list[str], is_alone: bool, is_list: bool) -> list[float]:
        """As a JSON key, after a label, or as the last line. Those that are there must agree."""
        found = {}
        with contextlib.suppress(_NoKey):
            found["as a JSON key"] = _json_numbers(lines, self.name)
        if (rest := _after_label(lines, self.name, is_list)) is not None:
            if is_list and _is_wrapped(lines, self.name, rest):
                raise Unreadable(f"the numbers after {self.name!r} go on in the next line")
            found["after its label"] = _row(rest) if is_list else [_leading(rest)]
        if is_alone and (not found or _last_rows(lines[-1:])):
            found["at the end"] = _block(lines) if is_list else _row(lines[-1])
        if not found:
            raise Unreadable(f"there is no '{self.name} = ...' and no JSON key {self.name!r}")
        if len(set(map(repr, found.values()))) > 1:
            ways = (f"{' '.join(map(str, each[:3]))} {way}" for way, each in found.items())
            raise Unreadable(f"it is {' but '.join(ways)}")
        return found.popitem()[1]


def _after_label(lines: list[str], name: str, is_list: bool) -> str | None:
    """The rest of the last line that has `name =` or `name:`."""
    label = re.compile(rf"(?:\b([^\W\d]+ )|^|(?<=[\s,;(])){re.escape(name)}\s*[=:](?=\s*(.*))")
    matches = [match for line in lines if name in line for match in label.finditer(line)]
    if len(labels := sorted({f"{match[1] or ''}{name}" for match in matches})) > 1:
        raise Unreadable(f"it could be {labels[0]!r} or {labels[1]!r}")
    if is_list and len(matches) > 1:
        raise Unreadable(f"{name!r} labels several lines")
    return matches[-1][2] if matches else None


def _leading(text: str) -> float:
    """The number with which `text` begins. A unit may follow it after a space."""
    match = _WORD.match(text)
    value, rest = number(match[1] if match else text), text[match.end(1) :] if match else ""
    if _GOES_ON.match(rest) or _ANOTHER_NUMBER.match(rest):
        raise Unreadable(f"{text.strip()[:80]!r} is more than one plain number")
    return value


def _is_wrapped(lines: list[str], name: str, rest: str) -> bool:
    at = max(i for i, line in enumerate(lines) if name in line and line.endswith(rest))
    return rest.count("[") > rest.count("]") or bool(_last_rows(lines[at + 1 : at + 2]))


def _row(line: str) -> list[float]:
    """The numbers of a line that has nothing else, but for brackets or the `[1]` of R."""
    bare = re.sub(r"^\[\d+\]\s+(?=\S)", "", line).strip("[]() \t")
    # Beside another separator, a comma between digits is a decimal or a thousands mark.
    if re.search(r"\d,\d", bare) and re.search(r"[;\s]", bare) and not re.search(r"\s,|,\s", bare):
        raise Unreadable(f"{line[:80]!r} seems to have decimal commas")
    return [number(word) for word in re.split(r"(?a)\s*[,;]\s*|\s+", bare.rstrip(",;"))]


def _last_rows(lines: list[str]) -> list[list[float]]:
    """The lines of numbers with which the text ends."""
    rows = []
    with contextlib.suppress(Unreadable):
        for line in reversed(lines):
            rows.append(_row(line))
    return rows[::-1]


def _table(lines: list[str]) -> list[list[float]]:
    """The last rows of numbers. They are refused if a stray line splits the table."""
    rows = _last_rows(lines) or [_row(lines[-1])]
    above, between = (["", "", *lines[: -len(rows)]])[-2:]
    is_heading = re.match(r"\W*[^\W\d]", between) and not re.match(r"#\s*[\d.+-]", between)
    if not is_heading and [len(row) for row in _last_rows([above])] == [len(rows[0])]:
        raise Unreadable(f"{between[:80]!r} stands among its numbers")
    return rows


def _block(lines: list[str]) -> list[float]:
    rows = _table(lines)
    if len(rows) > 1 and max(map(len, rows)) > 1:
        raise Unreadable("it ends with a table, and not with one row or one column of numbers")
    return list(itertools.chain(*rows))


def _column(lines: list[str], place: int, is_list: bool) -> list[float]:
    rows = _table(lines) if is_list else [_row(lines[-1])]
    if min(map(len, rows)) < place:
        raise Unreadable(f"there is no column {place}")
    return [row[place - 1] for row in rows]


def _matches(pattern: str, text: str, is_list: bool) -> list[float]:
    matches = list(re.finditer(pattern, text, re.MULTILINE))
    if not matches:
        raise Unreadable(f"nothing matches {pattern!r}")
    return [_captured(match, text) for match in (matches if is_list else matches[-1:])]


def _captured(match: re.Match[str], text: str) -> float:
    if not match.re.groups:
        if re.fullmatch(r"[-\d.][\d.]", text[max(match.end() - 1, 0) : match.end() + 1]):
            raise Unreadable("the pattern ends inside a number")
        return _leading(text[match.end() :].partition("\n")[0])
    start, end = match.span(1)
    # A pattern such as ([\d.]+) would take -1.5e-3 for 1.5.
    is_cut: Any = re.match(r"[.,]?\d|\.?[eEdD][+-]?\d|[+-]\d{3}", text[end : end + 4])
    is_cut = None if text[end : end + 1] == "," and "." in (match[1] or "") else is_cut
    is_cut = is_cut or _GOES_ON.match(text[end : match.end() + 20].partition("\n")[0])
    is_grouped = re.fullmatch(r"[+-]?\d{1,3}", match[1] or "") and end == match.end()
    is_cut = is_cut or (is_grouped and re.match(r" \d{3}(?!\d)", text[end : end + 5]))
    if is_cut or re.search(
        r"([-\d.^]|\d[eEdD]\+?|\d[\u00a0\u2009\u202f'\u2019])\Z",
        text[max(start - 3, 0) : max(start, 0)],
    ):
        shown = text[max(start - 12, 0) : end + 12]
        raise Unreadable(f"the pattern takes only {match[1]!r} of the number in {shown!r}")
    return number(match[1] or "")


def _json_numbers(lines: list[str], key: str) -> list[float]:
    """From the last JSON document that has `key`, in which dots lead into objects and arrays."""
    text, documents, end = "\n".join(lines), [], 0
    opening = r"^\[" if key[0].isdigit() else r'^\{\s*"'
    for start in re.finditer(opening, text, re.MULTILINE):
        if start.start() >= end:
            try:
                document, end = json.JSONDecoder().raw_decode(text, start.start())
                documents.append(document)
            except (ValueError, RecursionError):
                documents.clear()  # An earlier one must not stand in for a damaged last one.
    for document in reversed(documents):
        try:
            found = _looked_up(document, key)
        except (LookupError, TypeError, ValueError):
            continue
        items = found if isinstance(found, list) else [found]
        return [math.nan if item is None else number(str(item)) for item in items]
    raise _NoKey(f"there is no valid JSON with the key {key!r}")


def _looked_up(node: Any, key: str) -> Any:
    if isinstance(node, dict) and key in node:
        return node[key]
    first, _, rest = key.partition(".")
    child = node[int(first) if isinstance(node, list) else first]
    return _looked_up(child, rest) if rest else child
