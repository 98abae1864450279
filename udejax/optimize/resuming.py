"""Beginning runs, or taking them up from a result or a checkpoint that matches the call."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.algorithms.evolution import Algorithm
from udejax.algorithms.registry import (
    DEFAULT,
    canonical_name,
    describe,
    differences,
    horizon_of,
    with_horizon,
)
from udejax.checks import array_module
from udejax.optimize import checkpoint, machine
from udejax.optimize.blocks import begin_block, begin_blocks, compile_ahead, placed, single_runs
from udejax.optimize.checkpoint import CheckpointError
from udejax.optimize.loop import Limits, Run
from udejax.optimize.result import Result, Snapshot
from udejax.optimize.setup import Setup, read_algorithm, read_seed


class Choices(NamedTuple):
    """The arguments that a resuming call may leave out, as None, to keep what they were."""

    algorithm: str | Algorithm | None
    seed: Any
    runs: int | None


def fresh(setup: Setup, choices: Choices, limits: Limits, transformed: bool) -> Snapshot:
    given = DEFAULT if choices.algorithm is None else choices.algorithm
    algorithm = with_horizon(read_algorithm(given), int(limits.max_evals))
    words = read_seed(0 if choices.seed is None else choices.seed)
    count = choices.runs or 1
    machine.runs_that_fit(algorithm, setup.start, count)
    if transformed:
        blocks = [
            begin_block(algorithm, setup.start, words, np.arange(count, dtype=np.uint32).squeeze())
        ]
    else:
        if setup.traced:
            compile_ahead(algorithm, setup.traced, setup.start, limits, count)
        blocks = begin_blocks(
            algorithm, setup.start, words, range(count), _block_size(setup, count)
        )
    return _snapshot(blocks, algorithm, given, words, choices.runs, setup)


def resumed(
    source: Any, setup: Setup, choices: Choices, limits: Limits, transformed: bool
) -> Snapshot:
    """Take up a `Result`, its state, or a checkpoint's path. The source stays usable."""
    if isinstance(source, str | os.PathLike):
        snapshot = _from_file(Path(source), setup, choices)
    else:
        snapshot = _from_memory(_state_of(source), setup, choices, transformed)
    horizon = horizon_of(snapshot.algorithm)
    if snapshot.name and not transformed and horizon is not None and horizon < limits.max_evals:
        warnings.warn(
            f"lshade keeps its horizon of {int(horizon):,} evaluations, so this differs from a run "
            "begun with the larger budget. To avoid that, begin with udejax.lshade(horizon=...).",
            stacklevel=4,
        )
    return snapshot


def records(source: Any) -> bool:
    """Whether the runs to be resumed were recording."""
    if isinstance(source, str | os.PathLike):
        return bool(checkpoint.read_header(Path(source))["record"])
    return _state_of(source).record


def _state_of(source: Any) -> Snapshot:
    state = source.state if isinstance(source, Result) else source
    if not isinstance(state, Snapshot):
        raise TypeError("resume takes the result of a finished minimize, or a checkpoint's path")
    return state


def _block_size(setup: Setup, count: int) -> int:
    return machine.block_size(count) if setup.traced else 1


def _snapshot(
    blocks: list[Run], algorithm: Algorithm, given: Any, words: Any, runs: int | None, setup: Setup
) -> Snapshot:
    name = canonical_name(given) if isinstance(given, str) else None
    bounds = _bounds(setup)
    return Snapshot(
        blocks, algorithm, words, bounds, runs, name, setup.start.record, setup.space.scales()
    )


def _bounds(setup: Setup) -> Any:
    space = setup.decoder.space
    return array_module(space).stack([space.lower, space.upper], axis=1)


def _from_memory(state: Snapshot, setup: Setup, choices: Choices, transformed: bool) -> Snapshot:
    if transformed:
        return state
    if clash := _clash(checkpoint.header_of(state), setup, choices):
        raise ValueError(f"Cannot resume this result: {clash}")
    runs = list(single_runs(state.blocks))
    machine.runs_that_fit(state.algorithm, setup.start, 2 * len(runs))
    blocks = placed(runs, _block_size(setup, len(runs)))
    return _snapshot(blocks, state.algorithm, state.name, state.seed, state.runs, setup)


def _from_file(path: Path, setup: Setup, choices: Choices) -> Snapshot:
    header = checkpoint.read_header(path)
    given = header["name"] if choices.algorithm is None else choices.algorithm
    if given is None:
        raise CheckpointError(f"{path} was made with an algorithm object; pass the same one again")
    if clash := _clash(header, setup, choices._replace(algorithm=given)):
        raise CheckpointError(f"{path} belongs to another optimisation: {clash}")
    algorithm = with_horizon(read_algorithm(given), header["horizon"])
    words, count = np.array(header["seed"], np.uint32), header["runs"] or 1
    machine.runs_that_fit(algorithm, setup.start, 2 * count)
    like = jax.eval_shape(begin_block, algorithm, setup.start, words, np.uint32(0))
    runs = checkpoint.read_runs(path, like, count)
    if setup.traced and runs[0].nfev > 0:
        _check_objective(path, setup, runs[0])
    blocks = placed(runs, _block_size(setup, count))
    return _snapshot(blocks, algorithm, given, words, header["runs"], setup)


def _check_objective(path: Path, setup: Setup, run: Run) -> None:
    """A traced objective is deterministic, so its stored best value must come out again."""
    assert setup.traced is not None
    again = float(
        setup.traced.score(jax.numpy.asarray(run.best.x)[None], setup.traced.arrays).fun[0]
    )
    stored = float(run.best.scores.fun)
    # Rounding differs between batch sizes, by an amount that follows the scale of the terms.
    tolerance = np.finfo(setup.dtype).eps ** 0.5
    scale = np.nan_to_num(np.abs(run.log.best_at), posinf=0).max(initial=1)
    if not np.isclose(again, stored, rtol=tolerance, atol=0.1 * tolerance * scale, equal_nan=True):
        raise CheckpointError(
            f"{path} belongs to another objective: its best point had the value {stored}, "
            f"and now has {again}"
        )


def _clash(stored: dict[str, Any], setup: Setup, choices: Choices) -> str:
    """How this call differs from the one that made the stored runs; empty if it does not."""
    bounds, was = _bounds(setup), np.array(stored["bounds"])
    if len(bounds) != len(was):
        return f"the dimension was {len(was)}, now {len(bounds)}"
    if stored["dtype"] != str(setup.dtype):
        return f"the precision was {stored['dtype']}, now {setup.dtype}"
    if (moved := np.flatnonzero((bounds != was).any(axis=1))).size:
        i = int(moved[0])
        name = setup.space.layout.label(i)
        return f"the bounds of {name} were {was[i].tolist()}, now {bounds[i].tolist()}"
    asked = {
        "scales": setup.space.scales(),
        "constrained": setup.start.constrained,
        "record": setup.start.record,
    }
    if choices.runs is not None:
        asked["runs"] = choices.runs
    if choices.seed is not None:
        asked["seed"] = np.asarray(read_seed(choices.seed)).tolist()
    then = {name: stored[name] for name in asked}
    if choices.algorithm is not None:
        then |= stored["algorithm"]
        asked |= describe(with_horizon(read_algorithm(choices.algorithm), stored["horizon"]))
    return differences(then, asked)
