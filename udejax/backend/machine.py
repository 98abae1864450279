"""The cores and memory of this machine, and work on its threads."""

import contextlib
import ctypes
import os
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from udejax.backend import cgroups
from udejax.backend.settings import with_these_settings

_Value = TypeVar("_Value")


def allowed_cores() -> int:
    """The cores that this process may run on, which are the ones that XLA counts."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cores() -> int:
    """The cores that this process can keep busy."""
    import loky

    return loky.cpu_count()


def memory() -> float:
    """The bytes that this process may use."""
    limits = [cgroups.memory_limit()]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def release_freed_memory() -> None:
    """The compiler frees over 100 MB, which glibc keeps and large arrays cannot use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def side_by_side(
    function: Callable[[Any], _Value], items: Sequence[Any], threads: int
) -> list[_Value]:
    """`function` of each item."""
    if min(len(items), threads) == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(with_these_settings(function), items))


def in_background(function: Callable[[Any], Any], items: Sequence[Any], wanted_by: Any) -> None:
    """Call `function` on each item ahead of need, if a core is free for that.

    It ends early once the object that it is `wanted_by` is gone, or the program is ending. Errors
    are left for the call that needs the work.
    """
    owner = weakref.ref(wanted_by)

    def work() -> None:
        for item in items:
            if owner() is not None and threading.main_thread().is_alive():
                with contextlib.suppress(Exception):
                    function(item)

    if items and cores() > 1:
        threading.Thread(target=with_these_settings(work), name="udejax compiler").start()
