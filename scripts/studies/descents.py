"""Optax's L-BFGS beside udejax's BFGS: the evaluations and seconds to a target, with gradients."""

import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import udejax
from studies.common import kept, markdown

DIMS, RUNS, BUDGET, TARGET = (10, 100, 1000), 3, 8000, 1e-6


def _valley(x: Any) -> Any:
    """Rosenbrock's function of each pair of variables."""
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def _ellipsoid(x: Any) -> Any:
    return jnp.sum(jnp.logspace(0, 4, len(x)) * (x - 1) ** 2)


def _chain(x: Any) -> Any:
    """Springs in a row, whose ends are held."""
    return jnp.sum(jnp.diff(jnp.pad(x - 1, 1)) ** 2)


def _on_bounds(x: Any) -> Any:
    """Every other variable is pressed against its upper bound, and pulls at its neighbours."""
    gaps = x - jnp.tile(jnp.array([5.0, 1.0]), len(x) // 2)
    weights = jnp.logspace(0, 2, len(x))
    return jnp.sum(weights * (gaps + 0.5 * jnp.roll(gaps, 1)) ** 2) - jnp.sum(gaps[::2])


def _network(x: Any) -> Any:
    """A layer of tanh units, which is fitted to the outputs of another."""
    rng = np.random.default_rng(0)
    inputs, truth = rng.normal(size=(len(x) // 5, 10)), rng.normal(size=(10, len(x) // 10))

    def outputs(weights: Any) -> Any:
        return jnp.tanh(0.1 * inputs @ weights).mean(axis=1)

    return jnp.sum((outputs(x.reshape(truth.shape)) - outputs(truth)) ** 2)


PROBLEMS = {f.__name__[1:]: f for f in (_valley, _ellipsoid, _chain, _on_bounds, _network)}


def _solved(solver: str, name: str, dim: int) -> list[float]:
    """The runs that reached the target, the median evaluations, and the seconds of a run."""
    import optax

    algorithm = optax.lbfgs() if solver == "L-BFGS" else "local"
    options: Any = {"algorithm": algorithm, "target": TARGET, "runs": RUNS}
    with jax.enable_x64(True):
        udejax.minimize(PROBLEMS[name], [(-5, 5)] * dim, max_evals=1, **options)  # Compiles.
        began = time.perf_counter()
        runs = udejax.minimize(PROBLEMS[name], [(-5, 5)] * dim, max_evals=BUDGET, **options)
    seconds = (time.perf_counter() - began) / RUNS
    return [int(runs.success.sum()), float(np.median(runs.nfev)), seconds]


def measure(out: Path) -> str:
    solvers, rows = ("BFGS", "L-BFGS"), []
    for dim in DIMS:
        for name in PROBLEMS:
            cells = [kept(out / s / f"{name}{dim}.json", _solved, s, name, dim) for s in solvers]
            rows.append([name, dim, *("{}, {:.0f}, {:.2f}".format(*cell) for cell in cells)])
    title = f"Runs of {RUNS} that reached {TARGET}, median evaluations, and seconds a run"
    return markdown(title, ["", "variables", *solvers], rows)
