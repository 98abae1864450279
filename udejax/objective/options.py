"""`Choice`: a variable that is one of several options, and is searched by its index."""

import numbers
import re
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from udejax.support.checks import is_traced


class Choice:
    """A variable that takes one of several options, which have no order.

    It stands in the bounds in place of a (lower, upper) pair. The search works on the index, and
    the objective receives the option. Options that are not numeric make it run on the host.

    The model treats options as unordered, and tries each of up to 64 among its first points.
    `auto` and `model` evaluate no point twice, and stop once a space of integers and choices is
    used up. In a compiled run that holds for spaces of up to 65,536 points. Other algorithms may
    repeat a point. On the host it then gets its stored value, and still counts in `nfev`.

    Args:
        options: One or more objects of any kind, in a list or another ordered collection.

    Raises:
        TypeError: `options` is a string, a set, or not iterable.
        ValueError: There are no options.

    Example:
        >>> import udejax
        >>> bounds = {"solver": udejax.Choice(["euler", "rk4"]), "step": (0.01, 1)}
        >>> bounds["solver"].options
        ('euler', 'rk4')
    """

    def __init__(self, options: Iterable[Any]) -> None:
        if isinstance(options, str | bytes | set | frozenset) or not isinstance(options, Iterable):
            raise TypeError(f"Choice takes a list of options, not {options!r}")
        self.options = tuple(options)
        if not self.options:
            raise ValueError("Choice needs at least one option")
        kinds = numbers.Real | np.generic | np.ndarray | jax.Array
        self.is_numeric = (
            all(isinstance(each, kinds) and _is_real(each) for each in self.options)
            and len({np.shape(each) for each in self.options}) == 1
            and all(float(each) == each for each in self.options if isinstance(each, int))
        )
        self.fits_a_vector = self.is_numeric and np.ndim(self.options[0]) == 0

    def fits(self, dtype: np.dtype) -> bool:
        """Whether numeric options keep their range in `dtype`, and whole ones their units."""
        if not self.is_numeric:
            return True
        table, info = np.array(self.options), np.finfo(dtype)
        sizes = np.abs(table[np.isfinite(table) & (table != 0)].astype(float))
        most = 2.0 ** (info.nmant + 1) if table.dtype.kind in "iu" else float(info.max)
        return bool(((sizes >= info.tiny) & (sizes <= most)).all())

    def __repr__(self) -> str:
        # Without addresses, so that it is the same in every process.
        return re.sub(r" at 0x[0-9a-fA-F]+", "", f"Choice({list(self.options)!r})")

    def at(self, index: Any) -> Any:
        """The option itself, or for an array of indices an array of options."""
        if is_traced(index):
            return jnp.asarray(np.array(self.options))[index.astype(int)]
        index = np.nan_to_num(index).astype(int)
        if index.ndim == 0:
            return self.options[index]
        table = np.array(self.options) if self.is_numeric else np.fromiter(self.options, object)
        return table[index]

    def indices(self, given: Any, what: str) -> Any:
        """Of one option, or of each of several."""
        if (index := self._index(given)) is not None:
            return index
        is_several = isinstance(given, list | tuple) or np.ndim(given) > 0
        found = [self._index(each) for each in given] if is_several else [None]
        if None in found:
            raise ValueError(f"{what} has {given!r}, which is not in {self!r}")
        return found

    def _index(self, given: Any) -> int | None:
        tests = [lambda option: option is given, lambda option: _equals(option, given)]
        if self.is_numeric and _is_real(given) and np.shape(given) == np.shape(self.options[0]):
            tests.append(lambda option: np.allclose(option, given, 1e-6, 0))  # It may be rounded.
        return next((i for test in tests for i, o in enumerate(self.options) if test(o)), None)


def _is_real(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "biuf"
    except ValueError:
        return False


def _equals(option: Any, given: Any) -> bool:
    if hasattr(option, "shape") or hasattr(given, "shape"):
        return np.array_equal(option, given)
    return bool(option == given)
