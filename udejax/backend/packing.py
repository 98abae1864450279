"""A state's many small arrays as a few long ones, since each array costs a kernel or a transfer."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from udejax.backend.barriers import is_wide
from udejax.support.pytree import part, static

_SMALL = 512


@part
class Packed:
    """`words` holds the bits of the small arrays, a row for each width of number.

    An accelerator widens them all to fit one row, since it needs two kernels for each.
    """

    words: dict[int, Any]
    large: list[Any]
    structure: Any = static()
    kinds: tuple[tuple[tuple[int, ...], np.dtype] | None, ...] = static()
    """The shape and type of each small array, and None for a large one."""
    least_width: int = static()

    def arrays(self) -> list[Any]:
        """Its leaves as a pytree, found faster."""
        return [*self.words.values(), *self.large]

    def on_host(self) -> "Packed":
        return replace(self, words={width: np.array(row) for width, row in self.words.items()})

    def opened(self) -> Any:
        large, starts, leaves = iter(self.large), dict.fromkeys(self.words, 0), []
        for kind in self.kinds:
            if kind is None:
                leaves.append(next(large))
                continue
            (shape, dtype), width = kind, _width(kind[1], self.least_width)
            start, starts[width] = starts[width], starts[width] + math.prod(shape)
            leaves.append(_as(self.words[width][start : starts[width]], dtype).reshape(shape))
        return jax.tree.unflatten(self.structure, leaves)


def packed(tree: Any, xp: Any = jnp) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    rows: dict[int, list[Any]] = {}
    small = list(filter(_is_small, leaves))
    least = max(4, *(leaf.dtype.itemsize for leaf in small)) if is_wide() else 4
    for leaf in small:
        width = _width(leaf.dtype, least)
        rows.setdefault(width, []).append(_as(xp.asarray(leaf).reshape(-1), np.dtype(f"u{width}")))
    words = {width: xp.concatenate(row) for width, row in sorted(rows.items())}
    kinds = tuple((leaf.shape, leaf.dtype) if _is_small(leaf) else None for leaf in leaves)
    return Packed(words, [leaf for leaf in leaves if not _is_small(leaf)], structure, kinds, least)


def _is_small(leaf: Any) -> bool:
    is_plain = isinstance(getattr(leaf, "dtype", None), np.dtype) and leaf.dtype.kind in "biuf"
    return is_plain and leaf.dtype.itemsize in (1, 4, 8) and leaf.size <= _SMALL


def _width(dtype: np.dtype, least: int) -> int:
    return max(dtype.itemsize, least)


def _as(row: Any, dtype: np.dtype) -> Any:
    if row.dtype.itemsize != dtype.itemsize:
        bits = _as(row, np.dtype(f"u{row.dtype.itemsize}")) if row.dtype.kind == "f" else row
        return _as(bits.astype(f"u{dtype.itemsize}"), dtype)
    if np.dtype(bool) in (row.dtype, dtype):
        return row.astype(dtype)
    return row.view(dtype) if isinstance(row, np.ndarray) else lax.bitcast_convert_type(row, dtype)
