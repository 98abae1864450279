"""udejax, timed. Rates are evaluations a second, objective included and compiling left out."""

import dataclasses
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import udejax
from udejax import sweep
from udejax.backend import compiling, devices, machine
from udejax.sweep.computation import Computation

RUNS = 51


def rastrigin(x: jax.Array) -> jax.Array:
    return jnp.sum(x * x - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def minimize_rate(
    objective: Callable[..., Any], bounds: Any, budget: int, runs: int, **options: Any
) -> float:
    options = {"bounds": bounds, "algorithm": "ushade"} | options
    with jax.enable_x64(True):
        udejax.minimize(objective, max_evals=1, **options)
        began = time.perf_counter()
        result = udejax.minimize(objective, max_evals=budget, runs=runs, **options)
    return float(result.nfev.sum()) / (time.perf_counter() - began)


def as_users(problem: Any) -> Callable[[jax.Array], jax.Array]:
    """A suite's problem as any other function, whose constants are not compiled in."""
    return lambda x: problem(x)


def seconds_a_fit(together: int) -> float:
    """The default on decay curves of three parameters, under `jit`, with 1,000 evaluations each."""
    t, random = np.linspace(0, 4, 40), np.random.default_rng(0)
    a, k, c = random.uniform(0.5, 3, (3, together, 1))
    data = a * np.exp(-k * t) + c + 0.02 * random.normal(size=(together, len(t)))

    def fit(y: jax.Array) -> Any:
        def squares(p: jax.Array) -> jax.Array:
            return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)

        return udejax.minimize(squares, [(0, 5)] * 3, max_evals=1000, seed=0).x

    def once() -> float:
        began = time.perf_counter()
        solve(data if together > 1 else data[0]).block_until_ready()
        return time.perf_counter() - began

    with jax.enable_x64(True):
        solve = jax.jit(jax.vmap(fit) if together > 1 else fit)
        return float(np.median([once() for _ in range(4)][1:])) / together


def warm_study(
    algorithm: str, dim: int, budget: int, functions: Any = None
) -> tuple[Computation, float]:
    """A sweep in which no run retires early, and the seconds that compiling it took."""
    (study,) = sweep.plan(
        suite="cec2014",
        dim=dim,
        functions=functions,
        algorithm=algorithm,
        max_evals=budget,
        record=False,
    )
    study = dataclasses.replace(
        study, subjects=tuple(s._replace(optimum=None) for s in study.subjects)
    )
    before = compiling.compile_seconds
    computation = Computation(study)
    computation.compute([0], [0])
    return computation, compiling.compile_seconds - before


def study_rate(computation: Computation, subject: int, runs: int = RUNS) -> float:
    """The runs spread over the cores, as `udejax run` spreads them."""
    shares = [
        share.tolist() for share in np.array_split(range(runs), machine.cores()) if len(share)
    ]
    began = time.perf_counter()
    with ThreadPoolExecutor(len(shares)) as pool:
        list(pool.map(lambda numbers: computation.compute([subject], numbers), shares))
    return runs * computation.study.budget / (time.perf_counter() - began)


def objective_rates(computation: Computation) -> Callable[[int], float]:
    """Times one of the study's objectives alone, in batches of 100 on every core."""
    study = computation.study
    problems, batches = [subject.objective for subject in study.subjects], 2000

    @compiling.Compiled
    def repeat(index: jax.Array, points: jax.Array) -> jax.Array:
        def step(_: jax.Array, x: jax.Array) -> jax.Array:
            return x.at[0, 0].set(
                jnp.cos(jax.lax.optimization_barrier(jax.lax.switch(index, problems, x))[0])
            )

        return jax.lax.fori_loop(0, batches, step, points)

    points = np.random.default_rng(0).uniform(-100, 100, (100, study.subjects[0].dim))

    def once(index: int) -> None:
        with jax.enable_x64(True):
            repeat(devices.default(), np.int32(index), points).block_until_ready()

    def rate(index: int) -> float:
        began = time.perf_counter()
        with ThreadPoolExecutor(machine.cores()) as pool:
            list(pool.map(once, [index] * machine.cores()))
        return machine.cores() * batches * 100 / (time.perf_counter() - began)

    once(0)
    return rate
