"""Running jobs on Dask. Problems and users' code go out with them, and rows come back."""

import functools
import pickle
import queue
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from udejax.backend import devices
from udejax.support.frames import blamed_on, summary_of
from udejax.sweep.computation import Computation
from udejax.sweep.folder import versions
from udejax.sweep.jobs import Finished, Job, Report
from udejax.sweep.study import Study
from udejax.sweep.usercode import Source, install_sources

_POLL_SECONDS = 1
_unpacking = threading.Lock()


class _Parcel(NamedTuple):
    token: str
    """New for each sweep, so that no worker goes on with what it read for an earlier one."""
    title: str
    study: bytes
    sources: tuple[Source, ...]


class Cluster:
    def __init__(self, address: str, say: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError:
            raise ImportError(
                '--scheduler needs Dask: pip install ".[dask]" in the udejax folder'
            ) from None
        try:
            self.client: Any = distributed.Client(address, timeout=20, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OSError(f"No Dask scheduler answers at {address}: {error}") from None
        self._address, self._say = address, say
        self._parcel = functools.cache(self._send)

    def close(self) -> None:
        self.client.close()

    def shape(self) -> tuple[int, bool]:
        (is_wide,) = self._finished([self.client.submit(_has_accelerator, pure=False)])
        return max(sum(self.client.nthreads().values()), 1), is_wide.result()

    def call(self, study: Study, method: Callable[..., Any], *args: Any) -> Any:
        (future,) = self._finished([self._submit(study, method, args)])
        return _delivered(future)[0]

    def run(self, jobs: list[Job], report: Report) -> Iterator[Finished]:
        waiting = {
            self._submit(job.study, Computation.compute, job[1:3], priority=-place): job
            for place, job in enumerate(jobs)
        }
        for future in self._finished(list(waiting)):
            yield waiting.pop(future), *_delivered(future)
            future.release()

    def _submit(self, study: Study, method: Any, args: Any, priority: int = 0) -> Any:
        parcel = self._parcel(study)
        return self.client.submit(_on_worker, parcel, method, *args, pure=False, priority=priority)

    def _send(self, study: Study) -> Any:
        import cloudpickle

        parcel = uuid.uuid4().hex, str(study.subjects[0]), cloudpickle.dumps(study), study.sources
        # A parcel is a task's result and not scattered data, so it outlives any worker.
        return self.client.submit(pickle.loads, pickle.dumps(_Parcel(*parcel)))

    def _finished(self, futures: list[Any]) -> Iterator[Any]:
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(done.put)
        left, told = len(futures), False
        while left:
            try:
                yield done.get(timeout=_POLL_SECONDS)
                left, told = left - 1, False
            except queue.Empty:
                if not told and (told := not self.client.nthreads()):
                    address = self._address
                    self._say(f"Waiting for a Dask worker; start one with: dask worker {address}")


def _has_accelerator() -> bool:
    return devices.default().is_wide


def _delivered(future: Any) -> tuple[Any, dict[str, str]]:
    error, value, made_with = future.result()
    if error is None:
        return value, made_with
    try:
        raised = pickle.loads(error)
    except Exception:
        raised = RuntimeError(value)
    vars(raised)["udejax_summary"] = value
    raised.add_note(f"On a Dask worker, in {value}")
    raise raised


@functools.lru_cache(maxsize=16)
def _unpacked(parcel: _Parcel) -> Computation:
    install_sources(parcel.sources)
    with blamed_on(f"{parcel.title}, being loaded by a Dask worker"):
        return Computation(pickle.loads(parcel.study))


def _on_worker(parcel: _Parcel, method: Callable[..., Any], *args: Any) -> tuple[Any, Any, Any]:
    """A failure comes back as a value, since Dask would log it with its own frames."""
    try:
        with _unpacking:
            computation = _unpacked(parcel)
        return None, method(computation, *args), versions()
    except Exception as error:
        summary = summary_of(error) or f"{parcel.title}: {type(error).__name__}: {error}"
        if isinstance(error, FileNotFoundError | ModuleNotFoundError):
            summary += (
                "\nWorkers are sent only the .py files that the problem imports as it loads. "
                "Anything else must be there at the same path, as on a shared disk."
            )
        try:
            return pickle.dumps(error), summary, None
        except Exception:
            return b"", summary, None
