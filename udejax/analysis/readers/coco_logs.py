"""Folders that COCO's or IOHprofiler's loggers wrote on the noiseless BBOB suite."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from udejax.storage.results import SOLVED, TARGETS
from udejax.support.text import read_text

_SETTING = re.compile(r"""(\w+)\s*=\s*(?:'(.*?)'(?=\s*(?:,|$))|"(.*?)"(?=\s*(?:,|$))|([^,]*))""")
_RUN = re.compile(r"(\d+):(\d+)\|\S+")
_IOH_NAMES = (
    "Sphere Ellipsoid Rastrigin BuecheRastrigin LinearSlope AttractiveSector StepEllipsoid "
    "Rosenbrock RosenbrockRotated EllipsoidRotated Discus BentCigar SharpRidge DifferentPowers "
    "RastriginRotated Weierstrass Schaffers10 Schaffers1000 GriewankRosenbrock Schwefel "
    "Gallagher101 Gallagher21 Katsuura LunacekBiRastrigin"
)


class _Listing(NamedTuple):
    """What an index file says of one data file."""

    algorithm: str
    function: int
    dim: int
    path: Path
    runs: list[tuple[int, int]]
    """Each run's instance, and the evaluations that it used."""


def index_files(folder: Path) -> list[Path]:
    found = [*folder.glob("*.info"), *folder.glob("IOHprofiler_*.json")]
    return sorted(path for path in found if not path.name.startswith("."))


def read_logs(indices: list[Path]) -> pd.DataFrame:
    by_file: dict[Path, list[tuple[_Listing, tuple[int, int]]]] = {}
    for index in indices:
        for listing in (_from_json if index.suffix == ".json" else _from_info)(index):
            by_file.setdefault(listing.path, []).extend((listing, run) for run in listing.runs)
    rows = []
    for path, runs in by_file.items():
        logs = _read_data(path)
        if len(logs) != len(runs):
            raise ValueError(
                f"{path} holds {len(logs)} runs, and its index lists {len(runs)}; was the "
                "experiment cut short, or its logger not closed?"
            )
        rows += [_row(listing, *run, log) for (listing, run), log in zip(runs, logs, strict=True)]
    if not rows:
        raise ValueError(f"{indices[0]} lists no run")
    frame = pd.DataFrame(rows).sort_values("instance", kind="stable")
    frame["run"] = frame.groupby(["algorithm", "function", "dim"]).cumcount()
    frame["budget"] = frame.groupby(["algorithm", "dim"])["used"].transform("max")
    frame["trace_evaluations"] = frame["budget"].map(_marks)
    traces = zip(frame.pop("log"), frame["trace_evaluations"], strict=True)
    frame["trace_error"] = [_best_at(log, marks) for log, marks in traces]
    return frame.drop(columns="used")


def _from_info(path: Path) -> Iterator[_Listing]:
    settings: dict[str, str] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not line.strip() or line.startswith("%"):
            continue
        if "funcId" in line:
            settings = {name: "".join(forms).strip() for name, *forms in _SETTING.findall(line)}
            continue
        try:
            function, dim = int(settings["funcId"]), int(settings["DIM"])
        except (KeyError, ValueError):
            raise ValueError(f"{path}, line {number}: no funcId and DIM come before this") from None
        is_bbob = settings.get("suite", "bbob").lower() == "bbob" and 1 <= function <= 24
        _refuse_unless(is_bbob and not settings.get("maximization", "F").startswith("T"), path)
        file, *pieces = (piece.strip() for piece in line.split(","))
        if None in (runs := [_RUN.fullmatch(piece) for piece in pieces if piece]):
            raise ValueError(f"{path}, line {number}: a run is not instance:evaluations|error")
        name = settings.get("algId") or path.resolve().parent.name
        listed = [(int(run[1]), int(run[2])) for run in runs if run]
        yield _Listing(name, function, dim, _beside(path, file), listed)


def _from_json(path: Path) -> Iterator[_Listing]:
    try:
        index = json.loads(read_text(path))
        name, function = index["algorithm"]["name"], index["function_id"]
        names = dict(enumerate(_IOH_NAMES.split(), 1))
        _refuse_unless(names.get(function) == index["function_name"], path)
        for scenario in index["scenarios"]:
            runs = [(int(run["instance"]), int(run["evals"])) for run in scenario["runs"]]
            file = _beside(path, scenario["path"])
            yield _Listing(str(name), function, int(scenario["dimension"]), file, runs)
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not an index of IOHprofiler: {error!r}") from None


def _refuse_unless(is_bbob: bool, path: Path) -> None:
    if not is_bbob:
        raise ValueError(f"{path} is not of the noiseless BBOB suite, the only one read this way")


def _beside(index: Path, name: str) -> Path:
    relative = Path(name.replace("\\", "/"))
    if relative.is_absolute() or ".." in relative.parts:
        raise ValueError(f"{index} names a file outside its folder: {name}")
    return index.parent / relative


def _read_data(path: Path) -> list[np.ndarray]:
    """For each run, rows of an evaluation and its error."""
    logs: list[list[tuple[float, float]]] = []
    column = 2
    for number, line in enumerate(read_text(path).split("\n"), 1):
        cells = line.split()
        if line.startswith(("%", '"', "evaluations")):
            column = cells.index("raw_y") if "raw_y" in cells else 2
            logs.append([])
        elif cells:
            try:
                evaluation, error = float(cells[0]), float(cells[column])
                if error < -1e-6:
                    raise ValueError("the error is negative")
                logs[-1].append((evaluation, np.inf if np.isnan(error) else error))
            except (ValueError, IndexError):
                raise ValueError(
                    f"{path}, line {number}: expected a run's heading, or an evaluation and its "
                    "error above the optimum"
                ) from None
    return [np.array(log) for log in logs if log]


def _row(listing: _Listing, instance: int, used: int, log: np.ndarray) -> dict[str, Any]:
    met = log[:, 1:] <= TARGETS
    first = np.where(np.c_[met.any(axis=0)], log[met.argmax(axis=0)], [np.inf, np.nan])
    error, used = log[:, 1].min(), max(used, int(log[-1, 0]))
    return {
        "suite": "bbob",
        **dict(zip(("algorithm", "function", "dim"), listing, strict=False)),
        "instance": instance,
        "evaluations": int(min(used, first[-1, 0])),
        "error": 0.0 if error <= SOLVED else error,
        "target_evaluations": first[:, 0],
        "target_errors": first[:, 1],
        "used": used,
        "log": log,
    }


def _marks(budget: int) -> np.ndarray:
    marks = [*np.geomspace(1, budget, 60).round(), *(np.arange(1, 101) * budget // 100)]
    return np.unique(np.maximum(marks, 1)).astype(np.int32)


def _best_at(log: np.ndarray, marks: np.ndarray) -> np.ndarray:
    best = np.append(np.inf, np.minimum.accumulate(log[:, 1]))
    return np.where(best <= SOLVED, 0, best)[np.searchsorted(log[:, 0], marks, side="right")]
