"""Bringing one run's arrays in a checkpoint from each version to the next."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from udejax.algorithms.noisy_auto import FOR_EVER

Arrays = dict[str, np.ndarray]

# Version 1 had `ushade-plus` as one algorithm; now it is restarts around an evolution.
_PLUS_MOVES = {
    "epoch.number": "epoch.number",
    "epoch.record": "epoch.record",
    "epoch.memory.": "search.memory.",
    "epoch.payoff.": "search.crossing.payoff.",
    "epoch.": "search.population.",
    "front.": "search.population.front.",
    "successes.": "search.population.successes.",
    "axes.": "search.crossing.axes.",
    "": "search.",
}


def _from_1(header: dict[str, Any], arrays: Arrays) -> Arrays:
    if header["algorithm"]["algorithm"] != "Restarting":
        return arrays
    old = {name[8:]: array for name, array in arrays.items() if name.startswith(".search.")}
    new = {name: old[name] for name in ("evaluations", "generations", "past_capacity")}
    new["draws.key"], new["box"] = old["draws.key"], np.stack([old["lower"], old["upper"]], axis=1)
    new["epoch.best"] = np.asarray(old["successes.cells.fitness"][old["successes.order"][0]])
    new["epoch.idle"] = np.zeros((), np.int32)
    for name, array in old.items():
        before = next(prefix for prefix in _PLUS_MOVES if name.startswith(prefix))
        new[_PLUS_MOVES[before] + name.removeprefix(before)] = array
    return arrays | {f".search.{name}": array for name, array in new.items()}


_RENAMED_IN_3 = {
    r"^\.log\.": ".history.",
    r"\.ledger\.": ".schedule.",
    r"\.verdict\.": ".estimate.",
    r"\.differences\.caution$": ".differences.fallbacks",
}


def _from_2(header: dict[str, Any], arrays: Arrays) -> Arrays:
    zero = np.zeros((), np.int32)
    new = _without_stream(arrays) if header.get("streamed") else arrays | {".outside": zero}
    # The old names stay too, since a user's own state may have such a field.
    for pattern, name in _RENAMED_IN_3.items():
        new |= {re.sub(pattern, name, old): array for old, array in new.items()}
    new[".njev"] = (
        new.get(".search.gradients", zero) if header["name"] in ("auto", "local") else zero
    )
    if header["noisy"]:
        new |= {f".best.{name}": new[f".search.estimate.{name}"] for name in ("stderr", "margin")}
        new |= _tallies(new)
    for name in [name for name in new if name.endswith(".differences.values")]:
        local, values = name.removesuffix(".differences.values"), new[name]
        new[name] = np.pad(values, ((0, 3), (0, 0)))
        new[f"{local}.differences.noise"] = np.zeros((), values.dtype)
        new[f"{local}.descent.is_independent"] = np.zeros((), bool)
    return new


def _tallies(arrays: Arrays) -> Arrays:
    """Version 2 had the moments of the fitness, the objective and the violation, and no others."""
    sizes, means, squares = (
        np.stack([arrays[f".search.moments[{i}].{name}"] for i in range(3)])
        for name in ("size", "mean", "squares")
    )
    count = arrays[".constraints"].shape[1]
    new = {".search.spreads": np.full(2 + count, np.nan, means.dtype)}
    for half in range(2):
        tally = f".search.tallies[{half}]"
        new[f"{tally}.is_infinite"] = np.zeros(sizes.shape[1], bool)
        moments = {"size": sizes, "mean": means, "deviation": np.sqrt(squares.clip(0))}
        # Without constraints the fitness was the objective. With them, the leaders begin again.
        for name, rows in moments.items():
            kept = np.pad(rows[[half, 2]], ((0, count), (0, 0)))
            new[f"{tally}.moments.{name}"] = kept * (not count)
        new[f"{tally}.tried"] = new[f"{tally}.moments.size"][0]
    return new


def _without_stream(arrays: Arrays) -> Arrays:
    """Version 2 kept a run with spare points as one run inside another."""
    inner = ".search.main.search."
    new = {name: array for name, array in arrays.items() if not name.startswith(".search.")}
    new |= {
        name.replace(inner, ".search."): a for name, a in arrays.items() if name.startswith(inner)
    }
    new[".outside"] = np.asarray(new[".nfev"] - new[".search.evaluations"])
    is_own = ~arrays[".search.waiting"] & np.isnan(arrays[".search.outsiders"][:, 0])
    places = np.flatnonzero(is_own & ~np.isnan(arrays[".search.scored"][:, :2]).all(axis=1))
    return new | {".batch.places": places, ".batch.values": arrays[".search.scored"][places]}


def _from_4(header: dict[str, Any], arrays: Arrays) -> Arrays:
    """Gauss-Newton judged its own convergence, beside the records that it still keeps."""
    header["algorithm"].pop("algorithm.trusts_start", None)
    new = {name.replace(".confirmation.", ".records."): array for name, array in arrays.items()}
    for name in [name for name in new if name.endswith(".records.least_fun")]:
        own = name.removesuffix("records.least_fun")
        x, worst = new[f"{own}best.x"], np.full_like(new[name], np.inf)
        added = {"latest.x": x, "latest.fitness": worst, "latest.is_minimum": np.zeros((), bool)}
        new[f"{own}descent.origin"] = np.zeros_like(x)
        new |= {f"{own}records.{field}": array for field, array in added.items()}
    for name in [name for name in new if name.endswith(".descent.radius")]:
        new[name.removesuffix("radius") + "slack"] = np.zeros_like(new[name])
    for name in [name for name in new if name.endswith(".refinement.best.x")]:
        new[name.removesuffix("best.x") + "stride"] = np.zeros_like(new[name])
    return new


def with_evidence(old: Arrays, fresh: Arrays) -> Arrays:
    """A search that gathered no evidence for convergence, in the wrapper of a `fresh` one."""
    field = "survey.has_begun"
    outer = next(name.removesuffix(field) for name in fresh if name.endswith(field))
    own = {n: a for n, a in fresh.items() if n.startswith((outer, ".convergence."))}
    return _wrapped(old, own, outer, f"{outer}search.")


def with_model_under_noise(old: Arrays, fresh: Arrays) -> Arrays:
    """Until version 5, `auto` ran CMA-ES alone. That goes on, as if the model had had its turn."""
    turn = {"member": np.ones((), np.int32), "left": np.full((), FOR_EVER, np.int32)}
    new = _wrapped(old, fresh, ".search.search.", ".search.search.members[1].")
    return new | {f".search.search.schedule.{name}": array for name, array in turn.items()}


def _wrapped(old: Arrays, fresh: Arrays, outer: str, inner: str) -> Arrays:
    """The state at the path `outer` goes on at `inner`, in a wrapper that is otherwise `fresh`."""
    rest = {name: array for name, array in old.items() if not name.startswith(outer)}
    moved = {inner + n.removeprefix(outer): a for n, a in old.items() if n.startswith(outer)}
    own = {name: array for name, array in fresh.items() if not name.startswith(inner)}
    counters = (outer + name for name in ("evaluations", "generations", "past_capacity"))
    return own | rest | moved | {name: old[name] for name in counters if name in old}


def was_on_host(header: dict[str, Any], has_log: bool, has_archives: bool) -> bool:
    """Until version 3 the host stored no archive, and a log sent every function there."""
    is_logged = has_log and header.get("version", 3) < 3
    return (has_archives or is_logged) and header["dtype"] == "float64"


MIGRATIONS: dict[int, Callable[[dict[str, Any], Arrays], Arrays]] = {
    1: _from_1,
    2: _from_2,
    4: _from_4,
}
