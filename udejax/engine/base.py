"""What every engine does alike: beginning runs, placing them, and reading the user's parts."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from udejax.algorithms.evolution import Algorithm, Trials, is_informed
from udejax.backend import devices
from udejax.backend.compiling import Compiled
from udejax.backend.programs import Code, traced
from udejax.backend.tracing import fresh_scope
from udejax.engine.loop import Limits, Run, Start
from udejax.engine.memory import room, state_bytes
from udejax.engine.placement import begin_block, layout, placed
from udejax.support.pytree import part, static

begin_compiled = Compiled(begin_block)


class Engine:
    """Runs one algorithm on one objective. Call it in the objective's precision."""

    compiled: bool
    """Whether the objective is part of the loop, so that threads may run it side by side."""

    def __init__(self, algorithm: Algorithm, start: Start) -> None:
        self.algorithm, self.start = pinned(algorithm, start), start

    def block_size(self, runs: int) -> int:
        return 1

    def require_room(self, runs: int) -> None:
        state_bytes(self.algorithm, self.start, runs)

    def working_bytes(self, size: int) -> float:
        """What a block of `size` needs as it advances, beside its state."""
        return 0

    def runs_at_once(self) -> int:
        each = state_bytes(self.algorithm, self.start, 1) + self.working_bytes(1)
        return max(int(min(room() / each, 2**31)), 1)

    def run_shapes(self) -> Run:
        arguments = self.algorithm, self.start, np.zeros(2, np.uint32), np.zeros((), np.uint32)
        return begin_compiled.shapes(devices.devices()[0], *arguments)

    def begin(self, words: Any, numbers: Sequence[int], limits: Limits) -> list[Run]:
        def begin_one(place: tuple[np.ndarray, Any]) -> Run:
            arguments = self.algorithm, self.start, np.asarray(words), place[0]
            return jax.block_until_ready(begin_compiled(place[1], *arguments))

        return devices.side_by_side(begin_one, list(layout(numbers, self.block_size(len(numbers)))))

    def place(self, runs: list[Run]) -> list[Run]:
        return placed(runs, self.block_size(len(runs)))

    def advance(self, blocks: list[Run], which: list[int], limits: Limits, pause: int) -> list[int]:
        """Advance some blocks in place, by one batch or more; returns those that could go on."""
        raise NotImplementedError


@part
class _Pinned:
    """An algorithm with what its code does today, so that an edit to it compiles anew."""

    algorithm: Algorithm
    code: Code = static()

    @property
    def informed(self) -> bool:
        return is_informed(self.algorithm)

    def init(self, *arguments: Any, **named: Any) -> Any:
        return self.algorithm.init(*arguments, **named)

    def ask(self, state: Any) -> Trials:
        return self.algorithm.ask(state)

    def tell(self, *arguments: Any, **named: Any) -> Any:
        return self.algorithm.tell(*arguments, **named)


def pinned(algorithm: Algorithm, start: Start) -> Algorithm:
    if _is_ours(algorithm):
        return algorithm
    leaves, structure = jax.tree.flatten(algorithm)

    def step(leaves: list[Any], box: Array) -> Any:
        own = jax.tree.unflatten(structure, leaves)
        state = own.init(jax.random.key(0), box, None if start.x0 is None else box.T[:1])
        trials = own.ask(state)
        return jax.tree.leaves(own.tell(state, trials, trials.x[:, 0]))

    with fresh_scope(step, leaves, start.box)():
        return _Pinned(algorithm, traced(step, start.box, leaves, embed=True).code)


def _is_ours(value: Any) -> bool:
    """Whether nothing in it is the user's code, which may change between two calls."""
    if isinstance(value, int | float | str | np.generic | np.ndarray | jax.Array | None):
        return True
    if dataclasses.is_dataclass(value):
        inner = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        inner = list(value) if isinstance(value, tuple) else []
    module = getattr(value, "__module__", "builtins")
    return module.partition(".")[0] in ("udejax", "builtins") and all(map(_is_ours, inner))
