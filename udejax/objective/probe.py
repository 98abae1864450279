"""Learning what kind of function the user gave, from the first evaluation of their run."""

import dis
import functools
import types
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.backend import tracing
from udejax.objective.purity import surroundings
from udejax.objective.task import Evaluation, Task
from udejax.support.checks import is_traced

_gave_jax_arrays: weakref.WeakKeyDictionary[types.CodeType, Any] = weakref.WeakKeyDictionary()
"""A hint: for the code of an objective that gave a JAX array, the code of its constraints."""
_KEEPS_OR_CONVERTS = {"append", "asarray", "float", "float64", "int", "item", "print", "tolist"}


class Probe(NamedTuple):
    point: np.ndarray
    evaluations: list[Evaluation]
    error: BaseException | None
    plain: bool
    """Whether the objective gave a NumPy or Python number."""
    impurity: str | None
    """What was seen that a compiled function would do only once."""


class _Watched:
    """Calls a function, and notes what it gives and changes."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function, self.name = function, name
        self.plain = self.traced = False
        self.impurity: str | None = None

    def __call__(self, x: Any, *args: Any) -> Any:
        before = surroundings(self.function, args)
        returned = self.function(x, *args)
        after = surroundings(self.function, args)
        self.plain = not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(returned))
        self.traced = is_traced(returned)
        if after.generators != before.generators:
            self.impurity = f"{self.name} draws random numbers outside JAX"
        elif after.keys != before.keys and not self.traced:
            self.impurity = f"{self.name} keeps a random key of its own (see noisy=True)"
        # Tracing would leave tracers in the place of these arrays.
        elif before.arrays.keys() - after.arrays.keys() and not is_traced(before.arrays, returned):
            self.impurity = f"{self.name} replaces JAX arrays that it keeps between calls"
        # In a JAX function, side effects happen when it is traced; its author expects that.
        elif self.plain and (after.everything is None or after.everything != before.everything):
            self.impurity = f"{self.name} may change Python state when called"
        return returned


def probe(task: Task, first_point: Callable[[], np.ndarray], any_point: np.ndarray) -> Probe:
    """Evaluate one point in float64. An error is kept, to be raised in the run's own course."""
    objective = _Watched(task.function, "it")
    limits = [_Watched(constraint.function, "a constraint") for constraint in task.constraints]
    constraints = (replace(c, function=f) for c, f in zip(task.constraints, limits, strict=True))
    watched = task._replace(function=objective, constraints=tuple(constraints))
    code, evaluations, error = _code_of(task.function), [], None
    constraint_codes = [_code_of(constraint.function) for constraint in task.constraints]
    guess: list[Any] | None = [] if _reads_as_jax(task.function) else None
    functions = task.function, [constraint.function for constraint in task.constraints]
    seems_jax = code and _gave_jax_arrays.get(code, guess) == constraint_codes
    may_stage = seems_jax and not surroundings(functions, task.args).may_carry_state
    with jax.enable_x64(task.x64):
        if may_stage and _is_staged(watched, any_point):
            point = np.full_like(any_point, np.nan)
        else:
            point = first_point()
            try:
                evaluations = watched.evaluations(point[None])
            except (Exception, KeyboardInterrupt) as raised:
                error = raised
    impurity = next((each.impurity for each in (objective, *limits) if each.impurity), None)
    if code:
        _gave_jax_arrays[code] = None if objective.plain or impurity or error else constraint_codes
    # A constraint can hold values of the user's own vmap, and then it all has to be traced.
    traced = bool(evaluations or error) and any(each.traced for each in limits)
    plain = objective.plain and not traced
    return Probe(point, evaluations, None if traced else error, plain, impurity)


def _reads_as_jax(function: Any) -> bool:
    """Whether it names JAX, and nothing that would keep a tracer or turn it into a number."""
    if not isinstance(function, types.FunctionType):
        return False
    code = function.__code__
    modules = (getattr(function.__globals__.get(name), "__name__", "") for name in code.co_names)
    stores = {"STORE_ATTR", "STORE_DEREF", "STORE_GLOBAL", "STORE_SUBSCR"}
    return (
        any(str(module).partition(".")[0] == "jax" for module in modules)
        and _KEEPS_OR_CONVERTS.isdisjoint(code.co_names)
        and stores.isdisjoint(step.opname for step in dis.get_instructions(code))
    )


def forget(task: Task) -> None:
    """The next probe of this function is to be a real evaluation."""
    if code := _code_of(task.function):
        _gave_jax_arrays[code] = None


def _is_staged(task: Task, point: np.ndarray) -> bool:
    """Whether it computes with JAX, which this shows without compiling or evaluating that."""
    staged = []

    def call() -> None:
        value = task.value(point[None] if task.vectorized else point)
        staged.append(isinstance(value, jax.core.Tracer))
        if not task.returns_constraints:
            task.violation(point)

    try:
        with tracing.shared_scope():
            jax.make_jaxpr(call)()
    except Exception:
        return False
    return staged[0]


def _code_of(function: Any) -> Any:
    while isinstance(function, functools.partial):
        function = function.func
    function = getattr(function, "__wrapped__", function)
    return getattr(function, "__code__", None) or getattr(function.__call__, "__code__", None)
