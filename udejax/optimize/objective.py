"""The user's objective and constraints, checked, and traced by JAX if they can be."""

import contextlib
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.checks import array_module, is_traced
from udejax.optimize import compiled, machine
from udejax.optimize.constraints import Constraint, violation
from udejax.optimize.fingerprint import Fingerprint, Path
from udejax.optimize.loop import Scores
from udejax.optimize.rewriting import is_heavy, with_vector_waves
from udejax.optimize.space import Layout, Space
from udejax.pytree import part, static

_MOST_TRACES = 32


class Task(NamedTuple):
    """What the user asked to minimise."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: tuple[Constraint, ...]
    vectorized: bool
    layout: Layout

    def value(self, flat: Any) -> Any:
        """The objective at one point, or at each row if it is vectorized."""
        returned = self.function(self.layout.unpack(flat), *self.args)
        xp = array_module(returned)
        value = xp.asarray(returned)
        if value.dtype.kind == "O" and hasattr(returned, "__float__"):
            value = np.asarray(float(returned))
        if value.dtype.kind in "OUSc":
            raise TypeError(f"The objective must return a real number, not {returned!r}")
        wanted = flat.shape[:-1]
        if value.size != (wanted[0] if wanted else 1):
            amount = f"one number for each of {wanted[0]} points" if wanted else "one number"
            raise ValueError(
                f"The objective must return {amount}, not an array of shape {value.shape}"
            )
        return value.reshape(wanted).astype(flat.dtype)

    def violation(self, flat: Any) -> Any:
        return violation(self.constraints, self.layout.unpack(flat))


@part
class Decoder:
    """Turns searched points into the user's."""

    space: Space
    given: Any = None
    """x0, where encoding and decoding would round it."""

    def __call__(self, searched: Array, told: Array) -> Array:
        points = self.space.decode(searched)
        if self.given is None:
            return points
        number = told + jnp.arange(len(points))
        exact = jnp.asarray(self.given)[jnp.minimum(number, len(self.given) - 1)]
        return jnp.where((number < len(self.given))[:, None], exact, points)


Scorer = Callable[[Array, list[Any]], Scores]


@part
class TracedObjective:
    decoder: Decoder
    arrays: list[Any]
    """The leaves of `args` that can change without compiling again."""
    score: Scorer = static()
    heavy: bool = static()

    def __call__(self, searched: Array, told: Array) -> tuple[Array, Scores]:
        points = self.decoder(searched, told)
        if points.dtype == np.float64 and machine.on_cpu():
            return points, with_vector_waves(self.score, points, self.arrays)
        return points, self.score(points, self.arrays)


class NotTraceable(Exception):
    """The objective has to run on the host; the message says why."""


class _Trace(NamedTuple):
    score: Scorer
    heavy: bool
    seen: Fingerprint
    own: set[Path]
    """What the function itself changes when called, such as a counter."""


_traces: OrderedDict[Any, _Trace] = OrderedDict()
_traces_lock = threading.RLock()


def trace(task: Task, dtype: np.dtype, forced: bool) -> tuple[list[Any], Scorer, bool]:
    """The fields of a `TracedObjective`. A trace is reused while the function is unchanged."""
    leaves, structure = jax.tree.flatten(task.args)
    arrays = [leaf for leaf in leaves if _is_array(leaf)]
    fixed = [_ARRAY if _is_array(leaf) else leaf for leaf in leaves]
    roots = task.function, task.constraints, fixed
    owner = getattr(task.function, "__func__", task.function)
    key = id(owner), structure, task.layout, task.vectorized, dtype, tuple(map(jax.typeof, arrays))
    with _traces_lock:
        before = Fingerprint(roots)
        if before.overwritten and dtype != np.float64:
            _forget_everything()
        known = _traces.get(key)
        if known and before.complete and _only_within(before.changes(known.seen), known.own):
            _traces.move_to_end(key)
            return arrays, known.score, known.heavy
        score = _scorer(task._replace(args=()), structure, fixed)
        probe = jax.ShapeDtypeStruct((task.layout.dim + 1, task.layout.dim), dtype)
        traced = _traced(score, probe, arrays, forced)
        captured = [value for value in traced.consts if is_traced(value)]
        heavy = is_heavy(traced, len(probe))
        after = Fingerprint(roots)
        own = after.changes(before)
        if not forced and after.generators != before.generators:
            raise NotTraceable("it draws random numbers outside JAX")
        if not forced and own and not after.mentions_jax:
            raise NotTraceable("it changes Python state when called")
        # A trace that holds an outer transformation's values dies with that transformation.
        if not captured:
            _traces[key] = _Trace(score, heavy, after, own)
            if len(_traces) > _MOST_TRACES:
                _traces.popitem(last=False)
    return arrays + captured, score, heavy


def _forget_everything() -> None:
    """JAX reuses its float32 copy of a NumPy array for as long as any trace holds that copy."""
    _traces.clear()
    compiled.forget()
    jax.clear_caches()
    gc.collect()


_ARRAY = object()


def _is_array(leaf: Any) -> bool:
    # Python ints stay as they are, since functions use them as sizes and counts.
    return isinstance(leaf, float | jax.Array) or (
        isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "biufc"
    )


def _only_within(changes: set[Path], own: set[Path]) -> bool:
    return all(any(path[:n] in own for n in range(len(path) + 1)) for path in changes)


def _scorer(task: Task, structure: Any, fixed: list[Any]) -> Scorer:
    count = sum(leaf is _ARRAY for leaf in fixed)

    @jax.jit
    def value(flat: Array, arrays: list[Any]) -> Array:
        remaining = iter(arrays)
        args = jax.tree.unflatten(structure, [next(remaining) if v is _ARRAY else v for v in fixed])
        return jnp.asarray(task._replace(args=args).value(flat))

    @jax.jit
    def excess(flat: Array) -> Array:
        return jnp.asarray(task.violation(flat), flat.dtype)

    def score(points: Array, arrays: list[Any]) -> Scores:
        with _strict_indexing():
            fun = (value if task.vectorized else jax.vmap(value, (0, None)))(points, arrays[:count])
            return Scores(fun, jax.vmap(excess)(points) if task.constraints else None)

    return score


def _strict_indexing() -> Any:
    """JAX clamps x[5] of three variables, where NumPy would report the bug."""
    from jax._src import config  # The setting is public, but its context manager is not.

    check = getattr(config, "check_static_indices", None)
    return contextlib.nullcontext() if check is None else check(True)


def _traced(score: Scorer, points: Any, arrays: list[Any], forced: bool) -> Any:
    try:
        return jax.make_jaxpr(score)(points, arrays)
    except Exception as error:
        if forced:
            raise
        # A real bug will raise again on the host, as itself.
        raise NotTraceable(f"tracing it raised {type(error).__name__}") from error
