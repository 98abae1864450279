"""Swapping a traced function's float64 sines and cosines for ones that vectorise on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from udejax.backend.fastmath import full_precision_sine

_REPLACEMENTS = {
    lax.sin_p: jax.jit(partial(full_precision_sine, quarter_turns=0)),
    lax.cos_p: jax.jit(partial(full_precision_sine, quarter_turns=1)),
}
_WORTH_REPLACING = 256


def with_fast_trig(function: Callable[..., Any], *args: Any, least: int = _WORTH_REPLACING) -> Any:
    """`function(*args)`, with float64 sines and cosines that vectorise; XLA's call libm.

    Arrays of fewer than `least` numbers are left as they are.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    values = core.jaxpr_as_fun(_rewritten(traced, least))(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


def _rewritten(closed: Any, least: int) -> Any:
    equations = [_rewritten_equation(equation, least) for equation in closed.jaxpr.eqns]
    if all(new is old for new, old in zip(equations, closed.jaxpr.eqns, strict=True)):
        return closed
    return closed.replace(jaxpr=closed.jaxpr.replace(eqns=equations))


def _rewritten_equation(equation: Any, least: int) -> Any:
    if equation.primitive.name in ("jit", "scan"):
        inner = _rewritten(equation.params["jaxpr"], least)
        if inner is not equation.params["jaxpr"]:
            return equation.replace(params=equation.params | {"jaxpr": inner})
    elif equation.primitive in _REPLACEMENTS:
        angle = equation.invars[0].aval
        if angle.dtype == np.float64 and angle.size >= least:
            (call,) = jax.make_jaxpr(_REPLACEMENTS[equation.primitive])(angle).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
    return equation
