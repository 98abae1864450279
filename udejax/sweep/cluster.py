"""Running jobs on Dask. Problems and users' code go out with them, and rows come back."""

import functools
import pickle
import threading
from collections.abc import Generator
from typing import Any

from udejax.optimize import machine
from udejax.sweep.jobs import Finished, Job
from udejax.sweep.store import versions
from udejax.sweep.study import Study
from udejax.usercode import imported_sources, install_sources

Parcel = tuple[bytes, tuple[tuple[str, bytes], ...]]
_unpacking = threading.Lock()


class Cluster:
    def __init__(self, address: str) -> None:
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

    def close(self) -> None:
        self.client.close()

    def shape(self) -> tuple[int, bool]:
        """The threads of all workers, once there is one, and whether they use accelerators."""
        self.client.wait_for_workers(1)
        return sum(self.client.nthreads().values()), not self.client.submit(
            machine.on_cpu, pure=False
        ).result()

    def run(self, jobs: list[Job]) -> Generator[Finished, None, None]:
        import cloudpickle
        from distributed import as_completed

        sources = tuple(imported_sources().items())
        # A parcel is a task's result and not scattered data, so it outlives any worker.
        parcels = {
            study: self.client.submit(_parcel, cloudpickle.dumps(study), sources)
            for study in dict.fromkeys(job.study for job in jobs)
        }
        waiting = {
            self.client.submit(
                _compute, parcels[job.study], job.subject, job.numbers, pure=False, priority=-place
            ): job
            for place, job in enumerate(jobs)
        }
        for future in as_completed(list(waiting), loop=self.client.loop):
            rows, made_with = future.result()
            yield waiting.pop(future), rows, made_with
            future.release()


def _parcel(study: bytes, sources: tuple[tuple[str, bytes], ...]) -> Parcel:
    return study, sources


@functools.lru_cache(maxsize=16)
def _unpacked(parcel: Parcel) -> Study:
    """Cached, so that a worker compiles a study once."""
    install_sources(dict(parcel[1]))
    return pickle.loads(parcel[0])


def _compute(
    parcel: Parcel, subject: int, numbers: list[int]
) -> tuple[list[dict[str, Any]], dict[str, str]]:
    with _unpacking:
        study = _unpacked(parcel)
    return study.compute(subject, numbers, lambda share: None), versions()
