"""`OptunaSampler`. Most studies have two real parameters, so that they share compiled code."""

import doctest
import math
import pickle

import numpy as np
import optuna
import pytest
from helpers import python
from hypothesis import given
from hypothesis import strategies as st
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.testing import pytest_samplers
from optuna.trial import TrialState

from udejax.compat import OptunaSampler, optuna_search, optuna_space

optuna.logging.set_verbosity(optuna.logging.ERROR)
pytestmark = pytest.mark.long


def bowl(trial, low=-5, high=5):
    """In 40 trials, random search gets below 1e-3 in one study of a thousand."""
    return (trial.suggest_float("x", low, high) - 1) ** 2 + (
        trial.suggest_float("y", -5, 5) + 2
    ) ** 2


def studied(objective, trials=40, n_jobs=1, **options):
    study = optuna.create_study(**{"sampler": OptunaSampler(seed=0)} | options)
    study.optimize(objective, trials, n_jobs=n_jobs, catch=ZeroDivisionError)
    return study


def params_of(study):
    return [tuple(trial.params.values()) for trial in study.trials]


DISTRIBUTIONS = st.sampled_from(
    [
        FloatDistribution(-1, 3),
        FloatDistribution(1e-7, 10, log=True),
        FloatDistribution(-10.2, 10.2, step=0.1),
        IntDistribution(3, 21, step=3),
        IntDistribution(1, 1000, log=True),
        CategoricalDistribution([None, "a", 2.5, True]),
    ]
)


@given(DISTRIBUTIONS, st.integers(0, 2**32))
def test_a_value_is_valid_for_optuna_and_survives_its_coordinate(distribution, seed):
    value = optuna_space.random_value(distribution, np.random.default_rng(seed))
    trial = optuna.create_trial(params={"x": value}, distributions={"x": distribution}, value=0)
    back = optuna_space.value_of(distribution, optuna_space.coordinate_of(distribution, value))
    assert back == trial.params["x"] and type(back) is type(value)


def test_the_direction_only_mirrors_a_seeded_study():
    down, up = studied(bowl), studied(lambda trial: -bowl(trial), direction="maximize")
    assert down.best_value < 1e-3
    assert params_of(down) == params_of(up)
    assert params_of(studied(bowl, 3, sampler=OptunaSampler(seed=1))) != params_of(down)[:3]


def test_it_takes_over_from_another_sampler():
    study = studied(bowl, 60, sampler=optuna.samplers.RandomSampler(0))
    before = study.best_value
    study.sampler = OptunaSampler(seed=0)
    study.optimize(bowl, 4)
    assert study.best_value < 1e-3 < before


def test_a_pickled_study_goes_on():
    study = pickle.loads(pickle.dumps(studied(bowl, 6)))
    study.optimize(bowl, 20)
    assert study.best_value < 1e-3 and len(set(params_of(study))) == 26


def test_a_new_study_of_the_same_name_starts_afresh():
    shared = {"sampler": OptunaSampler(seed=0), "study_name": "same"}
    studied(lambda trial: -bowl(trial), 20, **shared)
    assert params_of(studied(bowl, 10, **shared)) == params_of(studied(bowl, 10))


def test_failed_pruned_and_enqueued_trials():
    def objective(trial):
        value = bowl(trial)
        if trial.params["x"] > 3:
            raise ZeroDivisionError
        if trial.params["y"] > 1:
            trial.report(-100, step=0)  # It flatters the trial.
            raise optuna.TrialPruned
        return value

    study = optuna.create_study(sampler=OptunaSampler(seed=0))
    for params in {"x": 4, "y": 0}, {"x": 0, "y": 4}, {"x": 0, "y": 0}, {"x": 2}:
        study.enqueue_trial(params)
    study.optimize(objective, 60, catch=ZeroDivisionError)
    assert [trial.params["x"] for trial in study.trials[:4]] == [4, 0, 0, 2]
    assert study.best_value < 1e-3
    assert len(study.get_trials(states=[TrialState.COMPLETE])) > 40


def crash(trial):
    raise ZeroDivisionError


def give_up(trial):
    raise optuna.TrialPruned


@pytest.mark.parametrize(
    ("spell", "failure"),
    [
        (range(40), crash),
        (range(1, 80), crash),
        (range(8, 11), crash),
        (range(8, 14), give_up),
        (range(1, 40), lambda trial: math.inf),
    ],
)
def test_an_outage_costs_only_its_own_trials(spell, failure):
    def objective(trial):
        value = bowl(trial)
        return failure(trial) if trial.number in spell else value

    assert studied(objective, len(spell) + 25).best_value < 1e-6


def test_an_outage_under_another_sampler_is_forgotten():
    study = studied(
        lambda t: bowl(t) / (t.number < 2), 80, sampler=optuna.samplers.TPESampler(seed=0)
    )
    study.sampler = OptunaSampler(seed=0)
    study.optimize(bowl, 25)
    assert study.best_value < 1e-6


@pytest.fixture
def optimizers(monkeypatch):
    made, make = [], optuna_search.Optimizer
    monkeypatch.setattr(optuna_search, "Optimizer", lambda *a, **k: made.append(a) or make(*a, **k))
    return made


def test_a_space_that_mostly_fails_is_no_outage(optimizers):
    def objective(trial):
        value = bowl(trial)
        return value if value < 3 else crash(trial)

    study = optuna.create_study(sampler=OptunaSampler(seed=0))
    study.enqueue_trial({"x": 2, "y": -1})
    study.optimize(objective, 50, catch=ZeroDivisionError)
    assert study.best_value < 1e-6 and len(optimizers) == 1
    assert 47 <= len(set(params_of(study))) < 50, "a few controls repeat a trial"
    assert len(study.get_trials(states=[TrialState.FAIL])) < 25, "random search would have 45"


def test_under_hyperband_it_learns_from_every_bracket(optimizers):
    def objective(trial):
        value = bowl(trial)
        for step in range(27):
            trial.report(value + 10 / (step + 1), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    sampler, pruner = OptunaSampler(seed=0), optuna.pruners.HyperbandPruner(1, 27)
    study = studied(objective, 60, sampler=sampler, pruner=pruner, study_name="brackets")
    assert study.best_value < 1e-3 and study.get_trials(states=[TrialState.PRUNED])
    assert len(optimizers) == 1 and list(sampler._searches["brackets"].asked) == [59]


def test_threads():
    study = studied(bowl, 60, n_jobs=3)
    assert study.best_value < 1e-2 and len(set(params_of(study))) == 60


def test_samplers_with_one_seed_share_a_database(tmp_path):
    place = {"storage": f"sqlite:///{tmp_path}/study.db", "study_name": "shared"}
    studies = [
        optuna.create_study(**place, sampler=OptunaSampler(seed=0), load_if_exists=True)
        for _ in range(3)
    ]
    for _ in range(10):
        trials = [study.ask() for study in studies]
        for study, trial, value in zip(studies, trials, list(map(bowl, trials)), strict=True):
            study.tell(trial, value)
    assert studies[0].best_value < 1e-3 and len(set(params_of(studies[0]))) == 30


def test_a_range_that_moves():
    study = studied(bowl, 20)
    study.optimize(lambda trial: bowl(trial, 20, 30), 30)
    assert min(trial.value for trial in study.trials[20:]) == pytest.approx(19**2, abs=0.01)


def test_a_range_that_depends_on_another_parameter():
    def objective(trial):
        x = trial.suggest_float("x", -5, 5)
        return (x - 1) ** 2 + (trial.suggest_float("y", x, 6) - 3) ** 2

    assert studied(objective, 60).best_value < 1e-3


def test_constraints():
    def objective(trial):
        value = bowl(trial)
        if trial.number % 7 == 3:
            raise ZeroDivisionError
        trial.set_constraint("sum", 1 - trial.params["x"] - trial.params["y"])
        return value

    assert studied(objective, 80).best_value == pytest.approx(2, abs=1e-2)


def test_every_kind_of_parameter_in_a_conditional_space():
    def objective(trial):
        cost = math.log10(trial.suggest_float("rate", 1e-6, 1, log=True) / 1e-3) ** 2
        if trial.suggest_categorical("kind", ["tree", None]):
            return cost + 1 + abs(trial.suggest_int("depth", 2, 20, step=2) - 8)
        cost += math.log(trial.suggest_int("width", 1, 1000, log=True) / 30) ** 2
        return cost + (trial.suggest_float("share", 0, 1, step=0.1) - 0.3) ** 2

    assert studied(objective, 120).best_value < 0.02


def test_a_move_of_an_unused_parameter_repeats_no_trial():
    def objective(trial):
        if trial.suggest_categorical("k", ["a", "b"]) == "a":
            return (trial.suggest_float("x", -5, 5) - 1) ** 2 + 1
        return (trial.suggest_float("y", -5, 5) + 2) ** 2

    assert len(set(params_of(studied(objective, 100)))) == 100


def test_earlier_trials_do_not_answer_for_a_parameter_that_was_added():
    study = studied(lambda trial: 100 + trial.suggest_int("n", 0, 1), 4)
    study.optimize(lambda t: t.suggest_int("n", 0, 1) + (t.suggest_float("x", -5, 5) - 1) ** 2, 40)
    assert study.best_value < 1e-2


def test_a_conditional_space_that_runs_out_still_gives_trials():
    def objective(trial):
        return trial.suggest_int(trial.suggest_categorical("k", ["a", "b"]), 0, 1)

    assert len(set(params_of(studied(objective, 14)))) == 4


def test_several_objectives_in_either_direction():
    def objective(trial):
        x, y = trial.suggest_float("x", -5, 5), trial.suggest_float("y", -5, 5)
        return x**2 + y**2, -((x - 1) ** 2) - y**2

    best = studied(objective, 300, directions=["minimize", "maximize"]).best_trials
    x, y = np.array([[*trial.params.values()] for trial in best]).T
    assert len(best) > 20 and np.ptp(x) > 0.8 and np.median(abs(y)) < 0.1


def test_a_small_space_is_covered_and_then_repeated():
    study = studied(lambda t: t.suggest_int("a", 0, 3) + t.suggest_categorical("b", [0, 1, 2]), 30)
    assert len(set(params_of(study)[:12])) == 12
    assert len(study.get_trials(states=[TrialState.COMPLETE])) == 30


@pytest.mark.parametrize("pruner", [optuna.pruners.MedianPruner, optuna.pruners.HyperbandPruner])
def test_pruners(pruner):
    def objective(trial):
        value = bowl(trial)
        for step in range(9):
            trial.report(value + 8 - step, step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    study = studied(objective, 100, pruner=pruner(), study_name="pruned")
    assert study.best_value < 0.01 and study.get_trials(states=[TrialState.PRUNED])


def test_processes_share_a_database(tmp_path):
    program = f"""
import concurrent.futures, multiprocessing, optuna
from udejax.compat import OptunaSampler
PLACE = dict(storage="sqlite:///{tmp_path}/study.db", study_name="shared")
def work(_):
    study = optuna.load_study(**PLACE, sampler=OptunaSampler(seed=0))
    study.optimize(lambda t: sum((t.suggest_float(n, -5, 5) - 1) ** 2 for n in "xy"), 25)
if __name__ == "__main__":
    study = optuna.create_study(**PLACE)
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(work, range(2)))
    print(len(study.trials), study.best_value < 1e-3)
"""
    (tmp_path / "work.py").write_text(program)
    assert python(tmp_path / "work.py").split() == ["50", "True"]


def test_the_example_in_the_docstring():
    (example,) = [t for t in doctest.DocTestFinder().find(OptunaSampler, globs={}) if t.examples]
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_rest_works_without_optuna_and_optax():
    program = """
import sys
sys.modules.update(optuna=None, optax=None)
from udejax.compat import *
try:
    from udejax.compat import OptunaSampler
except ImportError as error:
    print(error.__notes__)
"""
    assert "udejax[optuna]" in python("-c", program)


def in_a_ring(test):
    """A test with two lists of parameters, on each of the first with the next of the second."""
    (first, these), (second, those) = (mark.args for mark in test.pytestmark[:2])

    def on_a_pair(self, sampler, pair):
        test(self, sampler, **dict(zip((first, second), pair, strict=True)))

    pairs = zip(these, [*those[1:], those[0]], strict=True)
    return pytest.mark.parametrize("pair", list(pairs))(on_a_pair)


class TestOptunasOwn(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return lambda: OptunaSampler(seed=0)

    # Optuna crosses six distributions with six, and each pair compiles. A ring has each twice.
    test_sample_relative_numerical = in_a_ring(
        pytest_samplers.RelativeSamplerTestCase.test_sample_relative_numerical
    )
    test_combination_of_different_distributions_objective = in_a_ring(
        pytest_samplers.BasicSamplerTestCase.test_combination_of_different_distributions_objective
    )
