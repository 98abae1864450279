"""The host's part while runs advance: progress, checkpoints, the clock, callbacks and Ctrl-C."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from udejax.optimize.checkpoint import Saver
from udejax.optimize.driver import Engine, rounds
from udejax.optimize.host import HostEngine
from udejax.optimize.interrupts import deferred
from udejax.optimize.loop import Limits
from udejax.optimize.result import INTERRUPTED, Snapshot
from udejax.progress import progress_bar

OUT_OF_TIME = "Reached the time limit (max_time)."
CALLED_OFF = "Stopped by the callback."


class Watch(NamedTuple):
    deadline: float
    callback: Callable[[], Any] | None
    progress: bool
    saver: Saver | None


def run_watched(engine: Engine, snapshot: Snapshot, limits: Limits, watch: Watch) -> str | None:
    """Advance the snapshot's blocks in place. Returns the reason, if the host stopped them."""
    try:
        reason = _run(engine, snapshot, limits, watch)
    except KeyboardInterrupt:
        reason = INTERRUPTED
    except Exception:
        # A compiled loop that fails takes its state with it; the host engine keeps its own whole.
        if watch.saver and isinstance(engine, HostEngine):
            watch.saver.save(snapshot)
        raise
    if watch.saver:
        with deferred():
            watch.saver.save(snapshot)
    return reason


def _run(engine: Engine, snapshot: Snapshot, limits: Limits, watch: Watch) -> str | None:
    blocks, began = snapshot.blocks, time.monotonic()
    with progress_bar(1.0, watch.progress) as show:
        for more in rounds(
            engine, blocks, limits, watch.deadline, every_batch=bool(watch.callback)
        ):
            if watch.progress:
                nfev = max(int(np.max(np.array(block.nfev))) for block in blocks)
                best = np.fmin.reduce(
                    np.hstack([np.array(block.best.scores.fun) for block in blocks])
                )
                clock = (time.monotonic() - began) / max(watch.deadline - began, 1e-9)
                done = max(nfev / int(limits.max_evals), clock) if more else 1
                show(done, f"{nfev:,} evaluations, best {best:.6g}")
            if watch.saver and more:
                watch.saver.save_if_due(snapshot)
            if watch.callback and _asks_to_stop(watch.callback):
                return CALLED_OFF
            if more and time.monotonic() >= watch.deadline:
                return OUT_OF_TIME
    return None


def _asks_to_stop(callback: Callable[[], Any]) -> bool:
    try:
        return bool(callback())
    except StopIteration:
        return True
