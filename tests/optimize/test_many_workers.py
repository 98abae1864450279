"""Results that come in any order, rounded or never, and workers that are kept busy."""

import copy
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import BOX, LOOPBACK, Spy, assert_same_result
from hypothesis import given, settings
from hypothesis import strategies as st

import udejax
from udejax import Integer, minimize


def bowl(x):
    return float(np.sum((x - 1) ** 2))


@pytest.mark.long
@settings(max_examples=8)
@given(
    st.sampled_from(["auto", "ushade-plus"]),
    st.integers(1, 70),
    st.sampled_from([0, 0.3]),
    st.sampled_from([np.float64, np.float32]),
)
def test_every_point_is_new_and_the_result_is_the_best_told(algorithm, workers, lost, stored):
    optimizer, rng = udejax.Optimizer(BOX, algorithm=algorithm), np.random.default_rng(workers)
    out, asked, told = [], set(), []
    for _ in range(1200):
        out.append(optimizer.ask(1)[0])
        asked.add(out[-1].tobytes())
        if len(out) == workers:
            x = out.pop(rng.integers(workers)).astype(stored).astype(float)
            if rng.random() >= lost:
                told.append(bowl(x))
                optimizer.tell(x, told[-1])
    result = optimizer.result
    assert len(asked) >= (1200 if algorithm == "auto" else 1190)
    assert (result.nfev, result.fun) == (len(told), min(told))
    assert result.fun == bowl(result.x) < 0.1
    assert result.nit > 3, "lost points must not hold the algorithm up"
    np.testing.assert_array_equal(copy.deepcopy(optimizer).ask(99), optimizer.ask(99))


@pytest.mark.long
def test_a_small_space_is_used_up_before_any_point_comes_again():
    optimizer = udejax.Optimizer([Integer(-1, 1)] * 3)
    assert len({optimizer.ask(1).tobytes() for _ in range(27)}) == 27
    assert optimizer.ask(5).shape == (5, 3)


def test_a_slow_evaluation_holds_no_other_worker_up(tmp_path):
    others, calls = threading.Event(), []

    def function(x):
        calls.append(bowl(x))
        if len(calls) == 1:
            assert others.wait(60), "the search waited for this point"
        elif len(calls) > 150:
            others.set()
        return bowl(x)

    options = {"asynchronous": True, "checkpoint": tmp_path / "run.npz"}
    with ThreadPoolExecutor(8) as pool:
        first = minimize(function, BOX, max_evals=300, workers=pool, **options)
        assert (first.nfev, len(calls), first.fun) == (300, 300, min(calls))
        more = minimize(function, BOX, max_evals=5000, workers=pool, target=1e-9, **options)
    assert more.success
    assert 300 <= more.nfev < 5000
    assert (np.diff(more.history.best) <= 0).all()
    assert minimize(bowl, BOX, max_evals=more.nfev + 7, resume=more).nfev == more.nfev + 7


def test_batches_are_as_wide_as_the_workers_and_reproducible():
    everyone = threading.Barrier(40, timeout=60)

    def function(x):
        everyone.wait()
        time.sleep(np.random.default_rng().uniform(0, 1e-3))
        return bowl(x)

    with ThreadPoolExecutor(40) as pool:
        first, second = (minimize(function, BOX, max_evals=800, workers=pool) for _ in range(2))
    assert_same_result(first, second)
    assert first.fun < 1e-2


@pytest.mark.long
def test_equalities_hold_asynchronously():
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}
    with ThreadPoolExecutor(3) as pool:
        options = {"workers": pool, "asynchronous": True, "target": -1.732}
        assert minimize(np.sum, BOX, constraints=sphere, **options).success


def test_a_dask_client_serves_as_workers(tmp_path):
    from distributed import Client, LocalCluster

    def function(x):
        if x[0] > 2:
            raise ArithmeticError
        return float(np.sum((x - 1) ** 2))

    shape = {"n_workers": 1, "threads_per_worker": 3, "processes": False, "protocol": "tcp"}
    with LocalCluster(**shape, **LOOPBACK) as cluster, Client(cluster) as client:
        for asynchronous in (False, True):
            log = tmp_path / f"{asynchronous}.csv"
            options = {"asynchronous": asynchronous, "catch": ArithmeticError, "log": log}
            result = minimize(function, BOX, max_evals=80, workers=client, **options)
            table = pd.read_csv(log)
            assert (len(table), (table["x[0]"] > 2).sum()) == (80, result.nfail)
            assert function(result.x) == result.fun == pytest.approx(table["fun"].min(), 1e-12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"asynchronous": True, "workers": lambda f, jobs: map(f, jobs)}, "map function"),
        ({"retries": -1}, "retries"),
        ({"batch_size": 0}, "batch_size"),
        ({"timeout": 0}, "timeout"),
        ({"catch": ValueError, "jit": True}, "catch"),
        ({"noisy": True, "polish": True}, "lucky"),
        ({"log": "table.txt"}, "csv"),
    ],
)
def test_what_cannot_work_is_refused_before_any_evaluation(options, cause):
    spy = Spy()
    with pytest.raises(ValueError, match=cause):
        minimize(spy, BOX, **options)
    assert not spy.values


@pytest.mark.long
def test_points_spread_out_while_the_very_first_is_still_running():
    optimizer = udejax.Optimizer([(0, 1)] * 3)
    optimizer.ask(1)
    points = []
    for _ in range(6):
        points.append(optimizer.ask(1)[0])
        optimizer.tell(points[-1], np.nan)
    assert (np.ptp(points, axis=0) > 0.5).all()
