"""A second call solves the problem as it is then, and compiles only if its code has changed."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX
from scipy.optimize import LinearConstraint

import udejax
from udejax import minimize
from udejax.backend import compiling, machine, programs
from udejax.objective.constraints import read_constraints
from udejax.parts import Evolution, Mutation, part


def solve(function, bounds=BOX, **options):
    return minimize(function, bounds, **{"algorithm": "de", "max_evals": 6000} | options)


@pytest.fixture
def compiles(monkeypatch):
    """Counts the programs of udejax's that XLA compiles."""
    events, compile_one = [], compiling._compile
    monkeypatch.setattr(compiling, "_compile", lambda *args: events.append(1) or compile_one(*args))
    return events


def forms(data):
    """Ways for a function to read `data.centre`."""

    def step(total, x):
        return total + jnp.sum((x - data.centre) ** 2), None

    def direct(x):
        return jnp.sum((x - data.centre) ** 2)

    helper = jax.jit(direct)
    return {
        "direct": direct,
        "new loop body": lambda x: jax.lax.scan(lambda *a: step(*a), 0 * x[0], x[None])[0],
        "custom derivative": lambda x: jax.nn.relu(direct(x)),
        "jitted": helper,
        "jitted helper": lambda x: helper(x) + 0,
        "loop body": lambda x: jax.lax.scan(step, 0 * x[0], x[None])[0],
    }


@pytest.mark.parametrize("form", list(forms(None))[:3])
def test_new_data_is_followed_without_compiling(form, compiles):
    data = types.SimpleNamespace(centre=np.ones(3))
    function = forms(data)[form]
    np.testing.assert_allclose(solve(function).x, 1, atol=0.01)
    compiles.clear()
    data.centre += 1
    np.testing.assert_allclose(solve(function).x, 2, atol=0.01)
    data.centre = np.full(3, -3.0)
    result = solve(function, [(-9, 9)] * 3, algorithm=udejax.de(F=0.6), seed=1, max_evals=9000)
    np.testing.assert_allclose(result.x, -3, atol=0.01)
    assert not compiles


@pytest.mark.filterwarnings("ignore::udejax.SlowPathWarning")
@pytest.mark.parametrize("form", forms(None))
def test_the_result_is_the_minimum_of_the_callers_own_call_whatever_jax_has_kept(form):
    data = types.SimpleNamespace(centre=np.ones(3))
    function = forms(data)[form]
    held_by_the_caller = jax.jit(function)
    held_by_the_caller(jnp.zeros(3))
    data.centre += 1
    result = solve(function, max_evals=3000)
    assert result.success and result.fun == pytest.approx(float(function(result.x)), abs=1e-6)
    assert result.fun < 1e-3


@pytest.mark.parametrize("form", forms(None))
@pytest.mark.parametrize("is_called_first", [False, True])
def test_a_fit_mixes_up_no_array_that_jax_sees_in_both_precisions(form, is_called_first, capfd):
    data = types.SimpleNamespace(centre=np.array([0.1, 0.2, 0.3]))
    square = forms(data)[form]

    def residuals(x):
        return jnp.append(x - data.centre, square(x))

    if is_called_first:
        residuals(jnp.zeros(3))
    fit = udejax.least_squares(residuals, BOX, algorithm="gauss-newton", max_evals=40)
    is_tied_to_float32 = form in ("jitted", "jitted helper", "loop body")
    assert np.abs(fit.x - data.centre).max() < (1e-6 if is_tied_to_float32 else 1e-13)
    for own in (residuals, jax.jit(residuals)):
        assert own(jnp.zeros(3)).dtype == np.float32
    assert not capfd.readouterr().err


def test_a_fit_that_was_stored_in_float64_goes_on_if_its_function_is_now_tied_to_float32():
    centre = np.array([0.1, 0.2, 0.3])

    def residuals(x):
        return jnp.append(x - centre, x.prod())

    first = udejax.least_squares(residuals, BOX, algorithm="gauss-newton", max_evals=3)
    with pytest.warns(udejax.SlowPathWarning, match="stored runs are in float64"):
        fit = udejax.least_squares(jax.jit(residuals), BOX, resume=first, max_evals=200)
    assert fit.fun == pytest.approx(0.006**2, rel=0.01) and first.fun > fit.fun


def test_runs_that_were_compiled_or_in_64_bit_mode_go_on_on_the_host():
    def plain(x):
        return ((x - 0.1) ** 2).sum()

    def with_jax_inside(x):
        return float(jnp.sum((jnp.asarray(x) - 0.1) ** 2))

    for function, options in (plain, {"jit": True}), (with_jax_inside, {}):
        with jax.enable_x64(True):
            first = solve(function, runs=2, max_evals=1000, **options)
        assert (solve(function, resume=first, max_evals=2500).fun < first.fun).all()


def test_the_callers_function_outlives_bounds_that_need_float64():
    times = np.array([1.7e9 + 31.4])
    function = jax.jit(lambda x: jnp.abs(x - times).sum())
    with pytest.raises(ValueError, match="enable_x64"):
        solve(function, [(1.7e9, 1.7e9 + 60)], jit=True)
    assert function(jnp.zeros(1)) == pytest.approx(1.7e9)


def test_the_same_loop_is_neither_traced_nor_compiled_again(compiles):
    traces = []

    @jax.jit
    def simulate(x):
        traces.append(x)
        return jax.lax.fori_loop(0, 3, lambda _, y: y / 2 + x, x)

    def solved():
        return solve(lambda x: jnp.sum(simulate(x) ** 2), max_evals=200).fun

    first, counts = solved(), (len(traces), len(compiles))
    assert (solved(), len(traces), len(compiles)) == (first, *counts)


def test_arguments_and_constraints_are_read_anew():
    extra, limit = np.zeros(3), LinearConstraint(np.eye(3), -5, np.full(3, 5.0))
    options = {"args": (extra, 2), "constraints": limit}

    def function(x, extra, power):
        return jnp.sum((x - extra) ** power)

    np.testing.assert_allclose(solve(function, **options).x, 0, atol=0.02)
    extra += 2
    limit.A[0, 0] = 5
    np.testing.assert_allclose(solve(function, **options).x, [1, 2, 2], atol=0.05)


def test_two_callbacks_that_trace_alike_are_told_apart():
    def towards(centre):
        def on_host(x):
            return np.sum((np.asarray(x) - centre) ** 2, axis=-1).astype(np.float32)

        shape = jax.ShapeDtypeStruct((), np.float32)
        return lambda x: jax.pure_callback(on_host, shape, x, vmap_method="expand_dims")

    for centre in (1, 3):
        np.testing.assert_allclose(solve(towards(centre), jit=True).x, centre, atol=0.01)


def test_an_edited_derivative_reaches_the_polish():
    sign = -1

    @jax.custom_jvp
    def bowl(x):
        return jnp.sum((x - 1) ** 2)

    bowl.defjvp(lambda x, dx: (bowl(*x), sign * 2 * (x[0] - 1) @ dx[0]))
    misled = solve(bowl, max_evals=300, polish=True, target=1e-9)
    sign = 1
    helped = solve(bowl, max_evals=300, polish=True, target=1e-9)
    assert helped.fun < 1e-9 and helped.nfev < min(misled.nfev, 280)


@pytest.mark.parametrize(
    "other",
    [
        lambda x: x[1] * 2.0,
        lambda x: x[0] * 2.0000002,
        lambda x: x[0] + 2.0,
        lambda x: jax.lax.cond(x[1] > 0, lambda: x[0] * 2.0, lambda: x[0]),
    ],
)
def test_code_is_equal_only_if_it_computes_the_same(other):
    def code(function):
        return programs.traced(lambda _, x: function(x), np.zeros(2, np.float32), []).code

    assert code(other) == code(other) != code(lambda x: x[0] * 2.0)


def test_dataclasses_of_one_shape_are_not_taken_for_each_other():
    def kind(sign):
        @jax.tree_util.register_dataclass
        @dataclasses.dataclass
        class Shift:
            value: object

            def moved(self):
                return sign * self.value

        return Shift

    for sign in (1, -1):
        found = solve(
            lambda p, shift: jnp.sum(
                (p.moved() - shift.value) ** 2 + (p.value - shift.moved()) ** 2
            ),
            kind(sign)(BOX),
            args=(kind(sign)(np.full(3, 2.0)),),
        ).x
        np.testing.assert_allclose(found.value, 2 * sign, atol=0.01)
    first, second = (part(type(name, (), {"__annotations__": {"a": int}})) for name in "AB")
    assert jax.tree.structure(first(1)) != jax.tree.structure(second(1))


def test_a_users_part_is_read_anew():
    reach = 0.0

    def apply(picks, F):
        return picks.parent.x + reach * F * (picks.pbest - picks.parent.x)

    algorithm = udejax.de(mutation=Mutation(2, apply))
    assert isinstance(algorithm, Evolution)
    stuck = solve(lambda x: jnp.sum(x**2), algorithm=algorithm).fun
    reach = 1.0
    assert solve(lambda x: jnp.sum(x**2), algorithm=algorithm).fun < stuck / 10


def test_64_bit_mode_takes_effect_after_a_float32_call():
    centre = np.full(3, 0.1)

    def function(x):
        return jnp.sum((x - centre) ** 2)

    assert solve(function).x.dtype == np.float32
    with jax.enable_x64(True):
        np.testing.assert_allclose(solve(function, max_evals=30_000).x, centre, atol=1e-12, rtol=0)


def test_settings_reach_our_threads_and_strict_ones_spare_our_code():
    def precision(_):
        return jax.config.jax_default_matmul_precision

    with jax.default_matmul_precision("highest"):
        assert machine.side_by_side(precision, [0, 1], 2) == ["highest"] * 2
    with jax.numpy_rank_promotion("raise"), jax.default_matmul_precision("highest"):
        assert solve(lambda x: jnp.dot(x, x), runs=2).fun.max() < 1e-4
    newest = list(compiling._entries.values())[-4:]
    assert any("HIGHEST" in str(entry.traced and entry.traced.jaxpr) for entry in newest)


def test_a_linear_constraint_asks_for_full_precision():
    (constraint,) = read_constraints(LinearConstraint(np.ones((2, 3)), 0, 1))
    assert "HIGHEST" in str(jax.make_jaxpr(constraint.value)(jnp.zeros(3)))
