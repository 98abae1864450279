"""What `ushade-max` adds to `ushade-plus`, against plain NumPy, and what it gains by that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, on_host
from hypothesis import given
from hypothesis import strategies as st

import udejax
from udejax import analysis, sweep
from udejax.operators.repair import mirror

DIM = 4


def epoch(number, batches):
    """Each batch of one epoch, whose values are random: the states around it, and its trials."""
    search = udejax.ushade_max().schedule.algorithm(jnp.int32(number))
    ask, tell, random = jax.jit(search.ask), jax.jit(search.tell), np.random.default_rng(0)
    state = search.init(jax.random.key(0), np.array([(-5.0, 5.0)] * DIM))
    for _ in range(batches):
        trials = ask(state)
        fitness = random.normal(size=len(trials.x)).astype(np.float32)
        before, state = state, tell(state, trials, fitness)
        yield before.population, trials, fitness, state.population


def seated(population):
    return np.array(population.front.seats.fitness)[: int(population.size)]


def test_a_wide_epoch_ranks_everyone_and_seats_failures_that_match_a_member():
    everyone, chances, joined, sparse = [], [], [], []
    for before, trials, fitness, after in epoch(1, 30):
        everyone += list(fitness)
        ranked = np.array(after.successes.at(jnp.arange(min(len(everyone), 200))).fitness)
        np.testing.assert_array_equal(ranked, np.sort(everyone)[:200])
        assert (np.abs(trials.x) <= 5).all()
        if not before.is_filling:
            failed = fitness[fitness > np.array(trials.parent.fitness)]
            chances += list((failed[:, None] <= seated(before)).mean(axis=1))
            joined += list(np.isin(failed, seated(after)))
            sparse += list(np.array(trials.controls.C) < 0.5)
    chances, joined = np.array(chances), np.array(joined)
    assert not joined[chances == 0].any()
    assert abs(joined.sum() - chances.sum()) < 0.3 * chances.sum()
    assert any(sparse)


def test_the_other_epochs_seat_no_failure():
    for before, trials, fitness, after in epoch(2, 10):
        failed = fitness[fitness > np.array(trials.parent.fitness)]
        assert before.is_filling or not np.isin(failed, seated(after)).any()


@given(st.floats(-3, 6, width=32, allow_subnormal=False))
def test_a_mirrored_coordinate_is_as_far_inside_as_it_was_outside(x):
    expected = np.interp(x, [-3, 0, 3, 6], [3, 0, 3, 0])
    assert float(mirror(jnp.float32(x), 0.0, 3.0)) == pytest.approx(expected, abs=1e-6)


def test_a_short_run_is_a_prefix_and_finds_a_minimum_on_a_bound():
    short, long = (Spy(lambda x: x[0] + (x[1:] - 1) @ (x[1:] - 1)) for _ in range(2))
    on_host(short, algorithm="ushade-max", max_evals=4000)
    result = on_host(long, algorithm="ushade-max", max_evals=8000)
    np.testing.assert_array_equal(long.points[:4000], short.points)
    np.testing.assert_allclose(result.x, [BOX[0][0], 1, 1], atol=1e-5)


def test_auto_without_its_model_is_stored_as_another_algorithm(tmp_path):
    path = tmp_path / "run.npz"
    on_host(Spy(), algorithm=udejax.auto(model=False), max_evals=20, checkpoint=path)
    assert on_host(Spy(), resume=path, max_evals=30).nfev == 30
    with pytest.raises(ValueError, match=r"algorithm=udejax.auto\(model=False\)"):
        on_host(Spy(), algorithm="auto", resume=path)
    with pytest.raises(ValueError, match="model must be True or False"):
        udejax.auto(model="no")


@pytest.mark.long
def test_it_is_ahead_of_ushade_plus_on_rugged_functions(tmp_path, optimised):
    size = {"dim": 30, "functions": [11, 16, 17, 21], "runs": 8, "evals_per_dim": 8000}
    names = ["ushade-max", "ushade-plus"]
    sweep.run(sweep.plan(suite="cec2014", algorithm=names, record=False, **size), tmp_path)
    medians = analysis.load(tmp_path).groupby(["algorithm", "function"])["error"].median()
    assert (medians["ushade-max"] < medians["ushade-plus"]).all()
