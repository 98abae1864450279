"""The problems by which `auto` is judged, each with the values that count as success."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import NonlinearConstraint

from studies import regressions
from udejax.storage.results import TARGETS

BBOB_DIM = 10


class Yardstick(NamedTuple):
    name: str
    fun: Callable[[Any], Any]
    bounds: np.ndarray
    targets: np.ndarray
    """In falling order; the last one solves it."""
    budget: int
    constraint: NonlinearConstraint | None = None
    in_jax: bool = False


def bbob(instances: int) -> list[Yardstick]:
    """As COCO evaluates it."""
    import cocoex

    box = np.tile([-5.0, 5.0], (BBOB_DIM, 1))
    problems = {
        f"f{n:02}-{i}": cocoex.BareProblem("bbob", n, BBOB_DIM, i)
        for i in range(1, instances + 1)
        for n in range(1, 25)
    }
    return [
        Yardstick(name, problem, box, problem.best_value() + TARGETS, 10_000 * BBOB_DIM)
        for name, problem in problems.items()
    ]


def shares(hits: np.ndarray) -> list[str]:
    """Of BBOB's targets, those met within 100 D, 1,000 D and 10,000 D evaluations."""
    return [f"{np.mean(hits <= per_dim * BBOB_DIM):.3f}" for per_dim in (100, 1000, 10_000)]


def designs(reference: Path) -> list[Yardstick]:
    """CEC 2006 as pygmo evaluates it, without the two problems that nobody solves."""
    best = pd.read_csv(reference / "cec2006.csv")["best_known"]
    return [_design(n, best[n - 1]) for n in range(1, 25) if n not in (20, 22)]


def _design(number: int, best: float) -> Yardstick:
    import pygmo

    problem = pygmo.problem(pygmo.cec2006(number))
    equality = np.arange(problem.get_nc()) < problem.get_nec()
    limits = np.where(equality, -1e-4, -np.inf), np.where(equality, 1e-4, 0)
    constraint = NonlinearConstraint(lambda x: problem.fitness(x)[1:], *limits)
    bounds = np.transpose(problem.get_bounds())
    return Yardstick(
        f"g{number:02}",
        lambda x: problem.fitness(x)[0],
        bounds,
        np.r_[best + 1e-4],
        100_000,
        constraint,
    )


def fits(reference: Path) -> list[Yardstick]:
    """NIST's regressions, as sums of squares."""
    return list(map(_fit, regressions.nist(reference)))


def _fit(problem: regressions.Regression) -> Yardstick:
    def squares(b: Any) -> Any:
        return jnp.sum(problem.residuals(b, jnp) ** 2)

    target, budget = np.r_[problem.squares * (1 + 1e-6)], 10_000 * len(problem.bounds)
    return Yardstick(problem.name, squares, problem.bounds, target, budget, in_jax=True)


def cluster(atoms: int = 13, energy: float = -44.3268) -> Yardstick:
    first, second = np.triu_indices(atoms, 1)

    def lennard_jones(x: Any) -> Any:
        places = jnp.reshape(x, (atoms, 3))
        sixth = jnp.sum((places[first] - places[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(sixth * sixth - sixth)

    box = np.tile([-2.0, 2.0], (3 * atoms, 1))
    return Yardstick(f"LJ{atoms}", lennard_jones, box, np.r_[energy], 20_000, in_jax=True)
