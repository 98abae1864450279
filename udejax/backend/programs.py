"""A traced function as a value: its code can key a cache, and its arrays are arguments."""

import enum
import hashlib
import math
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from udejax.backend import control
from udejax.support.checks import is_traced
from udejax.support.pytree import part, static

# Derivatives are traced as programs of their own, so no program is ever differentiated.
_WITHOUT_EFFECT = {
    "jit": {"name"},
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "checkpoint": {"policy"},
    "remat2": {"policy"},
}


class Code:
    """Equal to another only where one compiled program serves both."""

    def __init__(self, closed: Any, results: Any) -> None:
        self.closed, self.results = closed, results
        self._form, self._numbers = hashlib.sha256(), hashlib.sha256()
        self.objects: list[Any] = []
        self.dtypes: set[Any] = set()
        self.primitives: set[str] = set()
        self.largest = 0
        """The size of the largest array that it makes."""
        self._read(closed)
        self.form, self.numbers = self._form.digest(), self._numbers.digest()
        self.has_loops = not self.primitives.isdisjoint({"scan", "while"})
        others = (each for each in self.objects if not isinstance(each, jax.sharding.Mesh))
        self.calls_python = any(map(callable, others))
        is_sharded = any(any(getattr(each, "spec", ())) for each in self.objects)
        self.splits_arrays = is_sharded and "device_put" in self.primitives
        """Under vmap, `device_put` would split the mapped axis, and not the one that was meant."""

    def __hash__(self) -> int:
        return hash((self.form, self.numbers))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key() == other._key()

    def __reduce__(self) -> Any:
        return uuid.uuid4, ()  # A trace cannot be copied, so a copy is equal to no other.

    def _key(self) -> Any:
        return self.form, self.numbers, self.results, self.objects

    def _read(self, value: Any) -> None:
        if hasattr(value, "eqns"):
            self._read(list(getattr(value, "consts", ())))
            self._read_equations(getattr(value, "jaxpr", value))
        elif isinstance(value, tuple | list):
            self._write(type(value).__name__, len(value))
            for entry in value:
                self._read(entry)
        elif isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
            self._numbers.update(_content(value))
        elif isinstance(value, int | str | bytes | np.dtype | enum.Enum | None):
            self._write(value)
        else:
            # A callback, a sharding and the like: the same only if it says so itself.
            self._write(type(value).__name__)
            self.objects.append(value)

    def _read_equations(self, jaxpr: Any) -> None:
        places: dict[Any, int] = {}

        def define(variables: list[Any]) -> None:
            for variable in variables:
                places[variable] = len(places)
                self._write(variable.aval)
                self.dtypes.add(getattr(variable.aval, "dtype", None))

        def use(atoms: list[Any]) -> None:
            for atom in atoms:
                if isinstance(atom, core.Literal):
                    self._write(atom.aval)
                    self._numbers.update(_content(atom.val))
                else:
                    self._write(places[atom])

        define([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            self._write(name)
            self.primitives.add(name)
            use(equation.invars)
            for key in sorted(equation.params.keys() - _WITHOUT_EFFECT.get(name, set())):
                self._write(key)
                self._read(equation.params[key])
            define(equation.outvars)
            sizes = (math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
            self.largest = max(self.largest, *sizes, 0)
        use(jaxpr.outvars)

    def _write(self, *values: Any) -> None:
        self._form.update(repr(values).encode())


@part
class Program:
    """A function of one array. Other `arrays` of the same shapes need no new compilation."""

    arrays: list[Any]
    code: Code = static()

    def __call__(self, x: Array) -> Any:
        function = core.jaxpr_as_fun(self.code.closed)
        if self.code.splits_arrays:
            function = jax.custom_batching.sequential_vmap(function)
        values = function(*jax.lax.stop_gradient(self.arrays), control.varying(x))
        return jax.tree.unflatten(self.code.results, values)

    def shapes(self) -> Any:
        return jax.tree.unflatten(self.code.results, self.code.closed.out_avals)

    def shardings(self) -> Iterator[Any]:
        """Those that tie it to some devices: of its committed arrays, and of its operations."""
        for array in self.arrays:
            if isinstance(array, jax.Array) and not is_traced(array) and array.committed:
                yield array.sharding
        for each in self.code.objects:
            each = jax.NamedSharding(each, jax.P()) if isinstance(each, jax.sharding.Mesh) else each
            if isinstance(getattr(each, "mesh", None), jax.sharding.Mesh) and not each.mesh.empty:
                yield each

    def data(self) -> bytes:
        """A digest of all its numbers."""
        return digest_of(self.arrays, self.code.numbers)


def traced(function: Callable[..., Any], x: Any, arrays: list[Any], embed: bool = False) -> Program:
    """`function(arrays, x)`. Its own constants join `arrays`, unless XLA is to `embed` them."""
    trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
    closed, shapes = trace(arrays, control.varying_like(x))
    closed, lifted = (closed, []) if embed else _opened(closed)
    # Copies, since the user may write to theirs while a run goes on.
    own = [np.array(a) if isinstance(a, np.ndarray) else a for a in (*lifted, *arrays)]
    return Program(own, Code(closed, jax.tree.structure(shapes)))


def equations(jaxpr: Any) -> Iterator[Any]:
    """All the equations of a jaxpr, and of the jaxprs inside it."""
    for each in _nested(jaxpr):
        yield from each.eqns


def constants(jaxpr: Any) -> Iterator[Any]:
    """All the arrays that a jaxpr holds, at any depth."""
    for each in _nested(jaxpr):
        yield from getattr(each, "consts", ())
        atoms = (atom for equation in each.eqns for atom in equation.invars)
        yield from (a.val for a in atoms if isinstance(a, core.Literal) and np.ndim(a.val))


def _nested(value: Any) -> Iterator[Any]:
    if hasattr(value, "eqns"):
        yield value
        for equation in value.eqns:
            yield from _nested(list(equation.params.values()))
    elif isinstance(value, tuple | list):
        for entry in value:
            yield from _nested(entry)


def digest_of(arrays: Iterable[Any], start: bytes = b"") -> bytes:
    digest = hashlib.sha256(start)
    for array in arrays:
        digest.update(_content(array))
    return digest.digest()


def check_indices(program: Program) -> None:
    """Raise for x[5] of three variables, as NumPy would. JAX reads the nearest element instead."""
    tested, written = set(), {}
    for equation in equations(program.code.closed):
        name, inputs = equation.primitive.name, equation.invars
        # A whole-number index is first wrapped, in case it is negative.
        if name == "lt" and all(isinstance(atom, core.Literal) for atom in inputs):
            tested.add(equation.outvars[0])
        elif name == "select_n" and isinstance(inputs[1], core.Literal):
            if not isinstance(inputs[0], core.Literal) and inputs[0] in tested:
                written[equation.outvars[0]] = inputs[1].val
        elif name == "dynamic_slice":
            axes = zip(
                inputs[1:], inputs[0].aval.shape, equation.params["slice_sizes"], strict=True
            )
            for start, length, size in axes:
                index = 0 if isinstance(start, core.Literal) else int(written.get(start, 0))
                if size == 1 and not -length <= index < length:
                    raise IndexError(f"index {index} is out of bounds for an axis of size {length}")


def _opened(closed: Any) -> tuple[Any, list[Any]]:
    """The same code with its constants, and those of the jitted functions in it, as arguments."""
    lifted = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    opened = list(_opened_equations(closed.jaxpr.eqns, lifted))
    inputs = [*lifted, *closed.jaxpr.invars]
    info = closed.jaxpr.debug_info._replace(arg_names=("",) * len(inputs))
    jaxpr = core.Jaxpr([], inputs, closed.jaxpr.outvars, opened, closed.effects, info)
    return core.ClosedJaxpr(jaxpr, []), list(lifted.values())


def _opened_equations(equations: list[Any], lifted: dict[Any, Any]) -> Iterator[Any]:
    for equation in equations:
        is_call = equation.primitive.name == "jit" and not equation.effects
        inner, values = _opened(equation.params["jaxpr"]) if is_call else (None, [])
        if inner is not None and values:
            variables = inner.jaxpr.invars[: len(values)]
            lifted.update(zip(variables, values, strict=True))
            (call,) = jax.make_jaxpr(jax.jit(core.jaxpr_as_fun(inner)))(*inner.in_avals).eqns
            equation = call.replace(invars=[*variables, *equation.invars], outvars=equation.outvars)
        yield equation


def _content(value: Any) -> Any:
    if is_traced(value):
        return b""
    with jax.ensure_compile_time_eval():
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
    return np.ascontiguousarray(value).reshape(-1).view(np.uint8)
