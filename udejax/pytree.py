"""Pytrees: frozen dataclasses that JAX can trace through, and choosing between two trees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

_Class = TypeVar("_Class", bound=type)


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field that fixes shapes or code paths, so that changing it recompiles."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def part(cls: _Class) -> _Class:
    """Make a class a frozen dataclass whose fields, unless `static`, can be traced and vmapped."""
    frozen: Any = dataclasses.dataclass(frozen=True)(cls)
    return jax.tree_util.register_dataclass(frozen)


def tree_where(flag: jax.Array, chosen: Any, other: Any) -> Any:
    """`jnp.where`, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, other)
