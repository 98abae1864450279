"""Tracing and calling a user's function as it is now, past all that JAX remembers of it.

JAX keeps the trace of a jitted function, or of a loop's body, by the function's identity, and so
with the data that it referred to at the time. It keeps traces apart by `jax.make_user_context`.

JAX never frees the traces of such a context, so each call with a function that has its own `jit`
or a loop keeps some tens of kB.
"""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from udejax.backend.array_copies import fresh_copies
from udejax.backend.programs import constants, digest_of, equations

Scope = Callable[[], contextlib.AbstractContextManager[Any]]
"""Makes a context to trace or call in."""

_context = jax.make_user_context(None)
_numbers = itertools.count(1)
_shared_number = 0
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


@contextlib.contextmanager
def _scope(number: int, without_jit: bool = False) -> Iterator[None]:
    unjitted = jax.disable_jit() if without_jit else contextlib.nullcontext()
    with _context(number), fresh_copies(), unjitted:
        yield


def shared_scope() -> contextlib.AbstractContextManager[None]:
    """A context for all our calls of users' functions, which leaves their own `jit` unfrozen."""
    return _scope(_shared_number)


def renew_shared_scope() -> None:
    """Leave behind whatever the shared scope has frozen."""
    global _shared_number
    _shared_number = next(_numbers)


def fresh_scope(function: Callable[..., Any], *args: Any) -> Scope:
    """A scope in which a trace of `function` sees today's values of all that it refers to.

    JAX never drops the traces of its own jitted functions that it makes in a new context. So jit
    is turned off, unless that would unroll a loop or change what a user's jitted function is given.
    """
    with shared_scope():
        jaxpr = jax.make_jaxpr(lambda *args: function(*args))(*args)
    return functools.partial(_scope, next(_numbers), not any(map(_needs_jit, equations(jaxpr))))


def holds_old_arrays(function: Callable[..., Any], *args: Any) -> bool:
    """Whether JAX would give `function` an old copy of an array that was changed in place."""

    def digest(scope: contextlib.AbstractContextManager[Any]) -> bytes:
        with scope:
            arrays = constants(jax.make_jaxpr(lambda *args: function(*args))(*args))
            return digest_of(arrays)

    return digest(_context(next(_numbers))) != digest(_scope(next(_numbers)))


def _needs_jit(equation: Any) -> bool:
    if equation.primitive.name == "jit":
        source = equation.params["jaxpr"].jaxpr.debug_info.func_src_info
        return _JAX_FOLDER not in str(source)
    return equation.primitive.name in ("scan", "while")


@functools.cache
def sees_changed_arrays() -> bool:
    """Whether, on this JAX, a fresh scope sees an array that changed after it was traced."""
    data = np.zeros(2)
    helper = jax.jit(lambda x: x + data)

    def numbers(scope: Scope) -> list[float]:
        with scope():
            jaxpr = jax.make_jaxpr(helper)(np.zeros(2, np.float32))
        return [float(each.sum()) for each in constants(jaxpr)]

    with contextlib.suppress(Exception), jax.enable_x64(False):
        before = numbers(contextlib.nullcontext)
        data += 1
        return (before, numbers(functools.partial(_scope, next(_numbers)))) == ([0], [2])
    return False
