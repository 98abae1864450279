"""Steering XLA's kernel fusion, which changes speed and never meaning."""

from typing import TypeVar

from jax import lax

_Tree = TypeVar("_Tree")


def computed(value: _Tree) -> _Tree:
    """Have `value` computed once, where XLA would compute it anew inside each of its users."""
    return lax.optimization_barrier(value)
