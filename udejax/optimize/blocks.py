"""Blocks: runs that advance together. Only a block of several runs has a leading axis."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from udejax.algorithms.evolution import Algorithm
from udejax.optimize import compiled, machine
from udejax.optimize.interrupts import deferred
from udejax.optimize.loop import Evaluate, Limits, Run, Start, advance, begin, is_running

_Value = TypeVar("_Value")


def seed_words(seed: Any) -> Any:
    """The two words of `jax.random.key(seed)`, in either precision mode; a key also serves."""
    if isinstance(seed, int):
        return np.array(divmod(seed, 2**32), np.uint32)
    if seed.ndim == 0 and jax.numpy.issubdtype(seed.dtype, np.integer):
        seed = jax.random.key(seed, impl="threefry2x32")
    return jax.random.key_data(seed)[-2:]


@jax.jit
def begin_block(algorithm: Algorithm, start: Start, words: Array, numbers: Array) -> Run:
    def begin_one(number: Array) -> Run:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return begin(algorithm, jax.random.fold_in(key, number), start)

    return jax.vmap(begin_one)(numbers) if numbers.ndim else begin_one(numbers)


def advance_block(
    algorithm: Algorithm, evaluate: Evaluate, block: Run, limits: Limits, pause: Any
) -> tuple[Run, Array]:
    """The advanced block, and whether any of its runs could go on."""

    def advance_one(run: Run) -> tuple[Run, Array]:
        run = advance(algorithm, evaluate, run, limits, pause)
        return run, is_running(run, limits)

    block, running = jax.vmap(advance_one)(block) if block.nfev.ndim else advance_one(block)
    return block, running.any()


_advance_in_place = partial(jax.jit, donate_argnums=2)(advance_block)


def layout(numbers: Sequence[int], size: int) -> Iterator[tuple[np.ndarray, Any]]:
    """The run numbers of each block of `size`, and its device."""
    devices = machine.devices()
    for block, first in enumerate(range(0, len(numbers), size)):
        chosen = np.array(numbers[first : first + size], np.uint32)
        yield chosen.squeeze(), devices[block % len(devices)]


def side_by_side(function: Callable[[Any], _Value], items: Sequence[Any]) -> list[_Value]:
    """`function` of each item, on as many threads as there are lanes."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def in_same_precision(item: Any) -> _Value:
        # The setting belongs to a thread.
        with jax.enable_x64(x64):
            return function(item)

    if len(items) == 1:
        return [function(items[0])]
    with ThreadPoolExecutor(machine.lanes()) as pool:
        return list(pool.map(in_same_precision, items))


def begin_blocks(
    algorithm: Algorithm, start: Start, words: Any, numbers: Sequence[int], size: int
) -> list[Run]:
    def begin_one(place: tuple[np.ndarray, Any]) -> Run:
        arguments = algorithm, start, np.asarray(words), place[0]
        return jax.block_until_ready(compiled.call(begin_block, place[1], *arguments))

    return side_by_side(begin_one, list(layout(numbers, size)))


def compile_ahead(
    algorithm: Algorithm, evaluate: Evaluate, start: Start, limits: Limits, runs: int
) -> None:
    """Compile a fresh run's two programs at once, which shortens the wait for a first result."""
    numbers, device = next(layout(range(runs), machine.block_size(runs)))
    beginning = algorithm, start, seed_words(0), numbers
    block = begin_block.eval_shape(*beginning)
    advancing = *jax.device_put((algorithm, evaluate), device), block, limits, np.int32(0)
    programs = [(_advance_in_place, device, *advancing), (begin_block, device, *beginning)]
    side_by_side(lambda program: compiled.executable(*program), programs)


def device_of(block: Run) -> Any:
    return next(iter(block.nfev.devices()))


def single_runs(blocks: list[Run]) -> Iterator[Run]:
    for block in blocks:
        if block.nfev.ndim == 0:
            yield block
        else:
            host = jax.device_get(block)
            yield from (jax.tree.map(lambda a, i=i: a[i], host) for i in range(len(host.nfev)))


def placed(runs: list[Run], size: int) -> list[Run]:
    """Single runs, copied into blocks of `size` on their devices."""

    def stack(*arrays: Any) -> np.ndarray:
        return np.stack(arrays) if len(arrays) > 1 else np.array(arrays[0])

    return [
        jax.device_put(jax.tree.map(stack, *(runs[i] for i in np.atleast_1d(numbers))), device)
        for numbers, device in layout(range(len(runs)), size)
    ]


class DeviceEngine:
    """Advances blocks wholly on their devices, as many at once as there are lanes."""

    def __init__(self, algorithm: Algorithm, evaluate: Evaluate) -> None:
        self.parts = {d: jax.device_put((algorithm, evaluate), d) for d in machine.devices()}

    def advance(self, blocks: list[Run], which: list[int], limits: Limits, pause: int) -> list[int]:
        """Advance some blocks in place; returns those that could go on."""

        def step(index: int) -> bool:
            device = device_of(blocks[index])
            arguments = *self.parts[device], blocks[index], limits, np.int32(pause)
            blocks[index], running = compiled.call(_advance_in_place, device, *arguments)
            return bool(running)

        with deferred():
            return list(itertools.compress(which, side_by_side(step, which)))
