"""Stored state belongs to its problem."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, assert_same_result, rastrigin, sphere
from hypothesis import given
from hypothesis import strategies as st

import udejax
from udejax import CheckpointError, minimize


def solve(function, max_evals=300, **options):
    return minimize(function, BOX, algorithm="de", max_evals=max_evals, **options)


def scaled(x, scale, offset, centre):
    return scale * (offset + ((x - centre) ** 2).sum())


@pytest.mark.parametrize("jit", [True, False])
@given(scale=st.sampled_from([1e-25, 1e-6, 1.0, 1e25]), offset=st.sampled_from([0.0, 1e9]))
def test_other_data_is_refused_at_any_scale(jit, scale, offset):
    first = solve(scaled, args=(scale, offset, 1.0), jit=jit)
    assert solve(scaled, 400, args=(scale, offset, 1.0), jit=jit, resume=first).nfev == 400
    with pytest.raises(CheckpointError, match=r"another objective.*on_change"):
        solve(scaled, 400, args=(scale, offset, 1.001), jit=jit, resume=first)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        {"constraints": lambda x: x[0] - 9},
        {"constraints": lambda x: x[1] - 8},
        {"constraints": [lambda x: x[0] - 8] * 2},
        {"fun": lambda x: jnp.abs(x - 1).sum()},
    ],
)
def test_a_change_that_spares_the_best_point_is_refused_too(tmp_path, jit, change):
    call = {"fun": sphere, "bounds": BOX, "constraints": lambda x: x[0] - 8, "jit": jit}
    call |= {"algorithm": "de", "x0": [[0, 2, 3], [4, 3, 0], [1, 1, 1]], "max_evals": 50}
    assert minimize(**call, checkpoint=tmp_path / "c").fun == 0
    before = (tmp_path / "c").read_bytes()
    with pytest.raises(CheckpointError):
        minimize(**call | change, checkpoint=tmp_path / "c")
    assert (tmp_path / "c").read_bytes() == before


def test_the_same_function_written_otherwise_goes_on_at_its_optimum():
    first = solve(rastrigin, 30_000)
    assert first.fun < 1e-4
    assert solve(lambda x: jax.vmap(rastrigin)(x), 30_100, vectorized=True, resume=first).success


def test_a_noisy_function_goes_on_when_told_to():
    rng = np.random.default_rng(0)
    spy = Spy(lambda x: x @ x + rng.normal())
    first = solve(spy)
    with pytest.raises(CheckpointError, match="noisy"):
        solve(spy, 400, resume=first)
    assert len(spy.values) <= 304
    assert solve(spy, 400, resume=first, on_change="continue").nfev == 400


@pytest.mark.parametrize("jit", [True, False])
def test_a_restart_keeps_the_best_point_and_none_of_the_old_values(tmp_path, jit):
    options = {"jit": jit, "checkpoint": tmp_path / "c", "on_change": "restart"}
    first = solve(scaled, 3000, args=(1.0, 0.0, 1.0), **options)
    moved = solve(scaled, 5000, args=(1.0, 7.0, 2.0), **options)
    assert moved.history.best[0] == pytest.approx(scaled(first.x, 1, 7, 2))
    assert moved.fun == pytest.approx(7, abs=1e-3)
    assert_same_result(solve(scaled, 5000, args=(1.0, 7.0, 2.0), **options), moved)


def test_inside_a_trace_a_changed_problem_is_no_success():
    def twice(centre):
        first = solve(scaled, args=(1.0, 0.0, 1.0))
        return solve(scaled, 400, args=(1.0, 0.0, centre), resume=first).success

    assert jax.jit(jax.vmap(twice))(jnp.array([1.0, 2.0])).tolist() == [True, False]


CLONES = [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


@pytest.mark.parametrize("clone", CLONES)
@pytest.mark.parametrize("function", [sphere, Spy()])
def test_a_cloned_result_goes_on_exactly(clone, function):
    cloned = clone(solve(function, 250))
    assert_same_result(solve(function, 900, resume=cloned), solve(function, 900))


@pytest.mark.parametrize("clone", CLONES)
def test_an_optimizer_cloned_in_mid_batch_goes_on_exactly(clone):
    def step(optimizer):
        points = optimizer.ask(13)
        optimizer.tell(points, np.sum((points["v"] - 0.123456789) ** 2, axis=1))

    original = udejax.Optimizer({"v": BOX})
    for _ in range(5):
        step(original)
    cloned = clone(original)
    for optimizer in [original, cloned] * 30:
        step(optimizer)
    assert_same_result(cloned.result, original.result)


def test_a_noisy_run_on_the_host_is_checked_against_its_function():
    rng = np.random.default_rng(0)
    spy = Spy(lambda x: x @ x + 0.1 * rng.normal())
    options = {"bounds": BOX, "noisy": True, "max_evals": 600}
    first = minimize(spy, **options)
    for on_change in ("refuse", "restart"):
        again = minimize(spy, resume=first, on_change=on_change, **options)
        assert (again.fun, again.nfev) == (first.fun, 600)
    assert len(spy.points) <= 604
    with pytest.raises(CheckpointError, match="the mean was"):
        minimize(lambda x: 100 + rng.normal(), resume=first, **options)
