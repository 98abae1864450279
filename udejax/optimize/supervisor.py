"""Seeing a `minimize` call's search through: its phases, callback, progress bar and last check."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from udejax.engine.stopping import CALLED_OFF, INTERRUPTED, Limits, Stop
from udejax.objective.choice import Objective
from udejax.objective.verification import check_runs
from udejax.optimize.front_door import FrontDoor
from udejax.optimize.result import Result
from udejax.optimize.search import RunOptions, Search, polish_share
from udejax.population.feasibility import Scores, best_first
from udejax.support.progress import progress_bar

_SHOW_SECONDS = 0.25


def reserved(
    door: FrontDoor, objective: Objective, options: RunOptions, limits: Limits
) -> tuple[int, int]:
    """The last evaluations, which the search leaves for the polish and for the door's `finish`."""
    left = int(limits.max_evals) - int(limits.least)
    for_polish = polish_share(objective, options, int(limits.max_evals), left)
    return for_polish, door.last_evaluations(objective, left - for_polish)


class Supervisor:
    def __init__(
        self, search: Search, limits: Limits, stop: Stop, callback: Callable[[Result], Any] | None
    ) -> None:
        self._search, self._limits, self._stop, self._callback = search, limits, stop, callback
        self._before = search.outcome() if search.options.inline and search.is_resumed else None
        """How the runs stood when they were resumed inside a trace, unchecked."""
        self._is_called_off = False
        self._began = self._shown_at = time.monotonic()

    def run(self, door: FrontDoor, later_x0: np.ndarray | None, progress: bool) -> None:
        """Evaluate the `x0` of a resuming call, search, polish, let the door finish, and save."""
        search, limits, stop = self._search, self._limits, self._stop
        for_polish, for_finish = reserved(door, search.objective, search.options, limits)
        most = int(limits.max_evals) - for_finish
        searching = limits._replace(max_evals=np.int32(most - for_polish))
        every_batch = self._callback is not None
        try:
            with progress_bar(1.0, progress) as show:
                self._show = show if progress else None
                search.evaluate_given(later_x0, limits, stop)
                search.run(searching, stop, self._report, every_batch)
                if for_polish and not stop.cause:
                    polishing = search.begin_polish(searching, most, for_polish)
                    if polishing:
                        search.run(polishing, stop, self._report, every_batch)
                    if not stop.cause:
                        search.end_polish()
                if for_finish:
                    search.note_ending(searching)
                door.finish(search, limits, stop)
                self._show_progress(is_over=True)
        except KeyboardInterrupt:
            stop.cause = INTERRUPTED
        except (Exception, SystemExit) as error:
            # A compiled loop that fails takes its state with it.
            with contextlib.suppress(Exception):
                self._finish_files()
                self._attach_result(error)
            raise
        self._finish_files()

    def result(self, verify: bool) -> Result:
        search, before, found = self._search, self._before, {}
        trusted: Any = True
        objective, state, outcome = search.objective, search.snapshot(), None
        if search.options.inline:
            trusted = objective.domain.is_valid()
            if verify and before:
                agrees = objective.agrees_with(before.x, Scores(before.fun, before.violation))
                trusted &= agrees | (before.nfev == 0)
        elif verify and search.driver.compiled and not objective.is_ours:
            outcome = search.outcome()
            scores = np.column_stack([outcome.fun, outcome.violation])
            found = check_runs(objective, outcome.x, scores) if outcome.nfev.all() else {}
            wrong = [run for run, each in found.items() if each.is_wrong]
            for run in wrong:
                outcome.fun[run], outcome.violation[run] = found[run].scores  # type: ignore[misc]
            trusted = ~np.isin(np.arange(len(scores)), wrong)
        try:
            self._stop.interrupts.deliver()
        except KeyboardInterrupt:
            self._stop.cause = INTERRUPTED
        result = search.result(self._limits, self._stop.cause, state, outcome, trusted)
        if not found:
            return result
        worst = max(found.values(), key=lambda each: each.is_wrong)
        doubt = f"{'The check of result.x failed' if worst.is_wrong else 'Beware'}: {worst.cause}."
        warnings.warn(doubt, RuntimeWarning, stacklevel=4)
        return dataclasses.replace(result, message=f"{result.message} {doubt}")

    def _report(self, has_ended: bool) -> None:
        if self._show and time.monotonic() > self._shown_at + _SHOW_SECONDS:
            self._show_progress(is_over=False)
        if not (self._callback and has_ended):
            return
        result = self._search.result(self._limits, "Running.")
        try:
            with self._stop.interrupts.allowed():
                self._is_called_off = self._is_called_off or bool(self._callback(result))
        except StopIteration:
            self._is_called_off = True
        has_x0_left = self._search.driver.is_starting or np.min(result.nfev) < self._limits.least
        if self._is_called_off and not has_x0_left:
            self._stop.request(CALLED_OFF)

    def _show_progress(self, is_over: bool) -> None:
        if self._show:
            runs, now = self._search.outcome(), time.monotonic()
            nfev, best = int(runs.nfev.max()), runs.fun[best_first(runs.fun, runs.violation)[0]]
            clock = (now - self._began) / max(self._stop.deadline - self._began, 1e-9)
            done = 1 if is_over else max(nfev / int(self._limits.max_evals), clock)
            failed = f", {count:,} failed" if (count := sum(self._search.failures())) else ""
            self._show(done, f"{nfev:,} evaluations{failed}, best {best:.6g}")
            self._shown_at = now

    def _finish_files(self) -> None:
        if file := self._search.options.checkpoint:
            file.finish()

    def _attach_result(self, error: BaseException) -> None:
        cause = f"Ended by {type(error).__name__}; the result can be resumed."
        result = self._search.result(self._limits, cause, self._search.snapshot(), trusted=False)
        if not self._search.options.inline and np.any(result.nfev):
            error.udejax_result = result  # type: ignore[attr-defined]
            error.add_note("The best point so far is in this exception's attribute udejax_result.")
