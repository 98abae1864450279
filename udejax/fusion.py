"""Steering how XLA fuses and batches, which changes speed and never meaning."""

from typing import TypeVar

import jax
from jax import Array, lax

_Tree = TypeVar("_Tree")


def computed(value: _Tree) -> _Tree:
    """Have `value` computed once, where XLA would compute it anew inside each of its users."""
    return lax.optimization_barrier(value)


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """`flag`, or under vmap whether it holds in any lane.

    A loop whose condition differs by lane would copy its whole state at every step, and such a
    branch would always take both sides.
    """
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(flags.any()), False
