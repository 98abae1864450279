"""Running what a results folder still lacks."""

import contextlib
import os
import sys
from pathlib import Path

from udejax.optimize import machine
from udejax.progress import progress_bar
from udejax.sweep.cluster import Cluster
from udejax.sweep.jobs import Job, missing_jobs, run_here
from udejax.sweep.store import opened
from udejax.sweep.study import Study


def run(
    studies: list[Study],
    out: str | os.PathLike[str],
    *,
    scheduler: str | None = None,
    progress: bool = False,
) -> int:
    """Add the missing runs of a `plan` to the folder `out`, and return how many those were."""
    with contextlib.ExitStack() as stack:
        store = stack.enter_context(opened(Path(out), lambda text: print(text, file=sys.stderr)))
        for study in studies:
            store.refuse_clashes(study)
        if not any(
            store.missing(study, subject) for study in studies for subject in study.subjects
        ):
            return 0
        cluster = stack.enter_context(contextlib.closing(Cluster(scheduler))) if scheduler else None
        jobs = missing_jobs(
            studies,
            store,
            *(cluster.shape() if cluster else (machine.cores(), not machine.on_cpu())),
        )
        show = stack.enter_context(progress_bar(sum(job.work for job in jobs), progress))
        done = dict.fromkeys(map(id, jobs), 0.0)

        def report(job: Job, share: float) -> None:
            done[id(job)] = share * job.work
            suite, function, dim, *_ = job.study.subjects[job.subject]
            show(sum(done.values()), f"{job.study.label}: {suite} F{function}, D = {dim}")

        finished = cluster.run(jobs) if cluster else run_here(jobs, report)
        for job, rows, made_with in stack.enter_context(contextlib.closing(finished)):
            store.add(job.study, job.study.subjects[job.subject], rows, made_with)
            report(job, 1)
    return sum(len(job.numbers) for job in jobs)
