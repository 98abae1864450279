"""`least_squares` beside SciPy and DFO-LS: the tables of docs/fitting.md."""

import contextlib
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import udejax
from studies import regressions
from studies.common import kept, markdown
from studies.regressions import Regression

SEEDS, FITS = 20, 2000
BUDGETS = 5, 20, 100
"""In evaluations, for each variable and one more."""


def measure(out: Path, reference: Path) -> str:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    nist = regressions.nist(reference)
    return (
        certified(out, nist)
        + from_the_answer(out, nist)
        + rugged(out)
        + black_box(out, nist)
        + many(out)
    )


def _target(problem: Regression) -> float:
    # Lanczos1's certified sum is 1.4e-25, of which float64 can give three digits.
    return problem.squares * (1 + 1e-6) + 1e-26


def _nist(problem: Regression, algorithm: str | None = None) -> dict[str, Any]:
    fit = partial(udejax.least_squares, problem.residuals, problem.bounds, args=(jnp,), runs=SEEDS)
    until, alone = fit(target=_target(problem), algorithm=algorithm), fit(algorithm=algorithm)
    # Where two terms can swap places, so can their errors.
    errors = np.sort(alone.x_stderr[alone.fun.argmin()]) / np.sort(problem.stderr) - 1
    return {
        "until": np.where(until.success, until.nfev, np.inf).tolist(),
        "solved": (alone.fun <= _target(problem)).tolist(),
        "nfev": alone.nfev.tolist(),
        "error": float(np.abs(errors).max()),
    }


def certified(out: Path, problems: list[Regression]) -> str:
    found = {p.name: kept(out / "nist" / f"{p.name}.json", _nist, p) for p in problems}
    until, solved, nfev = (
        np.array([each[key] for each in found.values()]) for key in ("until", "solved", "nfev")
    )

    def row(name: str, is_solved: np.ndarray, counts: np.ndarray) -> list[str]:
        worst = is_solved.mean(axis=1).argmin()
        shares = (
            f"{is_solved.mean():.1%}",
            f"{is_solved[worst].mean():.0%} ({problems[worst].name})",
        )
        slowest = np.median(counts, axis=1)
        most = f"{slowest.max():,.0f} ({problems[slowest.argmax()].name})"
        return [name, *shares, f"{np.median(counts):.0f}", most]

    head = ["", "runs solved", "at worst", "median evaluations", "at worst"]
    rows = [row("until solved", until < np.inf, until), row("stopping by itself", solved, nfev)]
    missed = {name: f"{e['error']:.1g}" for name, e in found.items() if not e["error"] < 1e-4}
    errors = f"Standard errors to four digits: {len(found) - len(missed)}. Missed: {missed}\n\n"
    return markdown("NIST, from no start", head, rows) + errors


def _errors_from_the_answer(problem: Regression) -> float:
    """In plain Python, so that they come from differences."""
    options = {"x0": problem.best, "max_evals": 200}
    fit = udejax.least_squares(problem.residuals, problem.bounds, args=(np,), **options)
    return float(np.abs(fit.x_stderr / problem.stderr - 1).max())


def from_the_answer(out: Path, problems: list[Regression]) -> str:
    found = {
        p.name: kept(out / "answer" / f"{p.name}.json", _errors_from_the_answer, p)
        for p in problems
    }
    missed = {name: f"{error:.1g}" for name, error in found.items() if not error < 1e-4}
    return f"The same from the certified values: {len(found) - len(missed)}. Missed: {missed}\n\n"


def _from_the_truth(problem: Regression) -> float:
    bounds = tuple(problem.bounds.T)
    return (
        2 * optimize.least_squares(problem.residuals, problem.best, bounds=bounds, args=(np,)).cost
    )


def _rugged(number: int) -> dict[str, Any]:
    problems = [regressions.rugged(seed)[number] for seed in range(100)]
    model, bounds = getattr(regressions, problems[0].name), problems[0].bounds
    data = np.array([model(p.best, np) - p.residuals(p.best, np) for p in problems])

    def fit(y: Any, seed: Any) -> Any:
        return udejax.least_squares(lambda p: model(p, jnp) - y, bounds, seed=seed)

    fits = jax.jit(jax.vmap(fit))(data, np.arange(len(data)))
    solved = np.asarray(fits.fun) <= np.array(list(map(_from_the_truth, problems))) * (1 + 1e-5)
    return {"solved": int(solved.sum()), "nfev": float(np.median(fits.nfev))}


def rugged(out: Path) -> str:
    names = [problem.name for problem in regressions.rugged(0)]
    found = [kept(out / "rugged" / f"{name}.json", _rugged, i) for i, name in enumerate(names)]
    rows = [[name, *each.values()] for name, each in zip(names, found, strict=True)]
    return markdown("Fits with many minima", ["", "solved of 100", "median evaluations"], rows)


class _Spent(Exception):
    pass


def _solve(solver: str, fun: Callable[..., Any], x0: np.ndarray, budget: int) -> None:
    if solver == "udejax":
        # Twice the budget, so that none of the part that counts is kept for the error bars.
        bounds = [(-np.inf, np.inf)] * len(x0)
        udejax.least_squares(fun, bounds, x0=x0, max_evals=2 * budget, jit=False)
    elif solver == "SciPy":
        optimize.least_squares(fun, x0, max_nfev=budget, ftol=1e-15, xtol=1e-15, gtol=1e-15)
    else:
        import dfols

        dfols.solve(fun, x0, maxfun=budget, do_logging=False)


def _descent(solver: str, problem: Regression, x0: np.ndarray) -> list[float]:
    """The best sum of squares after each evaluation."""
    values, budget = [], BUDGETS[-1] * (len(x0) + 1)

    def fun(x: np.ndarray) -> np.ndarray:
        if len(values) == budget:
            raise _Spent
        residuals = problem.residuals(x, np)
        values.append(np.nan_to_num(residuals @ residuals, nan=np.inf))
        return residuals

    with contextlib.suppress(_Spent, ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        _solve(solver, fun, x0.copy(), budget)
    return np.minimum.accumulate(values).tolist()


def black_box(out: Path, nist: list[Regression]) -> str:
    solvers, counts = ("udejax", "SciPy", "DFO-LS"), []
    for problem in nist + regressions.classics():
        found = [
            [kept(out / s / f"{problem.name}-{i}.json", _descent, s, problem, x0) for s in solvers]
            for i, x0 in enumerate(problem.starts)
        ]
        lowest = problem.squares or min(each[-1] for own in found for each in own)
        ends = np.array(BUDGETS) * (len(problem.bounds) + 1)
        for own in found:
            drop = own[0][0] - lowest
            targets = np.array([[lowest + 1e-5 * drop], [lowest * (1 + 1e-4) + 1e-16 * drop]])
            counts.append([np.take(each, ends - 1, mode="clip") <= targets for each in own])
    head = ["", *(f"{n} (D + 1){kind}" for kind in ("", ", four digits") for n in BUDGETS)]
    rows = [[s, *row.ravel()] for s, row in zip(solvers, np.sum(counts, axis=0), strict=True)]
    return markdown(f"Of {len(counts)} black-box problems from a start, those solved", head, rows)


MODELS = {
    "decay": ([2, 1.3, 0.5], [(0, 10), (0, 10), (-5, 5)]),
    "peak": ([2, 2, 0.3, 0.5], [(0, 10), (0, 4), (0.05, 2), (-5, 5)]),
    "damped": ([2, 0.5, 5, 0.5], [(0.1, 5), (0, 2), (1, 10), (-np.pi, np.pi)]),
}


def _many(name: str) -> list[float]:
    rng, model = np.random.default_rng(0), getattr(regressions, name)
    start, bounds = map(np.array, MODELS[name])
    truth = start * rng.uniform(0.9, 1.1, (FITS, len(start)))
    data = np.array([model(p, np) for p in truth]) + rng.normal(0, 0.05, (FITS, 80))

    @jax.jit
    @jax.vmap
    def fit(y: Any) -> Any:
        found = udejax.least_squares(lambda p: model(p, jnp) - y, bounds, x0=start)
        return found.x, found.x_stderr, found.nfev

    def loop() -> None:
        for y in data:
            arguments = regressions.TIMES, y, start
            optimize.curve_fit(lambda _, *p: model(p, np), *arguments, bounds=tuple(bounds.T))

    def seconds(function: Callable[[], Any]) -> float:
        began = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - began

    first, ours, theirs = seconds(partial(fit, data)), seconds(partial(fit, data)), seconds(loop)
    x, stderr, nfev = fit(data)
    return [
        theirs / ours,
        theirs / first,
        *map(float, ((abs(x - truth) < 2 * stderr).mean(), nfev.mean())),
    ]


def many(out: Path) -> str:
    head = ["", "speed over SciPy's loop", "with compiling", "within two errors", "evaluations"]
    found = {name: kept(out / "many" / f"{name}.json", _many, name) for name in MODELS}
    rows = [
        [n, f"{a:.1f}", f"{b:.1f}", f"{c:.1%}", f"{d:.0f}"] for n, (a, b, c, d) in found.items()
    ]
    return markdown(f"{FITS:,} fits under vmap, from a start", head, rows)
