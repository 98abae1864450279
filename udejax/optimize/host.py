"""Objectives that JAX cannot trace: the algorithm stays compiled, and Python does the scoring."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from udejax.algorithms.evolution import Algorithm, Trials
from udejax.checks import whole
from udejax.optimize import compiled, machine
from udejax.optimize.blocks import device_of
from udejax.optimize.interrupts import deferred
from udejax.optimize.loop import Limits, Run, Scores, absorb, is_running
from udejax.optimize.objective import Decoder, Task

Mapper = Callable[[Callable[[Any], Any], Any], Any]


class SlowPathWarning(UserWarning):
    """The objective runs in Python, not compiled. `jit=False` says that this is meant."""


@contextlib.contextmanager
def mapper_for(workers: Any) -> Iterator[tuple[Mapper, int]]:
    """A map function for `workers` (a count, an executor or a map), and how many it keeps busy."""
    if hasattr(workers, "submit"):
        yield partial(_submit_each, workers), machine.cores()
    elif callable(function := getattr(workers, "map", workers)):
        yield function, machine.cores()
    elif workers is None or workers == 1:
        yield map, 1
    else:
        import loky  # Unlike multiprocessing, it takes lambdas and needs no main guard.

        count = machine.cores() if workers == -1 else whole("workers", workers, 1, 4096)
        pool = loky.ProcessPoolExecutor(count)
        try:
            yield pool.map, count
        finally:
            pool.shutdown(kill_workers=True)


def _submit_each(executor: Any, function: Callable[[Any], Any], items: Any) -> Iterator[Any]:
    futures = [executor.submit(function, item) for item in items]
    try:
        yield from (future.result() for future in futures)
    finally:
        for future in futures:
            future.cancel()


def _score(task: Task, points: np.ndarray) -> np.ndarray:
    """Rows of (objective, violation). The user's functions get copies, which they may change."""
    with jax.enable_x64(True):
        fun = task.value(points.copy() if task.vectorized else points[0].copy())
        excess = [task.violation(point.copy()) if task.constraints else 0 for point in points]
    return np.column_stack([fun, excess])


class HostScorer:
    def __init__(self, task: Task, mapper: Mapper, width: int, notice: str | None) -> None:
        self.task, self.mapper, self.width, self.notice = task, mapper, width, notice

    def __call__(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Each point's (objective, violation), as they become known."""
        pieces = min(self.width, len(points)) if self.task.vectorized else len(points)
        for scored in self.mapper(partial(_score, self.task), np.array_split(points, pieces)):
            # Only now is it clear that the objective works, and that tracing met no real bug.
            if self.notice:
                message = (
                    f"The objective runs on the host, which is slower, because {self.notice}. "
                    "Write it with jax.numpy to compile it, or pass jit=False to silence this."
                )
                self.notice = None
                warnings.warn(message, SlowPathWarning, stacklevel=2)
            yield from scored


@jax.jit
def _propose(algorithm: Algorithm, decoder: Decoder, run: Run, limits: Limits) -> Any:
    trials = algorithm.ask(run.search)
    return trials, decoder(trials.x, run.search.evaluations), is_running(run, limits)


@partial(jax.jit, donate_argnums=1)
def _absorb(
    algorithm: Algorithm, run: Run, trials: Trials, points: Array, scores: Scores, limits: Limits
) -> Any:
    return absorb(algorithm, run, trials, points, scores, limits)


def propose(
    algorithm: Algorithm, decoder: Decoder, run: Run, limits: Limits
) -> tuple[Trials, np.ndarray, bool]:
    """The next batch, its points in the user's terms, and whether the run could go on."""
    trials, points, running = compiled.call(
        _propose, device_of(run), algorithm, decoder, run, limits
    )
    return trials, np.array(points), bool(running)


def accept(
    algorithm: Algorithm,
    run: Run,
    trials: Trials,
    points: np.ndarray,
    scored: np.ndarray,
    limits: Limits,
) -> Run:
    """Count a batch, given as rows of (objective, violation). `run` is used up."""
    scores = Scores(
        scored[:, 0].copy(), None if run.pending.violation is None else scored[:, 1].copy()
    )
    return compiled.call(_absorb, device_of(run), algorithm, run, trials, points, scores, limits)


class HostEngine:
    """Advances single runs a batch at a time. Whatever stops it, no evaluation is lost."""

    def __init__(
        self, algorithm: Algorithm, decoder: Decoder, scorer: HostScorer, deadline: float = math.inf
    ) -> None:
        self.algorithm, self.decoder = algorithm, decoder
        self.scorer, self.deadline = scorer, deadline

    def advance(self, blocks: list[Run], which: list[int], limits: Limits, pause: int) -> list[int]:
        return [index for index in which if self._batch(blocks, index, limits)]

    def _batch(self, blocks: list[Run], index: int, limits: Limits) -> bool:
        run = blocks[index]
        trials, points, running = propose(self.algorithm, self.decoder, run, limits)
        if not running:
            return False
        told = int(run.search.evaluations)
        done = first = int(run.nfev) - told
        stop = min(int(trials.size), int(limits.max_evals) - told)
        scored = np.full((len(points), 2), np.nan)
        try:
            for row in self.scorer(points[first:stop]):
                scored[done] = row
                done += 1
                if time.monotonic() > self.deadline:
                    break
        finally:
            with deferred():
                so_far = limits._replace(max_evals=np.int32(told + done))
                blocks[index] = accept(self.algorithm, run, trials, points, scored, so_far)
        return bool(compiled.call(_is_running, device_of(blocks[index]), blocks[index], limits))


_is_running = jax.jit(is_running)
