"""Watching what a call changes. Nothing seen proves nothing, but a change rules out compiling."""

import contextlib
import hashlib
import inspect
import pickle
import random
import types
from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.support.frames import is_users_file

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_PLAIN = {int, float, str, bytes, tuple, list, dict}
_LARGE = 2**20


class Surroundings(NamedTuple):
    """Digests of what some functions can reach."""

    generators: bytes
    everything: bytes | None
    """None if there is something that cannot be looked into, such as an open file."""
    arrays: dict[int, jax.Array]
    """The JAX arrays, by identity."""
    makes_keys: bool
    """Whether the user's code names a way to make a JAX key."""

    @property
    def keys(self) -> set[int]:
        """The arrays that may be random keys, or their counters."""
        kinds = jax.dtypes.prng_key, np.uint32
        found = self.arrays.items()
        return {i for i, a in found if any(jax.dtypes.issubdtype(a.dtype, k) for k in kinds)}

    @property
    def may_carry_state(self) -> bool:
        return bool(self.keys) or any(array.ndim == 0 for array in self.arrays.values())


class _Digest:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.write = self.hash.update


class _Walker(pickle.Pickler):
    """Pickle knows how to walk objects; this adds what the user's functions refer to."""

    def __init__(self, file: _Digest) -> None:
        super().__init__(file)
        self.generators: list[Any] = [np.random.get_state(legacy=False), random.getstate()]
        self.arrays: dict[int, jax.Array] = {}
        self.makes_keys = False

    def persistent_id(self, value: Any) -> Any:
        # A table of results can hold millions of these.
        if type(value) in _PLAIN:
            return None
        if isinstance(value, np.number | np.bool_):
            return value.tobytes()
        if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom):
            self.generators.append(pickle.dumps(value))
        elif isinstance(value, np.ndarray) and value.size > _LARGE:
            return value.size
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            return value.shape, value.tobytes()
        elif isinstance(value, types.FunctionType):
            self.makes_keys |= value is jax.random.key
            return None if is_users_file(value.__code__.co_filename) else id(value)
        elif isinstance(value, jax.Array):
            self.arrays[id(value)] = value
            return id(value)
        elif isinstance(value, types.ModuleType | jax.stages.Wrapped):
            code = getattr(inspect.getattr_static(value, "__wrapped__", None), "__code__", None)
            self.makes_keys |= code is not None and _makes_keys(_names(code))
            return id(value)
        elif isinstance(value, type):
            self.arrays |= {id(a): a for a in vars(value).values() if isinstance(a, jax.Array)}
            return None if value is list else id(value)
        return None

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, types.FunctionType):
            self.persistent_id(type(value))
            is_users = isinstance(
                inspect.getattr_static(value, "__call__", None), types.FunctionType
            )
            return _listed(vars(value), type(value).__call__) if is_users else NotImplemented
        names = _names(value.__code__)
        used = [value.__globals__[name] for name in sorted(names & value.__globals__.keys())]
        self.makes_keys |= _makes_keys(names)
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):
                used.append(cell.cell_contents)
        return _listed(used, value.__defaults__, value.__kwdefaults__, vars(value))


def _makes_keys(names: set[str]) -> bool:
    return "PRNGKey" in names or {"random", "key"} <= names


def _listed(*contents: Any) -> Any:
    return list, (), None, iter(contents)


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


def surroundings(*roots: Any) -> Surroundings:
    digest = _Digest()
    walker = _Walker(digest)
    try:
        walker.dump(roots)
        everything = digest.hash.digest()
    except Exception:
        everything = None
    generators = hashlib.sha256(pickle.dumps(walker.generators)).digest()
    return Surroundings(generators, everything, walker.arrays, walker.makes_keys)
