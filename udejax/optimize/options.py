"""A call's options as one record. `minimize` has their defaults and their meanings."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.engine.history import MOST_EVALS
from udejax.engine.stopping import limits_of
from udejax.objective.workers.pools import is_parallel
from udejax.optimize.plan import check_options
from udejax.optimize.result import Result
from udejax.optimize.resume import ON_CHANGE
from udejax.storage.snapshot import Snapshot
from udejax.support.checks import whole, within

FilePath = str | os.PathLike[str]


class Options(NamedTuple):
    algorithm: str | AnyAlgorithm | None
    max_evals: int | None
    seed: Any
    runs: int | None
    args: Any
    x0: Any
    constraints: Any
    integrality: Any
    target: float | None
    max_time: float | None
    patience: int | None
    callback: Callable[[Result], Any] | None
    progress: bool
    record: bool | None
    polish: bool
    checkpoint: FilePath | None
    resume: Result | Snapshot | FilePath | None
    jit: bool | None
    vectorized: bool | None
    workers: Any
    on_change: str
    gradient: bool
    asynchronous: bool
    timeout: float | None
    catch: type[Exception] | tuple[type[Exception], ...]
    log: FilePath | None
    noisy: bool
    retries: int
    batch_size: int | None
    tol: float | None

    def checked(self) -> "Options":
        """With whole numbers as ints. All that can be refused without the problem is so here."""
        within("max_time", 0 if self.max_time is None else self.max_time, 0)
        within("timeout", 1 if self.timeout is None else self.timeout, 1e-3)
        limits_of(1, self.target, self.patience, float, self.tol)
        check_options(self.noisy, self.polish, self.tol)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {self.callback!r}")
        if not isinstance(self.gradient, bool):
            raise TypeError(
                f"gradient must be True or False, not {self.gradient!r}; JAX makes its own"
            )
        if self.on_change not in ON_CHANGE:
            choices = ", ".join(ON_CHANGE)
            raise ValueError(f"on_change must be one of {choices}, not {self.on_change!r}")
        evals, runs, size = self.max_evals, self.runs, self.batch_size
        return self._replace(
            max_evals=None if evals is None else whole("max_evals", evals, 1, MOST_EVALS),
            runs=None if runs is None else whole("runs", runs, 1),
            batch_size=None if size is None else whole("batch_size", size, 1, 2**16),
        )

    def evaluating_on_host(self) -> dict[str, bool]:
        """Those that keep the function from being compiled, each with whether it is on."""
        return {
            "workers": is_parallel(self.workers),
            "jit=False": self.jit is False,
            "timeout": self.timeout is not None,
            "batch_size": (self.batch_size or 1) > 1,
        }

    def check_for_a_trace(self) -> None:
        given = {
            name: getattr(self, name) for name in ("max_time", "callback", "checkpoint", "log")
        }
        for name, value in (given | {"progress": self.progress or None}).items():
            if value is not None:
                raise ValueError(f"{name} needs the host, so it cannot be used inside jit or vmap")
