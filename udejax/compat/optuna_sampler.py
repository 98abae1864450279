"""`OptunaSampler`: Optuna's interface for samplers, around `Optimizer`."""

import secrets
import threading
import zlib
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study
from optuna.trial import FrozenTrial

from udejax.compat.optuna_search import StudySearch
from udejax.compat.optuna_space import SearchSpace, nearest, random_value
from udejax.support.checks import whole


class OptunaSampler(BaseSampler):
    """A sampler for an Optuna study, which chooses each trial's parameters by `udejax.auto`.

    It learns from all of the study's trials, whichever sampler or process made them. Constraints
    are those of `trial.set_constraint`. docs/optuna.md has the details.

    Args:
        seed: A whole number, with which a study that runs one trial at a time can be repeated.
            By default it is random, as with Optuna's own samplers.

    Example:
        >>> import optuna
        >>> from udejax.compat import OptunaSampler
        >>> study = optuna.create_study(sampler=OptunaSampler(seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 2) ** 2, n_trials=20)
        >>> round(study.best_params["x"], 2)
        2.0
    """

    def __init__(self, *, seed: int | None = None) -> None:
        if not hasattr(FrozenTrial, "constraints"):
            raise ImportError("OptunaSampler needs Optuna 5 or later: pip install -U optuna")
        self._seed = secrets.randbits(63) if seed is None else whole("seed", seed, 0, 2**63)
        self._searches: dict[str, StudySearch] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        """A copy learns from the study's trials anew."""
        return {"seed": self._seed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        OptunaSampler.__init__(self, **state)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> SearchSpace:
        """The parameters of all earlier trials, of which this one may use only some."""
        with self._lock:
            return dict(self._search(study).space)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: SearchSpace
    ) -> dict[str, Any]:
        """The next point of the search."""
        if not search_space:
            return {}
        with self._lock:
            return self._search(study).ask(trial.number, search_space)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """A random value for a new parameter; for one whose range has changed, the nearest."""
        with self._lock:
            search = self._searches.get(study.study_name)
            asked = search.asked.get(trial.number) if search else None
            is_number = not isinstance(param_distribution, CategoricalDistribution)
            if asked and param_name in asked.params and is_number:
                asked.params[param_name] = nearest(param_distribution, asked.params[param_name])
                return asked.params[param_name]
        # Each trial has its own draws, so threads and processes need no seeds of their own.
        rng = np.random.default_rng([self._seed, trial.number, zlib.crc32(param_name.encode())])
        return random_value(param_distribution, rng)

    def _search(self, study: Study) -> StudySearch:
        # `HyperbandPruner` hands over a subclass whose own method shows only one bracket's trials.
        trials = Study.get_trials(study, deepcopy=False)
        search = self._searches.get(study.study_name)
        if search is None or not search.is_of(trials):
            search = self._searches[study.study_name] = StudySearch(study.directions, self._seed)
        search.read(trials)
        return search
