"""`minimize` as an engineer meets it: any objective, any space, and awkward input."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, assert_same_result, rastrigin, sphere
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import udejax
from udejax import Integer, LogScale, minimize

CUBE = [(0, 1)] * 3


def on_host(function, bounds=BOX, max_evals=3000, **options):
    return minimize(function, bounds, max_evals=max_evals, jit=False, **options)


def test_an_untraceable_objective_runs_in_float64_with_one_notice():
    with pytest.warns(udejax.SlowPathWarning, match="jit=False") as notices:
        result = minimize(lambda x: math.hypot(*(x - 0.1)), BOX, max_evals=12_000)
    assert len(notices) == 1
    assert result.x.dtype == np.float64
    assert result.fun == math.hypot(*(result.x - 0.1)) < 1e-10
    assert not jax.config.jax_enable_x64


def test_numpy_noise_and_side_effects_are_not_frozen_by_tracing():
    rng, calls = np.random.default_rng(0), []
    with pytest.warns(udejax.SlowPathWarning, match="random numbers"):
        minimize(lambda x: jnp.sum(x) + rng.normal(), BOX, max_evals=10)
    with pytest.warns(udejax.SlowPathWarning, match="Python state"):
        minimize(lambda x: calls.append(1) or np.sum(x), BOX, max_evals=10)
    assert len(calls) == 11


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
            assert_same_result(
                minimize(lambda x: np.abs(x).sum(), BOX, max_evals=600, workers=workers), serial
            )


def test_the_objective_may_change_its_argument():
    def destructive(x):
        x -= 1
        return x @ x

    np.testing.assert_allclose(on_host(destructive, max_evals=6000).x, 1, atol=1e-3)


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


def test_a_host_run_resumes_without_evaluating_anything_twice():
    whole, parts = Spy(), Spy()
    expected = on_host(whole, max_evals=777)
    assert_same_result(
        on_host(parts, max_evals=777, resume=on_host(parts, max_evals=333)), expected
    )
    np.testing.assert_array_equal(parts.points, whole.points)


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


def test_a_fixed_variable_is_exact_even_in_the_polish():
    spy = Spy()
    result = on_host(spy, [(-5, 5), (2, 2), (0.1, 0.1)], polish=True)
    assert {(x[1], x[2]) for x in spy.points} == {(2, 0.1)}
    assert result.nfev == len(spy.points) <= 3000


def test_float32_points_stay_inside_float64_bounds():
    x = minimize(sphere, [(0, 0.1), (1.3, 2), (1.1, 2)], max_evals=20_000).x.astype(float)
    assert 0.0999 < x[0] <= 0.1
    assert x[1] >= 1.3


@pytest.mark.parametrize(
    ("bounds", "options", "cause"),
    [
        ([(0, 1), (3, 2)], {}, r"x\[1\].*reversed"),
        ([(0, 1), (0, np.inf)], {}, r"x\[1\].*infinite"),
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


def test_polish_never_leaves_the_box():
    spy = Spy(lambda x: math.sqrt(x[0]) + math.sqrt(x[1]) + math.sqrt(1 - x[2]))
    assert on_host(spy, CUBE, 600, polish=True).fun == 0
    seen = []

    def root(x):
        jax.debug.callback(seen.append, x)
        return jnp.sqrt(x[0])

    result = minimize(root, [(0, 1)], algorithm="de", max_evals=300, polish=True)
    assert result.fun == 0
    assert 0 <= np.min(seen) <= np.max(seen) <= 1


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize(("jit", "budget"), [(True, 1000), (False, 3000)])
def test_polish_finishes_a_short_search_within_the_budget(x64, jit, budget):
    options = {"algorithm": "de", "jit": jit}
    result = minimize(rosenbrock, BOX, max_evals=budget, polish=True, **options)
    assert result.fun < 1e-10 < minimize(rosenbrock, BOX, max_evals=budget, **options).fun
    assert 0.9 * budget < result.nfev <= budget
    assert result.history.best[-1] == result.fun


def test_polish_never_makes_a_result_worse_or_an_integer_fractional():
    options = {"algorithm": "de", "runs": 4, "integrality": [1, 0, 0], "args": 0.3}

    def bumpy(x, offset):
        return rastrigin(x - offset) + jnp.abs(x[1])

    polished = minimize(bumpy, BOX, max_evals=500, polish=True, **options)
    assert (polished.fun < minimize(bumpy, BOX, max_evals=450, **options).fun).all()
    assert (polished.x[:, 0] % 1 == 0).all()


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


def test_bounds_as_an_array_or_scipys_object():
    expected = on_host(Spy(), max_evals=99)
    for bounds in (
        np.array(BOX),
        Bounds([-5] * 3, [5] * 3),
        zip([-5] * 3, [5] * 3, strict=True),
        jnp.array(BOX),
    ):
        assert_same_result(on_host(Spy(), bounds, 99), expected)


@pytest.mark.parametrize("jit", [True, False])
def test_named_integer_and_log_scaled_parameters(jit):
    bounds = {"rate": LogScale(1e-9, 1), "net": {"layers": Integer(1, 9), "w": [(-2, 2)] * 2}}

    def loss(p):
        assert np.issubdtype(p["net"]["layers"].dtype, np.integer)
        log = jnp.log10 if jit else math.log10
        return (
            (log(p["rate"]) + 7) ** 2
            + (p["net"]["layers"] - 3.7) ** 2
            + ((p["net"]["w"] - 1) ** 2).sum()
        )

    x = minimize(loss, bounds, max_evals=6000, jit=jit).x
    assert x["rate"] == pytest.approx(1e-7, rel=1e-2)
    assert x["net"]["layers"] == 4
    np.testing.assert_allclose(x["net"]["w"], 1, atol=1e-2)


def test_the_ends_of_an_integer_range_are_as_likely_as_the_middle():
    spy = Spy()
    on_host(spy, [Integer(0, 3)] * 3, 2000, algorithm=udejax.de(population=2000))
    values, counts = np.unique(spy.points, return_counts=True)
    assert values.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(counts, 1500, rtol=0.08)


@pytest.mark.parametrize("algorithm", [None, "ushade", "de"])
@pytest.mark.parametrize("count", [1, 150])
def test_the_result_is_never_worse_than_x0(algorithm, count):
    x0 = np.random.default_rng(0).uniform(0.1, 5, (count, 3))
    spy = Spy(lambda x: float((x != x0[-1]).any()))
    result = on_host(spy, [LogScale(0.1, 5)] * 3, 400, x0=x0.squeeze(), algorithm=algorithm)
    np.testing.assert_array_equal(spy.points[:count], x0)
    assert result.fun == 0


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: x[2] - 0.5,
        [lambda x: x[2] <= 0.5],
        NonlinearConstraint(lambda x: x[1:], [0, 0], [1, 0.5]),
        LinearConstraint([0, 0, 1], -np.inf, 0.5),
        Bounds(0, [1, 1, 0.5]),
        {"type": "ineq", "fun": lambda x, top: top - x[2], "args": (0.5,)},
    ],
)
def test_every_form_of_constraint(constraints):
    result = on_host(lambda x: -x.sum(), CUBE, 6000, constraints=constraints)
    assert result.fun == pytest.approx(-2.5, abs=1e-4)
    assert (result.x[2] <= 0.5, result.violation, result.success) == (True, 0, True)


def test_traced_constraints_find_a_tiny_feasible_region_and_hold_in_the_polish():
    ball = [lambda x: jnp.sum((x - 3) ** 2) - 1e-4, LinearConstraint([1, 0, 0], 0, 5)]
    result = minimize(sphere, BOX, constraints=ball, max_evals=20_000, polish=True)
    np.testing.assert_allclose(result.x, 3 - 0.01 / math.sqrt(3), atol=3e-4)
    assert result.violation == 0


def test_an_equality_constraint():
    result = on_host(Spy(), max_evals=15_000, constraints=LinearConstraint([1, 1, 1], 0, 0))
    assert abs(result.x.sum()) <= 1.01e-6
    assert result.fun == pytest.approx(3, abs=1e-2)


def test_with_no_feasible_point_the_violation_is_reported():
    result = on_host(Spy(), CUBE, constraints=lambda x: 3 - x[0], target=100)
    assert not result.success
    assert result.violation == pytest.approx(2, abs=1e-4)
    assert "No feasible point" in result.message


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


def test_ask_and_tell_in_any_grouping_equal_minimize():
    optimizer, rng = udejax.Optimizer(BOX, seed=5, algorithm="ushade"), np.random.default_rng(0)
    while optimizer.result.nfev < 1000:
        points = rng.permutation(optimizer.ask(37))
        optimizer.tell(points[0], np.sum((points[0] - 1) ** 2))
        optimizer.tell(points[1:], np.sum((points[1:] - 1) ** 2, axis=1))
    assert_same_result(optimizer.result, on_host(Spy(), max_evals=1000, seed=5, algorithm="ushade"))


@pytest.mark.parametrize("algorithm", ["ushade-plus", "ushade", "de"])
def test_points_that_were_not_asked_for_join_the_search(algorithm):
    def needle(x):
        distance = np.abs(x - 3.21).sum(axis=-1)
        return np.where(distance < 0.02, distance - 1, np.abs(x + 3).sum(axis=-1))

    optimizer = udejax.Optimizer(BOX, algorithm=algorithm)
    hints = 3.21 + np.random.default_rng(0).uniform(-0.005, 0.005, (250, 3))
    optimizer.tell(hints[0], needle(hints[0]))
    assert (optimizer.result.nfev, optimizer.result.fun) == (1, needle(hints[0]))
    optimizer.tell(hints[1:], needle(hints[1:]))
    for _ in range(60):
        rounded = optimizer.ask().round(9)
        optimizer.tell(rounded, needle(rounded))
    assert optimizer.result.fun < -1 + 1e-4 < needle(hints).min()
    with pytest.raises(ValueError, match=r"x\[1\].*outside"):
        optimizer.tell([0, 9, 0], 1.0)
    with pytest.raises(ValueError, match="2 points came with 1 values"):
        optimizer.tell(hints[:2], 1.0)
