"""Check udejax on a GPU against the CPU, and time it.

    python scripts/gpu_check.py [SECTION ...] [--out FILE]

values      every suite's functions
algorithms  every algorithm, whole and resumed
doors       every front door; those that step on the host must leave the card alone
stored      the README's benchmark, and checkpoints that move between the card and the CPU
times       udejax beside evosax and a bare loop, and the card's own limits
candidates  compile options and ways to unroll, side by side
launches    the kernels in a batch on an H100
compiling   whether every algorithm and front door compiles for an H100

The last two need no GPU but only JAX's CUDA 13 plugin, and run only if you name them.

It needs no network, and udejax need not be installed, though its dependencies must be. A case that
needs evosax, minionpy or optuna is skipped without it. Each section ends within 8 minutes. Each
case has a process of its own, so a crash costs only that case. The exit status is 1 if any case
failed, or none passed.
"""

import argparse
import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from gpu import plan, table

SCRIPTS = Path(__file__).resolve().parent
OUT = Path("results/gpu-check.json")
SECONDS = 460
MOST_AT_ONCE = 8


def run(case: plan.Case, variables: dict[str, str], deadline: float) -> dict[str, Any]:
    command = [sys.executable, "-m", "gpu.case", case.function, json.dumps(case.arguments)]
    paths = [str(SCRIPTS), str(SCRIPTS.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    paths = [os.path.abspath(path) for each in paths for path in each.split(os.pathsep)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)} | variables
    began = time.monotonic()
    outcome: dict[str, Any] = {"status": "FAILED", "detail": "the section ran out of time"}
    if began >= deadline:
        return outcome
    with tempfile.TemporaryDirectory() as folder, Path(folder, "printed").open("w+") as printed:
        options: Any = {"cwd": folder, "env": environment, "stdout": printed, "stderr": printed}
        process = subprocess.Popen(command, start_new_session=True, **options)
        with contextlib.suppress(subprocess.TimeoutExpired):
            outcome["detail"] = f"the process ended with status {process.wait(deadline - began)}"
        with contextlib.suppress(ProcessLookupError):  # Its children must not keep the card.
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        if (path := Path(folder, "outcome.json")).exists():
            outcome = json.loads(path.read_text())
        printed.seek(0)
        return outcome | {"seconds": time.monotonic() - began, "printed": printed.read()[-4000:]}


def outcomes(
    section: str, cases: list[plan.Case], variables: dict[str, str], seconds: float
) -> Iterator[dict[str, Any]]:
    """Checks run side by side. Timed cases run alone."""
    deadline, at_once = time.monotonic() + seconds, min(os.cpu_count() or 1, MOST_AT_ONCE)
    with tempfile.TemporaryDirectory() as caches, ThreadPoolExecutor(at_once) as pool:

        def run_one(case: plan.Case) -> dict[str, Any]:
            return run(case, variables | {"UDEJAX_CACHE": str(Path(caches, case.title))}, deadline)

        if section == "candidates":  # They compile side by side, each into its own cache.
            list(pool.map(run_one, (c._replace(arguments=(*c.arguments, True)) for c in cases)))
        yield from (map if section in ("times", "candidates") else pool.map)(run_one, cases)


def arguments() -> argparse.Namespace:
    names = list(known := plan.sections(small=False, has_gpu=True))
    usual = [name for name in names if name not in plan.WITHOUT_A_GPU]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", default=usual, metavar="SECTION")
    parser.add_argument(
        "--out",
        type=Path,
        default=OUT,
        metavar="FILE",
        help=f"the report, {OUT}; its other sections stay",
    )
    parser.add_argument(
        "--only", default="", metavar="TEXT", help="the cases with it in their title"
    )
    parser.add_argument(
        "--seconds", type=int, default=SECONDS, help=f"the limit for a section, {SECONDS}"
    )
    parser.add_argument(
        "--small", action="store_true", help="tiny sizes, whose times mean nothing, as in CI"
    )
    parser.add_argument(
        "--stand-in", action="store_true", help="run the accelerator's code on two CPU devices"
    )
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in names]:
        parser.error(f"There is no section {unknown[0]!r}. There are {', '.join(names)}.")
    if options.seconds < 1:
        parser.error("--seconds must be 1 or more.")
    titles = [case.title for name in options.sections for case in known[name]]
    if not any(options.only in title for title in titles):
        parser.error(f"No case has {options.only!r} in its title. There are: {'; '.join(titles)}.")
    try:
        options.out.parent.mkdir(parents=True, exist_ok=True)
        options.out.open("a").close()
        options.earlier = json.loads(options.out.read_text() or "{}")
    except (OSError, ValueError) as error:
        parser.error(f"{options.out} cannot take the report: {error}")
    return options


def main() -> int:
    options = arguments()
    variables = {
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        plan.SMALL: "1" * options.small,
    }
    if options.stand_in:
        variables |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
        # With only a thread for each device, batched LAPACK calls wait for one another for ever.
        variables |= {"UDEJAX_AS_ACCELERATOR": "1", "PJRT_NPROC": "8"}
    found = run(plan.Case("", "case.machine"), variables, time.monotonic() + SECONDS)
    if found["status"] != "ok":
        sys.exit(f"{found['printed']}udejax cannot start: {found['detail']}")
    machine, has_gpu = found["figures"], found["figures"]["platform"] == "gpu"
    if not (has_gpu or options.stand_in or set(options.sections) <= set(plan.WITHOUT_A_GPU)):
        advice = "Install jax[cuda13], or pass --stand-in to use the CPU."
        sys.exit(f"{found['printed']}JAX finds no GPU. {advice}")
    print(table.line("machine", found), flush=True)
    report = {"machine": machine, "small": options.small, "stand_in": options.stand_in}
    if report.items() <= options.earlier.items():
        report = options.earlier
    statuses = []
    for section in options.sections:
        print(f"\n## {section}", flush=True)
        cases = [
            c for c in plan.sections(options.small, has_gpu)[section] if options.only in c.title
        ]
        own = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1", "UDEJAX_AS_ACCELERATOR": "0"}
        own = variables | own if section in plan.WITHOUT_A_GPU else variables
        done = report[section] = {}
        for case, outcome in zip(
            cases, outcomes(section, cases, own, options.seconds), strict=True
        ):
            done[case.title] = outcome = table.compared(case.title, outcome, done)
            statuses.append(outcome["status"])
            print(table.line(case.title, outcome), flush=True)
            options.out.write_text(json.dumps(report, indent=1))
        if section == "times":
            print("", *table.goals(done, options.small), sep="\n")
    counts = ", ".join(f"{statuses.count(s)} {s.lower()}" for s in ("ok", "skipped", "FAILED"))
    print(f"\n{counts}. The details are in {options.out}.")
    return int("FAILED" in statuses or "ok" not in statuses)


if __name__ == "__main__":
    sys.exit(main())
