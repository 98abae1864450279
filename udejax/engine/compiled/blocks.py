"""Blocks: runs that advance together in one call. Only a block of several has a leading axis.

All blocks of a search have one size, so that one program serves them. The last may therefore end
in repeats of the last run, which whoever reads the blocks leaves out.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from udejax.algorithms.protocol import Algorithm
from udejax.backend.barriers import is_wide
from udejax.backend.compiling import Compiled
from udejax.backend.devices import Place
from udejax.engine.compiled.accelerator_loop import advance_on_accelerator
from udejax.engine.compiled.loop import Evaluate, Run, Start, advance, begin
from udejax.engine.stopping import Limits
from udejax.support.arrays import AnyArray
from udejax.support.checks import is_traced, whole

LANES = "udejax lanes"
"""The name of a block's axis."""


def seed_words(seed: Any) -> AnyArray:
    """The two words of `jax.random.key(seed)`, in either precision mode; a key also serves."""
    is_array = isinstance(seed, jax.Array)
    is_key = is_array and (seed.ndim or not jax.numpy.issubdtype(seed.dtype, np.number))
    if not (is_key or is_traced(seed)):
        return np.array(divmod(whole("seed", seed, 0, 2**64 - 1), 2**32), np.uint32)
    if seed.ndim == 0 and jax.numpy.issubdtype(seed.dtype, np.integer):
        seed = jax.random.key(seed, impl="threefry2x32")
    return jax.random.key_data(seed)[-2:]


def run_key(words: Array, number: AnyArray) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), number)


def for_each_run(function: Callable[..., Any], shape: tuple[int, ...], *blocks: Any) -> Any:
    """`function` of single runs, applied to blocks whose counters have this `shape`."""
    if not shape:
        return function(*blocks)
    if shape == (1,) and not is_wide():  # A CPU device's share. It is quicker without vmap.
        return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], blocks)))
    return jax.vmap(function, axis_name=LANES)(*blocks)


def begin_block(algorithm: Algorithm, start: Start, words: Array, numbers: AnyArray) -> Run:
    def begin_one(number: Array) -> Run:
        return begin(algorithm, run_key(words, number), start)

    return for_each_run(begin_one, numbers.shape, numbers)


begin_compiled = Compiled(begin_block)


def advance_block(
    algorithm: Algorithm, evaluate: Evaluate, block: Run, limits: Limits, pause: Any
) -> tuple[Run, Array]:
    """The advanced block, and which of its runs could go on. Each may have a target of its own."""
    loop = partial(advance_on_accelerator if is_wide() else advance, algorithm, evaluate)

    def advance_one(run: Run, target: Array | None) -> tuple[Run, Array]:
        own = limits if target is None else limits._replace(target=target)
        run = loop(run, own, pause)
        return run, run.progress().is_running(own)

    targets = limits.target if np.ndim(limits.target) else None
    return for_each_run(advance_one, block.nfev.shape, block, targets)


def layout(numbers: Sequence[int], size: int) -> list[np.ndarray]:
    """The run numbers of each block of `size`."""
    filled = np.pad(np.array(numbers, np.uint32), (0, -len(numbers) % size), "edge")
    return [own.squeeze() for own in filled.reshape(-1, size)]


def placed(runs: list[Run], size: int, place: Place) -> list[Run]:
    """Single runs, copied into blocks of `size` on their devices."""

    def stack(*arrays: Any) -> np.ndarray:
        return np.stack(arrays) if len(arrays) > 1 else np.array(arrays[0])

    return [
        jax.device_put(jax.tree.map(stack, *(runs[i] for i in numbers.flat)), place.by_run)
        for numbers in layout(range(len(runs)), size)
    ]
