"""`pareto` on bbob-biobj, and beside pymoo's NSGA-II: the tables of docs/pareto.md."""

import contextlib
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np

import udejax
from studies.common import CalledBack, kept, markdown

DIM, SEEDS = 10, 3
BUDGETS = 100 * DIM, 1000 * DIM, 10_000 * DIM
TARGETS = np.r_[-(10 ** np.linspace(-4, -5, 6)), 0, 10 ** np.linspace(-5, 0, 51)]
"""For the hypervolume that is missing to COCO's reference."""
DESIGNS = "bnh osy tnk srn truss2d welded_beam carside ctp1 mw3 c2dtlz2 c3dtlz4".split()  # noqa: SIM905
DESIGN_BUDGETS = 500, 5000
_FUNCTION = CalledBack(2)


def _biobj(function: int, instance: int, budget: int) -> list[float]:
    """The share of the targets that is met within each budget, by COCO's own log."""
    import cocoex

    cocoex.log_level("warning")
    suite = cocoex.Suite(
        "bbob-biobj", f"instances:{instance}", f"function_indices:{function} dimensions:{DIM}"
    )
    problem = suite.get_problem(0)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem.observe_with(cocoex.Observer("bbob-biobj", "log_nondominated: none"))
        _FUNCTION.function = lambda rows: [problem(x) for x in rows]
        udejax.pareto(_FUNCTION, [(-5, 5)] * DIM, max_evals=budget, jit=True)
        problem.free()
        (path,) = Path().rglob("*_hyp.dat")
        counts, gaps = np.loadtxt(path, comments="%", usecols=(0, 1), ndmin=2).T
    return [float(np.mean(gaps[counts <= each].min() <= TARGETS)) for each in BUDGETS]


def biobj(out: Path) -> str:
    jax.config.update("jax_enable_x64", True)
    shares = [
        kept(out / "biobj" / f"f{n:02}.json", _biobj, n, 1 + n % 5, BUDGETS[-1])
        for n in range(1, 56)
    ]
    rows = [
        ["mean", *np.mean(shares, axis=0).round(3)],
        ["worst", *np.min(shares, axis=0).round(3)],
    ]
    return markdown("bbob-biobj: share of the targets", ["", "100 D", "1,000 D", "10,000 D"], rows)


def _problem(name: str) -> Any:
    from pymoo import problems

    if name == "srn":
        return problems.multi.SRN()
    return problems.get_problem(
        name, **{"c2dtlz2": {"n_var": 7}, "c3dtlz4": {"n_var": 7, "n_obj": 4}}.get(name, {})
    )


def _nsga2(problem: Any, budget: int, seed: int, seen: list[Any] | None = None) -> None:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.optimize import minimize

    problem.callback = None if seen is None else lambda x, out: seen.append((out["F"], out["G"]))
    minimize(problem, NSGA2(), ("n_eval", budget), seed=seed)
    problem.callback = None


def _design(name: str, seed: int) -> list[float]:
    """Our hypervolume over that of all that NSGA-II evaluated, within each budget."""
    problem, seen = _problem(name), []
    _nsga2(problem, DESIGN_BUDGETS[-1], seed, seen)
    goals, limits = map(np.vstack, zip(*seen, strict=True))
    theirs = [goals[:n][(limits[:n] <= 0).all(axis=1)] for n in DESIGN_BUDGETS]

    def fun(x: np.ndarray) -> Any:
        return tuple(problem.evaluate(x, return_values_of=["F", "G"]))

    options = {"constraints": "returned", "vectorized": True, "jit": False, "seed": seed}
    bounds = np.transpose([problem.xl, problem.xu])
    ours = [udejax.pareto(fun, bounds, max_evals=n, **options).fun for n in DESIGN_BUDGETS]
    best = moocore.filter_dominated(np.vstack([ours[-1], theirs[-1]]))
    corner = best.max(axis=0) + 0.1 * np.ptp(best, axis=0)
    volumes = [
        [moocore.hypervolume(f, ref=corner) if len(f) else 0 for f in own] for own in (ours, theirs)
    ]
    return [a / b if b else np.inf if a else 1 for a, b in zip(*volumes, strict=True)]


def designs(out: Path) -> str:
    def ratios(name: str) -> Any:
        runs = [kept(out / "designs" / f"{name}-{s}.json", _design, name, s) for s in range(SEEDS)]
        return np.median(runs, axis=0).round(4)

    rows = [[name, _problem(name).n_obj, *ratios(name)] for name in DESIGNS]
    return markdown("Hypervolume over NSGA-II's", ["", "goals", *DESIGN_BUDGETS], rows)


def _zdt1(x: Any) -> Any:
    g = 1 + 9 * x[1:].mean()
    return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g))])


def _rate(evaluations: int, runs: int | None) -> float:
    began = time.perf_counter()
    udejax.pareto(_zdt1, [(0, 1)] * DIM, max_evals=evaluations, runs=runs)
    return evaluations * (runs or 1) / (time.perf_counter() - began)


def _speeds() -> list[float]:
    from pymoo.problems import get_problem

    _nsga2(get_problem("zdt1", n_var=DIM), 1000, 0)
    began = time.perf_counter()
    _nsga2(get_problem("zdt1", n_var=DIM), 50_000, 0)
    theirs = 50_000 / (time.perf_counter() - began)
    _rate(1000, 2), _rate(1000, None)
    return [_rate(50_000, 51) / theirs, _rate(10**5, None) / _rate(10**6, None)]


def speed(out: Path) -> str:
    head = ["51 runs of 50,000: evaluations a second over pymoo's", "time each at 1e6 over 1e5"]
    return markdown("Speed on ZDT1", head, [np.round(kept(out / "speed.json", _speeds), 2)])


def measure(out: Path) -> str:
    return speed(out) + designs(out) + biobj(out)
