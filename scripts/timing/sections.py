"""The measurements. `python -m timing.sections NAME` prints one as JSON."""

import itertools
import json
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from timing import others

BOX = [(-5.12, 5.12)] * 30
SAMPLE = [1, 9, 17, 23]
CORES = sorted(os.sched_getaffinity(0))


def _pin(free_cores: Any) -> None:
    os.sched_setaffinity(0, {free_cores.get()})


class Peers:
    """One process pinned to each core."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        free_cores = context.Queue()
        for core in CORES:
            free_cores.put(core)
        self.pool = ProcessPoolExecutor(len(CORES), context, _pin, (free_cores,))

    def rate(self, peer: Callable[..., float], *arguments: int) -> float:
        return sum(run.result() for run in [self.pool.submit(peer, *arguments) for _ in CORES])


def suite() -> list[dict[str, Any]]:
    from timing import ours

    rows, peers = [], Peers()
    for dim in (10, 30):
        study, compiling = ours.warm_study("ushade", dim, 60_000)
        alone = ours.objective_rates(study)
        # Taking turns function by function spreads any drift of the machine over all alike.
        for index, subject in enumerate(study.study.subjects):
            task = subject.function, dim, study.study.budget
            rows.append(
                {
                    "dim": dim,
                    "function": subject.function,
                    "compile": compiling,
                    "udejax": ours.study_rate(study, index),
                    "udejax, one run": ours.study_rate(study, index, runs=1),
                    "objective alone": alone(index),
                    "pygmo": peers.rate(others.pygmo_sade, *task),
                    "minionpy": peers.rate(others.minion_lshade, *task)
                    if task[0] in SAMPLE
                    else None,
                }
            )
    return rows


def cheap() -> list[dict[str, Any]]:
    """51 short runs through `minimize`, on functions from the cheapest to the dearest."""
    from timing import ours
    from udejax.problems import cec2014

    rows, peers = [], Peers()
    for dim, function in itertools.product((10, 30), (1, 5, 9, 11, 17, 23, 29)):
        problem = cec2014(function, dim)
        size = problem.bounds, 50_000, ours.RUNS
        rounds = [
            {
                "a suite's problem": ours.minimize_rate(problem, *size),
                "a user's function": ours.minimize_rate(ours.as_users(problem), *size, jit=True),
                "pygmo": peers.rate(others.pygmo_sade, function, dim, 50_000),
            }
            for _ in range(3)
        ]
        rows.append({"dim": dim, "function": function} | _medians(rounds))
    return rows


def avx2() -> list[dict[str, Any]]:
    """The same with XLA held to AVX2."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_max_isa=AVX2"
    return cheap()


def _medians(rounds: list[dict[str, float]]) -> dict[str, float]:
    return {name: statistics.median(each[name] for each in rounds) for name in rounds[0]}


def rastrigin() -> dict[str, float]:
    from timing import ours

    dim, budget, peers = 30, 300_000, Peers()
    rounds = [
        {
            "udejax": ours.minimize_rate(ours.rastrigin, BOX, budget, ours.RUNS),
            "udejax, one run": ours.minimize_rate(ours.rastrigin, BOX, budget, 1),
            "SciPy": peers.rate(others.scipy_vectorized, dim, budget),
        }
        for _ in range(3)
    ]
    # evosax does the same work in every generation, so a shorter run gives the same rate.
    return _medians(rounds) | {
        "evosax": peers.rate(others.evosax_de, dim, budget // 10, ours.RUNS // len(CORES))
    }


def host() -> list[dict[str, Any]]:
    from timing.host import row

    return [row(dim, vectorized) for vectorized in (False, True) for dim in (10, 30)]


def model() -> dict[str, float]:
    """The default's own seconds for its first 500 evaluations, and TPE's for 150."""
    from studies.simulators import own_seconds

    cases = itertools.product(("auto", "TPE"), (5, 10, 20))
    return {f"{name}, D = {dim}": own_seconds(name, dim) for name, dim in cases}


def fits() -> dict[str, float]:
    from timing import ours

    alone, together = 1e3 * ours.seconds_a_fit(1), 1e3 * ours.seconds_a_fit(500)
    return {"ms, one fit": alone, "ms, each of 500": together, "ratio": together / alone}


def busy() -> dict[str, float]:
    from timing.busy import shares

    return shares()


def counts() -> str:
    from studies import costly

    return costly.many_workers() + costly.drop_in()


def algorithms() -> list[dict[str, Any]]:
    from timing import ours

    rows = []
    for dim in (10, 30):
        names = ["ushade", "ushade-t", "shade", "lshade", "de", "ushade-plus", "ushade-max"]
        names += ["auto(model=False)", "auto"]
        studies = {name: ours.warm_study(name, dim, 10_000 * dim, SAMPLE)[0] for name in names}
        for index in range(len(SAMPLE)):
            rows.append(
                {"dim": dim}
                | {
                    name: ours.study_rate(study, index, 2 * len(CORES))
                    for name, study in studies.items()
                }
            )
    return rows


def default() -> list[dict[str, Any]]:
    """`auto` through `minimize`, where JAX's gradients take the place of the model."""
    from timing import ours
    from udejax.problems import cec2014

    rows = []
    for dim, function in itertools.product((10, 30), (9, 17)):
        problem = cec2014(function, dim)
        size = problem, problem.bounds, 10_000 * dim, 4 * len(CORES)
        rates = {name: ours.minimize_rate(*size, algorithm=name) for name in ("ushade", "auto")}
        rows.append({"dim": dim} | rates)
    return rows


def budget() -> list[float]:
    """Time an evaluation at 1,000,000 evaluations, over that at 100,000."""
    from timing import ours

    def rate(evaluations: int, runs: int) -> float:
        return ours.study_rate(studies[evaluations], 0, runs * len(CORES))

    studies = {n: ours.warm_study("ushade", 30, n, 9)[0] for n in (100_000, 1_000_000)}
    return [rate(100_000, 10) / rate(1_000_000, 1) for _ in range(7)]


def cores() -> list[float]:
    """The rate of 51 runs on all cores, over that on one."""
    from timing import ours

    def rate(allowed: list[int]) -> float:
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), allowed)
        return ours.minimize_rate(ours.rastrigin, BOX, 150_000, ours.RUNS)

    return [rate(CORES) / rate(CORES[:1]) for _ in range(5)]


def _child(*arguments: str, cache: str = "") -> dict[str, Any]:
    """The seconds and peak gigabytes of a new Python process, by default with no kept programs."""
    with tempfile.TemporaryDirectory() as folder:
        began, environment = time.perf_counter(), os.environ | {"UDEJAX_CACHE": cache or folder}
        process = subprocess.Popen(
            [sys.executable, *arguments], cwd=folder, env=environment, stdout=subprocess.PIPE
        )
        printed = process.stdout.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return {
        "seconds": time.perf_counter() - began,
        "GB": usage.ru_maxrss * 1024 / 1e9,
        "printed": printed,
    }


def memory() -> dict[str, float]:
    call = (
        "import jax, udejax; jax.config.update('jax_enable_x64', True);"
        "p = udejax.problems.cec2014(9, 50);"
        "udejax.minimize(p, p.bounds, algorithm='ushade', runs=51, max_evals=10**6)"
    )
    flags = "run --suite cec2014 --dim 50 --functions 9 --runs 51 --max-evals 1e6 --quiet"
    return {
        "udejax run": _child("-m", "udejax", *flags.split())["GB"],
        "minimize": _child("-c", call)["GB"],
    }


def startup() -> dict[str, float]:
    """Seconds from calling a small `minimize` to its result, and for the whole process."""
    program = (
        "import time, jax.numpy as jnp; from udejax import minimize; began = time.perf_counter();"
        "minimize(lambda x: jnp.sum(x * x), [(-5, 5)] * 10, max_evals=10_000, algorithm={!r});"
        "print(time.perf_counter() - began)"
    )
    times = {}
    for name in ("ushade", "ushade-max", "auto"):
        runs = [_child("-c", program.format(name)) for _ in range(3)]
        times[f"{name}, the call"] = statistics.median(float(run["printed"]) for run in runs)
        times[f"{name}, the whole process"] = statistics.median(run["seconds"] for run in runs)
    plain = program.replace("jnp.sum(x * x)", "float(x @ x)").format("auto")
    for budget in ("100", "10_000"):
        runs = [_child("-c", plain.replace("10_000", budget)) for _ in range(3)]
        seconds = statistics.median(float(run["printed"]) for run in runs)
        times[f"auto on the host, {int(budget):,} evaluations"] = seconds
    again = (
        "import time, numpy as np, jax.numpy as jnp; from udejax import minimize;"
        "box = [(-5, 5)] * 10;"
        "solve = lambda y: minimize(lambda x: jnp.sum((x - y) ** 2), box, max_evals=10_000);"
        "solve(np.zeros(10)); began = time.perf_counter(); solve(np.ones(10));"
        "print(time.perf_counter() - began)"
    )
    return times | {"a second call, with new data": float(_child("-c", again)["printed"])}


def rerun() -> dict[str, float]:
    """The seconds that a script's call takes, and XLA's compilations, when it is run again."""
    program = (
        "import time, jax, numpy as np, jax.numpy as jnp, udejax.compat; count = [];"
        "jax.monitoring.register_event_duration_secs_listener("
        "lambda name, *_, **__: count.append('backend_compile' in name));"
        "y, box = np.full(5, {0}), [(-5 * {0}, 5)] * 5; began = time.perf_counter(); {1};"
        "print(time.perf_counter() - began, sum(count))"
    )
    calls = {
        "drop-in": "udejax.compat.differential_evolution(lambda x: (x - y) @ (x - y), box, rng=0)",
        "on the host": "udejax.minimize(lambda x: (x - y) @ (x - y), box, max_evals=2000)",
        "compiled": "udejax.minimize(lambda x: jnp.sum((x - y) ** 2), box, max_evals=2000)",
    }
    figures = {}
    for name, call in calls.items():
        with tempfile.TemporaryDirectory() as cache:
            for time_, scale in (("first", 1.0), ("other data and bounds", 2.0)):
                printed = _child("-c", program.format(scale, call), cache=cache)["printed"].split()
                figures[f"{name}, {time_}, seconds"] = float(printed[0])
                figures[f"{name}, {time_}, compilations"] = int(printed[1])
    return figures


def bbob() -> dict[str, float]:
    """15 instances of all 24 functions at D = 10 and 10,000 D, compiling included."""
    flags = "run --suite bbob --dim 10 --algorithm ushade --quiet"
    return {"seconds": _child("-m", "udejax", *flags.split())["seconds"]}


def report() -> dict[str, float]:
    """`udejax report` on made-up traces of 10 algorithms, 90 problems and 51 runs."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "timing.synthetic", folder], check=True)
        measured = _child("-m", "udejax", "report", folder, "--out", "report")
    return {"seconds": measured["seconds"], "GB": measured["GB"]}


if __name__ == "__main__":
    os.environ["UDEJAX_CACHE"] = "off"
    print(json.dumps(globals()[sys.argv[1]]()))
