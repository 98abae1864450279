"""The forms of `workers`: none, a map function, an executor, a Dask client, or a number."""

import contextlib
import math
import multiprocessing.pool
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from udejax.backend.machine import cores
from udejax.objective.workers.calls import Attempt, Calls, Job, WorkerDied
from udejax.support.checks import whole

_FETCH_SECONDS = 5

Finished = tuple[Any, Attempt | None]
"""A job's ticket and its outcome, which is None if the job was never begun."""


class Pool:
    """Runs jobs in this thread, one for each call of `collect`. Subclasses run them elsewhere."""

    is_serial = True
    calls_here = True
    """Whether `collect` may call the user's functions in this thread."""
    must_drain = False
    """Whether the results of jobs that have begun can only be had by waiting for all."""
    width: int | None = 1
    """How many jobs it runs at once, if that is known."""

    def __init__(self, timeout: float | None = None) -> None:
        self._timeout, self._isolated = timeout, None
        self._waiting: deque[tuple[Any, Job]] = deque()
        self._calls: Any = None

    def load(self, calls: Calls, isolate: bool = False) -> None:
        """Set the functions of all later jobs."""
        self._calls = calls
        if isolate or self._timeout:
            from udejax.objective.workers.processes import Isolated

            self._end_children()
            self._calls = self._isolated = Isolated(calls, self._timeout, bool(calls.catch))  # type: ignore[assignment]

    def submit(self, ticket: Any, job: Job) -> None:
        self._waiting.append((ticket, job))

    def __len__(self) -> int:
        """The jobs that were submitted and are not yet collected."""
        return len(self._waiting)

    def collect(self, seconds: float, deadline: float = math.inf) -> Finished | None:
        """Start jobs while workers are free, and wait up to `seconds` for one to finish."""
        ticket, job = self._waiting.popleft()
        return ticket, self._calls(job)

    def stop(self, is_urgent: bool) -> None:
        """Start nothing more. Jobs that have begun can still be collected."""
        self._waiting.clear()

    def forget(self) -> None:
        """Give up the jobs that have begun."""
        if self._isolated and len(self):
            self._calls = self._isolated = self._isolated.renewed()

    def close(self) -> None:
        self._end_children()

    def _end_children(self) -> None:
        if self._isolated:
            self._isolated.close()


class _Expiring:
    """Calls that do nothing once it is too late. A map function cannot be stopped otherwise."""

    def __init__(self, calls: Calls, deadline: float) -> None:
        self.calls, self.latest = calls, time.time() + deadline - time.monotonic()
        self.finished: dict[int, Attempt] = {}
        """By their jobs' identities, if the map function runs them in this process."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"finished": {}}

    def __call__(self, job: Job) -> Attempt | None:
        if time.time() >= self.latest:
            return None
        self.finished[id(job)] = attempt = self.calls(job)
        return attempt


class MapPool(Pool):
    """Gives all waiting jobs to a map function at once."""

    is_serial, must_drain, width = False, True, None

    def __init__(self, mapper: Callable[..., Any], timeout: float | None) -> None:
        super().__init__(timeout)
        self._mapper, self._given = mapper, deque[tuple[Any, Job]]()
        self._outcomes: Iterator[Attempt | None] = iter(())

    def __len__(self) -> int:
        return len(self._waiting) + len(self._given)

    def collect(self, seconds: float, deadline: float = math.inf) -> Finished | None:
        try:
            if not self._given:
                self._given, self._waiting = self._waiting, deque()
                self._expiring = _Expiring(self._calls, deadline)
                self._outcomes = iter(self._mapper(self._expiring, [job for _, job in self._given]))
            outcome = next(self._outcomes)
        except BaseException:
            self._keep_finished()  # An iterator that has raised gives nothing more.
            raise
        return self._given.popleft()[0], outcome

    def stop(self, is_urgent: bool) -> None:
        super().stop(is_urgent)
        if self._given:
            self._expiring.latest = -math.inf
            if is_urgent and not isinstance(self._outcomes, type(iter([]))):
                self._keep_finished()

    def forget(self) -> None:
        super().forget()
        self._given.clear()

    def _keep_finished(self) -> None:
        self._outcomes = iter([self._expiring.finished.get(id(job)) for _, job in self._given])


class ExecutorPool(Pool):
    """Gives an executor no more jobs than it has workers, so that none starts after a stop."""

    is_serial = calls_here = False
    _cancels_safely = True
    """Whether cancelling a job that has begun leaves its result."""

    def __init__(self, executor: Any, timeout: float | None) -> None:
        super().__init__(timeout)
        self._executor, self.width = executor, getattr(executor, "_max_workers", None)
        self._running: dict[int, tuple[Any, Any, Job]] = {}
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._is_stopped = False

    def submit(self, ticket: Any, job: Job) -> None:
        super().submit(ticket, job)
        self._is_stopped = False
        if self._isolated:
            self._isolated.is_stopped = False

    def __len__(self) -> int:
        return len(self._waiting) + len(self._running)

    def collect(self, seconds: float, deadline: float = math.inf) -> Finished | None:
        while self._waiting and len(self._running) < self._room():
            ticket, job = self._waiting.popleft()
            future = self._start(partial(self._calls, job))  # Dask would look for tasks in a tuple.
            self._running[id(future)] = future, ticket, job
            future.add_done_callback(self._done.put)
        try:
            future = self._done.get(timeout=seconds)
        except queue.Empty:
            return None
        return self._outcome(*self._running.pop(id(future)))

    def stop(self, is_urgent: bool) -> None:
        super().stop(is_urgent)
        if self._isolated:
            self._isolated.is_stopped = True
        self._is_stopped = True
        if self._cancels_safely:
            self._cancel()

    def forget(self) -> None:
        super().forget()
        self._cancel()
        self._running, self._done = {}, queue.SimpleQueue()

    def close(self) -> None:
        self.forget()
        super().close()

    def _room(self) -> float:
        return self.width or math.inf

    def _start(self, call: Callable[[], Any]) -> Any:
        return self._executor.submit(call)

    def _cancel(self) -> None:
        for future, *_ in self._running.values():
            future.cancel()

    def _outcome(self, future: Any, ticket: Any, job: Job) -> Finished | None:
        return ticket, None if future.cancelled() and self._is_stopped else future.result()


class ProcessPool(ExecutorPool):
    """Processes of our own, each waited for by a thread."""

    def __init__(self, count: int, timeout: float | None) -> None:
        super().__init__(ThreadPoolExecutor(count), timeout)
        self.width = count

    def load(self, calls: Calls, isolate: bool = True) -> None:
        super().load(calls, isolate)

    def close(self) -> None:
        super().close()
        self._executor.shutdown()


class DaskPool(ExecutorPool):
    """A crash there takes all the jobs of a worker with it, so each is then run alone."""

    _cancels_safely = False

    def __init__(self, client: Any, timeout: float | None) -> None:
        super().__init__(client, timeout)
        self._suspects, self._alone, self._counted_at = deque[tuple[Any, Job]](), None, -math.inf
        self._forgiving = False
        self._room()

    def __len__(self) -> int:
        return super().__len__() + len(self._suspects)

    def load(self, calls: Calls, isolate: bool = False) -> None:
        super().load(calls, isolate)
        self._forgiving = bool(calls.catch)

    def collect(self, seconds: float, deadline: float = math.inf) -> Finished | None:
        if self._suspects and not self._running and self._alone is None:
            self._waiting.appendleft(self._suspects.popleft())
            self._alone = self._waiting[0][1]  # type: ignore[assignment]
        return super().collect(seconds)

    def stop(self, is_urgent: bool) -> None:
        super().stop(is_urgent)
        self._suspects.clear()

    def forget(self) -> None:
        super().forget()
        self._suspects.clear()
        self._alone = None

    def _room(self) -> float:
        if time.monotonic() > self._counted_at + 1:
            self.width = max(sum(self._executor.nthreads().values()), 1)
            self._counted_at = time.monotonic()
        return 1 if self._alone else 0 if self._suspects else super()._room()

    def _start(self, call: Callable[[], Any]) -> Any:
        return self._executor.submit(call, key=f"udejax-{uuid.uuid4().hex}")

    def _outcome(self, future: Any, ticket: Any, job: Job) -> Finished | None:
        try:
            finished = ticket, future.result(timeout=_FETCH_SECONDS)
        except (
            TimeoutError
        ):  # Its worker died before the result was fetched, so Dask runs it again.
            self._running[id(future)] = future, ticket, job
            future.add_done_callback(self._done.put)
            return None
        except Exception as error:
            # A job is cancelled if its worker or scheduler went away, and then tried once more.
            if type(error).__name__ != "KilledWorker" and (self._alone or not future.cancelled()):
                raise
            if self._alone is not job:
                self._suspects += [(ticket, job)] * (not self._is_stopped)
                return None
            cause = WorkerDied("The worker died") if self._forgiving else error
            finished = ticket, Attempt.raised(cause, math.nan, self._forgiving)
        self._alone = None
        return finished


class _AsExecutor:
    def __init__(self, pool: multiprocessing.pool.Pool) -> None:
        self._pool, self._max_workers = pool, getattr(pool, "_processes", None)

    def submit(self, call: Callable[[], Any]) -> Future[Any]:
        future = Future[Any]()
        future.set_running_or_notify_cancel()
        self._pool.apply_async(
            call, callback=future.set_result, error_callback=future.set_exception
        )
        return future


def is_parallel(workers: Any) -> bool:
    return workers is not None and workers != 1


@contextlib.contextmanager
def pool_of(workers: Any, timeout: float | None = None) -> Iterator[Pool]:
    # A pool's `map` cannot be stopped halfway, so the pool itself gets the jobs one by one.
    owner = (
        getattr(workers, "__self__", None) if getattr(workers, "__name__", "") == "map" else workers
    )
    if isinstance(owner, multiprocessing.pool.Pool | Executor):
        workers = owner if isinstance(owner, Executor) else _AsExecutor(owner)
    mapper = getattr(workers, "map", workers)
    if hasattr(workers, "submit"):
        pool: Pool = (DaskPool if hasattr(workers, "nthreads") else ExecutorPool)(workers, timeout)
    elif callable(mapper) and mapper is not map:
        pool = MapPool(mapper, timeout)
    elif mapper is not map and is_parallel(workers):
        pool = ProcessPool(
            whole("workers", cores() if workers == -1 else workers, 1, 4096), timeout
        )
    else:
        pool = ProcessPool(1, timeout) if timeout else Pool()
    with contextlib.closing(pool):
        yield pool
