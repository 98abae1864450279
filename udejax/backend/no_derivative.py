"""Refusing to differentiate a result. JAX would give the derivative of the search's last steps."""

from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from udejax.support.checks import is_traced

_Tree = TypeVar("_Tree")


def _refuse(*arguments: Any) -> NoReturn:
    raise TypeError(
        "udejax cannot differentiate a result. Pass its inputs through jax.lax.stop_gradient. For "
        "the derivative of the least value, differentiate a call of your function at that x."
    )


# A tangent that raises only if it is used, so that `stop_gradient` of a result works too.
_unknown = Primitive("udejax_unknown_derivative")
_unknown.def_impl(_refuse)
_unknown.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_unknown, _refuse)
ad.deflinear2(_unknown, _refuse)
batching.defvectorized(_unknown)


def without_derivative(result: _Tree, inputs: Any) -> _Tree:
    """`result`, whose floats have no derivative with respect to the traced `inputs`."""
    leaves, structure = jax.tree.flatten(result)
    places = [i for i, leaf in enumerate(leaves) if _is_float(leaf)]
    if sources := [each for each in jax.tree.leaves(inputs) if is_traced(each) and _is_float(each)]:
        tied = _tied(jax.lax.stop_gradient([leaves[i] for i in places]), sources)
        for place, leaf in zip(places, tied, strict=True):
            leaves[place] = leaf
    return jax.tree.unflatten(structure, leaves)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.inexact)


@jax.custom_jvp
def _tied(outputs: list[Any], sources: list[Any]) -> list[Any]:
    return outputs


@_tied.defjvp
def _(primals: Any, tangents: Any) -> Any:
    unknown = _unknown.bind(sum(each.sum().real for each in tangents[1]))
    return _tied(*primals), [
        jnp.zeros_like(each) + unknown.astype(each.dtype) for each in primals[0]
    ]
