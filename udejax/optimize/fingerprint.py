"""What a Python function can see, so that a trace of it is reused only while that is unchanged.

`jax.jit` keys its cache on the function alone, and would go on using the old value of a global
that the user has since changed.
"""

import contextlib
import functools
import hashlib
import itertools
import pickle
import random
import types
import weakref
from collections import deque
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from udejax.usercode import is_users

_DEEPEST = 8
_MOST_VALUES = 20_000
_JAX_PACKAGES = {"jax", "jaxlib", "udejax"}

Path = tuple[Any, ...]
_digests: dict[int, str] = {}


class Fingerprint:
    """The values reachable from some roots, by path."""

    def __init__(self, roots: Any) -> None:
        self.values: dict[Path, Any] = {}
        self.generators: dict[Path, str] = {
            ("numpy",): _state(np.random),
            ("random",): _state(random),
        }
        self.mentions_jax = False
        self.complete = True
        self.overwritten = False
        """Whether an array has been changed in place since any fingerprint last saw it."""
        # Holding every object keeps its id from passing to another.
        self._seen: dict[int, Any] = {}
        self._visit(roots, ())

    def changes(self, other: "Fingerprint") -> set[Path]:
        paths = self.values.keys() | other.values.keys()
        return {path for path in paths if self.values.get(path) != other.values.get(path)}

    def _visit(self, value: Any, path: Path) -> None:
        if isinstance(
            value, int | float | complex | str | bytes | np.generic | itertools.count | None
        ):
            self.values[path] = repr(value)
        elif isinstance(value, np.ndarray):
            self.values[path] = digest = _digest(value)
            self.overwritten |= _digests.get(id(value), digest) != digest
            if id(value) not in _digests:
                weakref.finalize(value, _digests.pop, id(value), None)
            _digests[id(value)] = digest
        elif isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            self.generators[path] = _state(value)
        elif len(self.values) > _MOST_VALUES:
            self.complete = False
        else:
            self._visit_object(value, path)

    def _visit_object(self, value: Any, path: Path) -> None:
        is_container = isinstance(value, list | tuple | dict | set | deque)
        # Containers and bound methods are often made anew, so only their contents count.
        by_content = is_container or isinstance(value, types.MethodType)
        self.values[path] = (type(value), is_container and len(value)) if by_content else id(value)
        if isinstance(value, jax.Array) or (not by_content and _package(value) in _JAX_PACKAGES):
            self.mentions_jax = True
        elif id(value) not in self._seen and len(path) < 2 * _DEEPEST:
            self._seen[id(value)] = value
            for name, inner in _contents(value):
                self._visit(inner, (*path, name))
        self._seen[id(value)] = value


def _state(generator: Any) -> str:
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    if hasattr(generator, "get_state"):
        return hashlib.sha256(pickle.dumps(generator.get_state(legacy=False))).hexdigest()
    return "" if isinstance(generator, random.SystemRandom) else str(hash(generator.getstate()))


def _digest(array: np.ndarray) -> str:
    return f"{array.shape}{array.dtype}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _package(value: Any) -> str:
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0]
    owner = value if isinstance(value, types.FunctionType | type) else type(value)
    return str(owner.__module__).partition(".")[0]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _contents(value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, list | tuple | set | deque):
        yield from enumerate(value)
    elif isinstance(value, dict):
        yield from list(value.items())
    elif isinstance(value, types.MethodType):
        yield from enumerate((value.__func__, value.__self__))
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, types.FunctionType):
        yield from enumerate(
            (value.__defaults__, value.__kwdefaults__, vars(value), value.__closure__)
        )
        if is_users(value):
            yield from (
                (n, value.__globals__[n]) for n in _names(value.__code__) if n in value.__globals__
            )
    elif isinstance(value, types.CellType):
        with contextlib.suppress(ValueError):
            yield "cell", value.cell_contents
    elif isinstance(value, types.ModuleType | type):
        if is_users(value):
            members = vars(value).items()
            yield from (
                (n, v) for n, v in list(members) if n == "__call__" or not n.startswith("__")
            )
    elif hasattr(value, "to_numpy"):
        yield "values", value.to_numpy()
    elif is_users(type(value)) or isinstance(value, types.SimpleNamespace):
        yield "type", type(value)
        yield from list(getattr(value, "__dict__", {}).items())
        yield from ((n, getattr(value, n, None)) for n in getattr(type(value), "__slots__", ()))
