"""Running what a results folder still lacks."""

import contextlib
import os
import sys
from pathlib import Path

from udejax.support.progress import progress_bar
from udejax.sweep.cluster import Cluster
from udejax.sweep.computation import Computation
from udejax.sweep.folder import Folder, opened
from udejax.sweep.jobs import Job, Site, missing_jobs
from udejax.sweep.local import Local
from udejax.sweep.study import Study


def run(
    studies: list[Study],
    out: str | os.PathLike[str],
    *,
    scheduler: str | None = None,
    progress: bool = False,
) -> int:
    """Carry out the runs of a `plan` that a results folder still lacks.

    Runs are in float64 and are stored as they finish, so the same call completes a sweep that was
    interrupted. `udejax.analysis.load` reads the folder. A second sweep on the same folder waits
    for the first. A problem that cannot be compiled runs on the host, one run at a time. Ctrl-C
    cannot end a function that hangs on a Dask worker.

    Args:
        studies: The list that `plan` returned.
        out: The results folder, which is created if it does not exist.
        scheduler: The address of a Dask scheduler. By default the runs are made on this machine.
        progress: Show a progress bar.

    Returns:
        The number of runs that were added.

    Raises:
        ValueError: The folder holds runs with other settings, or on another version of a problem.

    Example:
        >>> from udejax.sweep import plan, run
        >>> studies = plan(suite="bbob", dim=2, functions=1, algorithm="de", runs=1, max_evals=200)
        >>> run(studies, "my-sweep")
        1
    """
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(opened(Path(out), _say))
        studies = [folder.admitted(study, _say) for study in studies]
        begun = {study.subjects[0][:3]: study for study in studies if folder.sample(study)}
        lacking = any(folder.missing(study, each) for study in studies for each in study.subjects)
        if not (lacking or begun):
            return 0
        site: Site = Cluster(scheduler, _say) if scheduler else Local()
        stack.callback(site.close)
        for study in begun.values():
            _refuse_changed_problem(study, folder, site)
        if not lacking:
            return 0
        jobs = missing_jobs(studies, folder, site)
        show = stack.enter_context(progress_bar(sum(job.work for job in jobs), progress))
        done = dict.fromkeys(map(id, jobs), 0.0)

        def report(job: Job, share: float) -> None:
            done[id(job)] = share * job.work
            show(sum(done.values()), f"{job.study.label}: {job.study.subjects[job.subjects[0]]}")

        for job, rows, made_with in site.run(jobs, report):
            for index, own in zip(job.subjects, rows, strict=True):
                folder.add(job.study, job.study.subjects[index], own, made_with)
            report(job, 1)
    return sum(len(job.subjects) * len(job.numbers) for job in jobs)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _refuse_changed_problem(study: Study, folder: Folder, site: Site) -> None:
    stored = folder.sample(study)
    now = site.call(study, Computation.changed_error, stored["x"], stored["error"])
    if now is not None:
        raise ValueError(
            f"{folder.path} holds runs on another version of {study.subjects[0]}: a stored point "
            f"had the error {stored['error']}, and now has {now}. Use another folder."
        )
