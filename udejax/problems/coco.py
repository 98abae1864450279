"""The noiseless BBOB suite, with the instances of the COCO platform."""

import functools
import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from udejax.problems.bbob_functions import FUNCTIONS
from udejax.problems.bbob_instances import MOST_INSTANCE, Instance, instance_of
from udejax.problems.problem import Problem

DIMS = (2, 3, 5, 10, 20, 40)
"""COCO's own; any other will do too."""
INSTANCES = 15
_MOST_DIM = 1000


def bbob(function: int, dim: int, instance: int = 1) -> Problem:
    """Return a function of the noiseless BBOB suite (Hansen, Finck, Ros and Auger, 2009).

    Its values equal those of `coco-experiment` to 1e-9. Rotations are full at every dimension,
    unlike those of COCO's large-scale suite.

    Args:
        function: The function's number, from 1 to 24.
        dim: The number of variables, from 2 to 1,000.
        instance: Which of COCO's instances to use, from 1 to 100,000. Each has its own optimum
            and rotations.

    Returns:
        A `Problem` in the box from -5 to 5.

    Example:
        >>> from udejax.problems import bbob
        >>> problem = bbob(1, dim=2)
        >>> problem.bounds, problem.optimum
        ([(-5.0, 5.0), (-5.0, 5.0)], 79.48)
    """
    for name, value, least, most in (
        ("functions", function, 1, len(FUNCTIONS)),
        ("dimensions", dim, 2, _MOST_DIM),
        ("instances", instance, 1, MOST_INSTANCE),
    ):
        is_whole = (
            isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
        )
        if not (is_whole and least <= value <= most):
            raise ValueError(f"bbob has {name} {least} to {most:,}, not {value!r}")
    return _problem(int(function), int(dim), int(instance))


@functools.lru_cache(maxsize=256)
def _problem(function: int, dim: int, instance: int) -> Problem:
    placed = instance_of(function, dim, instance)
    return Problem(
        "bbob", function, dim, float(placed.optimum), form_of(function), placed, instance, 5.0
    )


@functools.cache
def form_of(function: int) -> Callable[[Array, Instance], Array]:
    def form(x: Array, at: Instance) -> Array:
        return FUNCTIONS[function](x, jax.tree.map(lambda array: jnp.asarray(array, x.dtype), at))

    return form
