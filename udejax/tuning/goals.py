"""What a program's values are for: goals, constraints or residuals."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from udejax.tuning.outputs import Unreadable, number
from udejax.tuning.variables import NAME

Values = dict[str, Any]
"""By name: a number, or for residuals a list of them."""


class Limit(NamedTuple):
    name: str
    relation: str
    bound: float

    def excess(self, values: Values) -> float:
        return float(values[self.name] - self.bound) * (1 if self.relation == "<=" else -1)

    def __str__(self) -> str:
        return f"{self.name} {self.relation} {self.bound:.15g}"


def read_limits(text: str) -> list[Limit]:
    """`mass<=5`, `mass>=1`, or `1<=mass<=5`."""
    bare = "".join(text.split())
    try:
        if match := re.fullmatch(rf"({NAME})([<>]=)(.+)", bare):
            limits = [Limit(match[1], match[2], number(match[3]))]
        elif match := re.fullmatch(rf"(.+)<=({NAME})<=(.+)", bare):
            lower, upper = number(match[1]), number(match[3])
            limits = [Limit(match[2], ">=", lower), Limit(match[2], "<=", upper)] * (lower <= upper)
        else:
            limits = []
    except Unreadable:
        limits = []
    if not limits or not all(math.isfinite(limit.bound) for limit in limits):
        raise ValueError(f"The constraint {text!r} is not like 'mass<=5' or '1<=mass<=5'")
    return limits


class Goals(NamedTuple):
    signs: dict[str, int]
    """For each goal, 1 to minimise it or -1 to maximise it."""
    residuals: tuple[str, ...]
    limits: tuple[Limit, ...]

    @property
    def names(self) -> list[str]:
        """Of all the values that the search needs."""
        limited = (limit.name for limit in self.limits)
        return list(dict.fromkeys([*self.signs, *self.residuals, *limited]))

    @property
    def shown_signs(self) -> dict[str, int]:
        return self.signs or {"sum of squares": 1}

    def shown(self, values: Values) -> list[float]:
        """The goals, as the program gave them."""
        if self.residuals:
            return [math.fsum(r * r for r in self._residuals(values))]
        return [values[name] for name in self.signs]

    def minimised(self, values: Values) -> list[float]:
        pairs = zip(self.shown_signs.values(), self.shown(values), strict=True)
        return [sign * value for sign, value in pairs]

    def violation(self, values: Values) -> float:
        return sum(max(limit.excess(values), 0) for limit in self.limits)

    def returned(self, values: Values) -> Any:
        """What the front door expects of its function."""
        goals = self._residuals(values) if self.residuals else self.minimised(values)
        value = goals[0] if len(self.signs) == 1 else np.array(goals)
        return (value, [limit.excess(values) for limit in self.limits]) if self.limits else value

    def beats(self, one: Values, other: Values) -> bool:
        """Whether `one` is nearer to feasible, or else no worse in any goal."""
        if (own := self.violation(one)) != (theirs := self.violation(other)):
            return own < theirs
        return all(a <= b for a, b in zip(self.minimised(one), self.minimised(other), strict=True))

    def leaders(self, earlier: dict[int, Values], new: dict[int, Values]) -> dict[int, Values]:
        """The best evaluation, or with several goals the front, once the `new` ones have joined."""
        for key, values in new.items():
            if not any(self.beats(leader, values) for leader in earlier.values()):
                earlier = {k: v for k, v in earlier.items() if not self.beats(values, v)}
                earlier[key] = values
        return earlier

    def _residuals(self, values: Values) -> list[float]:
        return [residual for name in self.residuals for residual in values[name]]
