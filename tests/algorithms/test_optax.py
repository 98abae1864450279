"""Optax optimisers as local solvers. The oracle is Optax itself, in a plain loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import BOX, Spy, assert_same_result, sphere
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import udejax
from udejax.backend.replay import Answers, placeholder, replayed

long = pytest.mark.long
ADAM, LBFGS = optax.adam(0.05), optax.lbfgs()
X0 = np.array([-1.2, 1.0, 0.5])
BACKTRACKING = optax.scale_by_backtracking_linesearch(20, store_grad=True)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def points_of_optax(optimizer, steps):
    """Those at which a plain loop evaluates, without its second visit to a line search's end."""
    points, optimizer = [], optax.with_extra_args_support(optimizer)

    def noted(x):
        jax.debug.callback(lambda x: points.append(np.array(x)), lax.stop_gradient(x), ordered=True)
        return rosenbrock(x)

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(noted)(x)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=noted)
        return x + updates, state

    x = jnp.asarray(X0)
    state = optimizer.init(x)
    for _ in range(steps):
        x, state = step(x, state)
    jax.effects_barrier()
    return np.array(points)[np.r_[True, abs(np.diff(points, axis=0)).max(axis=1) > 1e-14]]


@pytest.mark.parametrize(
    "optimizer",
    [
        pytest.param(ADAM, id="adam"),
        pytest.param(LBFGS, id="lbfgs", marks=long),
        pytest.param(optax.chain(optax.sgd(0.01), BACKTRACKING), id="backtracking", marks=long),
        pytest.param(optax.chain(LBFGS, optax.scale(0.5)), id="halved", marks=long),
        pytest.param(optax.polyak_sgd(), id="polyak", marks=long),
        pytest.param(optax.adamw(optax.linear_schedule(0.01, 0.1, 5)), id="schedule", marks=long),
        pytest.param(optax.noisy_sgd(1e-4, key=0), id="keyed", marks=long),
    ],
)
def test_it_evaluates_and_counts_the_very_points_that_optax_would(optimizer, x64, tmp_path):
    expected, log = points_of_optax(optimizer, 12), tmp_path / "log.csv"
    options = {"algorithm": optimizer, "x0": X0, "max_evals": len(expected), "log": log}
    result = udejax.minimize(rosenbrock, [(-1e3, 1e3)] * 3, **options)
    table = np.genfromtxt(log, delimiter=",", names=True)
    points = np.column_stack([table[name] for name in table.dtype.names if name.startswith("x")])
    np.testing.assert_allclose(points, expected, atol=1e-8)
    assert result.nfev == result.njev == len(expected)


def test_calls_are_answered_in_order_through_every_kind_of_control_flow():
    def calling(x):
        total = lax.cond(x[0] > 0, jax.jit(placeholder), jnp.sum, x)
        total = lax.fori_loop(0, 2, lambda i, t: t + placeholder(x + i + 1), total)
        return total, jax.grad(placeholder)(10 * x)

    answers = Answers(jnp.array([1.0, 2, 4, 8]), jnp.arange(4.0)[:, None], jnp.int32(4))
    replay = jax.jit(lambda size: replayed(calling, answers._replace(size=size), jnp.ones(1)))
    (total, gradient), calls = replay(4)
    assert (total, gradient, calls.made) == (7, 3, 4)
    assert [replay(size)[1].unanswered for size in range(4)] == [1, 2, 3, 10]


@long
@settings(max_examples=5)
@given(st.lists(st.floats(-9, 9, width=32), min_size=3, max_size=3), st.integers(0, 99))
def test_lbfgs_ends_at_the_nearest_point_of_the_box(centre, seed):
    options = {"args": (jnp.array(centre),), "seed": seed, "max_evals": 100}
    result = udejax.minimize(bowl, BOX, algorithm=LBFGS, **options)
    np.testing.assert_allclose(result.x, np.clip(centre, -5, 5), atol=5e-3)


def bowl(x, centre):
    return jnp.sum(jnp.array([1, 3, 9]) * (x - centre) ** 2)


@long
def test_plain_python_gets_differences_inside_the_box_and_may_fail():
    spy = Spy(lambda x: np.nan if x[0] < -2 else np.sum((x - [1, 7, -2]) ** 2))
    options = {"x0": [[-4, 0, 0], [-3, 0, 0]], "max_evals": 300, "jit": False}
    result = udejax.minimize(spy, BOX, algorithm=optax.sgd(0.3), **options)
    np.testing.assert_allclose(result.x, [1, 5, -2], atol=1e-4)
    assert result.nfev == len(spy.points) and np.abs(spy.points).max() <= 5


@long
def test_a_checkpoint_goes_on_as_one_run_but_not_with_another_rate(tmp_path):
    def run(optimizer, max_evals, **options):
        return udejax.minimize(sphere, BOX, algorithm=optimizer, max_evals=max_evals, **options)

    file = tmp_path / "run"
    run(ADAM, 25, checkpoint=file)
    with pytest.raises(udejax.CheckpointError, match=r"0\.05"):
        run(optax.adam(0.1), 60, checkpoint=file)
    assert_same_result(run(optax.adam(0.05), 60, checkpoint=file), run(ADAM, 60))


@long
def test_a_checkpoint_within_a_line_search(tmp_path):
    options = {"algorithm": LBFGS, "x0": X0}
    for budget in range(2, 30, 3):
        split = udejax.minimize(
            rosenbrock, BOX, max_evals=budget, checkpoint=tmp_path / "run", **options
        )
    assert_same_result(split, udejax.minimize(rosenbrock, BOX, max_evals=budget, **options))


@long
def test_new_descents_find_the_lowest_of_several_basins_also_under_vmap():
    def search(seed):
        options = {"algorithm": LBFGS, "max_evals": 3000, "seed": seed}
        return udejax.minimize(lambda x: jnp.sum((x**2 - 4) ** 2 + x), BOX, **options).x

    lowest = np.roots([4, 0, -16, 1]).min()
    np.testing.assert_allclose(jax.vmap(search)(jnp.arange(3)), lowest, atol=1e-2)


@pytest.mark.parametrize("algorithm", [LBFGS, udejax.auto(local=ADAM)], ids=["alone", "in auto"])
@long
def test_ten_thousand_variables_in_linear_memory(algorithm):
    box = np.tile([-5.0, 5.0], (10_000, 1))
    result = udejax.minimize(sphere, box, algorithm=algorithm, runs=4, max_evals=1500, target=1e-3)
    assert result.success.all()
    assert sum(leaf.size for leaf in jax.tree.leaves(result.state.blocks)) < 4 * 100 * len(box)


@long
@pytest.mark.parametrize("algorithm", ["local", "auto"])
def test_above_a_thousand_variables_lbfgs_takes_the_place_of_bfgs(algorithm, tmp_path):
    box, file = np.tile([-5.0, 5.0], (3000, 1)), tmp_path / "run"
    udejax.minimize(sphere, box, algorithm=algorithm, max_evals=2, checkpoint=file)
    result = udejax.minimize(sphere, box, max_evals=50, target=1e-6, checkpoint=file)
    assert result.success
    assert sum(leaf.size for leaf in jax.tree.leaves(result.state.blocks)) < 100 * len(box)


@long
def test_in_auto_the_other_members_leave_its_basin():
    def rugged(x):
        return jnp.sum(x * x - 10 * jnp.cos(2 * jnp.pi * x) + 10)

    result = udejax.minimize(rugged, BOX, algorithm=udejax.auto(local=ADAM), target=1e-4)
    assert result.success and 0 < result.njev < result.nfev


@pytest.mark.parametrize("algorithm", [ADAM, udejax.auto(local=ADAM)], ids=["alone", "in auto"])
@pytest.mark.parametrize("option", [{"constraints": jnp.sum}, {"noisy": True}], ids=" ".join)
def test_what_it_cannot_do_is_refused(algorithm, option):
    with pytest.raises(ValueError, match=f"Optax .* {next(iter(option))}"):
        udejax.minimize(sphere, BOX, algorithm=algorithm, **option)


def test_the_factory_is_no_optimiser():
    with pytest.raises(TypeError, match=r"optax.adam\(0.01\)"):
        udejax.auto(local=optax.adam)
    with pytest.raises(TypeError, match=r"optax.adam\(0.01\)"):
        udejax.minimize(sphere, BOX, algorithm=optax.adam)
