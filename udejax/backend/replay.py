"""Running code that calls a function, when only the first answers of that function are known.

A line search calls the objective from inside its own loop, but an algorithm may only propose
points. So the search is traced with a placeholder for the objective, and replayed with the answers
so far. The first call without an answer is the next point to evaluate.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from udejax.backend import control
from udejax.backend.programs import equations

_call = core.Primitive("value_and_gradient")
_call.multiple_results = True
_call.def_abstract_eval(lambda x: [x.update(shape=()), x])


class Answers(NamedTuple):
    """The values and gradients for the first `size` calls."""

    values: Array
    gradients: Array
    size: Array


class Calls(NamedTuple):
    made: Array
    """More than there are answers, if the result is void for want of one."""
    unanswered: Array
    """The point of the first call that had no answer."""


def placeholder(x: Array) -> Array:
    """Stands for the function, with its first derivatives, in code that is `replayed`."""
    fixed = lax.stop_gradient(x)
    value, gradient = _call.bind(fixed)
    return value + jnp.sum(gradient * (x - fixed))


def calls_placeholder(jaxpr: Any) -> bool:
    return any(equation.primitive is _call for equation in equations(jaxpr))


def replayed(function: Callable[..., Any], answers: Answers, *args: Any) -> tuple[Any, Calls]:
    """`function(*args)`, whose calls of `placeholder` get the `answers` in order."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    none = Calls(jnp.int32(0), jnp.zeros_like(answers.gradients[0]))
    results, calls = _run(closed, answers, jax.tree.leaves(args), none)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), calls


def _run(closed: Any, answers: Answers, inputs: list[Any], calls: Calls) -> tuple[list[Any], Calls]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if equation.primitive is _call:
            outputs, calls = _answer(answers, read(equation.invars)[0], calls)
        elif not calls_placeholder(list(params.values())):
            variables = [*{a: None for a in equation.invars if not isinstance(a, core.Literal)}]
            info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
            alone = core.Jaxpr([], variables, equation.outvars, [equation], equation.effects, info)
            outputs = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))(*read(variables))
        elif name in _CONTROL_FLOW and not calls_placeholder(params.get("cond_jaxpr")):
            outputs, calls = _CONTROL_FLOW[name](params, answers, read(equation.invars), calls)
        else:
            raise NotImplementedError(
                f"value_fn is called inside {name!r}, where its calls cannot be counted. It may be "
                "called in jit, in cond, and in the body of a loop."
            )
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars), calls


def _answer(answers: Answers, x: Array, calls: Calls) -> tuple[list[Any], Calls]:
    place = jnp.minimum(calls.made, len(answers.values) - 1)
    unanswered = jnp.where(calls.made == answers.size, x, calls.unanswered)
    return [answers.values[place], answers.gradients[place]], Calls(calls.made + 1, unanswered)


def _jit(params: Any, answers: Answers, inputs: list[Any], calls: Calls) -> Any:
    return _run(params["jaxpr"], answers, inputs, calls)


def _cond(params: Any, answers: Answers, inputs: list[Any], calls: Calls) -> Any:
    branches = [partial(_run, branch, answers) for branch in params["branches"]]
    return control.switch(inputs[0], branches, inputs[1:], calls)


def _while(params: Any, answers: Answers, inputs: list[Any], calls: Calls) -> Any:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carry: Any) -> Array:
        (is_wanted,) = core.jaxpr_as_fun(params["cond_jaxpr"])(*inputs[:first], *carry[0])
        return is_wanted & (carry[1].made <= answers.size)

    def body(carry: Any) -> Any:
        return _run(params["body_jaxpr"], answers, inputs[first:second] + carry[0], carry[1])

    return control.while_loop(goes_on, body, (inputs[second:], calls))


def _scan(params: Any, answers: Answers, inputs: list[Any], calls: Calls) -> Any:
    first, carried = params["num_consts"], params["num_carry"]

    def body(carry: Any, row: list[Any]) -> Any:
        outputs, calls = _run(params["jaxpr"], answers, inputs[:first] + carry[0] + row, carry[1])
        return (outputs[:carried], calls), outputs[carried:]

    start, rows = (inputs[first : first + carried], calls), inputs[first + carried :]
    (last, calls), stacked = control.scan(body, start, rows, params["length"], params["reverse"])
    return last + stacked, calls


_CONTROL_FLOW = {"jit": _jit, "cond": _cond, "while": _while, "scan": _scan}
