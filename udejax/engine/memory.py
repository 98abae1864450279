"""What runs need in memory, known before any of it is allocated."""

import math
from typing import Any

import jax
import numpy as np

from udejax.algorithms.protocol import Algorithm
from udejax.backend import devices
from udejax.backend.compiling import Compiled
from udejax.engine.compiled.loop import Run, Start
from udejax.support.arrays import AnyArray
from udejax.support.checks import is_traced

_COPIES_OF_A_BATCH = 32
"""A suite's function holds up to four for each of its six components."""


def room(place: devices.Place) -> float:
    return 0.9 * place.memory()


def batch_bytes(run: Run) -> float:
    """A generous estimate of what a benchmark needs to evaluate one run's batch."""
    return _COPIES_OF_A_BATCH * run.pending.fun.size * run.best.x.size * run.best.x.dtype.itemsize


def _init(algorithm: Algorithm, start: Start) -> Any:
    return algorithm.begin(jax.random.key(0), start.spec)


_init_compiled = Compiled(_init)


def state_bytes(algorithm: Algorithm, start: Start, runs: int, place: devices.Place) -> float:
    """Of one run; raises if `runs` of them would not fit."""
    traced = is_traced(algorithm, start)
    shapes = jax.tree.map(_shape_of, (algorithm, start)) if traced else (algorithm, start)
    arrays = jax.tree.leaves(_init_compiled.shapes(devices.host(), *shapes))
    # Each run also has its history and batch.
    each = 1.1 * sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays) + 20_000
    if runs * each > room(place):
        raise MemoryError(
            f"{runs:,} run(s) would need about {runs * each / 1e9:,.1f} GB of memory "
            f"({each / 1e6:,.0f} MB each), and {room(place) / 1e9:,.1f} GB can be had. Use "
            "fewer runs at once, a smaller dimension, or an algorithm with a smaller capacity or "
            "population."
        )
    if any(length >= 2**31 for array in arrays for length in array.shape):
        raise ValueError("A store holds fewer than 2^31 individuals; lower the capacity.")
    return each


def refuse_work(work: float, spare: float) -> None:
    if work > spare:
        raise MemoryError(
            f"One batch of the objective, compiled, would need about {work / 1e9:,.1f} GB of "
            f"memory, and {spare / 1e9:,.1f} GB can be had. Pass jit=False to evaluate one point "
            "at a time."
        )


def _shape_of(leaf: AnyArray | float) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype)
