"""Stored runs whose search lacks something that this call needs."""

import dataclasses
import re
from typing import Any

import jax
import numpy as np
from jax import Array

from udejax.algorithms.protocol import Algorithm
from udejax.algorithms.wrappers.portfolio import Portfolio
from udejax.backend import devices
from udejax.backend.compiling import Compiled
from udejax.engine.compiled.blocks import begin_block, begin_compiled
from udejax.engine.compiled.loop import Run, Start
from udejax.engine.driver import Driver
from udejax.objective.domain import Decoder, Domain
from udejax.optimize.plan import Plan
from udejax.population.feasibility import Scores, merit
from udejax.population.incumbent import Incumbent
from udejax.storage.migrations import Arrays, with_evidence, with_model_under_noise
from udejax.storage.snapshot import by_path
from udejax.storage.stored_runs import StoredRuns

_OF_THE_SEARCH = (
    ".search.",
    ".pending.",
    ".constraints",
    ".archive.",
    ".convergence.",
    ".batch.",
    ".outputs",
)
_COUNTS_X0 = re.compile(r"(\.search)+(\.members\[0\])?\.evaluations")


def refitted(stored: StoredRuns, driver: Driver, plan: Plan, domain: Domain) -> StoredRuns:
    """`auto` begins afresh from the best point if it now has other members, or other wrappers.

    That is so for a file of version 2, and if exact gradients have come or gone. A search that
    lacks only the evidence for convergence, or the model under noise, is wrapped and goes on.
    """
    names, spec = by_path(driver.run_shapes()), driver.start.spec
    missing = {".search.limits": np.asarray(spec.limits, domain.dtype)} if plan.noisy else {}
    arrays = [missing | run for run in stored.arrays]
    lacks_model = plan.noisy and ".archive.x" in names and ".archive.x" not in arrays[0]
    if lacks_model or (".convergence.level" in names and not stored.has_evidence):
        wrapped = with_model_under_noise if plan.noisy else with_evidence
        arrays = [wrapped(run, _begun(n, driver, plan)) for n, run in enumerate(arrays)]
    has_others = isinstance(plan.algorithm, Portfolio) and _members(names) != _members(arrays[0])
    if has_others or (".outputs" in names) != (".outputs" in arrays[0]):
        arrays = [_reseeded(run, n, driver, plan, domain) for n, run in enumerate(arrays)]
    return dataclasses.replace(stored, arrays=arrays)


def _begun(number: int, driver: Driver, plan: Plan) -> Arrays:
    parts = driver.algorithm, driver.start, np.asarray(plan.seed), np.uint32(number)
    return by_path(jax.device_get(begin_compiled(devices.host(), *parts)))


def _members(names: Any) -> set[str]:
    return {name.partition("]")[0] for name in names if ".members[" in name}


def _reseeded(old: Arrays, number: int, driver: Driver, plan: Plan, domain: Domain) -> Arrays:
    best = old[".best.x"], Scores(old[".best.scores.fun"], old.get(".best.scores.violation"))
    parts = driver.algorithm, driver.start, domain.decoder, plan.seed, np.uint32(number)
    fresh = by_path(jax.device_get(_seeded_compiled(devices.host(), *parts, *best)))
    given = np.int32(0 if domain.given is None else min(len(domain.given), int(old[".nfev"])))
    new = {name: array for name, array in old.items() if not name.startswith(_OF_THE_SEARCH)}
    new |= {name: array for name, array in fresh.items() if name.startswith(_OF_THE_SEARCH)}
    new |= {name: np.asarray(given) for name in new if _COUNTS_X0.fullmatch(name)}
    return new | {".outside": np.asarray(old[".nfev"] - given)}


def _seeded(
    algorithm: Algorithm, start: Start, decoder: Decoder, words: Array, number: Array, *best: Any
) -> Run:
    # Other numbers than the run's own, so that it does not pay for its first points again.
    run, (x, scores) = begin_block(algorithm, start, ~words, number), best
    search = algorithm.receive(run.search, Incumbent(decoder.searched(x), merit(scores)))
    return run._replace(search=search)


_seeded_compiled = Compiled(_seeded)
