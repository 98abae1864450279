"""The compiled driver: the loop in rounds on our own devices, or inside the user's trace.

Under vmap the loop goes on while any lane is running, and finished lanes observe empty batches.
A condition for each lane would copy every store at every step.
"""

import contextlib
import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.algorithms.local.coordinates import Coordinates
from udejax.algorithms.prepared import prepared
from udejax.backend import control, devices, machine
from udejax.backend.blas import one_blas_thread
from udejax.backend.compiling import Compiled
from udejax.backend.settings import own_settings
from udejax.engine import phases
from udejax.engine.compiled.blocks import (
    advance_block,
    begin_block,
    begin_compiled,
    for_each_run,
    layout,
    placed,
)
from udejax.engine.compiled.lanes import in_groups
from udejax.engine.compiled.loop import Run, Start
from udejax.engine.driver import Driver, Report, summary_of
from udejax.engine.history import MOST_EVALS
from udejax.engine.memory import refuse_work, room, state_bytes
from udejax.engine.stopping import Limits, Stop, limits_of
from udejax.objective.domain import Decoder, Domain
from udejax.population.archive import MOST_BYTES, Archive
from udejax.population.fixed_archive import FixedArchive

ROUND_SECONDS = 0.5
_MOST_GROWTH = 20
_LOGGED_ROUND = 8192
"""The most evaluations in a round if they are logged, since they wait on the device till then."""


def _in_each_run(function: Callable[..., Run], shared: tuple[Any, ...], *blocks: Run) -> Run:
    return for_each_run(partial(function, *shared), blocks[0].nfev.shape, *blocks)


_advance = Compiled(advance_block, donate=2)


class CompiledDriver(Driver):
    """Advances blocks wholly on their devices, and on a CPU one on each core."""

    compiled = True

    def __init__(
        self, algorithm: AnyAlgorithm, start: Start, objective: Any, logged: bool = False
    ) -> None:
        super().__init__(algorithm, start)
        self.objective, self.place, self._logged = objective, objective.place, logged
        self.first_round = 1.0
        """In evaluations; later rounds follow the pace."""
        self._blocks: list[Run] = []
        self._before_phase: list[Run] = []
        self._at_once, self._working_bytes = 1, dict[Any, float]()
        self._decoder: Decoder | None = None
        """A phase's own."""
        self._calls: dict[Any, Callable[..., Any]] = {}

    def begin(self, words: np.ndarray, numbers: Sequence[int]) -> None:
        each = layout(numbers, self._lay_out(len(numbers)))
        each = jax.device_put(each, self.place.by_run) if self.place.shares > 1 else each
        shared = self.algorithm, self.start, np.asarray(words)
        call: Any = partial(begin_compiled, self.place, *shared)
        call = begin_compiled.bound(self.place, shared, each[0]) if len(each) > 1 else call
        begun = machine.side_by_side(
            lambda own: jax.block_until_ready(call(own)), each, self.place.threads
        )
        self._take(begun)

    def resume(self, runs: list[Run]) -> None:
        size = self._lay_out(len(runs))
        self._take(placed(runs, size, self.place))

    def blocks(self) -> list[Run]:
        if not self._before_phase:
            return self._blocks
        return list(map(phases.end_phase, self._before_phase, self._blocks))

    def run(self, limits: Limits, stop: Stop, report: Report, every_batch: bool = False) -> None:
        active, stride = list(range(len(self._blocks))), self.first_round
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
            self._before_phase, self._calls, self._decoder = [], {}, None

    def working_bytes(self, size: int) -> float:
        if (key := (self.place, size)) not in self._working_bytes:
            # Compiling both programs at once shortens the wait for a first result.
            programs = self.programs(size)
            machine.side_by_side(lambda each: each[0].executable(*each[1:]), programs, 2)
            self._working_bytes[key] = _advance.working_bytes(*programs[0][1:])
        return self._working_bytes[key] * self.place.shares

    def programs(self, size: int) -> list[tuple[Any, ...]]:
        """Those that advance and begin a block of `size`, each with its place and arguments."""
        shape = (size,) * (size > 1)
        numbers = jax.ShapeDtypeStruct(shape, np.uint32, sharding=self.place.by_run)
        beginning = self.place, self.algorithm, self.start, np.zeros(2, np.uint32), numbers
        block = begin_compiled.shapes(*beginning)
        limits = self._own(limits_of(1, None, None, self._dtype))
        advancing = self.algorithm, self._evaluator(block), self._with_buffer(block), limits
        return [(_advance, self.place, *advancing, np.int32(0)), (begin_compiled, *beginning)]

    def _lay_out(self, runs: int) -> int:
        """Choose the devices, and return the size of a block. Runs that do not fit go in turns."""
        self.runs, self.place = runs, self.objective.place.for_runs(runs)
        devices, spare = self.place.shares, room(self.place)
        spare -= runs * state_bytes(self.algorithm, self.start, runs, self.place)
        # A CPU's cache holds one run. Among several, one could overflow its buffer for the log.
        share = math.ceil(runs / devices) if self.place.is_wide and not self._logged else 1
        while (work := self.working_bytes(share * devices)) > spare and share > 1:
            blocks = math.ceil(runs / devices / max(int(share * spare / work), 1))
            share = math.ceil(runs / devices / blocks)
        refuse_work(work, spare)
        self._at_once = int(min(spare / max(work, 1), self.place.threads))
        return share * devices

    @property
    def _dtype(self) -> np.dtype:
        return self.start.spec.box.dtype

    def _take(self, blocks: list[Run]) -> None:
        self._blocks = blocks
        if self._logged:
            marks, most_bytes = np.asarray(self.start.marks), MOST_BYTES / self.runs
            small = (block._replace(search=None, archive=None) for block in blocks)
            runs = [run for block in small for run in _single_runs(block, block.nfev.shape)]
            self.archives = [
                Archive(summary_of(run), marks, None, most_bytes) for run in runs[: self.runs]
            ]

    def _begin_phase(self, algorithm: AnyAlgorithm, domain: Domain) -> None:
        spec = dataclasses.replace(self.start.spec, x0=domain.x0)
        self.algorithm, self.start = (
            prepared(algorithm, spec),
            dataclasses.replace(self.start, spec=spec),
        )
        self._calls, self._decoder = {}, domain.decoder
        shared = self.algorithm, self.start, domain.decoder
        self._before_phase = self._blocks
        self._blocks = self._apply(phases.begin_phase, shared, self._blocks)

    def _apply(self, function: Any, shared: tuple[Any, ...], *blocks: list[Run]) -> list[Run]:
        compiled = _PHASE_STEPS[function]
        return [compiled(self.place, shared, *own) for own in zip(*blocks, strict=True)]

    def _own(self, limits: Limits) -> Limits:
        """The limits as the runs of a block get them."""
        return limits

    def _evaluator(self, block: Run) -> Any:
        gradients = self.needs.reads_constraints and self.start.spec.gradients
        evaluator = self.objective.evaluator(block.pending.fun.shape[-1], gradients)
        if block.outputs is not None:
            evaluator = dataclasses.replace(evaluator, output_rows=block.outputs.shape[-2])
        return dataclasses.replace(evaluator, decoder=self._decoder) if self._decoder else evaluator

    def _advance(self, active: list[int], limits: Limits, pause: int) -> list[int]:
        """Advance blocks in place, by one batch or more; returns those that could go on."""
        blocks, rest = self._blocks, (self._own(limits), np.int32(pause))
        evaluator = self._evaluator(blocks[0])
        # Finding a program takes a while.
        if (kind := (self.place, blocks[0].nfev.shape)) not in self._calls:
            parts, others = (self.algorithm, evaluator), (self._with_buffer(blocks[0]), *rest)
            self._calls[kind] = _advance.bound(self.place, parts, *others)
        call = self._calls[kind]

        def advance(i: int) -> bool:
            blocks[i], running = call(self._with_buffer(blocks[i]), *rest)
            return bool(np.asarray(running).any())

        with contextlib.nullcontext() if getattr(evaluator, "heavy", False) else one_blas_thread:
            more = machine.side_by_side(advance, active, self._at_once)
        for i in active if self._logged else []:
            buffers = _single_runs(blocks[i].unlogged, blocks[i].nfev.shape)
            blocks[i] = blocks[i]._replace(unlogged=None)
            for archive, buffer in zip(self.archives[i * len(buffers) :], buffers, strict=False):
                x, fun, violation, _, goals, count, _ = buffer
                details = math.nan, None, goals[:count] if goals.size else None
                scores = np.stack([fun, violation], 1)[:count]
                archive.finish(archive.add(x[:count]), scores, *details)
        return list(itertools.compress(active, more))

    def _with_buffer(self, block: Run) -> Run:
        if not self._logged:
            return block
        rows, dim = _LOGGED_ROUND + block.pending.fun.shape[-1], block.best.x.shape[-1]
        goals = self.start.spec.goals * (self.start.spec.goals > 1)
        empty = FixedArchive.empty(rows, dim, self._dtype, goals, np)
        each = jax.tree.map(lambda a: np.broadcast_to(a, block.nfev.shape + a.shape), empty)
        return block._replace(unlogged=jax.device_put(each, self.place.by_run))

    def _least_progress(self, active: list[int]) -> int:
        # Within a block, the runs that have stopped lag behind the others.
        return min(int(np.array(self._blocks[index].nfev).max()) for index in active)


def _single_runs(tree: Any, shape: tuple[int, ...]) -> list[Any]:
    """Part of a block whose counters have this `shape`, for each of its runs and on the host."""
    tree = jax.device_get(tree)
    return [jax.tree.map(lambda a, i=i: a[i], tree) for i in np.ndindex(shape)]


_PHASE_STEPS = {
    each: Compiled(partial(_in_each_run, each))
    for each in (phases.begin_phase, phases.end_given_points)
}


def _advance_to_the_end(algorithm: Any, evaluate: Any, limits: Limits, block: Run) -> Run:
    return advance_block(algorithm, evaluate, block, limits, MOST_EVALS)[0]


class InlineDriver(CompiledDriver):
    """The same, as one loop in the user's own jit or vmap."""

    def begin(self, words: Any, numbers: Sequence[int]) -> None:
        together = np.array(numbers, np.uint32).squeeze()
        begin = jax.jit(lambda: begin_block(self.algorithm, self.start, words, together))
        with own_settings():
            block = control.sealed(begin)()
        self._blocks = [control.varying(block)]

    def resume_blocks(self, blocks: list[Run]) -> None:
        like = jax.eval_shape(begin_block, self.algorithm, self.start, *np.zeros((2, 2), "u4"))
        if like.convergence and blocks[0].convergence is None:
            raise ValueError("Inside jit or vmap, a run that began without tol cannot take one")
        if len(jax.tree.leaves(like.search)) != len(jax.tree.leaves(blocks[0].search)):
            raise ValueError("Inside jit or vmap, resume needs the same options, such as gradient")
        self._blocks = blocks

    def run(self, limits: Limits, stop: Stop, report: Report, every_batch: bool = False) -> None:
        for i, block in enumerate(self._blocks):
            parts = self.algorithm, self._evaluator(block)
            go = partial(_advance_to_the_end, *parts, limits)
            if self.start.spec.residuals and not block.nfev.ndim:
                go = partial(in_groups, _advance_to_the_end, *parts, limits)
            go = partial(devices.for_any_platform, go)
            with own_settings():
                self._blocks[i] = control.sealed(go)(block)

    def _lay_out(self, runs: int) -> int:
        return runs

    def _apply(self, function: Any, shared: tuple[Any, ...], *blocks: list[Run]) -> list[Run]:
        return [_in_each_run(function, shared, *own) for own in zip(*blocks, strict=True)]
