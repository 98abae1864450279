"""How often a run claims convergence on a wrong minimum: the tables of docs/convergence.md."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

import udejax
from studies import regressions, traps
from studies.common import kept, markdown
from studies.traps import Trap
from udejax import compat

TOL, SEEDS, PLAIN_SEEDS = 1e-3, 10, 3
"""A compiled call makes `SEEDS` runs. Plain Python is slower, and makes fewer."""
Runs = list[tuple[float, bool, int]]
"""For each run its value, whether it claimed convergence, and its evaluations."""


def _native(trap: Trap, xp: Any, **options: Any) -> Runs:
    door = udejax.least_squares if trap.is_fit else partial(udejax.minimize, tol=TOL)
    function = partial(trap.function, xp=xp)
    found = door(lambda x: function(xp.asarray(x)), trap.bounds, x0=trap.x0, **options)
    return list(
        zip(*(np.ravel(a).tolist() for a in (found.fun, found.converged, found.nfev)), strict=True)
    )


def compiled(trap: Trap) -> Runs:
    return _native(trap, jnp, runs=SEEDS)


def plain(trap: Trap) -> Runs:
    return [run for seed in range(PLAIN_SEEDS) for run in _native(trap, np, seed=seed)]


def vmapped(trap: Trap) -> Runs:
    """A fit from a random start, under the caller's `vmap`."""
    if not trap.is_fit:
        return []
    box = np.array(trap.bounds, float)
    x0 = trap.x0 if np.isinf(box).any() else np.random.default_rng(0).uniform(*box.T)

    def fit(seed: Any) -> Any:
        found = udejax.least_squares(partial(trap.function, xp=jnp), box, x0=x0, seed=seed)
        return found.fun, found.converged, found.nfev

    return list(zip(*(a.tolist() for a in jax.jit(jax.vmap(fit))(np.arange(SEEDS))), strict=True))


def drop_in(trap: Trap) -> Runs:
    if np.isinf(trap.bounds).any():
        return []
    solve = partial(compat.differential_evolution, trap.value, trap.bounds)
    return [(r.fun, r.success, r.nfev) for r in (solve(rng=seed) for seed in range(PLAIN_SEEDS))]


def scipy_method(trap: Trap) -> Runs:
    if trap.is_fit:
        return []
    solve = partial(optimize.minimize, trap.value, method=compat.scipy_method, bounds=trap.bounds)
    starts = np.random.default_rng(0).uniform(
        *np.nan_to_num(trap.bounds, posinf=5, neginf=-5).T, (PLAIN_SEEDS, len(trap.bounds))
    )
    found = (solve(x0=x0, options={"seed": seed}) for seed, x0 in enumerate(starts))
    return [(r.fun, r.success, r.nfev) for r in found]


WAYS: dict[str, Callable[[Trap], Runs]] = {
    way.__name__: way for way in (compiled, plain, vmapped, drop_in, scipy_method)
}


def bbob(dim: int) -> Iterator[Trap]:
    for number in range(1, 25):
        problem = udejax.problems.bbob(number, dim, instance=1)

        def error(x: Any, xp: Any, problem: Any = problem) -> Any:
            return (float if xp is np else jnp.asarray)(problem(x) - problem.optimum)

        yield Trap("BBOB", f"F{number} in {dim}", error, problem.bounds, None)


def nist(reference: Path) -> Iterator[Trap]:
    for each in regressions.nist(reference):
        yield Trap("NIST", each.name, each.residuals, each.bounds, each.best, is_fit=True)


def rows_of(way: str, trap: Trap) -> list[dict[str, Any]]:
    runs, least = WAYS[way](trap), 0 if trap.answer is None else trap.least()
    # Lanczos1's sum of squares is all rounding.
    slack = 1e-4 * least + 1e-24 * (trap.kind == "NIST") if trap.is_fit else 10 * TOL
    slack = max(slack, 0.02 * abs(least)) if way == "drop_in" else slack  # SciPy's tol is 1%.
    about = {"way": way, "kind": trap.kind, "name": trap.name}
    return [
        about | {"claims": bool(claims), "wrong": not fun <= least + slack, "nfev": int(nfev)}
        for fun, claims, nfev in runs
    ]


def tables(frame: pd.DataFrame) -> str:
    frame = frame.assign(false=frame["claims"] & frame["wrong"])
    hard, easy = frame[frame["kind"] != "easy"], frame[frame["kind"] == "easy"]
    text = ""
    for column in ("way", "kind"):
        rows = [
            [name, len(own), *(f"{own[c].mean():.1%}" for c in ("claims", "false", "wrong"))]
            for name, own in [*hard.groupby(column), ("all", hard)]
        ]
        text += markdown(f"By {column}", ["", "runs", "converged", "falsely", "not solved"], rows)
    worst = hard.groupby(["kind", "name"])["false"].mean().nlargest(5)
    text += markdown("The worst", ["", "false"], [[n, f"{a:.0%}"] for n, a in worst.items()])
    counts = easy.pivot_table("nfev", "name", "way", aggfunc="median").round()
    title = f"Median evaluations on easy problems, where {easy['claims'].mean():.1%} converged"
    return text + markdown(title, ["", *counts], counts.fillna("").itertuples())


def problems(reference: Path) -> list[Trap]:
    return [*traps.easy(), *traps.traps(), *nist(reference), *bbob(2), *bbob(5)]


def measure(out: Path, reference: Path) -> str:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    rows = [
        row
        for way in WAYS
        for trap in problems(reference)
        for row in kept(out / way / f"{trap.kind}, {trap.name}.json", rows_of, way, trap)
    ]
    return tables(pd.DataFrame(rows))
