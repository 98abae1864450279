"""Blocks: runs that advance together on a device. Only a block of several has a leading axis."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from udejax.algorithms.protocol import Algorithm
from udejax.backend import devices
from udejax.backend.barriers import is_wide
from udejax.backend.compiling import Compiled
from udejax.engine.accelerator_loop import advance_on_accelerator
from udejax.engine.compiled_loop import Evaluate, Run, Start, advance, begin
from udejax.engine.stopping import Limits
from udejax.support.checks import is_traced, whole

LANES = "udejax lanes"
"""The name of a block's axis."""


def seed_words(seed: Any) -> Any:
    """The two words of `jax.random.key(seed)`, in either precision mode; a key also serves."""
    is_array = isinstance(seed, jax.Array)
    is_key = is_array and (seed.ndim or not jax.numpy.issubdtype(seed.dtype, np.number))
    if not (is_key or is_traced(seed)):
        return np.array(divmod(whole("seed", seed, 0, 2**64 - 1), 2**32), np.uint32)
    if seed.ndim == 0 and jax.numpy.issubdtype(seed.dtype, np.integer):
        seed = jax.random.key(seed, impl="threefry2x32")
    return jax.random.key_data(seed)[-2:]


def run_key(words: Array, number: Any) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), number)


def begin_block(algorithm: Algorithm, start: Start, words: Array, numbers: Any) -> Run:
    def begin_one(number: Array) -> Run:
        return begin(algorithm, run_key(words, number), start)

    return jax.vmap(begin_one)(numbers) if numbers.ndim else begin_one(numbers)


begin_compiled = Compiled(begin_block)


def advance_block(
    algorithm: Algorithm, evaluate: Evaluate, block: Run, limits: Limits, pause: Any
) -> tuple[Run, Array]:
    """The advanced block, and whether any of its runs could go on."""

    def advance_one(run: Run, target: Array) -> tuple[Run, Array]:
        own = limits._replace(target=target)
        run = (advance_on_accelerator if is_wide() else advance)(
            algorithm, evaluate, run, own, pause
        )
        return run, run.progress().is_running(own)

    targets = 0 if np.ndim(limits.target) else None
    go = jax.vmap(advance_one, (0, targets), axis_name=LANES) if block.nfev.ndim else advance_one
    block, running = go(block, limits.target)
    return block, running.any()


def layout(numbers: Sequence[int], size: int) -> Iterator[tuple[np.ndarray, Any]]:
    """The run numbers of each block of `size`, and its device."""
    available = devices.devices()
    for block, first in enumerate(range(0, len(numbers), size)):
        chosen = np.array(numbers[first : first + size], np.uint32)
        yield chosen.squeeze(), available[block % len(available)]


def device_of(block: Run) -> Any:
    on_device = isinstance(block.nfev, jax.Array)
    return next(iter(block.nfev.devices())) if on_device else devices.devices()[0]


def placed(runs: list[Run], size: int) -> list[Run]:
    """Single runs, copied into blocks of `size` on their devices."""

    def stack(*arrays: Any) -> np.ndarray:
        return np.stack(arrays) if len(arrays) > 1 else np.array(arrays[0])

    return [
        jax.device_put(jax.tree.map(stack, *(runs[i] for i in np.atleast_1d(numbers))), device)
        for numbers, device in layout(range(len(runs)), size)
    ]
