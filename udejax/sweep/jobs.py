"""Cutting a sweep into jobs, and running them on this machine."""

import math
import threading
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

from udejax.optimize import machine
from udejax.sweep.store import Store, versions
from udejax.sweep.study import Study

_WORK_OF_JOB = 4e8
"""About five seconds on a core, which is the most that a crash loses there."""


class Job(NamedTuple):
    study: Study
    subject: int
    numbers: list[int]

    @property
    def work(self) -> float:
        return len(self.numbers) * _work_of_run(self.study)


Finished = tuple[Job, list[dict[str, Any]], dict[str, str]]
"""A job, its rows, and the library versions that made them."""
Report = Callable[[Job, float], None]


def _work_of_run(study: Study) -> float:
    return study.budget * (study.subjects[0].dim + 20)


def missing_jobs(studies: list[Study], store: Store, lanes: int, whole_cells: bool) -> list[Job]:
    """What the store lacks. A GPU wants `whole_cells`: all of a problem's runs in one job."""
    cells = [
        (study, index, runs)
        for study in studies
        for index, subject in enumerate(study.subjects)
        if (runs := store.missing(study, subject))
    ]
    jobs = []
    for study, index, runs in cells:
        pieces = max(
            math.ceil(len(runs) * _work_of_run(study) / _WORK_OF_JOB), math.ceil(lanes / len(cells))
        )
        # A host objective can take any time, so each of its runs is saved as it ends.
        size = (
            1
            if not study.setup.traced
            else len(runs)
            if whole_cells
            else math.ceil(len(runs) / pieces)
        )
        jobs += [
            Job(study, index, runs[first : first + size]) for first in range(0, len(runs), size)
        ]
    return jobs


def run_here(jobs: list[Job], report: Report) -> Generator[Finished, None, None]:
    """Jobs side by side on the cores; on GPUs one by one, each spread over the devices."""
    stop, made_with = threading.Event(), versions()

    def compute(job: Job) -> Finished:
        def on_progress(share: float) -> None:
            if stop.is_set():
                raise CancelledError
            report(job, share)

        return job, job.study.compute(job.subject, job.numbers, on_progress), made_with

    # A host objective need not be safe to call from two threads.
    parallel = machine.on_cpu() and all(job.study.setup.traced for job in jobs)
    threads = min([machine.cores() if parallel else 1, *(job.study.fitting for job in jobs)])
    pool = ThreadPoolExecutor(threads)
    try:
        for future in as_completed([pool.submit(compute, job) for job in jobs]):
            yield future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
