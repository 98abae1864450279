"""Checks of users' numbers, whose errors name the argument."""

import math
import numbers
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np


class CheckpointError(ValueError):
    """Stored runs are damaged, in use, or of another optimisation. They are left as they are."""


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing() -> bool:
    """Whether this runs under `jit` or the like, where even a constant is traced."""
    return is_traced(jax.lax.stop_gradient(np.int32(0)))


def array_module(*trees: Any) -> Any:
    """NumPy for concrete values, since it compiles nothing."""
    if len(trees) == 1 and isinstance(trees[0], np.ndarray | np.generic | float):
        return np
    return jnp if is_traced(trees) else np


def real_numbers(value: Any, demand: str) -> Any:
    """`value` as an array of real numbers or flags. A masked number becomes NaN."""
    array: Any
    if is_traced(value):
        array = jnp.asarray(value)
    elif isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        array = np.array([real_numbers(each, demand) for each in value])
    elif np.ma.isMaskedArray(value) and value.dtype.kind in "biuf":
        array = np.ma.filled(value.astype(float), np.nan)
    else:
        array = np.asarray(value)
    if array.dtype.kind == "O" and all(hasattr(each, "__float__") for each in array.flat):
        array = np.reshape([_float(each) for each in array.flat], array.shape)
    if array.dtype.kind in "OUScmM":
        raise TypeError(f"{demand}, not {value!r}")
    return array


def _float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def switches(**given: Any) -> None:
    for name, switch in given.items():
        if not isinstance(switch, bool):
            raise ValueError(f"{name} must be True or False, not {switch!r}")


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value` as an int; a float such as 1e5 will do."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    within(name, _float(value), least, most, shown=value)
    return int(cast(float, value))


def within(name: str, value: Any, least: float, most: float = math.inf, shown: Any = None) -> None:
    """Check a number, or an array of them, unless it is traced."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.all((least <= array) & (array <= most)):
        span = f"at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"
        raise ValueError(f"{name} must be {span}, not {value if shown is None else shown!r}")
