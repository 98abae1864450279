"""Noisy functions: fresh keys, and a value that luck does not flatter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, assert_same_result, sphere

import udejax
from udejax import minimize

pytestmark = pytest.mark.long


def noisy(x, key, level):
    return sphere(x) + level * jax.random.normal(key)


def test_the_value_is_unbiased_and_its_standard_error_is_true(optimised):
    result = minimize(noisy, BOX, args=1.0, noisy=True, max_evals=20_000, runs=100)
    truth = np.sum((result.x - 1) ** 2, axis=1)
    scores = (result.fun - truth) / result.stderr
    assert np.median(truth) < 0.05
    assert abs(scores.mean()) < 0.35
    assert 0.75 < scores.std() < 1.3


def test_a_noisy_run_resumes_exactly_and_only_with_its_own_data(tmp_path):
    options = {"args": 1.0, "noisy": True}
    minimize(noisy, BOX, max_evals=777, checkpoint=tmp_path / "run.npz", **options)
    more = minimize(noisy, BOX, max_evals=3000, resume=tmp_path / "run.npz", **options)
    assert_same_result(more, minimize(noisy, BOX, max_evals=3000, **options))
    with pytest.raises(udejax.CheckpointError, match="another objective"):
        minimize(noisy, BOX, resume=more, args=2.0, noisy=True)
    with pytest.raises(udejax.CheckpointError, match="noisy"):
        minimize(sphere, BOX, resume=more)


def test_a_lucky_value_meets_no_target():
    assert not minimize(noisy, BOX, args=1.0, noisy=True, max_evals=5000, target=-1).success
    assert minimize(noisy, BOX, args=1.0, noisy=True, max_evals=5000, target=2).nfev < 5000


def test_on_the_host_every_evaluation_has_its_own_key_and_is_counted():
    keys = []

    def function(x, *, key):
        keys.append(tuple(np.asarray(jax.random.key_data(key))))
        return np.sum((x - 1) ** 2) + np.random.default_rng(keys[-1]).normal()

    result = minimize(function, BOX, noisy=True, max_evals=300, runs=2, jit=False)
    assert len(set(keys)) == len(keys) == result.nfev.sum() == 600


def test_a_named_algorithm_under_a_constraint_reports_a_mean_of_its_point():
    rng = np.random.default_rng(0)
    spy = Spy(lambda x: x.sum() + rng.normal(0, 0.3))
    options = {"algorithm": "de", "constraints": lambda x: x @ x - 3, "max_evals": 6000}
    result = minimize(spy, BOX, noisy=True, **options)
    assert result.success
    assert result.x @ result.x <= 3
    assert result.fun == pytest.approx(result.x.sum(), abs=4 * result.stderr)
    assert result.x.sum() < -2.6
    assert (np.array(spy.points) == result.x).all(axis=1).sum() > 20


def test_a_key_that_args_give_is_left_alone():
    def function(x, key):
        return sphere(x) + jnp.float32(key)

    result = minimize(function, BOX, args=7.0, noisy=True, max_evals=2000)
    assert result.fun == pytest.approx(7, abs=1e-3)


def shaky(x, lost, key):
    noise, fate = jax.random.split(key)
    value = jnp.sum(x * x) + jax.random.normal(noise)
    return jnp.where((x[0] > -1) & (jax.random.uniform(fate) < 0.5), value + lost, value)


@pytest.mark.parametrize("budget", [24, 60])
def test_the_mean_and_its_error_are_honest_at_small_budgets(budget):
    result = minimize(shaky, BOX, args=0.0, noisy=True, runs=150, max_evals=budget)
    scores = (result.fun - (result.x**2).sum(axis=1)) / result.stderr
    assert abs(scores.mean()) < 0.3
    assert 0.8 < scores.std() < 1.35


@pytest.mark.parametrize("lost", [np.inf, np.nan])
def test_failed_values_count_against_a_point(lost):
    result = minimize(shaky, BOX, args=lost, noisy=True, runs=50, max_evals=3000)
    fails = result.x[:, 0] > -1
    assert (result.success & fails).mean() < 0.15
    assert result.success[~fails].all()
    assert not fails.all()


def test_a_noisy_constraint_is_judged_by_its_mean():
    def simulate(x, key):
        noise = jax.random.normal(key, (2,))
        return jnp.sum(x * x) + 0.1 * noise[0], 1 - x[0] + 0.3 * noise[1]

    result = minimize(simulate, BOX, constraints="returned", noisy=True, runs=50, max_evals=2000)
    assert result.success.mean() > 0.75
    reached = result.x[result.success, 0]
    assert reached.min() > 0.8 and (reached > 0.95).mean() > 0.9
    assert np.median(result.x[:, 0]) < 1.6
