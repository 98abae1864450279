"""Which functions are compiled, and that those on the host keep Python's meaning."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, assert_same_result, on_host, sphere

import udejax
from udejax import Integer, LogScale, minimize

SMALL = {"algorithm": "de", "max_evals": 300}


@pytest.mark.parametrize("algorithm", [None, "de", "ushade"])
@pytest.mark.parametrize("bounds", [BOX, [LogScale(1e-3, 5), Integer(0, 4), (0.1, 0.7)]])
def test_a_plain_function_is_called_once_an_evaluation_and_never_with_a_tracer(algorithm, bounds):
    spy = Spy()
    result = minimize(spy, bounds, max_evals=150, algorithm=algorithm, seed=3)
    is_recalled = bounds is not BOX
    assert len(spy.points) == (len(set(map(bytes, spy.points))) if is_recalled else 150)
    assert result.nfev == 150
    assert all(type(x) is np.ndarray and x.dtype == np.float64 for x in spy.points)
    assert_same_result(result, on_host(Spy(), bounds, 150, algorithm=algorithm, seed=3))
    assert not jax.config.jax_enable_x64


def test_a_plain_function_may_use_jax_inside():
    class Noisy:
        key, calls = jax.random.key(0), 0

        def __call__(self, x):
            self.key, once = jax.random.split(self.key)
            self.calls += 1
            return float(jnp.sum(x**2) + jax.random.normal(once))

    function = Noisy()
    assert minimize(function, BOX, **SMALL).nfev == function.calls


def test_an_error_or_ctrl_c_in_the_first_evaluation_is_as_in_any_other():
    def failing(x, kind):
        calls.append(x)
        raise kind

    calls = []
    with pytest.raises(ZeroDivisionError):
        minimize(failing, BOX, args=ZeroDivisionError, **SMALL)
    assert "Interrupted" in minimize(failing, BOX, args=KeyboardInterrupt, **SMALL).message
    assert len(calls) == 2


def test_a_function_that_needs_a_jax_array_is_compiled():
    assert minimize(lambda x: sphere(x.at[0].set(1)), BOX, **SMALL).x.dtype == np.float32


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: jnp.sum(x) * math.exp(x[0]), "tracing the objective raised"),
        (lambda x: jnp.sum(x) + np.random.default_rng().normal(), "changes from call to call"),
    ],
)
def test_a_jax_function_that_cannot_be_compiled_says_so_once(function, cause):
    with pytest.warns(udejax.SlowPathWarning, match=cause) as notices:
        assert minimize(function, BOX, **SMALL).x.dtype == np.float64
    assert len(notices) == 1


def test_noise_is_never_frozen_by_request():
    def noisy(x):
        return np.sum(x) + np.random.default_rng().normal()

    with pytest.raises(ValueError, match="changes from call to call"):
        minimize(noisy, BOX, jit=True)
    with pytest.raises(ValueError, match="changes from call to call"):
        jax.jit(lambda: minimize(noisy, BOX).fun)()


def test_many_runs_compile_a_plain_function_only_on_request():
    def plain(x):
        return np.sum((x - 0.1) ** 2)

    assert minimize(plain, BOX, runs=2, **SMALL).state.fingerprint.digest is None
    assert minimize(plain, BOX, runs=2, jit=True, **SMALL).state.fingerprint.digest is not None


@pytest.mark.parametrize("options", [{}, {"jit": False}, {"workers": 2}, {"vectorized": True}])
def test_a_fixed_key_draws_on_the_host_what_it_draws_for_the_caller(options):
    def function(x):
        return np.sum((x - np.array(jax.random.normal(jax.random.key(0), (3,)))) ** 2, axis=-1)

    result = minimize(function, BOX, **SMALL, **options)
    assert result.fun == function(result.x)


def test_many_runs_keep_side_effects_and_the_meaning_of_views(tmp_path):
    def through_a_view(x):
        view = x[:]
        view -= 1
        return x @ x

    spy, tally = Spy(), {"calls": 0}
    minimize(spy, BOX, runs=2, **SMALL)
    minimize(lambda x, t: t.update(calls=t["calls"] + 1) or x @ x, BOX, args=tally, runs=2, **SMALL)
    with (tmp_path / "log").open("w") as file:
        minimize(lambda x: file.write("x") * (x @ x), BOX, runs=2, **SMALL)
    assert len(spy.values) == tally["calls"] == (tmp_path / "log").stat().st_size == 600
    found = minimize(through_a_view, BOX, runs=2, algorithm="de", max_evals=4000)
    np.testing.assert_allclose(found.x, 1, atol=0.01)


def test_a_constraint_that_draws_from_numpy_sends_a_jax_objective_to_the_host():
    spy = Spy(lambda x: x[0] - 4 + np.random.default_rng().uniform(0, 1e-9))
    with pytest.warns(udejax.SlowPathWarning, match="changes from call to call"):
        minimize(sphere, BOX, constraints=spy, **SMALL)
    assert all(type(x) is np.ndarray for x in spy.points)


@pytest.mark.long
def test_writing_to_a_named_argument_harms_no_other_function():
    def destroys(p):
        p["v"] *= 0
        return -1.0

    def objective(p):
        p["v"] -= 1
        return p["v"] @ p["v"]

    constraints = [destroys, lambda p: p["v"][0] - 0.5]
    x = minimize(objective, {"v": BOX}, constraints=constraints, max_evals=6000).x
    np.testing.assert_allclose(x["v"], [0.5, 1, 1], atol=0.01)


@pytest.mark.parametrize(
    ("pair", "optimum"),
    [((1.7e9, 1.7e9 + 60), 1.7e9 + 31.4), ((1e-50, 1e-48), 3e-49), ((0, 1e50), 3e49)],
)
def test_bounds_that_float32_cannot_search_get_float64(pair, optimum):
    def function(p):
        return jnp.abs(p["t"] - optimum)

    found = minimize(function, {"t": pair}, algorithm="de", max_evals=5000).x["t"]
    assert abs(found - optimum) < 1e-5 * (pair[1] - pair[0])


def test_or_an_error_if_the_data_or_the_users_trace_is_in_float32():
    bounds, times = {"a": (0, 1), "t": (1.7e9, 1.7e9 + 60)}, jnp.array([1.7e9 + 31.4])
    with pytest.raises(ValueError, match=r"x\['t'\].*float32.*enable_x64"):
        minimize(lambda p: jnp.sum((p["t"] - times) ** 2), bounds)
    with pytest.raises(ValueError, match=r"x\['t'\].*float32"):
        jax.jit(lambda: minimize(lambda p: jnp.abs(p["t"]), bounds).fun)()
