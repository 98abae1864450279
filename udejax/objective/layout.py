"""A flat row of numbers as the pytree that the user's function takes, and back."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from udejax.objective.options import Choice
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module


@dataclass(frozen=True)
class Layout:
    """How a flat point unpacks into the user's pytree."""

    structure: Any
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    whole: tuple[bool, ...]
    """Which leaves come as integers."""
    choices: tuple[tuple[int, Choice], ...] = ()
    """By the index of their variable."""

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_array(self) -> bool:
        return self.structure == jax.tree.structure(0) and len(self.shapes[0]) == 1

    @cached_property
    def is_vector(self) -> bool:
        """Whether the flat point is the user's own."""
        return self.is_array and not (self.whole[0] or self.choices)

    @property
    def is_numeric(self) -> bool:
        return all(choice.is_numeric for _, choice in self.choices)

    def unpack(self, flat: AnyArray) -> Any:
        """The pytree for points along the last axis."""
        if self.is_vector:
            return flat
        leaves, start = [], 0
        for shape, whole in zip(self.shapes, self.whole, strict=True):
            leaf = flat[..., start : start + math.prod(shape)].reshape(flat.shape[:-1] + shape)
            chosen = self._choices_in(start, shape)
            start += math.prod(shape)
            if chosen:
                leaves.append(_with_options(leaf, chosen) if shape else chosen[0].at(leaf))
            else:
                leaves.append((leaf.astype(int) if whole else leaf)[()])
        return jax.tree.unflatten(self.structure, leaves)

    def shaped(self, flat: AnyArray) -> Any:
        """One figure for each variable, such as its error, in the shape of a point."""
        return replace(self, whole=(False,) * len(self.whole), choices=()).unpack(flat)

    def _choices_in(self, start: int, shape: tuple[int, ...]) -> dict[int, Choice]:
        return {i - start: each for i, each in self.choices if 0 <= i - start < math.prod(shape)}

    def pack(self, tree: Any, what: str) -> np.ndarray:
        """One point or several, as flat rows."""
        xp, start = array_module(tree), 0
        if self._is_list_of_dicts(tree):
            return xp.concatenate([self.pack(point, what) for point in tree])
        try:
            leaves = self.structure.flatten_up_to(tree)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} does not have the structure of the bounds: {error}") from None
        for place, shape in enumerate(self.shapes):
            chosen, start = self._choices_in(start, shape), start + math.prod(shape)
            leaf = chosen[0].indices(leaves[place], what) if chosen and not shape else leaves[place]
            leaf = np.ma.filled(leaf.astype(float), np.nan) if np.ma.isMaskedArray(leaf) else leaf
            try:
                leaves[place] = leaf = xp.array(leaf, float)
            except (TypeError, ValueError, OverflowError) as error:
                message = f"{what} does not have the structure of the bounds: {error}"
                raise ValueError(message) from None
            for i, choice in chosen.items() if shape and leaf.shape[-1:] == shape else ():
                leaf[..., i] = choice.indices(leaf[..., i], what)
        rows = []
        for name, leaf, shape in zip(self.names, leaves, self.shapes, strict=True):
            if shape not in (leaf.shape, leaf.shape[1:]) and (shape, leaf.shape) != ((1,), ()):
                raise ValueError(
                    f"{what} has shape {leaf.shape} for {name}, whose shape is {shape}"
                )
            rows.append(leaf.reshape(-1, math.prod(shape)))
        if len({len(row) for row in rows}) > 1:
            raise ValueError(f"{what} holds more values of some variables than of others")
        return xp.concatenate(rows, axis=1)

    def _is_list_of_dicts(self, tree: Any) -> bool:
        root = self.structure.node_data()
        return bool(root and issubclass(root[0], dict) and isinstance(tree, list | tuple) and tree)

    def label(self, index: int) -> str:
        for name, shape in zip(self.names, self.shapes, strict=True):
            if index < math.prod(shape):
                place = ", ".join(map(str, np.unravel_index(index, shape)))
                return f"{name}[{place}]" if shape else name
            index -= math.prod(shape)
        raise IndexError(index)

    @property
    def keys(self) -> list[str]:
        return named(self.names)

    def plain_names(self) -> list[str]:
        """Each variable's label as a table's heading: `rate` and `mix[0]` for `x['mix'][0]`."""
        dotted = (re.sub(r"""\[(['"])(.*?)\1\]""", r".\2", self.label(i)) for i in range(self.dim))
        return [name.removeprefix("x.") for name in dotted]

    def refuse(self, wrong: np.ndarray, problem: Callable[[int], str]) -> None:
        if wrong.any():
            index = int(wrong.argmax())
            raise ValueError(f"{self.label(index)} (variable {index}): {problem(index)}")


def named(paths: Iterable[str]) -> list[str]:
    """Those paths into a pytree that are more than indices. JAX sorts a dict by its keys."""
    return [path for path in paths if re.search(r"['\".]", path)]


def _with_options(vector: AnyArray, choices: dict[int, Choice]) -> AnyArray:
    columns = [vector[..., i] for i in range(vector.shape[-1])]
    columns = [choices[i].at(each) if i in choices else each for i, each in enumerate(columns)]
    return array_module(vector).stack(columns, axis=-1).astype(vector.dtype)
