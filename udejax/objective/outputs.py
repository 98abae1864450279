"""Functions that return many numbers, of which a front door makes the objective."""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any

import jax
import numpy as np

from udejax.objective.layout import named
from udejax.support.arrays import AnyArray
from udejax.support.checks import CheckpointError, array_module, real_numbers


class ShapeError(ValueError):
    """The objective gave too many numbers, or too few."""


class Outputs(ABC):
    """Reads an array or a pytree as a flat row. The first one fixes the shapes of all."""

    noun: str
    """What the numbers are, which is also their field in `ProblemSpec`."""

    def __init__(self) -> None:
        self.structure: Any = None
        self.shapes: list[tuple[int, ...]] = []
        self.count = 0
        """0 until it is known."""
        self.left_out = 0
        """How many more numbers the function returns."""
        self.keys: list[str] | None = None
        """The names among them, once those are known or have been stored."""

    @abstractmethod
    def objective(self, rows: Any) -> Any:
        """One number for each flat row."""

    def searched(self, rows: AnyArray) -> Any:
        """Flat rows as an algorithm is to see them."""
        return rows

    @abstractmethod
    def check(self, count: int) -> None:
        """Called once the shapes are known, to refuse what the front door cannot use."""

    def flat(self, returned: Any, points: AnyArray) -> AnyArray | None:
        """A row for each of the `points`; None if the function gave a lone NaN or infinity."""
        if isinstance(returned, float) and not math.isfinite(returned) and self.count != 1:
            return None
        leaves, structure = jax.tree.flatten(returned, is_leaf=_is_array)
        demand = f"The {self.noun} must be real numbers"
        if any(np.iscomplexobj(leaf) for leaf in leaves if hasattr(leaf, "dtype")):
            raise TypeError(f"{demand}. Return the real and the imaginary parts, as a pair.")
        arrays, lead = [real_numbers(leaf, demand) for leaf in leaves], points.shape[:-1]
        for array in arrays:
            if array.shape[: len(lead)] != lead:
                raise ShapeError(
                    f"The {self.noun} must have a row for each of {lead[0]} points, not the shape "
                    f"{array.shape}"
                )
        self._expect(structure, [array.shape[len(lead) :] for array in arrays])
        rows = [array.reshape(*lead, -1).astype(points.dtype) for array in arrays]
        return array_module(rows).concatenate(rows, axis=-1)

    def unpack(self, rows: AnyArray) -> Any:
        """Flat rows in the shape that the function returns."""
        if self.structure is None:
            return rows
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        spans = zip(ends, ends[1:], self.shapes, strict=False)
        leaves = [rows[..., a:b].reshape(rows.shape[:-1] + shape)[()] for a, b, shape in spans]
        return jax.tree.unflatten(self.structure, leaves)

    def expect_keys(self, keys: list[str] | None, are_stored: bool = False) -> None:
        """Another name could give a column another place, and so another meaning."""
        if keys is not None and self.keys not in (None, keys):
            was, now = (
                ", ".join(each or ["unnamed"])
                for each in (self.keys, keys)[:: -1 if are_stored else 1]
            )
            raise CheckpointError(
                f"The stored {self.noun} are {was}, and these are {now}. "
                "Keep their names, or begin anew."
            )
        self.keys = self.keys if keys is None else keys

    def _expect(self, structure: Any, shapes: list[tuple[int, ...]]) -> None:
        count = sum(map(math.prod, shapes)) - self.left_out
        if self.count not in (0, count) or (
            self.shapes and len(shapes) > 1 and shapes != self.shapes
        ):
            was, now = (self.count, count) if count != self.count else (self.shapes, shapes)
            raise ShapeError(
                f"The {self.noun} changed in length, from {was} to {now}. The function must "
                "return the same shapes at every point."
            )
        if self.structure is None:
            stored = self.keys
            paths = jax.tree.leaves_with_path(jax.tree.unflatten(structure, range(len(shapes))))
            self.expect_keys(named(jax.tree_util.keystr(path) for path, _ in paths))
            self.structure, self.shapes = structure, shapes
            try:
                self.check(count)
            except Exception:
                self.structure, self.shapes, self.keys = None, [], stored
                raise
            self.count = count
        elif structure != self.structure:
            raise ShapeError(f"The {self.noun} changed from {self.structure} to {structure}")


def _is_array(value: Any) -> bool:
    """A list of numbers is one array, and None is an error to be named."""
    if type(value) is list:
        return all(
            isinstance(each, numbers.Number) or getattr(each, "ndim", 1) == 0 for each in value
        )
    return value is None
