"""What a batch launches on an H100. XLA can tell that with no GPU, though it gives no times."""

import re
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from timing import gpu
from timing.ours import rastrigin

import udejax
from gpu.common import Figures, algorithm_called, all_of, require, require_cec_data, valley
from udejax import sweep

RUNS, DIM = 51, 30


def _figures(program: gpu.Program, most: float, members: int = 1) -> Figures:
    laps = program.laps()
    require(len(laps) == members, f"{len(laps)} laps are free of inner loops, not {members}")
    for kinds in laps:
        require(kinds.keys() <= {"fusion", "copy"}, f"a lap holds more than kernels: {kinds}")
    counts = [kinds.total() for kinds in laps]
    require(max(counts) <= most, f"a batch has {counts} launches, not {most} at most")
    return {"launches": counts[0] if len(counts) == 1 else counts, "seconds": program.seconds}


def of_algorithm(name: str, most: int) -> Figures:
    """51 runs on Rastrigin's function. Each member of `auto` has a lap, and so do its samples."""
    algorithm = algorithm_called(name)

    def best(seed: jax.Array) -> Any:
        return udejax.minimize(rastrigin, [(-5, 5)] * DIM, algorithm=algorithm, seed=seed).fun

    with jax.enable_x64(True):
        program = gpu.Program.of_seeds(best, RUNS)
    require(program.largest_copy() < RUNS * 900 * DIM, "it copies a store of points")
    return _figures(program, most, 5 if name.startswith("auto") else 1)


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
    with jax.enable_x64(True):
        program = gpu.Program.of_driver(*all_of(study, gpu.place(cards)))
    require(
        not re.search(r" (all-|collective-|reduce-scatter)", program.text),
        "the cards exchange data",
    )
    return _figures(program, most)
