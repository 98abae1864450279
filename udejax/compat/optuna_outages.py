"""Telling an outage, in which any trial would fail, from a part of the space that fails."""

import math
from collections.abc import Container
from typing import Any

from optuna.trial import FrozenTrial, TrialState

_SPELL = 4
"""So many failures in a row may be an outage. The search gets over fewer by itself."""
_MOST_WAIT = 4
"""The verdict waits for a running control until the spell is so many times as long."""


class Outages:
    """After a spell of failures, one trial is a control: it repeats the last one that worked.

    If the control succeeds, the failures were the points' own. Any other spell is an outage.
    """

    def __init__(self) -> None:
        self.trials: set[int] = set()
        """The numbers of the failed trials that say nothing about their points."""
        self._spell: list[int] = []
        self._least = _SPELL
        self._working: dict[str, Any] = {}
        self._control: int | None = None

    def control(self, number: int) -> dict[str, Any] | None:
        """The parameters for the trial of this number, if it is to be the control."""
        if len(self._spell) < self._least or self._control is not None or not self._working:
            return None
        self._control = number
        return dict(self._working)

    def ends_with(self, trial: FrozenTrial, running: Container[int | None]) -> bool:
        """Take note of a finished trial, and say whether an outage has ended with it."""
        if _has_failed(trial):
            self._spell.append(trial.number)
            return False
        if self._control in running and len(self._spell) < _MOST_WAIT * self._least:
            return False
        is_long, is_control = len(self._spell) >= self._least, trial.params == self._working
        if is_outage := is_long and not is_control:
            self.trials.update(self._spell)
        # Where much of the space fails, long spells are usual, and controls would be a waste.
        self._least += is_long and is_control
        self._spell, self._working, self._control = [], trial.params, None
        return is_outage


def _has_failed(trial: FrozenTrial) -> bool:
    """Objectives also answer an error by pruning the trial, or with an infinite value."""
    if trial.state == TrialState.PRUNED:
        return trial.last_step is None or math.isnan(trial.intermediate_values[trial.last_step])
    return trial.state == TrialState.FAIL or not all(map(math.isfinite, trial.values))
