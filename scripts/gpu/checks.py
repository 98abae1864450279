"""Whether suites, algorithms and checkpoints give on the device what they give on the CPU."""

import itertools
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import udejax
from gpu.common import (
    Figures,
    on_the_cpu,
    plain_valley,
    relative_gap,
    require,
    require_cec_data,
    sized,
    valley,
)
from udejax import sweep
from udejax.algorithms.registry import named, with_horizon
from udejax.backend import devices
from udejax.backend.compiling import Compiled
from udejax.problems.together import values_together
from udejax.storage import checkpoints

BOX = [(-5.0, 5.0)] * 6


def suite_values(suite: str, dim: int) -> Figures:
    """Each function alone, and a CEC suite's functions in the one pass that a sweep makes."""
    if suite != "bbob":
        require_cec_data()
    (study,) = sweep.plan(suite=suite, dim=dim, algorithm="de", max_evals=1)
    problems = [subject.objective for subject in study.subjects]
    reach = problems[0].bounds[0][1]
    points = np.random.default_rng(dim).uniform(-reach, reach, (len(problems), 64, dim))
    expected = np.array([problem(own) for problem, own in zip(problems, points, strict=True)])
    ways = {"alone": lambda x: jnp.stack([p(own) for p, own in zip(problems, x, strict=True)])}
    if suite != "bbob":
        ways["together"] = lambda x: values_together(problems, x)
    with jax.enable_x64(True):
        found = {name: Compiled(way)(devices.default(), points) for name, way in ways.items()}
    gaps = {f"gap {name}": relative_gap(values, expected) for name, values in found.items()}
    require(max(gaps.values()) < 1e-9, f"the values differ from the CPU's: {gaps}")
    return gaps


def algorithm(name: str) -> Figures:
    """Rounding lets runs on two devices drift apart, so after their starts they compare by rank."""
    budget = 100 if name == "model" else sized(4000, 2500)
    chosen = with_horizon(named(name), budget)
    # With 15, chance puts the median above the other side's worst once in a thousand checks.
    options = {"algorithm": chosen, "runs": 15, "record": True}

    def run(max_evals: int, **more: Any) -> Any:
        if name == "gauss-newton":
            door, function = udejax.least_squares, lambda x: jnp.append(valley(x), x - 1)
        else:
            door, function = udejax.minimize, valley
        return door(function, BOX, max_evals=max_evals, **options, **more)

    with jax.enable_x64(True):
        ours, again = run(budget), run(budget, resume=run(budget // 3 + 1))
        with on_the_cpu():
            theirs = run(budget)
    (block,) = ours.state.blocks
    used = set(devices.default().for_runs(options["runs"]).devices)
    require(block.nfev.devices() == used, f"the runs were made on {block.nfev.devices()}")
    require(ours.nfev == budget, f"the runs made {ours.nfev} evaluations, not {budget}")
    require(np.abs(ours.x) <= 5, "a best point lies outside the box")
    require(ours.past_capacity == theirs.past_capacity, "other selections fell past the store")
    if name != "gauss-newton":
        gap = relative_gap(ours.fun, list(map(plain_valley, ours.x)))
        require(gap < 1e-12, f"a result is not the function's value there, by {gap:.1e}")
    first = relative_gap(ours.history.best[:, 0], theirs.history.best[:, 0])
    require(first < 1e-5, f"the first values differ from the CPU's by {first:.1e}")
    require(np.diff(ours.history.best) <= 0, "a history rises")
    for field in ("x", "fun", "nit"):
        is_same = getattr(ours, field) == getattr(again, field)
        require(is_same, f"stopping and resuming changes {field}")
    require(ours.history.best == again.history.best, "stopping and resuming changes the history")
    median, worst = float(np.median(ours.fun)), float(theirs.fun.max())
    require(median <= 2 * worst + 1e-14, f"the median is {median:.1e}, the CPU's worst {worst:.1e}")
    return {"median": median, "the CPU's": float(np.median(theirs.fun))}


def moving_checkpoint(name: str) -> Figures:
    """From the device to the CPU and back. Each must take over the other's state as it is."""
    path, results = Path("run.npz"), []

    def run(max_evals: int) -> Any:
        options = {"algorithm": name, "runs": 3, "checkpoint": path}
        with jax.enable_x64(True):
            results.append(udejax.minimize(valley, BOX, max_evals=max_evals, **options))
        return checkpoints.read(path)

    begun = run(777)
    with on_the_cpu():
        kept = run(777)
        run(2345)
    ended = run(12_000)
    for before, after in zip(begun.arrays, kept.arrays, strict=True):
        np.testing.assert_equal(after, before)
    for before, after in itertools.pairwise(results):
        marks = len(before.history.evaluations) - 1
        require(after.history.best[:, :marks] == before.history.best[:, :marks], "history is lost")
    require(results[-1].fun < 1e-3, f"the runs end at {results[-1].fun}")
    names = list(dict.fromkeys([devices.default().name, "cpu"]))
    require(ended.header["devices"] == names, f"the file names {ended.header['devices']}")
    return {"worst": float(results[-1].fun.max())}


def readme_command() -> Figures:
    """Each stored error must be the CPU's error at the stored point."""
    require_cec_data()
    size = sized("--functions 1-30 --runs 51", "--functions 1,8,17,23 --runs 3 --max-evals 3000")
    flags = f"run --suite cec2014 --dim 10 {size} --algorithm ushade --out results --quiet"
    subprocess.run([sys.executable, "-m", "udejax", *flags.split()], check=True)
    frame = udejax.analysis.load("results", traces=True)
    require(len(frame) == sized(30 * 51, 4 * 3), f"{len(frame)} runs were stored")
    require(frame["device"] == devices.default().name, f"they name {set(frame['device'])}")
    gaps = []
    for function, rows in frame.groupby("function"):
        problem = udejax.problems.cec2014(function, 10)
        values = problem(np.stack(rows["x"]))
        gaps.append(relative_gap(rows["error"] + problem.optimum, values))
        require(rows["x"].map(bytes).is_unique, f"two runs on F{function} are the same")
    require(max(gaps) < 1e-9, f"a stored error is off by {max(gaps):.1e}")
    solved = int((frame["error"] == 0).sum())
    # On the CPU all runs on F2, F3 and F8 are solved.
    require(solved >= sized(3 * 51, 0), f"only {solved} runs were solved")
    return {"runs": len(frame), "solved": solved, "gap": max(gaps)}
