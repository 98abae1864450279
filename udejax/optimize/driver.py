"""Running blocks in rounds, between which the host can report, save and stop."""

import math
import time
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from udejax.checks import array_module, whole, within
from udejax.optimize.history import MOST_EVALS
from udejax.optimize.loop import Limits, Run

_ROUND_SECONDS = 0.5


class Engine(Protocol):
    def advance(self, blocks: list[Run], which: list[int], limits: Limits, pause: int) -> list[int]:
        """Advance some blocks in place, by one batch or more; returns those that could go on."""


def limits_of(
    max_evals: int, target: float | None, patience: int | None, dtype: np.dtype
) -> Limits:
    within("target", 0 if target is None else target, -math.inf)
    idle = MOST_EVALS if patience is None else whole("patience", patience, 1, MOST_EVALS)
    goal = array_module(target).asarray(np.nan if target is None else target, dtype)
    return Limits(np.int32(max_evals), goal, np.int32(idle))


def rounds(
    engine: Engine,
    blocks: list[Run],
    limits: Limits,
    deadline: float,
    every_batch: bool = False,
    stride: float = 1,
) -> Iterator[bool]:
    """Advance `blocks` in place to their limits, yielding after each round whether more remains.

    The first round is `stride` evaluations long; later ones follow the pace.
    """
    active = list(range(len(blocks)))
    while active:
        began, done = time.monotonic(), _least_progress(blocks, active)
        pause = min(done + max(int(stride), 1), MOST_EVALS)
        active = engine.advance(blocks, active, limits, pause)
        if active and not every_batch:
            now = time.monotonic()
            wanted = max(min(_ROUND_SECONDS, deadline - now), 0)
            gained = max(_least_progress(blocks, active) - done, 1)
            stride = gained * min(wanted / max(now - began, 1e-6), 20)
        yield bool(active)


def _least_progress(blocks: list[Run], active: list[int]) -> int:
    # Within a block, the runs that have stopped lag behind the others.
    return min(int(np.array(blocks[index].nfev).max()) for index in active)
