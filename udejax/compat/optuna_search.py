"""An `Optimizer` that is kept up to date with the trials of one Optuna study."""

import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from udejax.compat.optuna_outages import Outages
from udejax.compat.optuna_space import (
    SearchSpace,
    bounds_of,
    coordinate_of,
    random_value,
    space_of,
    value_of,
)
from udejax.optimize.optimizer import Optimizer

_LEAST_WAIT, _WAIT_SHARE = 5, 0.2
"""A space is kept for this many trials, and this share of those before, since a new one must be
compiled and told every trial again."""
_MOST_RECALLED = 30
"""Proposals that earlier trials may answer for one new trial. A small space can run out."""


class Asked(NamedTuple):
    point: np.ndarray
    params: dict[str, Any]
    """The values that the trial is given."""


class StudySearch:
    """All that it knows comes from the trials, so it can be made anew at any time."""

    def __init__(self, directions: Sequence[StudyDirection], seed: int) -> None:
        self._signs = np.array([-1 if d == StudyDirection.MAXIMIZE else 1 for d in directions])
        self._seed, self._rng = seed, np.random.default_rng(seed)
        self._finished: dict[int, FrozenTrial] = {}
        self._untold: list[FrozenTrial] = []
        self._running: list[FrozenTrial] = []
        self._outages = Outages()
        self._partial: list[tuple[dict[str, Any], FrozenTrial]] = []
        """The completed trials that used only some of the searched parameters, with those."""
        self._completed_values: list[float] = []
        self._constraints: list[str] = []
        self._optimizer: Optimizer | None = None
        self._searched: SearchSpace = {}
        """The optimizer's space. It is part of `space` if another sampler fixes the rest."""
        self._may_change_at, self._may_have_changed = 0.0, False
        self.space: SearchSpace = {}
        self.asked: dict[int, Asked] = {}

    def is_of(self, trials: list[FrozenTrial]) -> bool:
        """False if these are of another study, which has the same name."""
        known = self._finished
        return all(
            known[t.number].datetime_complete == t.datetime_complete
            for t in trials[:1] + trials[-1:]
            if t.number in known
        )

    def read(self, trials: list[FrozenTrial]) -> None:
        """Take note of the trials that have finished since the last call."""
        unknown = [trial for trial in trials if trial.number not in self._finished]
        self._running = [trial for trial in unknown if trial.state == TrialState.RUNNING]
        running = {trial.number for trial in self._running}
        for trial in (trial for trial in unknown if trial.state.is_finished()):
            self._finished[trial.number] = trial
            self._untold.append(trial)
            self._may_have_changed |= any(
                self.space.get(name) != each for name, each in trial.distributions.items()
            )
            if trial.state == TrialState.COMPLETE:
                self._completed_values.append(self._signs[0] * trial.values[0])
            if new := trial.constraints.keys() - self._constraints:
                self._constraints, self._optimizer = [*self._constraints, *sorted(new)], None
            if self._outages.ends_with(trial, running):
                self._optimizer = None  # It cannot forget the failures that it was told.
        if self._may_have_changed and len(self._finished) >= self._may_change_at:
            self._update_space()

    def ask(self, number: int, space: SearchSpace) -> dict[str, Any]:
        """The parameters for the trial of this number."""
        if self._optimizer is None or space != self._searched:
            self._begin(number, space)
        assert self._optimizer
        for trial in self._untold:
            if not np.isnan(point := self._point(trial)).any():
                self._tell(self._optimizer, point, trial)
                self._note_if_partial(trial)
        self._untold = []
        if control := self._outages.control(number):
            return {name: value for name, value in control.items() if name in space}
        # Another process may be at the same point. Its result will then settle ours.
        elsewhere = [t.params for t in self._running if t.number not in self.asked and t.params]
        for _ in range(len(elsewhere) + 1):
            point, params = self._propose(self._optimizer)
            if params not in elsewhere:
                break
        self.asked[number] = Asked(point, dict(params))
        return params

    def _propose(self, optimizer: Optimizer) -> Asked:
        """A move of only unused parameters would repeat a trial, so that trial answers it."""
        for left in range(_MOST_RECALLED, -1, -1):
            point = np.asarray(optimizer.ask(1)[0], float)
            pairs = zip(self._searched.items(), point, strict=True)
            params = {name: value_of(each, x) for (name, each), x in pairs}
            if not (left and (twin := self._twin(params))):
                break
            self._tell(optimizer, point, twin)
        return Asked(point, params)

    def _twin(self, params: dict[str, Any]) -> FrozenTrial | None:
        """The completed trial that these parameters would repeat, if any."""
        for used, trial in self._partial:
            # If a trial with the same values asked for more, the objective has gained a parameter.
            if used.items() <= params.items() and not any(
                trial.params.items() < other.params.items() for other in self._finished.values()
            ):
                return trial
        return None

    def _note_if_partial(self, trial: FrozenTrial) -> None:
        used = {n: v for n, v in trial.params.items() if not trial.distributions[n].single()}
        if trial.state == TrialState.COMPLETE and used and used.keys() < self._searched.keys():
            self._partial.append((used, trial))

    def _update_space(self) -> None:
        # A trial that failed may have done so before it had asked for all its parameters.
        trials = [t for _, t in sorted(self._finished.items()) if t.state != TrialState.FAIL]
        self.space, self._may_have_changed = space_of(trials), False
        if self.space:
            count = len(self._finished)
            self._may_change_at = count + max(_LEAST_WAIT, _WAIT_SHARE * count)

    def _begin(self, number: int, space: SearchSpace) -> None:
        # No two processes begin at one trial, so they differ even if they have one seed.
        seed = int(np.random.default_rng([self._seed, number]).integers(2**63))
        goals: Any = {"goals": len(self._signs)} if len(self._signs) > 1 else {}
        self._optimizer = Optimizer(list(map(bounds_of, space.values())), seed=seed, **goals)
        self._searched, self.asked, self._partial = dict(space), {}, []
        # With the best last, the search neither takes the past for a stall nor forgets its best.
        trials = (t for t in self._finished.values() if t.number not in self._outages.trials)
        self._untold = sorted(trials, key=self._rank, reverse=True)

    def _rank(self, trial: FrozenTrial) -> tuple[float, float]:
        value = self._values(trial)[0]
        violation = sum(max(each, 0) for each in trial.constraints.values())
        return (math.inf, 0) if math.isnan(value) else (violation, value)

    def _tell(self, optimizer: Optimizer, point: np.ndarray, trial: FrozenTrial) -> None:
        values = self._values(trial)
        # For Optuna, a constraint that a trial has not set holds.
        row = [trial.constraints.get(name, 0.0) for name in self._constraints]
        constraints = [row] if row and not np.isnan(values).any() else None
        rows = values if len(values) == 1 else values[None]
        optimizer.tell(point[None], rows, constraints=constraints)

    def _point(self, trial: FrozenTrial) -> np.ndarray:
        """It holds NaN if the trial lies outside the space.

        A parameter that the trial did not use has no effect, so any value of it is true.
        """
        asked, params = self.asked.pop(trial.number, None), trial.params
        if not asked and params.keys().isdisjoint(self._searched):
            return np.array([np.nan])
        point = []
        for i, (name, distribution) in enumerate(self._searched.items()):
            if asked and (name not in params or params[name] == asked.params[name]):
                point.append(asked.point[i])
            else:
                value = params[name] if name in params else random_value(distribution, self._rng)
                point.append(coordinate_of(distribution, value))
        return np.array(point, float)

    def _values(self, trial: FrozenTrial) -> np.ndarray:
        """All to be minimised, and NaN for a trial that has none."""
        if trial.state == TrialState.COMPLETE:
            return self._signs * np.array(trial.values, float)
        step = trial.last_step if trial.state == TrialState.PRUNED else None
        has_constraints = len(trial.constraints) == len(self._constraints)
        if step is not None and has_constraints and self._completed_values:
            # An early report can flatter a trial, so a pruned one never counts as a good one.
            last = self._signs * trial.intermediate_values[step]
            return np.maximum(last, statistics.median_high(self._completed_values))
        return np.full(len(self._signs), np.nan)
