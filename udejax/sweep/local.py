"""Running jobs on this machine: side by side on the cores, or one by one over the GPUs."""

import contextlib
import functools
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, as_completed
from typing import Any

from udejax.backend import devices
from udejax.backend.settings import with_these_settings
from udejax.sweep.computation import Computation
from udejax.sweep.folder import versions
from udejax.sweep.jobs import Finished, Job, Report
from udejax.sweep.study import Study

_GRACE_SECONDS = 2


class Local:
    """Works on daemon threads, so that Ctrl-C ends a sweep even if a function never returns."""

    def __init__(self) -> None:
        self._computation = functools.cache(Computation)
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []

    def shape(self) -> tuple[int, bool]:
        place = devices.default()
        return place.threads, place.is_wide

    def call(self, study: Study, method: Callable[..., Any], *args: Any) -> Any:
        (future,) = self._start([functools.partial(method, self._computation(study), *args)], 1)
        return future.result()

    def run(self, jobs: list[Job], report: Report) -> Iterator[Finished]:
        made_with = versions()

        def compute(job: Job) -> Finished:
            def on_progress(share: float) -> None:
                if self._stop.is_set():
                    raise CancelledError
                report(job, share)

            rows = self._computation(job.study).compute(job.subjects, job.numbers, on_progress)
            return job, rows, made_with

        threads = min(devices.default().threads, *(job.threads for job in jobs))
        calls = [functools.partial(compute, job) for job in jobs]
        for future in as_completed(self._start(calls, threads)):
            yield future.result()

    def close(self) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join(_GRACE_SECONDS / len(self._threads))

    def _start(self, calls: list[Any], threads: int) -> list[Future[Any]]:
        waiting: queue.SimpleQueue[tuple[Any, Future[Any]]] = queue.SimpleQueue()
        futures: list[Future[Any]] = [Future() for _ in calls]
        for pair in zip(calls, futures, strict=True):
            waiting.put(pair)

        def work() -> None:
            with contextlib.suppress(queue.Empty):
                while not self._stop.is_set():
                    call, future = waiting.get_nowait()
                    try:
                        future.set_result(call())
                    except BaseException as error:
                        return future.set_exception(error)

        target = with_these_settings(work)
        self._threads = [
            threading.Thread(None, target, "udejax sweep", daemon=True) for _ in range(threads)
        ]
        for thread in self._threads:
            thread.start()
        return futures
