"""What a sweep is to run, from flags or a TOML file."""

import hashlib
import inspect
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from udejax.algorithms.registry import with_horizon
from udejax.engine.history import MOST_EVALS
from udejax.objective.space import read_space
from udejax.problems import Problem, coco
from udejax.problems.cec import defined_functions, suite_problem
from udejax.problems.suites import SUITES
from udejax.support.checks import whole
from udejax.support.frames import blamed_on
from udejax.support.text import read_text
from udejax.sweep.specs import Entry, entry, numbers, split_list
from udejax.sweep.study import Study, Subject
from udejax.sweep.usercode import begin_reading, import_object, imported_sources

_MOST_RUNS = 1_000_000
_SUITE_NAMES = ", ".join(["bbob", *SUITES])
_SYNONYMS = {
    "suites": "suite",
    "dims": "dim",
    "function": "functions",
    "algorithms": "algorithm",
    "problems": "problem",
}

Family = tuple[tuple[Subject, ...], int, int]
"""Problems of one dimension, with their usual budget and number of runs."""


def plan(
    *,
    suite: Any = None,
    problem: Any = None,
    dim: Any = None,
    functions: Any = None,
    algorithm: Any = "ushade",
    runs: int | None = None,
    max_evals: int | None = None,
    evals_per_dim: int | None = None,
    seed: int = 0,
    record: bool = True,
    data: str | None = None,
) -> list[Study]:
    """Describe the runs of a sweep, for `run` to carry out.

    Name at least one suite or problem. What is left out follows the suite's protocol, which
    docs/sweeps.md lists. A problem of your own gets 51 runs of 10,000 evaluations a variable.

    Args:
        suite: One of "bbob", "cec2014", "cec2017" and "cec2022", or a list of them.
        problem: The import path of your own problem, as "module:name" or "file.py:name", or a list
            of them. It names a callable with `bounds`, or a function that makes one from a `dim`.
        dim: The number of variables, or a list of such numbers.
        functions: The suite's functions to run, as a number, a list, or text such as "1-5,9". By
            default all are run.
        algorithm: Text of the form "[label=]name[(setting=value, ...)]", a dictionary with `name`,
            `label` and settings, or a list of these.
        runs: The number of runs of each algorithm on each problem.
        max_evals: The budget of a run, in evaluations.
        evals_per_dim: The budget for each variable, in place of `max_evals`.
        seed: Run i of the sweep is run i of `minimize` with this seed.
        record: Also store F, C, T and the lineage of improvements.
        data: A folder of the CEC organisers' input files, in place of the installed ones.

    Returns:
        A list with one study for each algorithm, suite and dimension.

    Example:
        >>> from udejax.sweep import plan
        >>> studies = plan(suite="bbob", dim=2, functions="1-3", algorithm=["ushade", "de"])
        >>> [(study.label, len(study.subjects)) for study in studies]
        [('ushade', 3), ('de', 3)]
    """
    if max_evals is not None and evals_per_dim is not None:
        raise ValueError("Give max_evals or evals_per_dim, not both")
    if not isinstance(record, bool):
        raise ValueError(f"record must be true or false, not {record!r}")
    begin_reading()
    dims = None if dim is None else numbers(dim, "dim")
    chosen = None if functions is None else numbers(functions, "functions")
    names = dict.fromkeys(piece for name in _listed(suite) for piece in str(name).split(","))
    families = [family for name in names for family in _suite(name, dims, chosen, data)]
    families += [family for path in _listed(problem) for family in _own(str(path), dims)]
    if not families:
        raise ValueError(f"Name a suite ({_SUITE_NAMES}) or a problem of your own")
    keys = [subject[:3] for subjects, *_ in families for subject in subjects]
    if len(set(keys)) < len(keys):
        raise ValueError("Two problems have the same name and dimension")

    studies, entries = [], _entries(algorithm)
    for subjects, budget, usual_runs in families:
        if max_evals is not None:
            budget = whole("max_evals", max_evals, 1, MOST_EVALS)
        elif evals_per_dim is not None:
            budget = (
                whole("evals_per_dim", evals_per_dim, 1, MOST_EVALS // subjects[0].dim)
                * subjects[0].dim
            )
        elif not budget:
            raise ValueError(
                f"{subjects[0].suite} has no official budget at dimension {subjects[0].dim}; "
                "give max_evals"
            )
        most = coco.MOST_INSTANCE if subjects[0].has_instances else _MOST_RUNS
        count = whole("runs", usual_runs if runs is None else runs, 1, most)
        number = whole("seed", seed, 0, 2**63 - 1)
        protocol = subjects, budget, count, number, record, imported_sources()
        studies += [
            Study(label, with_horizon(method, budget), *protocol) for label, method in entries
        ]
    return studies


def read_config(path: Path) -> dict[str, Any]:
    """The arguments of `plan`, and `out` and `scheduler`, from a TOML file."""
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path}: {error}") from None
    known = [*inspect.signature(plan).parameters, "out", "scheduler"]
    config = {}
    for key, value in table.items():
        name = key.lower().replace("-", "_")
        name = _SYNONYMS.get(name, name)
        if name not in known:
            raise ValueError(f"{path}: unknown key {key!r}. The keys are {', '.join(known)}.")
        if name in config:
            raise ValueError(f"{path}: {name} is given twice")
        if name in ("out", "scheduler", "data") and not isinstance(value, str):
            raise ValueError(f"{path}: {name} must be text, not {value!r}")
        config[name] = value
    return config


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _entries(given: Any) -> list[Entry]:
    pieces = [
        p
        for item in _listed(given)
        for p in (split_list(item) if isinstance(item, str) else [item])
    ]
    entries = [entry(piece) for piece in pieces]
    labels = [label for label, _ in entries]
    if not labels:
        raise ValueError("Name at least one algorithm")
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"Two algorithms are labelled {twice[0]!r}; write label=name(...)")
    return entries


def _suite(
    given: str, dims: list[int] | None, functions: list[int] | None, data: str | None
) -> Iterator[Family]:
    name = "".join(filter(str.isalnum, given.lower()))
    if name == "bbob":
        for dim in dims or coco.DIMS:
            problems = [coco.bbob(n, dim) for n in functions or coco.FUNCTIONS]
            yield tuple(map(_subject, problems)), 10_000 * dim, coco.INSTANCES
        return
    if name not in SUITES:
        raise ValueError(f"Unknown suite {given!r}. The choices are {_SUITE_NAMES}.")
    for dim in dims or SUITES[name].budgets:
        problems = [
            suite_problem(name, n, dim, data) for n in functions or defined_functions(name, dim)
        ]
        subjects = tuple(map(_subject, problems))
        per_dim = SUITES[name].evals_per_dim or 0
        yield subjects, SUITES[name].budgets.get(dim, per_dim * dim), SUITES[name].runs


def _subject(p: Problem) -> Subject:
    return Subject(p.suite, p.function, p.dim, p, p.bounds, p.optimum)


def _own(path: str, dims: list[int] | None) -> Iterator[Family]:
    """A callable with `bounds` and perhaps `optimum`, or a function from a dimension to one."""
    with blamed_on(path, always=False):
        found = import_object(path)
        is_problem = hasattr(found, "bounds") and not isinstance(found, type)
        problems = [found] if is_problem else [found(dim) for dim in dims or []]
    if not problems or not all(callable(p) and hasattr(p, "bounds") for p in problems):
        raise ValueError(
            f"{path} must be a callable with a `bounds` attribute, or (with dim) a function that "
            "makes one from a dimension"
        )
    for problem in problems:
        space = read_space(problem.bounds)
        optimum = getattr(problem, "optimum", None)
        box = hashlib.sha256(space.lower.tobytes() + space.upper.tobytes()).hexdigest()[:12]
        name, dim = path.rpartition(":")[2], space.layout.dim
        subject = Subject(
            name, 1, dim, problem, problem.bounds, None if optimum is None else float(optimum), box
        )
        yield (subject,), 10_000 * dim, 51
