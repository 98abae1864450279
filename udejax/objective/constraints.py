"""Constraints in their several forms, as functions with limits."""

import inspect
import math
from collections.abc import Callable, Iterator, Set, ValuesView
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from udejax.algorithms.wrappers.projection import Polytope
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module, is_traced, real_numbers

USUAL_TOLERANCE = 1e-6
_MOST_LINEAR_ROWS = 64


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower <= function(x, *args) <= upper."""

    function: Callable[..., Any]
    lower: Any
    upper: Any
    args: tuple[Any, ...] = ()
    shares_args: bool = False
    """Whether `args` are the objective's."""
    tolerance: AnyArray | float = USUAL_TOLERANCE
    """Within it an equality holds."""

    @property
    def has_equality(self) -> bool:
        return bool(np.equal(self.lower, self.upper).any())

    @property
    def is_returned(self) -> bool:
        """Whether the objective returns its values, so that it has no function to call."""
        return self.function is _returned

    def value(self, x: AnyArray) -> Any:
        return self.checked(self.function(x, *self.args))

    def checked(self, value: Any) -> AnyArray:
        if value is None:
            raise TypeError("A constraint returned None; it must return one number or several")
        value = real_numbers(value, "A constraint must return real numbers")
        return value.reshape(value.shape or 1)

    @cached_property
    def limits(self) -> tuple[Any, Any]:
        slack = np.equal(self.lower, self.upper) * self.tolerance
        return np.asarray(self.lower) - slack, np.asarray(self.upper) + slack

    def components(self, value: Any) -> AnyArray:
        """A `value` as one row of numbers, which matches the `limits`."""
        xp = array_module(value)
        value = self.excess(value) if value.dtype == bool else value
        if self.limits[0].shape not in ((), value.shape):
            value = xp.broadcast_arrays(value, *self.limits)[0]
        return value.astype(float)

    def excess(self, value: Any) -> Any:
        """How far each component of a `value` is outside its limits."""
        xp = array_module(value, self.tolerance)
        if value.dtype == bool:
            return xp.where(value, 0.0, 1.0).ravel()
        low, high = self.limits
        if xp is np and value.size == low.size == 1 and value.dtype == float:
            # One number is the usual case, and NumPy would take ten times as long over it.
            one, least, most = value.item(), low.item(), high.item()
            outside = least - one if one < least else one - most if one > most else 0.0
            return np.array([np.inf if math.isnan(one) else outside])
        with np.errstate(invalid="ignore", over="ignore"):
            outside = xp.where(value < low, low - value, xp.where(value > high, value - high, 0))
        return xp.where(xp.isnan(value), np.inf, outside).ravel()


def read_constraints(constraints: Any, args: tuple[Any, ...] = ()) -> tuple[Constraint, ...]:
    """A constraint whose function cannot do without further arguments gets `args`."""
    if constraints is None:
        return ()
    many = type(constraints) in (list, tuple, np.ndarray) or isinstance(
        constraints, Iterator | ValuesView | Set
    )
    read = [_with_args(_read(each), args) for each in (constraints if many else [constraints])]
    returned = [each for each in read if each.is_returned]
    return (*(each for each in read if not each.is_returned), *returned[:1])


def linear_part(constraints: tuple[Constraint, ...], dim: int) -> Polytope | None:
    """The rows of all `LinearConstraint`s; None if there are none, or too many to project on."""
    linear = [each for each in constraints if each.function is _linear]
    rows = [
        np.broadcast_arrays(matrix, np.reshape(c.lower, (-1, 1)), np.reshape(c.upper, (-1, 1)))
        for c in linear
        if (matrix := np.atleast_2d(c.args[0])).shape[1] == dim
    ]
    if not rows:
        return None
    matrix, low, high = np.concatenate(rows, axis=1, dtype=float)
    return Polytope(matrix, low[:, 0], high[:, 0]) if len(matrix) <= _MOST_LINEAR_ROWS else None


def _with_args(constraint: Constraint, args: tuple[Any, ...]) -> Constraint:
    try:
        signature = _signature(constraint.function)
    except (TypeError, ValueError):
        return constraint
    parameters = signature.parameters.values()
    after_x = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    needed = [p.name for p in after_x if p.default is p.empty]
    takes_rest = any(p.kind == p.VAR_POSITIONAL for p in parameters)
    if args and takes_rest and not (constraint.args or needed):
        return replace(constraint, function=partial(_without_args, constraint.function))
    if constraint.args or not needed:
        return constraint
    if len(needed) <= len(args) and (takes_rest or len(args) <= len(after_x)):
        return replace(constraint, args=args, shares_args=True)
    raise TypeError(
        f"A constraint needs {', '.join(needed)} after the point, but args holds {len(args)} "
        "value(s). A constraint gets all of args or none: give it the parameters of the objective, "
        "or bind its own with functools.partial."
    )


def _without_args(function: Callable[..., Any], x: Any) -> Any:
    """`*args` alone is no sure request for them, since wrappers have it too."""
    try:
        return function(x)
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(
            "This constraint was given only the point. To get args, it must name them as "
            "parameters, as in g(x, a, b), or bind them with functools.partial."
        )
        raise


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    """A decorator's own, unless it passes everything on, as `jax.jit` does."""
    while True:
        own = (
            inspect.signature(function, follow_wrapped=False)
            if inspect.isfunction(function)
            else None
        )
        passes_on = own is None or any(p.kind == p.VAR_POSITIONAL for p in own.parameters.values())
        if not (passes_on and hasattr(function, "__wrapped__")):
            return own or inspect.signature(function)
        function = function.__wrapped__


def _linear(x: AnyArray, matrix: np.ndarray) -> AnyArray:
    # By default a GPU multiplies float32 matrices to three digits.
    return jnp.matmul(matrix, x, precision="highest") if is_traced(x, matrix) else matrix @ x


def _itself(x: AnyArray) -> AnyArray:
    return x


def _returned(x: Any) -> Any:
    raise ValueError('constraints="returned" is for minimize, whose function returns (value, g)')


def _read(given: Any) -> Constraint:
    if isinstance(given, str) and given == "returned":
        return Constraint(_returned, -np.inf, 0.0)
    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        if kind not in ("ineq", "eq") or not callable(given.get("fun")):
            raise ValueError("A constraint dict needs a 'fun', and a 'type' of 'ineq' or 'eq'")
        upper = np.inf if kind == "ineq" else 0.0
        return Constraint(given["fun"], 0.0, upper, tuple(given.get("args", ())))
    if hasattr(given, "lb") and hasattr(given, "ub"):
        limits = np.asarray(given.lb, float), np.asarray(given.ub, float)
        if hasattr(given, "A"):
            matrix = given.A.toarray() if hasattr(given.A, "toarray") else np.asarray(given.A)
            return Constraint(_linear, *limits, (matrix,))
        return Constraint(getattr(given, "fun", _itself), *limits)
    if callable(given):
        return Constraint(given, -np.inf, 0.0)
    raise TypeError(
        "A constraint must be a function g with g(x) <= 0, one of SciPy's, or "
        f'"returned", not {given!r}'
    )
