"""`result.x` is in the bounds, no evaluation leaves them, and `result.fun` is `fun(result.x)`."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, ROOT, Spy, python
from hypothesis import given, settings
from hypothesis import strategies as st

import udejax
from udejax import Integer, LogScale, SlowPathWarning, minimize
from udejax.population.feasibility import Scores, merit

QUICK = {"algorithm": "de", "max_evals": 1500}
magnitudes = st.sampled_from([-295, -160, -44, -38, -20, 0, 20, 38, 39, 160, 307]).map(
    lambda exponent: 10.0**exponent
)
sides = st.sampled_from([(-1, 1), (0, 1), (-9, -2), (1, 1.001), (3, 17)])


@given(magnitudes, sides, st.booleans(), magnitudes)
def test_a_host_search_keeps_to_bounds_and_values_of_any_size(size, side, log, scale):
    lower, upper = size * side[0], size * side[1]
    variable = LogScale(lower, upper) if log and lower > 0 else (lower, upper)
    spy = Spy(lambda x: scale * float(np.sum((x / size / 17 - 0.1) ** 2)))
    result = minimize(spy, [variable] * 3, algorithm="de", max_evals=300, jit=False)
    assert lower <= np.min(spy.points) and np.max(spy.points) <= upper
    assert result.fun == min(spy.values) == spy.function(result.x)


@settings(max_examples=15)
@given(magnitudes, sides, magnitudes)
def test_a_compiled_search_gives_a_true_value_or_says_why_not(size, side, scale):
    def function(x, size, scale):
        return scale * (1 + jnp.sum((x / size / 17 - 0.1) ** 2)) / 8

    lower, upper = size * side[0], size * side[1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = minimize(function, [(lower, upper)] * 3, args=(size, scale), **QUICK)
    x = np.asarray(result.x, float)
    assert (lower <= x).all() and (x <= upper).all()
    if result.success:
        true = scale / 8 * (1 + np.sum((x / size / 17 - 0.1) ** 2))
        assert result.fun == pytest.approx(true, rel=1e-4, abs=0)
    else:
        assert "float32" in result.message and caught


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_merit_keeps_the_order_of_feasibility_over_the_whole_range(dtype, x64):
    info = np.finfo(dtype)
    sizes = np.geomspace(float(info.tiny), float(info.max) / 2, 60).astype(dtype)
    feasible = np.concatenate([-sizes[::-1], [0], sizes]).astype(dtype)
    fun = np.concatenate([feasible, -sizes])
    violation = np.concatenate([0 * feasible, sizes])
    merits = np.asarray(merit(Scores(jnp.asarray(fun), jnp.asarray(violation))))
    assert (merits[1:] > merits[:-1]).all()


def test_a_product_of_integers_does_not_wrap_around():
    def function(p):
        return jnp.abs(p["n"] * p["n"] - 4.9e9)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SlowPathWarning)
        result = minimize(function, {"n": Integer(1, 100_000)}, algorithm="de", max_evals=5000)
    assert (result.x["n"], result.fun) == (70_000, 0)


def test_an_integer_bound_past_64_bits_is_refused():
    with pytest.raises(ValueError, match="64 bits"):
        minimize(lambda p: 0.0, {"n": Integer(0, 10**20)})


def test_a_masked_value_is_the_worst():
    result = minimize(lambda x: np.ma.sqrt(np.ma.array([x[0] - 1])).sum() + 1, BOX, **QUICK)
    assert result.x[0] >= 1 and result.fun == pytest.approx(1, abs=0.1)


def test_values_below_float32_are_searched_in_float64():
    result = minimize(lambda x: 1e-60 * jnp.sum((x - 1) ** 2), BOX, x0=[4, 4, 4], **QUICK)
    np.testing.assert_allclose(result.x, 1, atol=0.2)


def test_a_function_that_differs_when_traced_is_named():
    def function(x):
        hidden = 5.0 * isinstance(x, jax.core.Tracer) * (jnp.abs(x - 1).max() < 0.5)
        return jnp.sum((x - 1) ** 2) - hidden

    with pytest.warns(RuntimeWarning, match="something else when JAX traces it"):
        result = minimize(function, BOX, **QUICK)
    assert not result.success and "jit=False" in result.message
    assert result.fun == pytest.approx(float(function(result.x)))


def test_a_noisy_run_does_not_reach_a_target_below_the_minimum():
    def function(x, key):
        return jnp.sum(x**2) + jax.random.normal(key)

    result = minimize(function, BOX, noisy=True, target=-0.05, runs=20, max_evals=5000)
    assert not result.success.any()


@pytest.mark.parametrize("place", ["scan", "cond", "jit"])
def test_large_constants_are_neither_lost_nor_served_stale(place, optimised):
    for centre in (1.0, -2.0):
        table = np.full(2000, centre, np.float32)

        def inner(x, table=table):
            return jnp.mean((x[:, None] - table) ** 2)

        function = {
            "scan": lambda x, f=inner: jax.lax.scan(lambda _, x: (_, f(x)), 0, x[None])[1][0],
            "cond": lambda x, f=inner: jax.lax.cond(x[0] > -9, f, jnp.sum, x),
            "jit": jax.jit(inner),
        }[place]
        np.testing.assert_allclose(minimize(function, BOX, **QUICK).x, centre, atol=0.2)


@pytest.mark.parametrize("suite, dim", [("cec2014", 30), ("bbob", 20)])
def test_a_sweep_with_large_rotations_compiles_as_for_users(suite, dim, tmp_path, optimised):
    options = f"--suite {suite} --dim {dim} --functions 10 --algorithm ushade --runs 2"
    python("-m", "udejax", "run", *options.split(), "--max-evals", 3000, "--out", tmp_path)
    problem = getattr(udejax.problems, suite)(10, dim)
    row = udejax.analysis.load(tmp_path, traces=True).iloc[0]
    assert row.error == pytest.approx(problem(np.array(row.x)) - problem.optimum)


def test_an_index_past_the_end_is_refused_unless_a_mode_is_named():
    with pytest.raises(IndexError):
        minimize(lambda x: jnp.square(x[5]), BOX, jit=True, **QUICK)
    clipped = minimize(lambda x: jnp.square(x.at[5].get(mode="clip")), BOX, jit=True, **QUICK)
    assert clipped.x[2] == pytest.approx(0, abs=0.01)


def test_the_users_own_compiled_functions_survive():
    traces = []
    own = jax.jit(lambda x: traces.append(1) or x)
    own(1.0)
    minimize(lambda x: jnp.sum(x**2), BOX, **QUICK)
    own(1.0)
    assert len(traces) == 1


def test_no_file_uses_private_jax_or_touches_its_caches():
    private = re.compile(r"jax\._src|jax\.clear_caches|make_user_context")
    files = [p.name for p in (ROOT / "udejax").rglob("*.py") if private.search(p.read_text())]
    assert files == []


def test_an_integer_that_overflows_in_the_callers_jax_too_is_searched_in_64_bits():
    options = {"algorithm": "de", "max_evals": 5000}
    result = minimize(lambda p: jnp.square(p["n"] - 70_000), {"n": Integer(0, 200_000)}, **options)
    assert (result.x["n"], result.fun) == (70_000, 0)


@pytest.mark.parametrize(
    "value",
    [lambda x, d: jnp.maximum(x - d, 0).sum(), lambda x, d: jnp.log(jnp.maximum(d - x, 0).sum())],
)
def test_a_true_zero_or_its_logarithm_is_no_alarm(value):
    result = minimize(value, BOX, args=(jnp.full(3, 4.0),), algorithm="de", max_evals=9000)
    assert result.success and result.fun in (0, -np.inf)


def test_a_difference_is_seen_in_a_box_far_from_zero():
    def function(x):
        return jnp.sum((x - 10_001) ** 2) - 3.0 * isinstance(x, jax.core.Tracer)

    with pytest.warns(SlowPathWarning, match="something else"):
        assert minimize(function, [(9990, 10_010)] * 3, **QUICK).fun >= 0


@pytest.mark.parametrize("scale", [1e-22, 1e22])
def test_a_standard_error_keeps_its_scale(scale):
    def function(x, scale, key):
        return scale * (jnp.sum(x**2) + jax.random.normal(key))

    assert 0.01 < minimize(function, BOX, args=scale, noisy=True, max_evals=3000).stderr / scale < 1


def test_reversed_bounds_under_vmap_are_no_success():
    def solve(lower):
        return minimize(lambda x: x @ x, [(lower, 1.0)] * 3, **QUICK).success

    assert jax.vmap(solve)(jnp.array([0.0, 2.0])).tolist() == [True, False]
