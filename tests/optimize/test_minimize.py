"""`minimize` as an engineer meets it: any objective, any space, and awkward input."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, CUBE, Spy, assert_same_result, on_host, rastrigin, sphere
from hypothesis import given
from hypothesis import strategies as st

import udejax
from udejax import Integer, LogScale, minimize


@pytest.mark.parametrize(
    ("buggy", "kind"),
    [
        (lambda x: x.nope, AttributeError),
        (lambda x: x[7], IndexError),
        (lambda x: {}["k"], KeyError),
    ],
)
def test_a_real_bug_surfaces_as_itself(buggy, kind):
    with pytest.raises(kind) as raised:
        minimize(buggy, BOX)
    assert raised.value.__context__ is None


def test_batches_workers_and_executors_give_the_serial_result():
    serial = on_host(lambda x: np.abs(x).sum(), max_evals=600)
    assert_same_result(
        on_host(lambda x: np.abs(x).sum(axis=1), max_evals=600, vectorized=True), serial
    )
    with ThreadPoolExecutor(2) as pool:
        for workers in (pool, pool.map, 2):
            shared = on_host(lambda x: np.abs(x).sum(), max_evals=600, workers=workers)
            assert_same_result(shared, serial)


def test_the_objective_may_change_its_argument():
    def destructive(x):
        x -= 1
        return x @ x

    np.testing.assert_allclose(on_host(destructive, max_evals=6000).x, 1, atol=1e-3)


@pytest.mark.long
@given(
    st.lists(
        st.tuples(*[st.floats(-1e300, 1e300, allow_subnormal=False)] * 2).map(sorted),
        min_size=3,
        max_size=3,
    ),
    st.integers(1, 400),
    st.sampled_from([None, "ushade", "lshade"]),
)
def test_every_call_is_in_the_box_and_counted_and_the_best_is_kept(bounds, budget, algorithm):
    spy = Spy(lambda x: np.abs(x / 3).sum())
    result = on_host(spy, bounds, budget, algorithm=algorithm)
    lower, upper = np.transpose(bounds)
    assert ((lower <= spy.points) & (spy.points <= upper)).all()
    assert result.nfev == len(spy.values) == budget
    assert result.fun == min(spy.values) == spy.function(result.x)


def test_a_host_run_resumes_where_it_stopped():
    whole, parts = Spy(), Spy()
    expected = on_host(whole, max_evals=777)
    assert_same_result(
        on_host(parts, max_evals=777, resume=on_host(parts, max_evals=333)), expected
    )
    # Three points are evaluated again, to check that the function is the same.
    np.testing.assert_array_equal(parts.points[:333] + parts.points[336:], whole.points)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_half_of_the_box_is_avoided(bad):
    result = minimize(shifted_or, BOX, args=bad, max_evals=8000)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    assert result.success


def shifted_or(x, bad):
    return jnp.where(x[0] < 0.9, bad, sphere(x))


def test_nan_everywhere_is_a_failure_that_says_so():
    result = on_host(lambda x: np.nan, max_evals=500, polish=True)
    assert not result.success
    assert "NaN" in result.message


@pytest.mark.parametrize(
    ("bounds", "options", "cause"),
    [
        ([(0, 1), (3, 2)], {}, r"x\[1\].*reversed"),
        ([(0, 1), (np.inf, np.inf)], {}, r"x\[1\].*no finite"),
        ([(np.nan, 1)], {}, r"x\[0\].*NaN"),
        ([(0, 1), (0, None)], {}, r"x\[1\].*None"),
        ([(0, 1), ()], {}, r"x\[1\].*empty"),
        ([(0, 1, 2)], {}, r"x\[0\].*pair"),
        ([], {}, "empty"),
        ({}, {}, "empty"),
        ({"a": (0, 1), "rate": (2, 1)}, {}, "rate.*reversed"),
        ({"rate": LogScale(0, 1)}, {}, "rate.*positive"),
        ([Integer(0.2, 0.8)], {}, r"x\[0\].*no integer"),
        (CUBE, {"x0": [0, 0, 2]}, r"x\[2\].*x0.*outside"),
        (CUBE, {"x0": [0, np.nan, 0]}, r"x\[1\].*x0"),
        (CUBE, {"x0": [0, 0]}, "x0 has shape"),
        (CUBE, {"x0": np.zeros((9, 3)), "max_evals": 5}, "more than max_evals"),
        (CUBE, {"integrality": [True]}, "integrality"),
        (CUBE, {"algorithm": "foo"}, "de, shade, lshade, ude, ushade"),
        (CUBE, {"max_evals": 0}, "max_evals"),
        (CUBE, {"max_evals": 1e12}, "max_evals"),
        (CUBE, {"runs": 0}, "runs"),
        (CUBE, {"seed": -1}, "seed"),
        (CUBE, {"target": np.nan}, "target"),
    ],
)
def test_bad_input_is_named(bounds, options, cause):
    with pytest.raises(ValueError, match=cause):
        minimize(lambda x: 0.0, bounds, **options)


@pytest.mark.parametrize(
    ("dim", "options"),
    [
        (3, {"runs": 10**9}),
        (3, {"algorithm": udejax.ushade(capacity=10**9)}),
        (200_000, {"algorithm": "ushade"}),
    ],
)
def test_what_cannot_fit_is_refused_with_an_estimate(dim, options):
    with pytest.raises(MemoryError, match=r"GB of memory.*fewer runs"):
        minimize(sphere, np.tile([0.0, 1.0], (dim, 1)), **options)


def test_an_added_constant_does_not_end_the_search_early():
    result = on_host(lambda x: np.sum((x - 1) ** 2) + 1e6, max_evals=9000)
    assert result.nfev == 9000
    assert result.fun - 1e6 < 1e-8
    assert minimize(lambda x: sphere(x) + 1e6, [(-5, 5)] * 10, max_evals=20_000).fun == 1e6


@pytest.mark.parametrize("wrap", [int, np.asarray, np.atleast_1d, np.float32, lambda v: [v]])
def test_any_single_number_may_be_returned(wrap):
    assert on_host(lambda x: wrap(round(np.abs(x).sum())), max_evals=900).fun == 0


def test_traced_integers_and_shapes_are_checked_too():
    assert (
        minimize(
            lambda x: jnp.abs(x).sum(keepdims=True).astype(int), BOX, algorithm="de", max_evals=900
        ).fun
        == 0
    )
    with pytest.raises(ValueError, match=r"one number.*\(2,\)"):
        minimize(lambda x: x[:2], BOX)
    with pytest.raises(TypeError, match="real number, not None"):
        minimize(lambda x: None, BOX)


def test_seeds_and_names():
    first, again, other, key = (
        on_host(Spy(), max_evals=50, seed=s) for s in (0, 0, 1, jax.random.key(1))
    )
    assert_same_result(first, again)
    assert_same_result(other, key)
    assert first.fun != other.fun
    assert_same_result(
        *(on_host(Spy(), max_evals=300, algorithm=name) for name in ("L-SHADE", "lshade"))
    )


@pytest.mark.parametrize("algorithm", [None, "ushade", "de"])
@pytest.mark.parametrize("count", [1, 150])
def test_the_result_is_never_worse_than_x0(algorithm, count):
    x0 = np.random.default_rng(0).uniform(0.1, 5, (count, 3))
    spy = Spy(lambda x: float((x != x0[-1]).any()))
    result = on_host(spy, [LogScale(0.1, 5)] * 3, 400, x0=x0.squeeze(), algorithm=algorithm)
    np.testing.assert_array_equal(spy.points[:count], x0)
    assert result.fun == 0


def test_each_way_of_stopping_says_why(capsys):
    hit = minimize(sphere, BOX, target=1e-3, progress=True)
    assert (hit.fun <= 1e-3, hit.nfev < 5000, hit.success, hit.message) == (
        True,
        True,
        True,
        "Reached the target.",
    )
    assert "100%" in capsys.readouterr().err
    missed = minimize(sphere, BOX, target=-1, max_evals=500)
    assert not missed.success
    assert "max_evals" in missed.message
    stuck = minimize(sphere, BOX, patience=1000, max_evals=10**6)
    assert stuck.nfev < 10**5
    assert "Stagnated" in stuck.message
    assert "time limit" in minimize(sphere, BOX, max_time=0.2).message
    slow = on_host(lambda x: time.sleep(0.05) or 0.0, max_time=0)
    assert (slow.nfev, "time limit" in slow.message) == (1, True)

    seen = []
    called = minimize(
        sphere, BOX, callback=lambda result: seen.append(result) or result.nfev >= 500
    )
    assert "callback" in called.message
    assert seen[-2].nfev < 500 <= seen[-1].nfev == called.nfev
    assert [result.fun for result in seen] == sorted((result.fun for result in seen), reverse=True)


def test_ctrl_c_in_a_compiled_run_keeps_a_resumable_state(ctrl_c):
    minimize(rastrigin, BOX, max_evals=100, runs=2)
    threading.Timer(0.5, ctrl_c).start()
    stopped = minimize(rastrigin, BOX, max_evals=10**9, runs=2)
    assert "Interrupted" in stopped.message
    assert not stopped.success.any()
    total = int(stopped.nfev.max()) + 1000
    assert_same_result(
        minimize(rastrigin, BOX, max_evals=total, resume=stopped),
        minimize(rastrigin, BOX, max_evals=total, runs=2),
    )


def test_ctrl_c_in_a_host_objective_loses_no_evaluation():
    def interrupted(x):
        if len(spy.values) == 250:
            raise KeyboardInterrupt
        return np.sum((x - 1.0) ** 2)

    spy = Spy(interrupted)
    stopped = on_host(spy)
    assert (stopped.nfev, stopped.fun) == (250, min(spy.values))
    assert_same_result(on_host(Spy(), resume=stopped), on_host(Spy()))


def test_resuming_something_else_is_refused_and_lshade_warns_of_its_horizon():
    result = on_host(Spy(), max_evals=300, algorithm="lshade")
    with pytest.raises(ValueError, match=r"bounds of x\[0\]"):
        on_host(Spy(), CUBE, resume=result)
    with pytest.warns(UserWarning, match="horizon of 300"):
        on_host(Spy(), max_evals=400, resume=result)
    with pytest.raises(FileNotFoundError):
        on_host(Spy(), resume=Path("no such checkpoint"))


def test_tol_is_refused_before_anything_is_paid_for():
    spy = Spy()
    with pytest.raises(ValueError, match="makes only one"):
        minimize(spy, BOX, algorithm="de", tol=1e-3)
    assert not spy.points


def test_x0_may_be_a_list_of_dicts():
    spy, x0 = Spy(lambda p: p["a"] + p["b"]), [{"a": 0.25, "b": 0.5}, {"a": 1.0, "b": 0.0}]
    minimize(spy, {"a": (0, 1), "b": (0, 1)}, x0=x0, algorithm="de", max_evals=2)
    assert spy.points == x0
