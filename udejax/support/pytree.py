"""Pytrees: frozen dataclasses that JAX can trace through, and choosing between two trees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

_Class = TypeVar("_Class", bound=type)


def static(*, default: Any = dataclasses.MISSING, kw_only: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a `part` that fixes shapes or code paths, so that changing it recompiles.

    Args:
        default: The field's default value. Without one, the field is required.
        kw_only: The field can be given only by keyword. Set this on a field added to a public
            part, so that the fields of its subclasses keep their places.

    Returns:
        A dataclass field whose value JAX never traces. That value must be hashable.

    Example:
        >>> import jax
        >>> from udejax.parts import part, static
        >>> @part
        ... class Sampler:
        ...     spread: float = 0.1
        ...     size: int = static(default=20)
        >>> jax.tree.leaves(Sampler())
        [0.1]
    """
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def part(cls: _Class) -> _Class:
    """Make a class a frozen dataclass that JAX can trace through.

    Its fields are the leaves of a pytree, so they can be traced and vmapped, unless they are
    marked `static`.

    Args:
        cls: A class with annotated fields, written as for `dataclasses.dataclass`.

    Returns:
        The same class, frozen and registered as a pytree.

    Example:
        >>> import jax
        >>> from udejax.parts import part
        >>> @part
        ... class Step:
        ...     length: float = 0.5
        >>> jax.tree.map(lambda value: 2 * value, Step())
        Step(length=1.0)
    """
    frozen: Any = dataclasses.dataclass(frozen=True)(cls)
    fields = [field for field in dataclasses.fields(frozen) if field.init]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in traced]

    # Under `register_dataclass`, any two classes of as many fields compare as one structure.
    def flatten(value: Any) -> tuple[list[Any], Any]:
        settings = tuple(getattr(value, name) for name in fixed)
        return [getattr(value, name) for name in traced], (frozen, settings)

    def flatten_with_keys(value: Any) -> tuple[list[Any], Any]:
        children, structure = flatten(value)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: Any, children: Any) -> Any:
        return frozen(**dict(zip(traced + fixed, (*children, *structure[1]), strict=True)))

    jax.tree_util.register_pytree_with_keys(frozen, flatten_with_keys, unflatten, flatten)
    return frozen


def tree_where(flag: jax.Array, chosen: Any, other: Any) -> Any:
    """`jnp.where`, leaf by leaf. A leaf that both trees share is not traced again."""

    def where(a: Any, b: Any) -> Any:
        return a if a is b and isinstance(a, jax.Array) else jnp.where(flag, a, b)

    return jax.tree.map(where, chosen, other)
