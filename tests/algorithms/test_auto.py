"""`auto` and its members, on problems whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, assert_same_result, rastrigin, sphere
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import udejax
from udejax import Integer, LogScale, minimize
from udejax.algorithms.local.quadratic import Programme, solve

solve_compiled = jax.jit(solve)


@given(st.integers(0, 10**6))
def test_quadratic_programmes_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    root, g, J = rng.normal(size=(4, 4)), 3 * rng.normal(size=4), rng.normal(size=(3, 4))
    B, inside = root @ root.T + 0.1 * np.eye(4), J @ rng.uniform(-0.5, 0.5, 4)
    low, high = inside - [0, 0.1, np.inf], inside + np.array([0, 0.2, 0.3])
    limits = [optimize.LinearConstraint(J[rows], low[rows], high[rows]) for rows in ([0], [1, 2])]
    options = {"bounds": [(-1, 1)] * 4, "constraints": limits, "tol": 1e-13}
    expected = optimize.minimize(lambda d: d @ B @ d / 2 + g @ d, np.zeros(4), **options).x
    with jax.enable_x64(True):
        qp = Programme(B, g, J, np.r_[[-1] * 4, low], np.r_[[1] * 4, high])
        np.testing.assert_allclose(solve_compiled(qp)[0], expected, atol=1e-5)


def test_it_is_the_default_and_uses_gradients_unless_told_not_to():
    def valley(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    exact, blind = (minimize(valley, BOX, target=1e-6, gradient=flag) for flag in (True, False))
    assert exact.state.name == "auto"
    assert exact.njev == exact.nfev < 300
    assert (blind.success, blind.njev) == (True, 0)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_an_equality_at_any_scale_of_the_objective(scale):
    sphere = optimize.NonlinearConstraint(lambda x: x @ x, 1, 1)
    spy = Spy(lambda x: scale * x.sum())
    result = minimize(spy, BOX, constraints=sphere, max_evals=400)
    assert (result.success, result.nfev, len(spy.values)) == (True, 400, 400)
    assert result.fun / scale == pytest.approx(-np.sqrt(3), abs=1e-5)
    assert np.abs(spy.points).max() <= 5


def test_a_constrained_host_run_resumes_inside_a_batch_of_differences():
    options = {"constraints": optimize.NonlinearConstraint(lambda x: x @ x, 1, 1)}
    first = minimize(Spy(), BOX, max_evals=6, **options)
    resumed = minimize(Spy(), BOX, max_evals=1500, resume=first, **options)
    assert_same_result(resumed, minimize(Spy(), BOX, max_evals=1500, **options))


def test_a_compiled_equality_in_float32_and_in_many_variables():
    on_sphere = {"type": "eq", "fun": lambda x: jnp.sum(x * x) - 1}
    result = minimize(
        jnp.sum, [(-1, 1)] * 200, constraints=on_sphere, algorithm="local", max_evals=300
    )
    assert result.success
    assert result.fun == pytest.approx(-np.sqrt(200), rel=1e-3)


def test_gradients_that_are_zero_nan_or_misleading_break_nothing():
    @jax.custom_jvp
    def bowl(x, factor):
        return sphere(x)

    bowl.defjvp(lambda x, dx: (bowl(*x), x[1] * 2 * (x[0] - 1) @ dx[0]))
    for factor in (0.0, np.nan, -1.0):
        assert minimize(bowl, BOX, args=factor, target=1e-6, max_evals=400).success


def test_a_while_loop_is_differentiated_forwards():
    def looped(x):
        return jax.lax.while_loop(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + sphere(x)), (0, x[0] * 0)
        )[1]

    result = minimize(looped, BOX, algorithm="local", target=1e-8)
    assert result.njev == result.nfev < 30


def test_a_good_x0_is_refined_first_on_any_scale():
    def needle(p):
        distance = (np.log10(p[0]) + 7) ** 2 + (p[1] - 3.21) ** 2 + (p[2] - 4) ** 2
        return distance - 1 if distance < 1e-3 else 1 + distance**-1

    bounds = [LogScale(1e-9, 1), (-5, 5), Integer(0, 9)]
    assert minimize(needle, bounds, x0=[1.02e-7, 3.2, 4], max_evals=100).fun < -1 + 1e-9


def test_a_rugged_separable_function_and_steps():
    assert (minimize(rastrigin, BOX, max_evals=2500, runs=8, record=True).fun < 1e-3).sum() >= 6
    assert minimize(lambda x: np.sum(np.round(3 * x - 1) ** 2), BOX, max_evals=1500).fun == 0


@pytest.mark.long
def test_ask_and_tell_alone_drive_it_under_the_callers_vmap():
    algorithm = udejax.auto()

    def step(state, _):
        trials = algorithm.ask(state)
        return algorithm.tell(state, trials, jax.vmap(rastrigin)(trials.x)), trials.x

    def run(key):
        state, points = jax.lax.scan(step, algorithm.init(key, BOX), length=500)
        unchanged = algorithm.tell(
            state, algorithm.ask(state)._replace(size=jnp.int32(0)), -jnp.ones(32)
        )
        return state, unchanged, points

    state, unchanged, points = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 2))
    assert state.best.fitness.max() < 1e-3
    assert np.abs(points).max() <= 5
    jax.tree.map(np.testing.assert_array_equal, unchanged, state)


def test_the_polish_slides_along_a_constraint():
    options = {"constraints": lambda x: x @ x - 1, "algorithm": "de", "max_evals": 2000}
    assert minimize(np.sum, BOX, polish=True, **options).fun == pytest.approx(-np.sqrt(3), abs=1e-7)
