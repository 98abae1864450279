"""`auto` and `model` at a few hundred evaluations, on functions with the faults of real ones."""

import itertools
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, assert_same_result, rastrigin, sphere
from scipy import optimize
from scipy.optimize import LinearConstraint, rosen

import udejax
from udejax import Choice, Integer, minimize

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def valley(x):
    return float(((TURN @ (x - [1, 2, -1])) ** 2) @ [1, 30, 1000])


def crashing(x):
    return np.nan if zlib.crc32(x.tobytes()) % 8 == 0 or x[0] > 1.5 else valley(x)


@pytest.mark.parametrize("function", [valley, crashing, lambda x: float(f"{valley(x) + 1:.5g}")])
def test_a_narrow_valley_in_100_evaluations_whatever_its_faults(function):
    found = [minimize(function, BOX, max_evals=100, seed=seed).x for seed in range(5)]
    assert np.median(list(map(valley, found))) < 1e-3


def test_a_region_that_fails_is_avoided():
    spy = Spy(lambda x: np.nan if x[0] > 0 else valley(x))
    minimize(spy, BOX, max_evals=100)
    assert np.isnan(spy.values[10:]).mean() < 0.4
    on_the_edge = optimize.minimize(valley, [-1, 0, 0], bounds=[(-5, 0), *BOX[1:]])
    assert np.nanmin(spy.values) < 1.02 * on_the_edge.fun


def test_a_short_run_is_a_prefix_of_a_long_one_and_resumes_from_a_file(tmp_path):
    short, long, file = Spy(rosen), Spy(rosen), tmp_path / "run.npz"
    minimize(short, BOX, max_evals=40, checkpoint=file)
    whole = minimize(long, BOX, max_evals=700)
    np.testing.assert_array_equal(short.points, long.points[:40])
    assert_same_result(minimize(Spy(rosen), BOX, max_evals=700, checkpoint=file), whole)


def test_workers_get_a_varied_batch_and_lose_little():
    rounds = []

    def function(x):
        rounds.append(x.copy())
        return np.array([valley(row) for row in x])

    result = minimize(function, BOX, max_evals=120, batch_size=8, vectorized=True)
    assert {len(each) for each in rounds} == {8}
    assert len(np.unique(np.concatenate(rounds), axis=0)) == 120
    assert result.fun < 1e-3
    with ThreadPoolExecutor(8) as pool:
        threaded = minimize(valley, BOX, max_evals=120, workers=pool, callback=lambda _: False)
    assert threaded.fun == result.fun


def test_options_are_each_tried_early_and_have_no_order():
    floors = dict(zip("abcdefghijklmn", np.random.default_rng(0).permutation(14), strict=True))
    space = {"kind": Choice(list(floors)), "x": [(-5, 5)] * 2}
    spy = Spy(lambda p: floors[p["kind"]] + 0.1 * np.sum((p["x"] - 1) ** 2))
    assert minimize(spy, space, algorithm="model", max_evals=80).fun < 0.01
    assert {point["kind"] for point in spy.points[:14]} == set(floors)


@pytest.mark.parametrize("options", [{}, {"batch_size": 7}])
@pytest.mark.long
def test_a_discrete_space_is_used_up_with_no_repeat(options):
    spy = Spy(lambda x: np.sin(x @ [1.0, 17, 131]))
    result = minimize(
        spy, [Integer(0, 9), Integer(-3, 7), Choice([0, 1, 2, 3, 4, 5, 6])], **options
    )
    everything = set(itertools.product(range(10), range(-3, 8), range(7)))
    assert sorted(map(tuple, spy.points)) == sorted(everything)
    assert (result.nfev, result.converged, result.success) == (770, True, True)
    assert result.message.startswith("Every point of the space")


@pytest.mark.long
def test_compiled_under_vmap_a_discrete_space_is_used_up_too():
    def solve(needle):
        return minimize(lambda x: 1.0 * jnp.any(x != needle), [Integer(0, 29)] * 2)

    result = jax.vmap(solve)(jnp.array([[3.0, 28], [29, 0]]))
    assert (result.nfev.tolist(), result.fun.tolist()) == ([900, 900], [0, 0])


@pytest.mark.long
def test_the_model_runs_under_jit_in_float32_and_by_its_own_ask_and_tell():
    assert jax.jit(lambda: minimize(sphere, BOX, algorithm="model", max_evals=60).fun)() < 1e-5
    algorithm = udejax.model()

    def step(state, _):
        values = jax.vmap(sphere)((trials := algorithm.ask(state)).x)
        return algorithm.tell(state, trials, values), values

    state, values = jax.lax.scan(step, algorithm.init(jax.random.key(0), BOX), length=60)
    assert (state.evaluations, values.min() < 1e-5) == (60, True)


@pytest.mark.parametrize("centre", [3.0, 6e5])
@pytest.mark.long
def test_a_wide_box_without_x0_whether_it_is_meant_or_not(centre):
    result = minimize(lambda x: rosen(x / centre), [(-1e6, 1e6)] * 3, max_evals=400)
    assert result.x == pytest.approx([centre] * 3, rel=1e-3)


@pytest.mark.long
def test_a_wide_box_is_still_searched_evenly_when_the_centre_looks_best():
    def resonances(x):
        near, far = ((x - 50) / 40) ** 2, ((x[0] - 6.2e5) / 4e4) ** 2
        return -0.5 / (1 + near.sum()) - 1 / (1 + far)

    for seed in range(3):
        result = minimize(resonances, [(-1e6, 1e6)] * 3, tol=1e-4, max_evals=3000, seed=seed)
        assert result.fun < -0.999


@pytest.mark.long
def test_open_bounds_reach_far_from_an_x0_that_is_only_rounding():
    bounds, x0 = [(-np.inf, np.inf)] * 3, [1e-15] * 3
    result = minimize(Spy(), bounds, x0=x0, algorithm="ushade-plus", max_evals=10_000)
    assert result.x == pytest.approx([1, 1, 1], abs=1e-3)


@pytest.mark.parametrize("algorithm", ["auto", "ushade-plus"])
@pytest.mark.long
def test_open_bounds_take_their_scale_from_x0_and_resume(algorithm, tmp_path):
    best, bounds = np.array([3e-9, -4e15, 5000]), [(0, np.inf), (-np.inf, np.inf), (1, np.inf)]
    spy = Spy(lambda x: np.log1p(np.sum((x / best - 1) ** 2)))
    options = {"algorithm": algorithm, "checkpoint": tmp_path / "run.npz"}
    minimize(spy, bounds, x0=[1e-9, 1e15, 2], max_evals=50, **options)
    result = minimize(spy, bounds, max_evals=5000, **options)
    assert result.x == pytest.approx(best, rel=1e-3)
    assert spy.points[0].tolist() == [1e-9, 1e15, 2]
    assert (np.min(spy.points, axis=0) >= [0, -1e300, 1]).all()


@pytest.mark.long
def test_a_function_without_a_minimum_is_no_success_and_a_bound_is_named():
    endless = minimize(lambda x: jnp.sum(x), [(-np.inf, 0)] * 3, max_evals=3000)
    assert not endless.success
    assert "ran towards infinity" in endless.message
    assert "On a bound: x[1]." in minimize(lambda x: valley(x - [0, 3.01, 0]), BOX).message
    assert "bound" not in minimize(valley, BOX, max_evals=100).message


def test_tol_stops_once_searches_agree_and_not_on_a_plateau():
    result = minimize(rosen, BOX, tol=1e-6)
    assert (result.converged, result.fun < 1e-6, result.nfev < 3000) == (True, True, True)
    assert result.message.startswith("Independent searches agree")
    assert minimize(rosen, BOX, max_evals=5000).converged
    assert not minimize(rosen, BOX, tol=1e-6, max_evals=100).converged
    assert minimize(lambda x: 1.0, BOX, tol=1e-6, max_evals=3000).nfev == 3000


@pytest.mark.long
def test_tol_in_compiled_runs_and_for_other_algorithms():
    runs = minimize(rastrigin, BOX, tol=1e-3, runs=8, max_evals=100_000)
    assert runs.converged.all()
    assert (runs.nfev < 100_000).all()
    assert (runs.fun < 1e-3).all()
    assert minimize(valley, BOX, algorithm="cmaes", tol=1e-6).converged
    with pytest.raises(ValueError, match="independent searches"):
        minimize(valley, BOX, algorithm="ushade", tol=1e-6)


def test_returned_constraints_cost_one_call_and_may_fail():
    def simulate(x):
        return np.nan if x[2] > 2 else (float(x @ x), [1 - x[0], 2 - x[1]])

    spy = Spy(simulate)
    result = minimize(spy, BOX, constraints="returned", max_evals=100)
    assert result.x == pytest.approx([1, 2, 0], abs=1e-4)
    assert (len(spy.values), result.success) == (100, True)
    with pytest.raises(TypeError, match=r"pair \(value, g\)"):
        minimize(valley, BOX, constraints="returned")


@pytest.mark.long
def test_the_model_alone_learns_a_constraint():
    def simulate(x):
        return x.sum(), x @ x - 3

    result = minimize(simulate, BOX, constraints="returned", algorithm="model", max_evals=100)
    assert result.success
    assert result.fun < -2.95


@pytest.mark.parametrize("vectorized", [False, True])
def test_returned_constraints_compile_beside_others(vectorized):
    def simulate(x):
        return jnp.sum(x * x, axis=-1), 1 - x[..., 0]

    options = {"constraints": ["returned", lambda x: 2 - x[1]], "vectorized": vectorized}
    result = minimize(simulate, BOX, algorithm="local", max_evals=50, **options)
    assert result.x == pytest.approx([1, 2, 0], abs=1e-3)
    assert result.success
    assert result.njev > 0


@pytest.mark.long
def test_linear_constraints_hold_at_every_point():
    limits = LinearConstraint([[1, 1, 1], [1, -1, 0]], [2, -np.inf], [2, -2])
    spy = Spy(valley)
    assert minimize(spy, BOX, constraints=limits, max_evals=3000).success
    totals, gaps = limits.A @ np.transpose(spy.points)
    # Finite differences leave them by a step.
    assert np.abs(totals - 2).max() < 1e-3
    assert gaps.max() < -2 + 1e-3
    assert np.median(np.abs(totals - 2)) < 1e-14


@pytest.mark.long
@pytest.mark.parametrize("x64", [False, True])
def test_an_allocation_of_120_shares(x64):
    cost = np.random.default_rng(5).uniform(1, 2, 120)
    options = {"constraints": LinearConstraint(np.ones(120), 40, 40), "max_evals": 300}
    with jax.enable_x64(x64):
        result = minimize(lambda x: jnp.dot(x, cost), [(0, 1)] * 120, **options)
    assert result.success
    assert result.fun == pytest.approx(np.sort(cost)[:40].sum(), rel=1e-5)


@pytest.mark.long
def test_a_costly_compiled_function_gets_no_padding_around_a_single_point():
    calls = []

    def simulate(x):
        jax.debug.callback(calls.append, x)
        return jax.lax.fori_loop(0, 3, lambda _, total: total + jnp.sum((x - 1) ** 2), 0.0)

    result = minimize(simulate, BOX, max_evals=60, gradient=False, jit=True)
    jax.effects_barrier()
    assert result.fun < 1e-2
    assert 60 <= len(calls) < 200  # The widest batch has 32 rows.


@pytest.mark.long
def test_under_noise_the_model_beats_the_best_of_as_many_random_points():
    rng = np.random.default_rng(0)

    def noisy(x):
        return valley(x) + rng.normal()

    options = {"algorithm": "model", "noisy": True, "max_evals": 50}
    ours = [valley(minimize(noisy, BOX, seed=seed, **options).x) for seed in range(5)]
    by_chance = [min(map(valley, rng.uniform(-5, 5, (50, 3)))) for _ in range(21)]
    assert np.median(ours) < 0.2 * np.median(by_chance)
