"""Objectives and sizes that tests share, so that they also share compiled programs."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

BOX = [(-5.0, 5.0)] * 3


def sphere(x):
    return jnp.sum((x - 1.0) ** 2)


def rastrigin(x):
    return jnp.sum(x * x - 10 * jnp.cos(2 * jnp.pi * x) + 10)


class Spy:
    """A host objective that remembers what it was given and what it returned."""

    def __init__(self, function=lambda x: np.sum((x - 1.0) ** 2)):
        self.function, self.points, self.values = function, [], []

    def __call__(self, x):
        self.values.append(self.function(x))
        self.points.append(x)
        return self.values[-1]


def assert_same_result(first, second):
    for name in ("x", "fun", "nfev", "nit", "history"):
        jax.tree.map(np.testing.assert_array_equal, getattr(first, name), getattr(second, name))


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=300,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
