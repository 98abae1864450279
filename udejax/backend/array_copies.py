"""The one use of JAX's private code: making it convert a NumPy array as the array is now.

JAX keeps its converted copy of an array, by the array's identity, for as long as any trace holds
that copy. A later trace gets the old numbers even if the array was changed in place, and no public
function avoids that. So the conversion is wrapped while a user's function is traced.
`tracing.sees_changed_arrays` tests that this still has its effect.
"""

import contextlib
import contextvars
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

_is_wanted = contextvars.ContextVar("fresh copies", default=False)
_earlier: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()
_lock = threading.Lock()
_users = 0


@contextlib.contextmanager
def fresh_copies() -> Iterator[None]:
    """On this thread, JAX takes its own new copy of each NumPy array that it meets."""
    token = _is_wanted.set(True)
    _count_user(1)
    try:
        yield
    finally:
        _count_user(-1)
        _is_wanted.reset(token)


def _count_user(change: int) -> None:
    """The first user puts the wrapper in place, and the last takes it away."""
    global _users
    with _lock, contextlib.suppress(ImportError, AttributeError):
        _users += change
        from jax._src import dtypes

        convert: Any = dtypes.canonicalize_value
        if _users == change == 1:
            dtypes.canonicalize_value = _Wrapper(convert)  # type: ignore[assignment]
        elif _users == 0:
            dtypes.canonicalize_value = convert.original


class _Wrapper:
    def __init__(self, original: Any) -> None:
        self.original = original

    def __call__(self, value: Any, *args: Any, **options: Any) -> Any:
        if not _is_wanted.get() or type(value) is not np.ndarray:
            return self.original(value, *args, **options)
        copy = self.original(value.copy(), *args, **options)
        # Equal data shares one copy, since JAX may keep each trace for good.
        kept = _earlier.get(id(value))
        if kept is not None and _is_same(kept, copy):
            return kept
        _earlier[id(value)] = copy
        return copy


def _is_same(first: np.ndarray, second: np.ndarray) -> bool:
    same_type = (first.shape, first.dtype) == (second.shape, second.dtype)
    return same_type and first.tobytes() == second.tobytes()
