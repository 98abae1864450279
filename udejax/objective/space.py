"""The map between the box that algorithms search and the variables that users see."""

import dataclasses
import decimal
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from udejax.objective.bounds import Variables, check_dimension, read_bounds
from udejax.objective.layout import Layout
from udejax.objective.options import Choice
from udejax.operators.tails import Tails, centre_and_scale
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module, is_traced

_FEWEST_STEPS = 2**12
_REACH = 1e12
"""Towards an open bound the search goes this many times the variable's scale, or times 1."""


@dataclass(frozen=True)
class Space:
    """Flat bounds in the user's terms. `integer` and `log` are None where no variable is so.

    A space that is `placed` knows the `centre` and `scale` of its variables with open bounds.
    """

    layout: Layout
    lower: Any
    upper: Any
    integer: Any
    log: Any
    centre: Any = None
    scale: Any = None
    tails: Tails | None = None
    """Set by `closed`."""

    @property
    def is_open(self) -> np.ndarray:
        """For each variable, whether a bound is infinite."""
        if is_traced(self.lower, self.upper):
            return np.zeros(self.layout.dim, bool)
        return np.isinf(self.lower) | np.isinf(self.upper)

    @property
    def is_free(self) -> Any:
        """For each variable, whether it is real and not fixed."""
        return (self.lower < self.upper) & (True if self.integer is None else ~self.integer)

    def placed(self, x0: Any) -> "Space":
        """The first `x0` that it is given settles how its open bounds are searched."""
        if self.centre is not None or not self.is_open.any():
            return self
        given = None if x0 is None else x0 * self.is_open
        centre, scale = centre_and_scale(given, self.lower, self.upper)
        return dataclasses.replace(self, centre=centre, scale=scale)

    def closed(self) -> "Space":
        """With a far end for each open bound. The space must be `placed`."""
        if not self.is_open.any():
            return self
        xp, is_log = array_module(self.centre), False if self.log is None else self.log
        reach = xp.clip(_REACH * self.scale, _REACH, 1e300)
        if self.integer is not None:
            reach = xp.where(self.integer, 2.0**52 - xp.abs(self.centre), reach)
        ends = xp.stack([xp.ceil(self.centre - reach), xp.floor(self.centre + reach)])
        lower, upper = xp.where(np.isinf(self.pairs().T), ends, self.pairs().T)
        tails = Tails.around(
            self.centre, self.scale, lower, upper, self.is_open & ~np.array(is_log)
        )
        return dataclasses.replace(self, lower=lower, upper=upper, tails=tails)

    def sizes(self, points: Any) -> tuple[Any, Any]:
        """Each variable's greatest size, and half its range. With tails, that is near `points`."""
        xp = array_module(self.lower, points)
        size, half = xp.maximum(-self.lower, self.upper), 0.5 * self.upper - 0.5 * self.lower
        if self.tails is None:
            return size, half
        has_tails, near = xp.isfinite(self.tails.ends).any(axis=0), abs(points) + self.scale
        return xp.where(has_tails, near, size), xp.where(has_tails, near, half)

    def rounded_to(self, dtype: np.dtype) -> "Space":
        """The space in a float type, rounded inward so that it stays inside the user's box."""
        lower, upper = self.lower.astype(dtype), self.upper.astype(dtype)
        if not is_traced(lower, upper):
            raised = np.where(lower < self.lower, np.nextafter(lower, upper), lower)
            lowered = np.where(upper > self.upper, np.nextafter(upper, raised), upper)
            # XLA takes a subnormal number for 0, which may be outside the box.
            tiny = np.finfo(dtype).tiny
            raised = np.where(np.abs(raised) < tiny, np.where(raised > 0, tiny, 0), raised)
            lowered = np.where(np.abs(lowered) < tiny, np.where(lowered < 0, -tiny, 0), lowered)
            lower, upper = raised.astype(dtype), lowered.astype(dtype)
        tails = jax.tree.map(lambda each: each.astype(dtype), self.tails)
        return dataclasses.replace(self, lower=lower, upper=upper, tails=tails)

    def pairs(self) -> AnyArray:
        return array_module(self.lower, self.upper).stack([self.lower, self.upper], axis=1)

    def box(self) -> Any:
        """The (lower, upper) rows to search. Each integer gets an equal stretch."""
        xp = array_module(self.lower, self.upper)
        margin = 0 if self.integer is None else 0.5 * self.integer.astype(self.lower.dtype)
        return self.encode(xp.stack([self.lower - margin, self.upper + margin])).T

    def encode(self, points: Any) -> Any:
        xp = array_module(points)
        points = points if self.tails is None else self.tails.shrunk(points)
        return (
            points
            if self.log is None
            else xp.where(self.log, xp.log(xp.where(self.log, points, 1)), points)
        )

    def decode(self, searched: np.ndarray) -> np.ndarray:
        """As a `Decoder` does, on the host."""
        points = searched
        if self.log is not None:
            points = np.where(self.log, np.exp(np.where(self.log, points, 0)), points)
        points = points if self.tails is None else self.tails.stretched(points)
        if self.integer is not None:
            points = np.where(self.integer, points.round(), points)
        return np.clip(points, self.lower, self.upper) + 0.0

    @cached_property
    def size(self) -> float:
        """How many points there are."""
        countable = (self.lower == self.upper) | (False if self.integer is None else self.integer)
        return math.prod((self.upper - self.lower + 1).tolist()) if countable.all() else math.inf

    def cells(self, point: np.ndarray) -> list[Any]:
        """A point as a table's row of plain numbers and text."""
        cells = point.tolist()
        for i in [] if self.integer is None else np.flatnonzero(self.integer).tolist():
            cells[i] = int(cells[i])
        for i, choice in self.layout.choices:
            option = choice.at(cells[i])
            number = np.array(choice.options)[cells[i]].item() if choice.fits_a_vector else None
            cells[i] = getattr(option, "__name__", str(option)) if number is None else number
        return cells

    def too_fine_for(self, dtype: np.dtype) -> str | None:
        """Names a variable whose bounds `dtype` cannot hold, or holds too few numbers between."""
        if self.is_open.any():
            return self.closed().too_fine_for(dtype)
        if dtype == np.float64 or is_traced(self.lower, self.upper):
            return None
        info, size = np.finfo(dtype), np.maximum(-self.lower, self.upper)
        coarse = np.zeros(len(size), bool)
        for lower, upper in ((self.lower, self.upper), self.box().T):
            step = np.maximum(np.maximum(-lower, upper) * float(info.eps), float(info.tiny))
            coarse |= upper - lower < _FEWEST_STEPS * step
        # Fixed variables and integers need only keep their units.
        units = (self.lower == self.upper) | (False if self.integer is None else self.integer)
        coarse = np.where(units, size > 1 / info.eps, coarse | (size > float(info.max)))
        coarse |= False if self.log is None else self.log & (self.lower < info.tiny)
        coarse |= (size > 0) & (size < info.tiny)
        for i, choice in self.layout.choices:
            coarse[i] |= not choice.fits(dtype)
        if not coarse.any():
            return None
        i = int(coarse.argmax())
        bounds = f"bounds ({self.lower[i]}, {self.upper[i]})"
        what = "options" if i in dict(self.layout.choices) else bounds
        return f"{self.layout.label(i)} (variable {i}): its {what} need more than {dtype}"

    def exactly(self, points: Any) -> Any:
        """Points in float64 if their own type has rounded a fixed variable or an option."""
        if is_traced(points, self.lower, self.upper) or points.dtype == np.float64:
            return points
        in_vector = [c.options for _, c in self.layout.choices if self.layout.is_array]
        numbers = np.concatenate([self.lower[self.lower == self.upper], *in_vector])
        if (numbers.astype(points.dtype) == numbers).all():
            return points
        return np.clip(points.astype(float), self.lower, self.upper)

    def checked_points(self, tree: Any, what: str, rounding: float = 0) -> np.ndarray:
        """The user's points as flat rows, refused if outside the space.

        A value becomes a bound if it is that bound to its own digits, and within a share
        `rounding` of the range from it.
        """
        points = self.layout.pack(tree, what)
        if len(points) == 0:
            raise ValueError(f"{what} holds no point")
        if not is_traced(points, self.lower, self.upper):
            nearest = np.clip(points, self.lower, self.upper)
            for row, i in np.argwhere((points != nearest) & np.isfinite(points) & (rounding > 0)):
                if not self._is_rounded(i, points[row, i], nearest[row, i], rounding):
                    break
                points[row, i] = nearest[row, i]
            outside = ~((points >= self.lower) & (points <= self.upper) & np.isfinite(points))
            self.layout.refuse(
                outside.any(axis=0),
                lambda i: (
                    f"{what} has {points[outside[:, i], i][0]}, outside the bounds "
                    f"({self.lower[i]}, {self.upper[i]})"
                ),
            )
            if self.integer is not None:
                fractional = self.integer & (points % 1 != 0).any(axis=0)
                self.layout.refuse(fractional, lambda i: f"{what} must be a whole number here")
        return points

    def _is_rounded(self, i: int, value: float, bound: float, rounding: float) -> bool:
        is_log = self.log is not None and self.log[i]
        width = self.upper[i] - self.lower[i]
        most = rounding * (abs(bound) if is_log or width == np.inf else width)
        last_digit = 10.0 ** int(decimal.Decimal(str(value)).normalize().as_tuple().exponent)
        gap = abs(value - bound)
        return bool(
            gap <= min(0.99 * last_digit, most)
            or gap <= np.finfo(np.float32).eps * min(abs(bound), width) + 8 * np.spacing(abs(bound))
        )

    def scales(self) -> str:
        """Which variables are integers and which are log-scaled, to compare when resuming."""
        flags = {"integer": self.integer, "log": self.log}
        kinds = [f"{k} {np.flatnonzero(v).tolist()}" for k, v in flags.items() if v is not None]
        return ", ".join(kinds + [f"{i} {choice!r}" for i, choice in self.layout.choices])


def read_space(bounds: Any, integrality: Any = None) -> Space:
    if isinstance(bounds, Space):
        return bounds
    groups, structure = read_bounds(bounds)
    named = structure != jax.tree.structure(0)
    layout = Layout(
        structure,
        names=tuple(group.name for group in groups),
        shapes=tuple(group.integer.shape for group in groups),
        whole=tuple(named and bool(group.integer.all()) for group in groups),
    )
    check_dimension(layout.dim)
    lower, upper, integer, log = (_joined(groups, field) for field in Variables._fields[1:5])
    integer = integer | _flags(integrality, layout)
    layout = dataclasses.replace(layout, choices=_choices(groups))
    if not is_traced(lower, upper):

        def shown(problem: str) -> Callable[[int], str]:
            return lambda i: f"its bounds ({lower[i]}, {upper[i]}) {problem}"

        layout.refuse(
            np.isnan(lower) | np.isnan(upper), shown("contain NaN or None; an open bound is inf")
        )
        layout.refuse(np.isinf(lower) & (lower == upper), shown("hold no finite number"))
        reversal = "are reversed, or too close for float64; the lower comes first"
        layout.refuse(lower > upper, shown(reversal))
        size, tiny = np.maximum(-lower, upper), np.finfo(float).tiny
        excludes_0 = (lower > 0) | (upper < 0)
        layout.refuse(excludes_0 & (size < tiny), shown(f"are below {tiny}; scale the variable"))
        typed = np.repeat(layout.whole, [math.prod(shape) for shape in layout.shapes])
        wide = ((lower < -(2.0**63)) & np.isfinite(lower)) | (
            (upper >= 2.0**63) & np.isfinite(upper)
        )
        layout.refuse(typed & wide, shown("do not fit an integer of 64 bits"))
        layout.refuse(log & (lower <= 0), shown("must be positive on a log scale"))
        layout.refuse(integer & (np.ceil(lower) > upper), shown("hold no integer"))
    xp = array_module(lower, upper)
    lower, upper = (
        xp.where(integer, xp.ceil(lower), lower),
        xp.where(integer, xp.floor(upper), upper),
    )
    return Space(
        layout, lower, upper, integer if integer.any() else None, log if log.any() else None
    )


def _choices(groups: list[Variables]) -> tuple[tuple[int, Choice], ...]:
    each: list[Choice | None] = []
    for group in groups:
        own = group.choices
        each += [own] if isinstance(own, Choice) else own or [None] * group.integer.size
    return tuple((index, choice) for index, choice in enumerate(each) if choice)


def _joined(groups: list[Variables], field: str) -> Any:
    arrays = [getattr(group, field).ravel() for group in groups]
    return array_module(arrays).concatenate(arrays)


def _flags(integrality: Any, layout: Layout) -> np.ndarray:
    if integrality is None or isinstance(integrality, bool | int):
        return np.full(layout.dim, bool(integrality))
    return layout.pack(integrality, "integrality")[0] != 0
