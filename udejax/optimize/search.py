"""One call's runs on either driver: beginning or resuming them, their files, and their result."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.algorithms.adapter import adapted
from udejax.backend.compiling import Compiled
from udejax.engine import phases
from udejax.engine.compiled.driver import CompiledDriver, InlineDriver
from udejax.engine.compiled.loop import Start
from udejax.engine.driver import Report
from udejax.engine.host.driver import HostDriver
from udejax.engine.outcome import Outcome, joined, minima_of, of_each_run, outcome_of
from udejax.engine.stopping import ALL_FAILED, Limits, Stop
from udejax.objective.fingerprint import SAMPLES, Fingerprint, Sample
from udejax.objective.goals import Goals
from udejax.objective.host import HostObjective
from udejax.optimize.plan import Plan
from udejax.optimize.refit import refitted
from udejax.optimize.result import Result, result_of
from udejax.optimize.verdict import ending_of
from udejax.population.archive import DONE, Entry, StoredRows
from udejax.population.minima import Minima
from udejax.storage.checkpoint_file import CheckpointFile
from udejax.storage.logs import EvaluationLog
from udejax.storage.snapshot import Snapshot
from udejax.storage.stored_runs import StoredRuns
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module, is_traced

_minima = Compiled(partial(of_each_run, minima_of))
_MOST_SURVEYED = 1000
"""With more variables the samples would be most of the state, so only `tol` or a fit has them."""


class RunOptions(NamedTuple):
    """How a call runs. A resuming call may choose otherwise."""

    gradients: bool = False
    polishes: bool = False
    inline: bool = False
    asynchronous: bool = False
    batch_size: int = 1
    checkpoint: CheckpointFile | None = None
    log: EvaluationLog | None = None
    has_tol: bool = False
    call: str = "minimize"
    """The front door."""


def polish_share(objective: Any, options: RunOptions, max_evals: int, most: int = 2**31) -> int:
    """The evaluations that the search leaves for the polish."""
    if not options.polishes:
        return 0
    return min(
        max_evals // 10, 200 * phases.cost_of_a_step(objective.spec(options.gradients)), most
    )


class Search:
    """Begins a `plan`'s runs, or takes up `stored` ones. Use it in the objective's precision."""

    def __init__(
        self,
        objective: Any,
        plan: Plan,
        options: RunOptions,
        stored: StoredRuns | Snapshot | None = None,
        keeps_pending: bool = False,
    ) -> None:
        self.objective, self.plan, self.options = objective, plan, options
        self.driver = self._driver(stored)
        self._searcher = self.driver.algorithm
        self._samples: tuple[Sample, ...] = ()
        self._polished_at: int | None = None
        self._ending: Any = None
        """For each run, what had ended its search before any last steps."""
        earlier = stored.header["devices"] if isinstance(stored, StoredRuns) else []
        self._devices = tuple(dict.fromkeys([*earlier, self.driver.place.name]))
        self.is_resumed = stored is not None
        self._began_with = stored.starts().holds if isinstance(stored, StoredRuns) else None
        logged = 0
        if isinstance(stored, Snapshot):
            self.driver.resume_blocks(stored.blocks)
        elif stored:
            self._resume(stored, keeps_pending)
            if (
                options.log
                and (log := stored.header.get("log"))
                and log[0] == options.log.path.name
            ):
                logged = log[1] + stored.finished_later
        else:
            self.driver.require_room(plan.runs or 1)
            self.driver.begin(plan.seed, range(plan.runs or 1))
        if options.log:
            options.log.follow(self.driver.archives, logged)
        if options.checkpoint:
            options.checkpoint.follow(
                self._to_save, [] if self.driver.compiled else self.driver.archives
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"options": self.options._replace(checkpoint=None, log=None)}

    def outcome(self) -> Outcome:
        return outcome_of(self.driver.blocks(), self.plan.runs or 1)

    def minima(self) -> Minima | None:
        """Those that the algorithm knows, as the user's points, with a leading axis of runs."""
        return self.selected(_minima)

    def selected(self, select: Compiled) -> Any:
        """What an `of_each_run` gives for all blocks, here or inside the user's trace."""
        parts = self._searcher, self.objective.domain.decoder._replace(given=None)
        blocks = self.driver.blocks()
        if self.options.inline:
            each = [select.function(*parts, block) for block in blocks]
        else:
            each = jax.device_get([select(self.driver.place, *parts, block) for block in blocks])
        return joined(each, self.plan.runs or 1)

    def gathered(self, pick: Callable[[Any], Any]) -> Any:
        """What `pick` takes from the algorithm's state, with a leading axis of runs."""

        def of_block(block: Any) -> Any:
            xp = array_module(block.nfev)
            own = jax.tree.map(xp.asarray, pick(block.search))
            return own if block.nfev.ndim else jax.tree.map(lambda a: a[None], own)

        each = map(of_block, self.driver.blocks())
        return joined(each, self.plan.runs or 1)

    def per_run(self, array: AnyArray) -> AnyArray | float:
        """One number for each run, as a result holds it."""
        if self.plan.runs is not None:
            return array
        return array[0] if is_traced(array) else array[0].item()

    def run(self, limits: Limits, stop: Stop, report: Report, every_batch: bool = False) -> None:
        def save_and_report(has_ended: bool) -> None:
            self.keep_files()
            report(has_ended)

        self.driver.run(limits, stop, save_and_report, every_batch)

    def keep_files(self) -> None:
        if file := self.options.checkpoint:
            # A compiled run has no journal, and must not fall behind its log.
            file.save_if_due(at_once=bool(self.driver.compiled and self.options.log))

    def evaluate_given(self, given: np.ndarray | None, limits: Limits, stop: Stop) -> None:
        """Have a resuming call's x0 evaluated next, but for points that the runs began with."""
        if given is None:
            return
        domain = self.objective.domain
        new, count = domain.with_x0(given), len(given)
        if is_traced(new.given, domain.given):
            if domain.given is not None and domain.given.shape == new.given.shape:
                count = count * (domain.given != new.given).any()
        elif self._began_with:
            known = np.array(list(map(self._began_with, new.given, new.x0)))
            new, count = domain.with_x0(new.given[~known]), int((~known).sum())
        if not self.driver.compiled:
            for run in self.driver.searches:
                run.give(new.given)
        elif len(new.given):
            self.driver.evaluate_given(new, count + np.int32(0), limits, stop)

    def note_ending(self, limits: Limits) -> None:
        """Later evaluations must not change why the search is said to have stopped."""
        if self._ending is None:
            self._ending = ending_of(self.outcome().progress, limits)

    def begin_polish(self, search: Limits, max_evals: int, share: int) -> Limits | None:
        """Returns the polish's limits, or None if the runs have had it already."""
        outcome = self.outcome()
        self._ending = ending_of(outcome.progress, search)
        if not self.options.inline and self._polished_at == outcome.nfev.sum():
            return None
        self.driver.begin_polish()
        if self.options.checkpoint:
            # The journal could not tell where the polish began.
            self.options.checkpoint.save_if_due(at_once=True)
        # Under constraints a descent may take many steps before it is feasible again.
        patience = 50 * phases.cost_of_a_step(self.driver.start.spec)
        return Limits(np.int32(max_evals), search.target, np.int32(patience), most=np.int32(share))

    def end_polish(self) -> None:
        self._polished_at = None if self.options.inline else int(self.outcome().nfev.sum())

    def result(
        self,
        limits: Limits,
        cause: str | None,
        state: Snapshot | None = None,
        outcome: Outcome | None = None,
        trusted: AnyArray | bool = True,
    ) -> Result:
        if outcome is None:
            outcome = self.outcome() if state is None else outcome_of(state.blocks, state.runs or 1)
        ending = limits, cause, self._ending
        rest: Any = self.plan.runs, state, trusted, self.options.call == "minimize"
        result = result_of(outcome, self.objective.domain.exact, *ending, *rest)
        if not any(failures := self.failures()):
            return result
        errors = (each.errors[min(each.errors)] for each in self.driver.archives if each.errors)
        first = f" The first error: {text}" if (text := next(errors, None)) else ""
        message = f"{result.message} {sum(failures):,} evaluation(s) failed.{first}"
        if sum(failures) == outcome.nfev.sum():
            message = (
                f"{ALL_FAILED}{first}"
                if cause in (None, ALL_FAILED)
                else f"{cause} {ALL_FAILED}{first}"
            )
        nfail = np.array(failures) if self.plan.runs else failures[0]
        return dataclasses.replace(result, nfail=nfail, message=message)

    def failures(self) -> tuple[int, ...]:
        return tuple(archive.nfail for archive in self.driver.archives)

    def snapshot(self) -> Snapshot:
        algorithm, seed, runs, record, name, noisy = self.plan
        domain = self.objective.domain
        archives: tuple[StoredRows, ...] = ()
        if self.driver.compiled:
            blocks = self.driver.blocks()
            fingerprint = Fingerprint() if self.options.inline else self.objective.fingerprint()
        else:
            blocks, unobserved = zip(*(run.state() for run in self.driver.searches), strict=True)
            # Copies, since another look at a run in mid-batch uses its arrays up.
            blocks = jax.tree.map(np.array, blocks)
            pairs = zip(self.driver.searches, unobserved, strict=True)
            archives = tuple(run.stored_rows(rows) for run, rows in pairs)
            fingerprint = Fingerprint(self._first_samples())
        bounds = domain.exact.rounded_to(domain.dtype).pairs()
        tolerances = [each.tolerance for each in self.objective.task.constraints]
        arrays = list(blocks), algorithm, seed, bounds, domain.given, fingerprint, tolerances
        settings = runs, name, bool(record), domain.space.scales(), noisy
        outputs = self.objective.task.outputs
        kind: Any = self.options.call, outputs.count if outputs else 0, self._devices
        keys = None if outputs is None or outputs.keys is None else tuple(outputs.keys)
        kind += tuple(domain.space.layout.keys), keys
        return Snapshot(*arrays, *settings, archives, self.failures(), self._polished_at, *kind)

    def _driver(self, stored: StoredRuns | Snapshot | None) -> Any:
        objective, options = self.objective, self.options
        algorithm = self.plan.searcher()
        needs = adapted(algorithm).needs(objective.task.layout.dim)
        # Tracing the gradients takes time, which only the local solver repays.
        spec = objective.spec(options.gradients and (needs.reads_constraints or options.polishes))
        # On the host, runs may have been stored before the function had shown its shapes.
        if isinstance(stored, StoredRuns) and isinstance(objective, HostObjective):
            if (count := stored.columns(".constraints")) not in (None, spec.limits.shape[1]):
                spec = dataclasses.replace(spec, limits=np.zeros((2, count or 0)))
            if (count := stored.columns(".outputs")) and objective.task.outputs:
                spec = dataclasses.replace(spec, **{objective.task.outputs.noun: count})
        is_surveyed = objective.task.outputs is not None or len(spec.box) <= _MOST_SURVEYED
        confirms = options.has_tol or (needs.evidence and is_surveyed)
        confirms |= stored is not None and stored.has_evidence
        start = Start(spec, objective.is_constrained, bool(self.plan.record), confirms=confirms)
        if isinstance(objective, HostObjective):
            return HostDriver(algorithm, start, objective, options.asynchronous, options.batch_size)
        kind = InlineDriver if options.inline else CompiledDriver
        return kind(algorithm, start, objective, logged=bool(options.log))

    def _resume(self, stored: StoredRuns, keeps_pending: bool) -> None:
        self.driver.require_room(2 * len(stored.arrays))
        stored = refitted(stored, self.driver, self.plan, self.objective.domain)
        runs = stored.runs(self.driver.run_shapes())
        self._samples, self._polished_at = (
            stored.fingerprint(isinstance(self.objective.task.outputs, Goals)).samples,
            stored.header["polished_at"],
        )
        if self.driver.compiled:
            return self.driver.resume(runs)
        failures = stored.header["failures"] or [0] * len(runs)
        for number, (run, arrays) in enumerate(zip(runs, stored.arrays, strict=True)):
            # Version 2 kept the values of a batch with spare points by their places in it.
            places = arrays.get(".batch.places", np.empty(0, int))[: int(run.nfev)]
            counts = {
                name: getattr(run, name) - np.int32(len(places)) for name in ("nfev", "outside")
            }
            rows = stored.archives[number] if stored.archives else None
            own = self.driver.resume(
                self.plan.seed, number, run._replace(**counts), len(runs), rows, failures[number]
            )
            if len(places):
                own.enter(map(Entry, own.batches.present().points[places], arrays[".batch.values"]))
            own.enter(e for e in stored.journal[number] if keeps_pending or e.values is not None)

    def _to_save(self) -> tuple[Snapshot, dict[str, Any]]:
        log = self.options.log
        return self.snapshot(), {"log": log and [log.path.name, log.rows]}

    def _first_samples(self) -> tuple[Sample, ...]:
        """The first evaluations that had a value identify the function, and cost nothing more."""
        if len(self._samples) < SAMPLES:
            archive = self.driver.archives[0]
            has_goals = isinstance(self.objective.task.outputs, Goals)
            rows = archive.first + np.flatnonzero(archive.table["status"] == DONE)[:SAMPLES]
            found = tuple(Sample.of(archive.entry(row), has_goals) for row in rows.tolist())
            return found if len(found) >= len(self._samples) else self._samples
        return self._samples
