"""The compiled driver: the loop in rounds on our own devices, or inside the user's trace.

Under vmap the loop goes on while any lane is running, and finished lanes observe empty batches.
A condition for each lane would copy every store at every step.
"""

import contextlib
import dataclasses
import itertools
import math
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.algorithms.coordinates import Coordinates
from udejax.algorithms.prepared import prepared
from udejax.backend import devices
from udejax.backend.blas import one_blas_thread
from udejax.backend.compiling import Compiled
from udejax.engine import phases
from udejax.engine.blocks import (
    advance_block,
    begin_block,
    begin_compiled,
    device_of,
    layout,
    placed,
)
from udejax.engine.compiled_loop import Run, Start
from udejax.engine.driver import Driver, Report, summary_of
from udejax.engine.history import MOST_EVALS
from udejax.engine.lanes import in_groups
from udejax.engine.memory import refuse_work, room, state_bytes
from udejax.engine.stopping import Limits, Stop, limits_of
from udejax.objective.domain import Decoder, Domain
from udejax.population.archive import MOST_BYTES, Archive
from udejax.population.fixed_archive import FixedArchive

ROUND_SECONDS = 0.5
_MOST_GROWTH = 20
_LOGGED_ROUND = 8192
"""The most evaluations in a round if they are logged, since they wait on the device till then."""


def _for_each_run(function: Callable[..., Run], shared: tuple[Any, ...], *blocks: Run) -> Run:
    own = partial(function, *shared)
    return (jax.vmap(own) if blocks[0].nfev.ndim else own)(*blocks)


_advance = Compiled(advance_block, donate=2)


class CompiledDriver(Driver):
    """Advances blocks wholly on their devices, as many at once as there are lanes."""

    compiled = True

    def __init__(
        self, algorithm: AnyAlgorithm, start: Start, objective: Any, logged: bool = False
    ) -> None:
        super().__init__(algorithm, start)
        self.objective, self._logged = objective, logged
        self.first_round = 1.0
        """In evaluations; later rounds follow the pace."""
        self._blocks: list[Run] = []
        self._before_phase: list[Run] = []
        self._at_once, self._working_bytes = devices.lanes(), dict[int, float]()
        self._decoder: Decoder | None = None
        """A phase's own."""
        self._parts: dict[Any, tuple[Any, Any]] = {}
        self._calls: dict[Any, Callable[..., Any]] = {}

    def begin(self, words: Any, numbers: Sequence[int]) -> None:
        places = list(layout(numbers, self.block_size(len(numbers))))
        shared = self.algorithm, self.start, np.asarray(words)
        kinds = {(device, own.shape): own for own, device in places}
        calls = {kind: begin_compiled.bound(kind[0], shared, own) for kind, own in kinds.items()}

        def begin_one(place: tuple[np.ndarray, Any]) -> Run:
            own, device = place
            return jax.block_until_ready(calls[device, own.shape](own))

        self._take(devices.side_by_side(begin_one, places))

    def resume(self, runs: list[Run]) -> None:
        self._take(placed(runs, self.block_size(len(runs))))

    def blocks(self) -> list[Run]:
        if not self._before_phase:
            return self._blocks
        return list(map(phases.end_phase, self._before_phase, self._blocks))

    def run(self, limits: Limits, stop: Stop, report: Report, every_batch: bool = False) -> None:
        active, stride = list(range(len(self._blocks))), self.first_round
        self._calls = {}  # A phase has other parts.
        # A call costs as much as a thousand cheap evaluations, so a few blocks find the pace.
        few = [] if every_batch or len(active) <= self._at_once else active[: self._at_once]
        while active and not stop.is_due(has_result=self._least_progress(active) > 0):
            while few:
                few, paced = self._round(few, limits, stop, stride, len(few) / len(active))
                if paced < _MOST_GROWTH * stride:
                    few = []
                stride = paced
            active, paced = self._round(active, limits, stop, stride)
            stride = stride if every_batch else paced
            report(True)

    def _round(
        self, active: list[int], limits: Limits, stop: Stop, stride: float, share: float = 1
    ) -> tuple[list[int], float]:
        """The blocks that could go on, and the stride at which they take a `share` of a round."""
        began, done = time.monotonic(), self._least_progress(active)
        stride = min(stride, _LOGGED_ROUND if self._logged else math.inf)
        going = self._advance(active, limits, min(done + max(int(stride), 1), MOST_EVALS))
        now = time.monotonic()
        wanted = share * max(min(ROUND_SECONDS, stop.deadline - now), 0)
        gained = max(self._least_progress(going or active) - done, 1)
        return going, gained * min(wanted / max(now - began, 1e-6), _MOST_GROWTH)

    def begin_polish(self) -> None:
        self._begin_phase(phases.POLISHER, self.objective.domain.without_x0())

    def evaluate_given(self, domain: Domain, count: Any, limits: Limits, stop: Stop) -> None:
        """Evaluate the first `count` points of the domain's x0, beside the search."""
        search = self.algorithm, self.start
        self._begin_phase(Coordinates(), domain)
        try:
            self.run(limits._replace(least=count, most=count), stop, lambda has_ended: None)
        finally:
            (self.algorithm, self.start), both = search, (self._before_phase, self._blocks)
            self._blocks = self._apply(phases.end_given_points, (search[0], domain.decoder), *both)
            self._before_phase, self._parts, self._decoder = [], {}, None

    def block_size(self, runs: int) -> int:
        """As large as suits the device. Runs whose work does not fit together go in turns."""
        # In a block a run may get far ahead of the others, and overflow its buffer for the log.
        size = 1 if self._logged else devices.block_size(runs)
        sharing = 1 if devices.on_cpu() else len(devices.devices())
        spare = (room() - runs * state_bytes(self.algorithm, self.start, runs)) / sharing
        while (work := self.working_bytes(size)) > spare and size > 1:
            size = max(int(size * spare / work), 1)
        refuse_work(work, spare)
        self._at_once = int(min(spare / max(work, 1), devices.lanes()))
        return size

    def working_bytes(self, size: int) -> float:
        if size not in self._working_bytes:
            # Compiling both programs at once shortens the wait for a first result.
            numbers, device = next(layout(range(size), size))
            beginning = device, self.algorithm, self.start, np.zeros(2, np.uint32), numbers
            block, limits = begin_compiled.shapes(*beginning), limits_of(1, None, None, self._dtype)
            *parts, limits = self._inputs(0, block, device, limits)
            advancing = device, *parts, self._with_buffer(block), limits, np.int32(0)
            programs = [(_advance, advancing), (begin_compiled, beginning)]
            devices.side_by_side(lambda each: each[0].executable(*each[1]), programs)
            self._working_bytes[size] = _advance.working_bytes(*advancing)
        return self._working_bytes[size]

    @property
    def _dtype(self) -> np.dtype:
        return self.start.spec.box.dtype

    def _take(self, blocks: list[Run]) -> None:
        self._blocks = blocks
        if self._logged:
            marks, most_bytes = np.asarray(self.start.marks), MOST_BYTES / len(blocks)
            self.archives = [Archive(summary_of(run), marks, None, most_bytes) for run in blocks]

    def _begin_phase(self, algorithm: AnyAlgorithm, domain: Domain) -> None:
        spec = dataclasses.replace(self.start.spec, x0=domain.x0)
        self.algorithm, self.start = (
            prepared(algorithm, spec),
            dataclasses.replace(self.start, spec=spec, agrees=False),
        )
        self._parts, self._decoder = {}, domain.decoder
        shared = self.algorithm, self.start, domain.decoder
        self._before_phase = self._blocks
        self._blocks = self._apply(phases.begin_phase, shared, self._blocks)

    def _apply(self, function: Any, shared: tuple[Any, ...], *blocks: list[Run]) -> list[Run]:
        compiled = _PHASE_STEPS[function]
        return [compiled(device_of(own[0]), shared, *own) for own in zip(*blocks, strict=True)]

    def _inputs(self, index: int, block: Run, device: Any, limits: Limits) -> tuple[Any, ...]:
        """The algorithm, the objective and the limits of a block."""
        if device not in self._parts:
            self._parts[device] = jax.device_put((self.algorithm, self._evaluator(block)), device)
        return *self._parts[device], limits

    def _evaluator(self, block: Run) -> Any:
        gradients = self.algorithm.reads_constraints and self.start.spec.gradients
        evaluator = self.objective.evaluator(block.pending.fun.shape[-1], gradients)
        if block.outputs is not None:
            evaluator = dataclasses.replace(evaluator, output_rows=block.outputs.shape[-2])
        return dataclasses.replace(evaluator, decoder=self._decoder) if self._decoder else evaluator

    def _advance(self, active: list[int], limits: Limits, pause: int) -> list[int]:
        """Advance blocks in place, by one batch or more; returns those that could go on."""
        blocks = self._blocks
        calls = {i: self._call_for(i, limits) for i in active}
        turns = {device: threading.Semaphore(self._at_once) for device in devices.devices()}

        def advance(i: int) -> bool:
            device, call, own = calls[i]
            with turns[device]:
                blocks[i], more = call(self._with_buffer(blocks[i]), own, np.int32(pause))
                return bool(more)

        is_heavy = getattr(self._evaluator(blocks[0]), "heavy", False)
        with contextlib.nullcontext() if is_heavy else one_blas_thread:
            more = devices.side_by_side(advance, active)
        for i in active if self._logged else []:
            x, fun, violation, _, goals, count, _ = jax.device_get(blocks[i].unlogged)  # type: ignore[misc]
            blocks[i], archive = blocks[i]._replace(unlogged=None), self.archives[i]
            details = math.nan, None, goals[:count] if goals.size else None
            archive.finish(archive.add(x[:count]), np.stack([fun, violation], 1)[:count], *details)
        return list(itertools.compress(active, more))

    def _call_for(self, index: int, limits: Limits) -> tuple[Any, Callable[..., Any], Limits]:
        """A block's device, its program, and its limits. Finding a program takes a while."""
        block = self._blocks[index]
        *parts, own = self._inputs(index, block, device := device_of(block), limits)
        key = device, *map(id, parts), block.nfev.shape
        if key not in self._calls:
            others = self._with_buffer(block), own, np.int32(0)
            self._calls[key] = _advance.bound(device, tuple(parts), *others)
        return device, self._calls[key], own

    def _with_buffer(self, block: Run) -> Run:
        if not self._logged:
            return block
        rows, dim = _LOGGED_ROUND + block.pending.fun.shape[0], block.best.x.shape[0]
        goals = self.start.spec.goals * (self.start.spec.goals > 1)
        return block._replace(unlogged=FixedArchive.empty(rows, dim, self._dtype, goals, np))

    def _least_progress(self, active: list[int]) -> int:
        # Within a block, the runs that have stopped lag behind the others.
        return min(int(np.array(self._blocks[index].nfev).max()) for index in active)


_PHASE_STEPS = {
    each: Compiled(partial(_for_each_run, each))
    for each in (phases.begin_phase, phases.end_given_points)
}


def _advance_to_the_end(algorithm: Any, evaluate: Any, limits: Limits, block: Run) -> Run:
    return advance_block(algorithm, evaluate, block, limits, MOST_EVALS)[0]


class InlineDriver(CompiledDriver):
    """The same, as one loop in the user's own jit or vmap."""

    def begin(self, words: Any, numbers: Sequence[int]) -> None:
        together = np.array(numbers, np.uint32).squeeze()
        self._blocks = [jax.jit(lambda: begin_block(self.algorithm, self.start, words, together))()]

    def resume_blocks(self, blocks: list[Run]) -> None:
        like = jax.eval_shape(begin_block, self.algorithm, self.start, *np.zeros((2, 2), "u4"))
        if len(jax.tree.leaves(like.search)) != len(jax.tree.leaves(blocks[0].search)):
            raise ValueError("Inside jit or vmap, resume needs the same options, such as gradient")
        if self.start.agrees and blocks[0].agreement is None:
            raise ValueError("Inside jit or vmap, a run that began without tol cannot take one")
        self._blocks = [b if self.start.agrees else b._replace(agreement=None) for b in blocks]

    def run(self, limits: Limits, stop: Stop, report: Report, every_batch: bool = False) -> None:
        for i, block in enumerate(self._blocks):
            parts = self.algorithm, self._evaluator(block)
            go = partial(_advance_to_the_end, *parts, limits)
            if self.start.spec.residuals and not block.nfev.ndim:
                go = partial(in_groups, _advance_to_the_end, *parts, limits)
            self._blocks[i] = devices.for_any_platform(go, block)

    def block_size(self, runs: int) -> int:
        return devices.block_size(runs)

    def _apply(self, function: Any, shared: tuple[Any, ...], *blocks: list[Run]) -> list[Run]:
        return [_for_each_run(function, shared, *own) for own in zip(*blocks, strict=True)]
