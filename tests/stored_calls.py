"""The calls that wrote the files in `data/stored-v3-v4.zip`, with `max_evals=150`."""

import jax.numpy as jnp
import numpy as np

import udejax

SQUARE = [(-5, 5)] * 2


def equations(x, xp=np):
    return xp.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7, 0.1 * (x[0] - 1)])


def squares(x):
    return np.sum(equations(x) ** 2)


def on_the_host(**options):
    return udejax.minimize(squares, SQUARE, **options)


def compiled(**options):
    return udejax.minimize(lambda x: jnp.sum(equations(x, jnp) ** 2), SQUARE, **options)


def with_restarts(**options):
    return udejax.minimize(squares, SQUARE, algorithm="cmaes", **options)


def with_an_equality(**options):
    rule = {"type": "eq", "fun": lambda x: x[0] - x[1]}
    return udejax.minimize(squares, [(-1e5, 1e5)] * 2, constraints=rule, **options)


def noisy(**options):
    return udejax.minimize(squares, SQUARE, noisy=True, **options)


def fit(**options):
    return udejax.least_squares(equations, SQUARE, **options)


def optima(**options):
    return udejax.optima(squares, SQUARE, **options)


def pareto(**options):
    def goals(x):
        return {"near": x @ x, "far": (x - 1) @ (x - 1)}

    return udejax.pareto(goals, SQUARE, **options)


CALLS = on_the_host, compiled, with_restarts, with_an_equality, noisy, fit, optima, pareto
