"""Reading the forms in which users describe their variables."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from udejax.objective.options import Choice
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module, is_traced

MOST_VARIABLES = 1_000_000


@dataclass(frozen=True)
class LogScale:
    """Bounds of a positive variable, or an array of them, that is searched by its logarithm.

    Every power of ten gets equal room, which suits a quantity such as a learning rate. The
    objective receives the value itself.

    Args:
        lower: The least value, above 0. An array gives one for each variable.
        upper: The greatest value, or an array of them.

    Example:
        >>> import udejax
        >>> bounds = {"rate": udejax.LogScale(1e-6, 1), "momentum": (0, 1)}
        >>> bounds["rate"]
        LogScale(lower=1e-06, upper=1)
    """

    lower: ArrayLike
    upper: ArrayLike


@dataclass(frozen=True)
class Integer:
    """Bounds of a whole-numbered variable, or an array of them. Both ends are included.

    The objective receives an integer if the variable has its own place in a pytree of bounds, and
    a whole-numbered float if it is an entry of a vector.

    Args:
        lower: The least value. An array gives one for each variable.
        upper: The greatest value, or an array of them.
        log: Search by the logarithm, as `LogScale` does.

    Example:
        >>> import udejax
        >>> bounds = {"layers": udejax.Integer(1, 8), "width": udejax.Integer(16, 1024, log=True)}
        >>> bounds["layers"]
        Integer(lower=1, upper=8, log=False)
    """

    lower: ArrayLike
    upper: ArrayLike
    log: bool = False


class Variables(NamedTuple):
    """An array of variables, or a single one, under one name."""

    name: str
    lower: AnyArray
    upper: AnyArray
    integer: np.ndarray
    log: np.ndarray
    choices: Any = None
    """A single variable's `Choice`, or for a vector each one's or None."""


def read_bounds(bounds: Any) -> tuple[list[Variables], Any]:
    """The variables, and the pytree structure in which the objective receives them."""
    if isinstance(bounds, Iterator):
        bounds = list(itertools.islice(bounds, MOST_VARIABLES + 1))
    bounds = _as_array(bounds)
    if isinstance(bounds, dict):
        check_dimension(len(bounds))
    if isinstance(bounds, Choice):
        return [_variables("x", bounds)], jax.tree.structure(0)
    if _is_variable(bounds):
        return [_vector("x", bounds)], jax.tree.structure(0)
    leaves, structure = jax.tree.flatten_with_path(bounds, is_leaf=_is_variable)
    if not leaves:
        raise ValueError("bounds is empty: there is no variable to optimise")
    return [_variables("x" + jax.tree_util.keystr(path), leaf) for path, leaf in leaves], structure


def _as_array(entry: Any) -> Any:
    """A table or a column of pandas, whose indexing goes by labels, as the array that it holds."""
    if not hasattr(entry, "to_numpy"):
        return entry
    array = entry.to_numpy()
    return array.tolist() if array.dtype == object else array


def _is_plain_sequence(value: Any) -> bool:
    return type(value) in (list, tuple)


def _is_variable(value: Any) -> bool:
    """Whether this is a pair or a vector's rows, and not a container such as a tuple of layers."""
    if not (_is_plain_sequence(value) and len(value) > 0):
        return False
    check_dimension(len(value))
    return _are_plain_pairs(value) or not any(map(_is_subtree, value))


def check_dimension(dim: int) -> None:
    if dim > MOST_VARIABLES:
        raise ValueError(f"The bounds have over {MOST_VARIABLES:,} variables, which is the limit")


def _are_plain_pairs(rows: Any) -> bool:
    """The usual case, which is read all at once."""
    if not (set(map(type, rows)) <= {tuple, list} and set(map(len, rows)) == {2}):
        return False
    return set(map(type, itertools.chain.from_iterable(rows))) <= {int, float, np.float64}


def _is_subtree(entry: Any) -> bool:
    """Whether this is more than a bound or one number's pair of bounds."""
    if isinstance(entry, Choice):
        return not entry.fits_a_vector
    if isinstance(entry, LogScale | Integer):
        entry = entry.lower, entry.upper
    if _is_plain_sequence(entry):
        return any(_is_node(inner) or getattr(inner, "ndim", 0) > 0 for inner in entry)
    return _is_node(entry)


def _is_node(value: Any) -> bool:
    is_leaf = value is None or jax.tree_util.all_leaves([value])
    return not is_leaf or isinstance(value, LogScale | Integer | Choice)


def _vector(name: str, rows: Any) -> Variables:
    if len(rows) == 0:
        raise ValueError(f"The bounds of {name} are empty: there is no variable to optimise")
    if isinstance(rows, np.ndarray | jax.Array) and rows.shape[1] == 2:
        return _from_pair(name, rows[:, 0], rows[:, 1])
    if _are_plain_pairs(rows):
        return _from_pair(name, *np.array(rows, object).T)
    each = [_variables(f"{name}[{i}]", row) for i, row in enumerate(rows)]
    for one in each:
        if one.integer.ndim:
            raise ValueError(f"The bounds of {one.name} must be one (lower, upper) pair of numbers")
    _, *columns, choices = zip(*each, strict=True)
    arrays = [array_module(column).stack(column) for column in columns]
    return Variables(name, *arrays)._replace(choices=choices)


def _variables(name: str, entry: Any) -> Variables:
    entry = _as_array(entry)
    if isinstance(entry, Choice):
        return _from_pair(name, 0, len(entry.options) - 1, integer=True)._replace(choices=entry)
    if isinstance(entry, LogScale):
        return _from_pair(name, entry.lower, entry.upper, log=True)
    if isinstance(entry, Integer):
        return _from_pair(name, entry.lower, entry.upper, integer=True, log=entry.log)
    if hasattr(entry, "lb") and hasattr(entry, "ub"):
        return _from_pair(name, np.atleast_1d(entry.lb), entry.ub)
    axes: int = getattr(entry, "ndim", 0)
    if _is_plain_sequence(entry) or axes:
        nested = list | tuple | LogScale | Integer | Choice
        if len(entry) == 0 or axes == 2 or isinstance(entry[0], nested):
            return _vector(name, entry)
        if len(entry) == 2:
            return _from_pair(name, entry[0], entry[1])
    raise ValueError(f"The bounds of {name} must be a (lower, upper) pair, not {entry!r}")


def _from_pair(
    name: str, lower: Any, upper: Any, integer: bool = False, log: bool = False
) -> Variables:
    try:
        if not is_traced(lower, upper):
            lower, upper = _inward(lower, np.inf), _inward(upper, -np.inf)
        lower, upper = array_module(lower, upper).broadcast_arrays(lower, upper)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"The bounds of {name} must be numbers of matching shape, not {lower!r} and {upper!r}"
        ) from None
    if lower.size == 0:
        raise ValueError(f"The bounds of {name} are empty")
    check_dimension(lower.size)
    return Variables(name, lower, upper, np.full(lower.shape, integer), np.full(lower.shape, log))


def _inward(bound: Any, towards: float) -> np.ndarray:
    """In float64. A whole number that it cannot hold is rounded into the box."""
    given = np.ma.asarray(bound)
    rounded = np.array(np.ma.filled(given.astype(float), np.nan))
    for i in np.flatnonzero(np.abs(rounded) >= 2**53):
        exact, near = given.data.item(i), rounded.item(i)
        if isinstance(exact, int) and (near < exact if towards > 0 else near > exact):
            rounded.flat[i] = np.nextafter(near, towards)
    return rounded
