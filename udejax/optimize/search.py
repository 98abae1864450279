"""One call's runs, and the host's part in them: progress, saving, the clock, callbacks, Ctrl-C."""

import dataclasses
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from udejax.algorithms.registry import with_horizon
from udejax.engine.choice import engine_for
from udejax.engine.interrupts import deferred
from udejax.engine.loop import Limits, start_of
from udejax.engine.outcome import Outcome, outcome_of
from udejax.engine.rounds import rounds
from udejax.objective.evidence import Evidence
from udejax.objective.host import HostObjective
from udejax.objective.scores import Scores
from udejax.objective.verification import Discrepancy, discrepancies
from udejax.optimize.polish import polished
from udejax.optimize.result import INTERRUPTED, Result, result_of
from udejax.optimize.resume import Plan, Stored
from udejax.problems import Problem
from udejax.storage.saver import Saver
from udejax.storage.snapshot import Snapshot
from udejax.support.checks import array_module
from udejax.support.progress import progress_bar

_OUT_OF_TIME = "Reached the time limit (max_time)."
_CALLED_OFF = "Stopped by the callback."
_HOPELESS = "Every evaluation failed."

Callback = Callable[[Result], Any] | None


class Search:
    """Begins a `plan`'s runs, or takes up `stored` ones. Use it in the objective's precision."""

    def __init__(
        self,
        objective: Any,
        plan: Plan,
        stored: Stored | None,
        limits: Limits,
        deadline: float,
        inline: bool,
        gradients: bool,
        asynchronous: bool,
    ) -> None:
        self.gradients = gradients
        self.objective, self.limits, self.deadline, self.inline = (
            objective,
            limits,
            deadline,
            inline,
        )
        budget, count = int(limits.max_evals), plan.runs or 1
        self.plan = plan._replace(algorithm=with_horizon(plan.algorithm, budget))
        start = start_of(objective.domain, bool(objective.task.constraints), bool(plan.record))
        self.books = objective.books if isinstance(objective, HostObjective) else None
        if self.books:
            objective.seed = np.asarray(plan.seed)
            if stored:
                self.books.inherit(stored.journal)
                self.books.failures.update(dict(enumerate(stored.header["failures"])))
                self.books.has_value = any(not np.isnan(best.values[0]) for best in stored.bests)
        algorithm = self.plan.searcher(objective.task.layout.dim)
        manner = deadline, inline, gradients, plan.streamed, asynchronous
        self.engine = engine_for(objective, algorithm, start, *manner)
        if stored:
            self.blocks = stored.blocks(self.engine, budget)
        else:
            self.engine.require_room(count)
            self.blocks = self.engine.begin(plan.seed, range(count), limits)
        self._unchecked = outcome_of(self.blocks) if stored and inline else None
        self._reason: str | None = None
        """Why the host stopped the runs, if it did."""
        self._polished: Outcome | None = None

    def run(self, callback: Callback, progress: bool, checkpoint: Path | None) -> None:
        if self.inline:
            self.engine.advance(self.blocks, list(range(len(self.blocks))), self.limits, 0)
            return
        saver = None if checkpoint is None else Saver(checkpoint, self._snapshot, self.books)
        try:
            self._reason = self._watch(callback, progress, saver)
        except KeyboardInterrupt:
            self._reason = INTERRUPTED
        except Exception:
            # A compiled loop that fails takes its state with it; the host engine keeps its own.
            if saver and not self.engine.compiled:
                saver.finish()
            raise
        if saver:
            with deferred():
                saver.finish()

    def polish(self, budget: int, max_evals: int) -> None:
        """Spend up to `budget` on each run's best point, within `max_evals` in all."""
        if not budget or self._reason in (INTERRUPTED, _OUT_OF_TIME, _HOPELESS):
            return
        runs = outcome_of(self.blocks)
        xp = array_module(runs)
        solved = (runs.fun <= self.limits.target) & (runs.violation <= 0)
        budgets = xp.where(solved, 0, xp.clip(max_evals - runs.nfev, 0, budget)).astype(np.int32)
        limits = self.limits._replace(max_evals=budgets)
        try:
            self._polished = polished(runs, self.objective, limits, self.inline, self.gradients)
        except KeyboardInterrupt:
            self._reason = INTERRUPTED

    def result(self, max_evals: int, verify: bool) -> Result:
        trusted = True
        if verify and (was := self._unchecked):
            agrees = self.objective.agrees_with(was.x, Scores(was.fun, was.violation))
            trusted = agrees | (was.nfev == 0)
        outcome = self._polished or outcome_of(self.blocks)
        found = self._discrepancies(outcome) if verify else {}
        for run, each in found.items():
            if each.scores is not None:
                outcome.fun[run], outcome.violation[run] = each.scores
                trusted = trusted & (np.arange(len(outcome.fun)) != run)
        result = self._result(outcome, self._reason, max_evals, self._snapshot(), trusted)
        if not found:
            return result
        doubt = f"The check of result.x failed: {next(iter(found.values())).cause}."
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
        return dataclasses.replace(result, message=f"{result.message} {doubt}")

    def _discrepancies(self, runs: Outcome) -> dict[int, Discrepancy]:
        task = self.objective.task
        is_ours = isinstance(task.function, Problem) and not task.constraints
        if self.inline or not self.engine.compiled or is_ours or not runs.nfev.all():
            return {}
        return discrepancies(self.objective, runs.x, np.column_stack([runs.fun, runs.violation]))

    def _result(self, outcome: Outcome, reason: str | None, *rest: Any) -> Result:
        space = self.objective.domain.exact
        result = result_of(outcome, space, self.limits, reason, self.plan.runs, *rest)
        if not (self.books and any(failures := self._failures())):
            return result
        message = result.message
        if not self.books.has_value:
            message = f"Every evaluation failed. The first error: {self.books.first_error}"
        nfail = np.array(failures) if self.plan.runs else failures[0]
        return dataclasses.replace(result, nfail=nfail, message=message)

    def _failures(self) -> tuple[int, ...]:
        runs = range(self.plan.runs or 1)
        return tuple(self.books.failures[run] for run in runs) if self.books else ()

    def _snapshot(self) -> Snapshot:
        algorithm, seed, runs, record, name, noisy, _ = self.plan
        space = self.objective.domain.space
        evidence = Evidence() if self.inline else self.objective.evidence()
        arrays = self.blocks, algorithm, seed, space.pairs(), evidence
        return Snapshot(*arrays, runs, name, bool(record), space.scales(), noisy, self._failures())

    def _watch(self, callback: Callback, progress: bool, saver: Saver | None) -> str | None:
        began, every_batch = time.monotonic(), callback is not None
        with progress_bar(1.0, progress) as show:
            for more in rounds(self.engine, self.blocks, self.limits, self.deadline, every_batch):
                if progress:
                    runs = outcome_of(self.blocks)
                    nfev, best = int(runs.nfev.max()), np.fmin.reduce(runs.fun)
                    clock = (time.monotonic() - began) / max(self.deadline - began, 1e-9)
                    done = max(nfev / int(self.limits.max_evals), clock) if more else 1
                    failed = f", {count:,} failed" if (count := sum(self._failures())) else ""
                    show(done, f"{nfev:,} evaluations{failed}, best {best:.6g}")
                if saver and more:
                    saver.save_if_due()
                if callback is not None and self._asks_to_stop(callback):
                    return _CALLED_OFF
                if more and time.monotonic() >= self.deadline:
                    return _OUT_OF_TIME
                if self.books and self.books.is_hopeless:
                    return _HOPELESS
        return None

    def _asks_to_stop(self, callback: Callable[[Result], Any]) -> bool:
        try:
            return bool(callback(self._result(outcome_of(self.blocks), "Running.", 0, None)))
        except StopIteration:
            return True
