"""The devices, cores and memory at hand, and how runs are laid out on them."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax

from udejax.algorithms.evolution import Algorithm
from udejax.optimize.loop import Start


def devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


def lanes() -> int:
    """How many blocks can advance at once."""
    return cores() if on_cpu() else len(devices())


def block_size(runs: int) -> int:
    """How many runs to vmap together: one on a CPU, whose cache holds no more; else all."""
    return 1 if on_cpu() else math.ceil(runs / len(devices()))


def memory() -> float:
    """The bytes that all devices have together."""
    if not on_cpu():
        return sum(
            (device.memory_stats() or {}).get("bytes_limit", math.inf) for device in devices()
        )
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def _init(algorithm: Algorithm, start: Start) -> Any:
    return algorithm.init(jax.random.key(0), start.box, start.x0)


def runs_that_fit(algorithm: Algorithm, start: Start, wanted: int) -> int:
    """How many runs fit in memory at once; raises if that is fewer than `wanted`."""
    arrays = jax.tree.leaves(jax.eval_shape(_init, algorithm, start))
    # Each run also has its history and batch, and needs room to work in.
    each = 1.1 * sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays) + 20_000
    room = 0.9 * memory()
    if wanted * each > room:
        raise MemoryError(
            f"{wanted:,} run(s) would need about {wanted * each / 1e9:,.1f} GB of memory "
            f"({each / 1e6:,.0f} MB each), and {room / 1e9:,.1f} GB can be had. Use fewer runs at "
            "once, a smaller dimension, or an algorithm with a smaller capacity or population."
        )
    if any(length >= 2**31 for array in arrays for length in array.shape):
        raise ValueError("A store holds fewer than 2^31 individuals; lower the capacity.")
    return int(min(room / each, 2**31))
