"""The variables of a study, as `--var` spells them, and the placeholders that stand for them."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

NAME = r"[^\W\d][\w-]*"
RESERVED = "evaluation", "fun", "violation", "error", "seconds", "run"
"""The log's own columns."""

# `${name}` belongs to a shell. The format is narrow, so that `{name: 1}` stays as it is.
_PLACEHOLDER = re.compile(rf"(?<!\$)\{{({NAME})(?::(\+?\d*(?:\.\d+)?[deEfgG]))?\}}")
_FORMS = "0:5, int:1:9, log:1e-5:1, int:log:1:1024, or options such as euler,rk4"

Point = dict[str, Any]


class Variable(NamedTuple):
    name: str
    lower: float = 0
    upper: float = 0
    is_integer: bool = False
    is_log: bool = False
    options: tuple[str, ...] = ()

    def holds(self, value: Any) -> bool:
        return value in self.options if self.options else self.lower <= value <= self.upper

    def listed(self) -> Sequence[Any]:
        """Its values if they are few enough to be parts of files' names, and else one of them."""
        is_few = self.is_integer and self.upper - self.lower < 1000
        return self.options or (
            range(int(self.lower), int(self.upper) + 1) if is_few else [self.lower]
        )

    def __str__(self) -> str:
        kind = "int:" * self.is_integer + "log:" * self.is_log
        return ",".join(self.options) or f"{kind}{self.lower}:{self.upper}"


def checked_name(name: str) -> str:
    if not re.fullmatch(NAME, name):
        raise ValueError(f"{name!r} cannot be a name: use a letter, then letters, digits, _ or -")
    return name


def read_variable(name: str, form: str | list[str]) -> Variable:
    """`form` is a range, options with commas between them, or a list of options."""
    checked_name(name)
    if isinstance(form, list):
        return _choice(name, form)
    if "," in form and not re.fullmatch(r"((int|log):)*[-+\d.,e]+:[-+\d.,e]+", form):
        return _choice(name, [option.strip() for option in form.split(",")])
    words = [word.strip().lower() for word in form.split(":")]
    kinds = set(words[:-2])
    try:
        lower, upper = map(float, words[-2:])
    except ValueError:
        raise ValueError(f"{name}={form} is none of the forms {_FORMS}") from None
    faults = {
        f"is none of the forms {_FORMS}": not kinds <= {"int", "log"},
        "needs finite bounds": not math.isfinite(upper - lower),
        "needs its lower bound first": lower > upper,
        "needs bounds above 0 on a log scale": "log" in kinds and lower <= 0,
        "needs whole numbers as bounds": "int" in kinds and (lower % 1 or upper % 1),
    }
    if fault := next((text for text, holds in faults.items() if holds), None):
        raise ValueError(f"{name}={form} {fault}")
    cast = int if "int" in kinds else float
    return Variable(name, cast(lower), cast(upper), "int" in kinds, "log" in kinds)


def _choice(name: str, options: list[str]) -> Variable:
    if not options or "" in options or len(set(options)) < len(options):
        raise ValueError(f"The options of {name} must be distinct and not empty: {options}")
    return Variable(name, options=tuple(options))


def named_in(text: str) -> set[str]:
    return {match[1] for match in _PLACEHOLDER.finditer(text)}


def filled(text: str, point: Point) -> str:
    """`text` with values for its placeholders. Braces that name no variable are left alone."""

    def value(match: re.Match[str]) -> str:
        if match[1] not in point:
            return match[0]
        try:
            return format(point[match[1]], match[2] or "")
        except ValueError:
            raise ValueError(f"The format in {match[0]} does not suit that variable") from None

    return _PLACEHOLDER.sub(value, text)


def listed_points(variables: Sequence[Variable], words: Sequence[str]) -> Iterator[Point]:
    """Enough to name any file: each variable's `listed` values, and those that share a word."""
    first = {each.name: each.listed()[0] for each in variables}
    groups = [[each] for each in variables]
    groups += [[each for each in variables if "{" + each.name in word] for word in words]
    for group in groups:
        names = [each.name for each in group]
        for values in itertools.islice(
            itertools.product(*(each.listed() for each in group)), 10_000
        ):
            yield first | dict(zip(names, values, strict=True))
