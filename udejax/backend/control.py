"""JAX's loops and branches, for code that may be traced under the user's `jax.shard_map`.

There an array's type says whether it differs from device to device. A loop must keep its types and
both sides of a branch must give the same, but a fresh zero is alike everywhere and a run's state
is not. These functions cast the one to the other, and elsewhere are just those of `jax.lax`.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udejax.backend.barriers import any_lane, is_wide
from udejax.support.checks import is_traced
from udejax.support.pytree import tree_where

_Tree = TypeVar("_Tree")
_is_light = contextvars.ContextVar("light", default=False)
_axes = contextvars.ContextVar("varying axes", default=frozenset[Any]())


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of the user's mesh along which any of its arrays, or shapes of arrays, differs."""
    kinds = (jax.typeof(a) if is_traced(a) else a for a in jax.tree.leaves(tree))
    types = (getattr(kind, "manual_axis_type", None) for kind in kinds)
    return frozenset().union(*(each.varying for each in types if each is not None))


@contextlib.contextmanager
def varying_along(axes: Iterable[Any]) -> Iterator[None]:
    """Within it, runs differ along these axes of the user's mesh."""
    token = _axes.set(frozenset(axes))
    try:
        yield
    finally:
        _axes.reset(token)


def varying(tree: _Tree) -> _Tree:
    """With the types of arrays that belong to a run.

    Use it on whatever is differentiated, or JAX sums the gradient over all the devices.
    """

    def cast(leaf: Any) -> Any:
        missing = _axes.get() - varying_axes(leaf)
        return lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if _axes.get() else tree


def varying_like(example: Any) -> Any:
    """The same for an argument to trace with, which may be just a shape."""
    return varying(jnp.zeros(example.shape, example.dtype)) if _axes.get() else example


def sealed(function: Callable[..., _Tree]) -> Callable[..., _Tree]:
    """No derivative enters it, through its arguments or through what it closes over.

    Nor does an empty array, which is made anew: jaxlib 0.11 crashes if one enters a `shard_map`.
    """

    def entering(leaves: Iterable[Any]) -> list[Any]:
        return [lax.stop_gradient(a) if np.size(a) else jnp.zeros_like(a) for a in leaves]

    @wraps(function)
    def inside(*args: Any) -> _Tree:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        leaves = jax.core.eval_jaxpr(
            closed.jaxpr, entering(closed.consts), *entering(jax.tree.leaves(args))
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return inside


def while_loop(
    goes_on: Callable[[_Tree], Any], body: Callable[[_Tree], _Tree], first: _Tree
) -> _Tree:
    return lax.while_loop(goes_on, _cast(body), varying(first))


def fori_loop(
    start: Any, stop: Any, body: Callable[[Any, _Tree], _Tree], first: _Tree, unroll: Any = None
) -> _Tree:
    return lax.fori_loop(start, stop, _cast(body), varying(first), unroll=unroll)


def scan(body: Callable[[_Tree, Any], Any], first: _Tree, *rest: Any) -> tuple[_Tree, Any]:
    return lax.scan(_cast(body), varying(first), *rest)


def cond(flag: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], *args: Any) -> Any:
    return lax.cond(flag, _cast(if_true), _cast(if_false), *args)


def switch(index: Any, branches: Sequence[Callable[..., Any]], *args: Any) -> Any:
    if not _axes.get():
        return lax.switch(index, branches, *args)
    # With an index for each lane of a vmap, JAX would cast the branches' constants twice.
    result = varying(branches[0](*args))
    for number, branch in enumerate(branches[1:], 1):
        own = cond(any_lane(index == number), partial(branch, *args), lambda r=result: r)
        result = tree_where(index == number, own, result)
    return result


def skippable(is_needed: Array, compute: Callable[[], _Tree], otherwise: _Tree) -> _Tree:
    """`compute()`, which a CPU skips unless it `is_needed`. It must equal `otherwise` if not.

    An accelerator always computes it, since a branch there is a wait for the host.
    """
    return compute() if is_wide() else cond(any_lane(is_needed), compute, lambda: otherwise)


def factorising(is_due: Array, compute: Callable[[], _Tree], otherwise: _Tree) -> _Tree:
    """`compute()` if it `is_due`, for work that factorises a matrix. A `light` trace omits it."""
    return otherwise if _is_light.get() else cond(any_lane(is_due), compute, lambda: otherwise)


@contextlib.contextmanager
def light(is_light: bool = True) -> Iterator[None]:
    """For tracing batches in which no `factorising` is due, as `Algorithm.deferral` tells."""
    token = _is_light.set(is_light)
    try:
        yield
    finally:
        _is_light.reset(token)


def _cast(function: Callable[..., Any]) -> Callable[..., Any]:
    return (lambda *args: varying(function(*args))) if _axes.get() else function
