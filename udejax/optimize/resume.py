"""Deciding whether stored runs belong to a call, and which to go on from."""

import os
import warnings
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from udejax.algorithms.auto import auto
from udejax.algorithms.registry import read_algorithm, with_horizon
from udejax.engine.compiled.blocks import seed_words
from udejax.objective.choice import Objective
from udejax.objective.fingerprint import FEWEST_REPEATS, contradiction, contradiction_under_noise
from udejax.objective.goals import Goals
from udejax.objective.host import HostObjective
from udejax.objective.layout import Layout
from udejax.objective.outputs import Outputs
from udejax.objective.space import Space
from udejax.optimize.plan import Plan
from udejax.optimize.result import Result
from udejax.population.feasibility import best_first
from udejax.storage import checkpoints
from udejax.storage.checkpoint_file import CheckpointFile
from udejax.storage.descriptions import as_stored, describe, differences
from udejax.storage.readings import EARLIER, reading_of
from udejax.storage.snapshot import Snapshot
from udejax.storage.stored_runs import StoredRuns
from udejax.support.checks import CheckpointError, is_traced

ON_CHANGE = "refuse", "continue", "restart"
_IDENTITY = "seed", "runs", "record", "bounds", "scales", "dtype", "constrained", "noisy"


def state_to_resume(resume: Any) -> Snapshot | Path | None:
    if resume is None or isinstance(resume, str | os.PathLike):
        return None if resume is None else Path(resume)
    state = resume.state if isinstance(resume, Result) else resume
    if not isinstance(state, Snapshot):
        raise TypeError("resume takes the result of a finished minimize, or a checkpoint's path")
    return state


def stored_runs(
    source: Snapshot | Path | None, file: CheckpointFile | None, may_restart: bool = False
) -> StoredRuns | None:
    """From `source` or from the `file` to be saved to. If there are both, the one further on."""
    saved = checkpoints.read(file.path) if file and file.path.exists() else None
    if source is None or (
        saved and file and isinstance(source, Path) and source.samefile(file.path)
    ):
        return saved
    given = checkpoints.read(source) if isinstance(source, Path) else StoredRuns.of(source)
    if saved is None:
        return given
    saved.algorithm = saved.algorithm or given.algorithm
    settings = [
        {key: s.header[key] for key in _IDENTITY} | s.header["algorithm"] for s in (saved, given)
    ]
    clash = differences(*settings)
    bests = np.array([best.point for best in given.bests()])
    if may_restart and not clash and saved.x0 is not None and np.array_equal(saved.x0, bests):
        return saved  # It is the restart that this call asks for.
    behind, ahead = sorted((saved, given), key=lambda stored: stored.nfev)
    if clash := clash or _divergence(behind, ahead):
        raise CheckpointError(
            f"{saved.title} holds other work than the runs to resume ({clash}), and is left as it "
            "is. Give checkpoint another path."
        )
    return ahead


def _divergence(behind: StoredRuns, ahead: StoredRuns) -> str:
    """Why `ahead` is not just `behind` at a later time, or else nothing."""
    pairs = zip(behind.header["witnesses"], ahead.header["witnesses"], strict=False)
    if any(repr(first) != repr(second) for first, second in pairs):
        return "its first evaluations differ"
    for old, new in zip(behind.bests(), ahead.bests(), strict=False):
        if best_first(*np.transpose([new.values, old.values]))[0] and not ahead.header["noisy"]:
            return "the shorter run has the better point"
    return ""


def check_call(
    earlier: Snapshot | StoredRuns, call: str, layout: Layout, outputs: Outputs | None
) -> None:
    """The runs must be of this front door, and their variables and outputs be the same."""
    header = vars(earlier) if isinstance(earlier, Snapshot) else earlier.header
    title = getattr(earlier, "title", "The result to resume")
    if header["call"] != call:
        raise CheckpointError(f"{title} was made by udejax.{header['call']}, not by {call}")
    if outputs and outputs.count not in (0, header["outputs"]):
        raise CheckpointError(f"{title} has {header['outputs']} {outputs.noun}")
    if outputs:
        outputs.count, keys = header["outputs"], header["output_keys"]
        outputs.expect_keys(None if keys is None else list(keys), are_stored=True)
    if header["variables"] is not None and list(header["variables"]) != layout.keys:
        was, now = (
            [name for name in a if name not in b][:4] or a[:4] or ["unnamed"]
            for a, b in permutations((header["variables"], layout.keys))
        )
        raise CheckpointError(
            f"{title} has the variables {', '.join(was)}, and these are {', '.join(now)}. "
            "Keep their names, or begin anew."
        )


def plan_of(
    stored: StoredRuns, asked: Plan, space: Space, constrained: bool, stacklevel: int
) -> Plan:
    """The stored choices, which those that are `asked` for must equal."""
    _check_space(stored, space, constrained)
    header = stored.header
    given = stored.algorithm if asked.algorithm is None else asked.algorithm
    if header["algorithm"] == describe(without_model := auto(model=False)):
        given = without_model if given is None else given
        if describe(read_algorithm(given)) != header["algorithm"]:
            _refuse(stored, "it was made with algorithm=udejax.auto(model=False)")
    if given is None:
        message = f"{stored.title} was made with an algorithm object; pass the same one again"
        raise CheckpointError(message)
    named = with_horizon(read_algorithm(given), header["horizon"])
    algorithm = as_stored(named, header["algorithm"])
    seed = None if asked.seed is None else np.asarray(seed_words(asked.seed)).tolist()
    now = {"seed": seed, "runs": asked.runs, "record": asked.record}
    now = {name: value for name, value in now.items() if value is not None}
    was = {name: header[name] for name in now} | header["algorithm"]
    now["noisy"], was["noisy"] = bool(asked.noisy), bool(header["noisy"])
    _refuse(stored, differences(was, now | describe(algorithm)))
    if algorithm is not named:
        warnings.warn(
            f"{stored.title} was made with {EARLIER[reading_of(header['algorithm'])].words}, "
            "and goes on with it. New runs use the present reading of the paper.",
            stacklevel=stacklevel,
        )
    words = np.array(header["seed"], np.uint32)
    return Plan(algorithm, words, *(header[name] for name in Plan._fields[2:]))


def warn_of_horizon(stored: StoredRuns, budget: int) -> None:
    name, horizon = stored.header["name"], stored.header["horizon"]
    if name and horizon is not None and horizon < budget:
        warnings.warn(
            f"{name} keeps its horizon of {int(horizon):,} evaluations, so this differs from a run "
            f"begun with the larger budget. To avoid that, begin with udejax.{name}(horizon=...).",
            stacklevel=7,
        )


def best_points(stored: StoredRuns, space: Space) -> np.ndarray:
    points = np.array([best.point for best in stored.bests()], float)
    return np.clip(points.reshape(-1, space.layout.dim), space.lower, space.upper)


def must_restart(stored: StoredRuns, objective: Objective, on_change: str) -> bool:
    """Whether the runs are to start again; raises if the problem has changed unannounced."""
    dtype, was, bests = objective.domain.dtype, stored.dtype, stored.bests()
    if dtype != was and not (on_change == "restart" and bests):
        _refuse(stored, f"the precision was {was}, now {dtype}")
    if dtype != was or on_change == "continue" or not bests:
        return bool(dtype != was)
    best, fingerprint = bests[0], stored.fingerprint(isinstance(objective.task.outputs, Goals))
    if not stored.header["noisy"]:
        if sum(stored.header["failures"]) and np.isnan(best.values[0]) and not fingerprint.samples:
            return False  # Every evaluation has failed, so there is no value to contradict.
        found = contradiction(objective, best, fingerprint)
    elif not (isinstance(objective, HostObjective) or stored.archives) and fingerprint.samples:
        # A mean cannot be evaluated again, but a compiled function can be given its old key.
        found = contradiction(objective, fingerprint.samples[0], fingerprint)
    else:
        values = np.array([row[0] for x, row in stored.done() if (x == best.point).all()])
        if len(values := values[np.isfinite(values)]) < FEWEST_REPEATS:
            return on_change == "restart"
        found = contradiction_under_noise(objective, best.point, values)
    if found and on_change == "refuse":
        raise CheckpointError(
            f"{stored.title} belongs to another objective: {found}. If the function is noisy, "
            'pass on_change="continue". If you changed it on purpose, on_change="restart" '
            "searches afresh from the stored best points."
        )
    return bool(found)


def _check_space(stored: StoredRuns, space: Space, constrained: bool) -> None:
    header = stored.header
    if len(header["bounds"]) != space.layout.dim:
        _refuse(stored, f"the dimension was {len(header['bounds'])}, now {space.layout.dim}")
    with np.errstate(over="ignore", invalid="ignore"):
        bounds, was = space.rounded_to(stored.dtype).pairs(), np.array(header["bounds"])
        # Earlier releases kept subnormal bounds, which are now rounded.
        changed = (
            np.abs(bounds - was) > np.finfo(stored.dtype).tiny if not is_traced(bounds) else []
        )
    for i in np.flatnonzero(np.any(changed, axis=-1)).tolist():
        name = space.layout.label(i)
        _refuse(stored, f"the bounds of {name} were {was[i].tolist()}, now {bounds[i].tolist()}")
    now = {"scales": space.scales(), "constrained": constrained}
    _refuse(stored, differences({name: header[name] for name in now}, now))


def _refuse(stored: StoredRuns, clash: str) -> None:
    if clash:
        raise CheckpointError(f"{stored.title} belongs to another optimisation: {clash}")
