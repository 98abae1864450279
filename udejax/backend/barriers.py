"""Steering how XLA fuses and batches, which changes speed and never meaning."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

_Tree = TypeVar("_Tree")
_Arguments = ParamSpec("_Arguments")
_wide = contextvars.ContextVar("wide", default=False)


def is_wide() -> bool:
    """Whether this trace is for an accelerator, where arithmetic is cheap and each kernel dear."""
    return _wide.get()


@contextlib.contextmanager
def traced_wide(wide: bool = True) -> Iterator[None]:
    token = _wide.set(wide)
    try:
        yield
    finally:
        _wide.reset(token)


def computed(value: _Tree) -> _Tree:
    """Have a CPU compute `value` once, where XLA would compute it anew inside each of its users."""
    return value if is_wide() else lax.optimization_barrier(value)


def computed_if_wide(value: _Tree) -> _Tree:
    """The same for an accelerator, where it pays in other places."""
    return lax.optimization_barrier(value) if is_wide() else value


def computed_together(rows: _Tree) -> _Tree:
    """Have an accelerator compute these rows, of one length and type, in one kernel."""
    if not is_wide():
        return rows
    leaves, structure = jax.tree.flatten(rows)
    return jax.tree.unflatten(structure, jnp.unstack(computed_if_wide(jnp.stack(leaves))))


def reduced_together(operation: Callable[[Array, Array], Array], first: Any, *rows: Array) -> Any:
    """Each of the `rows` reduced from `first`, in one kernel, where XLA would give each its own."""
    dtype = jnp.result_type(*rows)
    firsts, alike = (np.array(first, dtype),) * len(rows), tuple(row.astype(dtype) for row in rows)
    results = lax.reduce(alike, firsts, lambda a, b: tuple(map(operation, a, b)), [0])
    return [result.astype(row.dtype) for result, row in zip(results, rows, strict=True)]


def counting(n: int, dtype: DTypeLike) -> Array:
    """`arange`, read from memory. A CPU would make it from its 64-bit index, in wider vectors."""
    numbers: Any = np.arange(n, dtype=dtype)
    return jnp.arange(n, dtype=dtype) if is_wide() else computed(numbers)


def joined(first: Array, second: Array) -> Array:
    """Two rows of integers as one. An accelerator would give a concatenation its own kernel."""
    if not is_wide():
        return jnp.concatenate([first, second])
    return jnp.pad(first, (0, len(second))) | jnp.pad(second, (len(first), 0))


def fusion_barrier(function: Callable[_Arguments, _Tree]) -> Callable[_Arguments, _Tree]:
    """Mark a step whose result is worth computing once. It stands only where it was seen to pay."""

    @functools.wraps(function)
    def step(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Tree:
        return computed(function(*args, **kwargs))

    return step


def _over_lanes(reduce: Callable[..., Array]) -> Callable[[Array], Array]:
    """A function that gives its argument, or under vmap that of all lanes, reduced."""
    function = jax.custom_batching.custom_vmap(lambda value: value)
    function.def_vmap(lambda size, batched, values: (function(reduce(values, axis=0)), False))
    return function


any_lane = _over_lanes(jnp.any)
"""A loop whose condition differs by lane would copy its whole state at every step, and such a
branch would always take both sides."""
least_of_lanes, sum_of_lanes = _over_lanes(jnp.min), _over_lanes(jnp.sum)


def lanes_last(function: Callable[..., _Tree]) -> Callable[..., _Tree]:
    """For a function of small arrays that lets further axes be: vmap puts its own there.

    A CPU then works on many lanes in one instruction, and not on a few numbers of one lane.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def _(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def last(array: Array, has_lanes: bool) -> Array:
            return jnp.moveaxis(array if has_lanes else lax.broadcast(array, [size]), 0, -1)

        results = mapped(*jax.tree.map(last, list(arguments), list(batched)))
        results = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), results)
        return results, jax.tree.map(lambda _: True, results)

    return mapped


def short_sum(array: Array, axis: int = 0) -> Array:
    """A few terms are added one by one, which fuses with what is around it; a reduction cannot."""
    if not 0 < array.shape[axis] <= 18:
        return array.sum(axis=axis)
    return functools.reduce(jnp.add, jnp.unstack(array, axis=axis))


def short_all(flags: Array) -> Array:
    """Likewise, over the first axis."""
    return functools.reduce(jnp.logical_and, jnp.unstack(flags))
