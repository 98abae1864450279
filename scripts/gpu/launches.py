"""What a batch launches on an H100. XLA can tell that with no GPU, though it gives no times."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import gpu

import udejax
from gpu.common import Figures, rastrigin, require, require_cec_data, valley
from udejax import sweep
from udejax.sweep.computation import Computation

RUNS, DIM = 51, 30


def _figures(program: gpu.Program, most: float) -> Figures:
    laps = program.laps()
    for kinds in laps:
        require(kinds.keys() <= {"fusion", "copy"}, f"a lap holds more than kernels: {kinds}")
    counts = [kinds.total() for kinds in laps]
    require(counts and max(counts) <= most, f"a batch has {counts} launches, not {most} at most")
    return {"launches": counts[0] if len(counts) == 1 else counts, "seconds": program.seconds}


def of_algorithm(name: str, most: int) -> Figures:
    """51 runs on Rastrigin's function. Each member of `auto` has a lap, and so a count."""
    algorithm: Any = udejax.auto(model=False) if name == "auto(model=False)" else name

    def best(seed: jax.Array) -> Any:
        return udejax.minimize(rastrigin, [(-5, 5)] * DIM, algorithm=algorithm, seed=seed).fun

    with jax.enable_x64(True):
        program = gpu.Program.of_seeds(best, RUNS)
    require(program.largest_copy() < RUNS * 900 * DIM, "it copies a store of points")
    return _figures(program, most)


def compiles(name: str) -> Figures:
    """XLA's CUDA back end refuses some programs that a CPU takes. This tries both precisions."""
    box = [(-5, 5)] * 4
    doors: dict[str, Any] = {
        "constraints": partial(udejax.minimize, valley, constraints=lambda x: x @ x - 1),
        "noise": partial(udejax.minimize, valley, noisy=True),
        "least_squares": partial(udejax.least_squares, jnp.cumsum),
        "optima": partial(udejax.optima, valley),
        "pareto": partial(udejax.pareto, lambda x: jnp.stack([valley(x), x @ x])),
    }
    door = doors.get(name, partial(udejax.minimize, valley, algorithm=name, record=True))
    figures = {}
    for bits in (32, 64):
        with jax.enable_x64(bits == 64):
            program = gpu.Program.of_seeds(lambda seed: door(box, seed=seed).fun, 3)
        figures[f"seconds in float{bits}"] = program.seconds
    return figures


def of_sweep(suite: str, dim: int, most: int, cards: int = 1) -> Figures:
    """All of a suite with `ushade`, as `udejax run` would compile it."""
    require_cec_data()
    (study,) = sweep.plan(suite=suite, dim=dim, algorithm="ushade")
    every = np.arange(len(study.subjects)).tolist(), list(range(study.runs))
    with jax.enable_x64(True):
        driver, lanes = Computation(study).several(*every, gpu.place(cards))
        program = gpu.Program.of_driver(driver, len(lanes))
    require("all-" not in program.text, "the cards exchange data")
    return _figures(program, most)
