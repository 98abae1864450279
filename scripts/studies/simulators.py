"""The default at a few hundred evaluations, beside its peers."""

import contextlib
import itertools
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import udejax
from studies import disguises, engineering
from studies.common import kept, markdown
from studies.disguises import Case
from udejax import compat

DIM, INSTANCE, MARKS, TPE_BUDGET, TABLE_SEEDS = 5, 7, (50, 150, 500), 150, 10
TARGETS, FINE_TARGETS = np.logspace(2, -3, 26), np.logspace(2, -8, 51)
Function = Callable[[Any], float]


def _ours(f: Function, case: Case, seed: int, budget: int, **options: Any) -> udejax.Result:
    bounds = [
        udejax.Choice(list(range(int(high) + 1)))
        if kind == "choice"
        else (udejax.Integer(low, high) if kind == "integer" else (low, high))
        for kind, low, high in case.variables
    ]
    return udejax.minimize(f, bounds, x0=case.x0, max_evals=budget, seed=seed, jit=False, **options)


def _box(case: Case) -> np.ndarray:
    margins = [[0, 0] if kind == "real" else [-0.499, 0.499] for kind, *_ in case.variables]
    return np.array([ends for _, *ends in case.variables], float) + margins


def _starts(case: Case, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    yield from [case.x0] * (case.x0 is not None)
    while True:
        yield rng.uniform(*_box(case).T)


def _random(f: Function, case: Case, seed: int, budget: int) -> None:
    for start in _starts(case, seed):
        f(start)


def _slsqp(f: Function, case: Case, seed: int, budget: int) -> None:
    for start in _starts(case, seed):
        optimize.minimize(f, start, method="SLSQP", bounds=_box(case), tol=1e-12)


def _cma(f: Function, case: Case, seed: int, budget: int) -> None:
    import cma

    lower, upper = _box(case).T
    steps = 0.2 * (upper - lower) if case.x0 is None else 0.5 * np.abs(case.x0)
    for number, start in enumerate(_starts(case, seed)):
        options = {"bounds": [lower / steps, upper / steps], "verbose": -9}
        search = cma.CMAEvolutionStrategy(start / steps, 1, options | {"seed": 1 + seed + number})
        search.optimize(lambda u: np.nan_to_num(f(u * steps), nan=1e99))


def _optuna(f: Function, case: Case, seed: int, budget: int, ours: bool = False) -> None:
    import optuna
    from optuna import distributions as laws

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space: dict[str, Any] = {
        f"x{i}": laws.CategoricalDistribution(range(int(high) + 1))
        if kind == "choice"
        else (laws.FloatDistribution if kind == "real" else laws.IntDistribution)(low, high)
        for i, (kind, low, high) in enumerate(case.variables)
    }
    sampler = compat.OptunaSampler if ours else optuna.samplers.TPESampler
    study = optuna.create_study(sampler=sampler(seed=seed))
    if case.x0 is not None:
        study.enqueue_trial(dict(zip(space, case.x0.tolist(), strict=True)))
    for _ in range(min(budget, TPE_BUDGET)):
        trial = study.ask(space)
        study.tell(trial, f([trial.params[name] for name in space]))


PEERS: dict[str, Any] = {"random": _random, "SLSQP": _slsqp, "cma": _cma, "TPE": _optuna}
SOLVERS: dict[str, Any] = PEERS | {
    "auto": _ours,
    "OptunaSampler": partial(_optuna, ours=True),
    "8 workers": partial(_ours, batch_size=8),
    "model": partial(_ours, algorithm="model"),
    "local": partial(_ours, algorithm="local"),
}


class _Spent(Exception):
    pass


def _errors(solver: str, case: Case, seed: int, marks: Any) -> np.ndarray:
    """The least true error of a point that had a value, at each mark."""
    errors: list[float] = []
    is_whole = np.array([kind != "real" for kind, *_ in case.variables])

    def f(x: Any) -> float:
        if len(errors) == marks[-1]:
            raise _Spent
        x = np.where(is_whole, np.round(x), x).astype(float)
        error = float(case.error(x))
        shown = case.shown(x, error) if case.shown else error
        errors.append(error if shown < 1e20 else np.inf)
        return shown

    with warnings.catch_warnings(action="ignore"), contextlib.suppress(_Spent):
        SOLVERS[solver](f, case, seed, marks[-1])
    return np.array([min(errors[:mark]) for mark in marks])


def disguised(solver: str, name: str) -> list[float]:
    marks, found = MARKS[: 2 if solver == "8 workers" else 3], []
    for number in range(1, 25):
        plain, best = disguises.bbob(number, DIM, INSTANCE)
        case = disguises.DISGUISES[name](plain, best, np.random.default_rng(number))
        found.append(_errors(solver, case, number, marks))
    return (np.array(found)[..., None] <= TARGETS).mean(axis=(0, 2)).tolist()


def tabled(solver: str, name: str) -> list[float]:
    cases = map(disguises.table, disguises.TABLES[name])
    ranks = [_errors(solver, case, s, (30, 100)) for case in cases for s in range(TABLE_SEEDS)]
    return np.exp(np.log(ranks).mean(axis=0)).tolist()


def _engineered(solver: str, name: str) -> list[float]:
    found = [_errors(solver, engineering.PROBLEMS[name], s, MARKS[:2]) for s in range(TABLE_SEEDS)]
    return np.median(found, axis=0).tolist()


def _plain_bbob(solver: str, name: str) -> list[float]:
    cases = [disguises.bbob(n, DIM, instance)[0] for n in range(1, 25) for instance in range(1, 6)]
    marks = [DIM * each for each in (10, 20, 50, 100)]
    found = np.array([_errors(solver, case, seed, marks) for seed, case in enumerate(cases)])
    return (found[..., None] <= FINE_TARGETS).mean(axis=(0, 2)).tolist()


def _noisy(solver: str, name: str) -> list[float]:
    """The geometric mean of the true errors, if a value is wrong by about 1 and by a tenth."""
    errors, rng = [], np.random.default_rng(0)
    for number, budget in itertools.product(range(1, 25), MARKS):
        case = disguises.bbob(number, DIM, INSTANCE)[0]

        def f(x: Any, case: Case = case) -> float:
            return float(case.error(x) * np.exp(0.1 * rng.normal()) + rng.normal())

        if solver == "random":
            x = min(itertools.islice(_starts(case, number), budget), key=f)
        else:
            x = _ours(f, case, number, budget, algorithm=solver, noisy=True).x
        errors.append(max(case.error(x), TARGETS[-1]))
    return np.exp(np.log(errors).reshape(24, -1).mean(axis=0)).tolist()


def own_seconds(solver: str, dim: int) -> float:
    """For 500 evaluations, or for TPE 150. The first run compiles."""
    case, seconds = Case([("real", -5, 5)] * dim, optimize.rosen), []
    for seed in range(3):
        began = time.perf_counter()
        _errors(solver, case, seed, [500])
        seconds.append(time.perf_counter() - began)
    return max(seconds[1:])


def _cell(out: Path, job: tuple[Any, str, str]) -> list[float]:
    function, solver, name = job
    stem = "".join(filter(str.isalnum, f"{function.__name__} {solver} {name}"))
    return list(kept(out / f"{stem}.json", function, solver, name))


def measure(out: Path) -> str:
    names = list(disguises.DISGUISES)
    jobs: list[Any] = [(disguised, s, n) for n in names for s in (*PEERS, "auto", "8 workers")]
    jobs += [(tabled, s, n) for n in disguises.TABLES for s in ("auto", "TPE", "random")]
    jobs += [(_engineered, s, n) for n in engineering.PROBLEMS for s in ("auto", *PEERS)]
    jobs += [(_plain_bbob, solver, "") for solver in ("auto", "model", "local")]
    jobs += [(_noisy, solver, "") for solver in ("auto", "model", "random")]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        cells = zip(jobs, pool.map(partial(_cell, out), jobs), strict=True)
        found = {job: np.array(cell) for job, cell in cells}

    def shown(values: Any, form: str = ".2f") -> str:
        return ", ".join(format(value, form) for value in values)

    rows, ratios = [], []
    for name in names:
        ours, peers = (found[disguised, "auto", name], [found[disguised, p, name] for p in PEERS])
        ratios.append(ours / np.maximum(np.max(peers, axis=0), 1e-9))
        many = found[disguised, "8 workers", name][1] / ours[1]
        rows.append([name, shown(ours), shown(np.max(peers, axis=0)), f"{many:.2f}"])
    title = f"Shares at {MARKS}; over the best peer's, the median is {np.median(ratios):.2f}"
    head = ["", "auto", "best peer", "8 workers over 1"]
    text = markdown(f"{title} and the worst {np.min(ratios):.2f}", head, rows)
    titles = {
        tabled: "Percent of a table that is as good, at 30 and 100",
        _engineered: "Median values at 50 and 150",
        _plain_bbob: "BBOB at 10, 20, 50 and 100 D",
        _noisy: f"Errors with noisy=True at {MARKS}",
    }
    for function, title in titles.items():
        rows = [[*job[1:], shown(cell, ".4g")] for job, cell in found.items() if job[0] is function]
        text += markdown(title, [""] * 3, rows)
    return text
