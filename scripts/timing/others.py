"""The peers. Each function returns its evaluations a second on one core, objective included."""

import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np


def pygmo_sade(function: int, dim: int, budget: int) -> float:
    import pygmo

    algorithm = pygmo.algorithm(pygmo.sade(gen=budget // 100 - 1, ftol=0, xtol=0, seed=1))
    problem = pygmo.problem(pygmo.cec2014(function, dim))
    began = time.perf_counter()
    population = algorithm.evolve(pygmo.population(problem, 100, seed=1))
    return population.problem.get_fevals() / (time.perf_counter() - began)


def minion_lshade(function: int, dim: int, budget: int) -> float:
    import minionpy

    problem = minionpy.CEC2014Functions(function, dim)
    options = {"population_size": 18 * dim, "x_tol": 0.0}
    began = time.perf_counter()
    result = minionpy.LSHADE(
        problem, problem.bounds, maxevals=budget, seed=1, options=options
    ).optimize()
    return result.nfev / (time.perf_counter() - began)


def scipy_vectorized(dim: int, budget: int) -> float:
    from scipy.optimize import differential_evolution

    def rastrigin(x: np.ndarray) -> np.ndarray:
        return np.sum(x * x - 10 * np.cos(2 * np.pi * x) + 10, axis=0)

    began = time.perf_counter()
    options = {"tol": 0, "polish": False, "rng": 1, "vectorized": True, "updating": "deferred"}
    result = differential_evolution(
        rastrigin, [(-5.12, 5.12)] * dim, maxiter=budget // (15 * dim) - 1, **options
    )
    return (result.nit + 1) * 15 * dim / (time.perf_counter() - began)


def evosax_de(dim: int, budget: int, runs: int, x64: bool = True) -> float:
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import DifferentialEvolution

    jax.config.update("jax_enable_x64", x64)
    strategy = DifferentialEvolution(population_size=100, solution=jnp.zeros(dim))
    params = strategy.default_params

    def step(state: object, key: jax.Array) -> tuple[object, None]:
        points, state = strategy.ask(key, state, params)
        return strategy.tell(key, points, _rastrigin(points), state, params)[0], None

    def run(key: jax.Array) -> jax.Array:
        points = jax.random.uniform(key, (100, dim), minval=-5.12, maxval=5.12)
        state = strategy.init(key, points, _rastrigin(points), params)
        return jax.lax.scan(step, state, jax.random.split(key, budget // 100 - 1))[0].best_fitness

    return vmapped_rate(run, budget, runs)


def bare_de(dim: int, budget: int, runs: int, x64: bool = True) -> float:
    """DE/rand/1/bin with nothing else: no adaptation, no history, and donors that may repeat."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", x64)

    def step(state: tuple[jax.Array, jax.Array], key: jax.Array) -> tuple[object, None]:
        (points, values), (picking, crossing) = state, jax.random.split(key)
        first, second, third = points[jax.random.randint(picking, (3, 100), 0, 100, jnp.int32)]
        crosses = jax.random.uniform(crossing, points.shape, jnp.float32) < 0.9
        trials = jnp.where(crosses, first + 0.5 * (second - third), points).clip(-5.12, 5.12)
        wins = (new := _rastrigin(trials)) <= values
        return (jnp.where(wins[:, None], trials, points), jnp.where(wins, new, values)), None

    def run(key: jax.Array) -> jax.Array:
        points = jax.random.uniform(key, (100, dim), minval=-5.12, maxval=5.12)
        keys = jax.random.split(key, budget // 100 - 1)
        return jax.lax.scan(step, (points, _rastrigin(points)), keys)[0][1].min()

    return vmapped_rate(run, budget, runs)


def vmapped_rate(run: Callable[[Any], Any], budget: int, runs: int) -> float:
    """Of a function of a key, under one vmap: the median of three timings, once compiled."""
    import jax

    keys, program = jax.random.split(jax.random.key(0), runs), jax.jit(jax.vmap(run))
    seconds = timeit.repeat(lambda: program(keys).block_until_ready(), number=1, repeat=4)
    return runs * budget / float(np.median(seconds[1:]))


def _rastrigin(x: Any) -> Any:
    import jax.numpy as jnp

    return jnp.sum(x * x - 10 * jnp.cos(2 * jnp.pi * x) + 10, axis=1)
