"""Sets of minima, against known ones. Most share one space, and so its programs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Spy

import udejax
from udejax import optima

pytestmark = pytest.mark.long

SQUARE = [(-5, 5)] * 2
ROOTS = [[-3.779310, -3.283186], [-2.805118, 3.131313], [3, 2], [3.584428, -1.848127]]


def equations(x):
    return np.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7])


def assert_points(found, wanted, atol=1e-5):
    np.testing.assert_allclose(
        sorted(np.round(found, 9).tolist(), key=lambda x: np.round(x, 2).tolist()),
        wanted,
        atol=atol,
    )


@pytest.mark.parametrize("power", [2, 1])
def test_each_root_is_found_once_be_the_function_smooth_or_not(power):
    found = optima(
        lambda x: np.sum(abs(equations(x)) ** power), SQUARE, max_evals=7000 - 2500 * power
    )
    assert_points(found.x, ROOTS)
    assert found.success and 0 < found.since_last < found.nfev and not found.is_flat.any()


def test_lesser_minima_come_in_order_and_within_leaves_them_out():
    def wells(x):
        return -np.exp(-np.sum((x - 2) ** 2)) - 0.5 * np.exp(-np.sum((x + 2) ** 2))

    found = optima(spy := Spy(wells), SQUARE, max_evals=1500)
    np.testing.assert_allclose(found.fun, [-1, -0.5])
    short = optima(first := Spy(wells), SQUARE, max_evals=700, within=0.1)
    np.testing.assert_array_equal(first.points, spy.points[:700])
    assert_points(short.x, [[2, 2]])
    np.testing.assert_array_equal(optima(wells, SQUARE, max_evals=1500, resume=short).x, found.x)


@pytest.mark.parametrize(
    "fun", [lambda x: (x @ x - 4) ** 2, lambda x: abs(x[0] - x[1]), lambda x: 0]
)
def test_a_flat_valley_is_one_answer(fun):
    found = optima(fun, SQUARE, max_evals=2500)
    assert found.is_flat.tolist() == [True] and found.fun[0] < 1e-9


def test_with_nothing_refined_there_is_no_success():
    found = optima(lambda x: x @ x, SQUARE, max_evals=40)
    assert not found.success and found.x.shape == (0, 2) and found.best.fun < 5


def test_constraints_integers_and_options():
    space = {"x": (-2, 2), "n": udejax.Integer(-4, 4), "side": udejax.Choice(["left", "right"])}

    def fun(p):
        return p["x"] ** 2 + (p["n"] ** 2 - 9) ** 2 + (p["side"] == "left"), 1 - p["x"] ** 2

    found = optima(fun, space, constraints="returned", max_evals=3000)
    assert_points(
        np.transpose([found.x["x"], found.x["n"]]), [*itertools.product([-1, 1], [-3, 3])]
    )
    assert set(found.x["side"]) == {"right"}


@pytest.mark.long
def test_under_vmap_the_sets_are_masked():
    def roots(c):
        return optima(lambda x: jnp.sum((x * x - c) ** 2), SQUARE, max_evals=1500, capacity=8)

    found = jax.jit(jax.vmap(roots))(np.array([4.0, -1.0]))
    assert found.mask.sum(axis=1).tolist() == [4, 1] and found.njev.all()
    assert_points(found.x[0, :4], [*itertools.product([-2, 2], repeat=2)], 1e-3)


def test_flat_pits_of_one_level_stay_apart():
    found = optima(lambda x: max(np.sum(equations(x) ** 2), 0.1), SQUARE, max_evals=6000)
    assert_points(found.x, ROOTS, 0.1)


def test_minima_in_a_corner_of_a_generous_box_are_no_valley():
    found = optima(lambda x: np.sum(equations(50 * x) ** 2), SQUARE, max_evals=3000)
    assert_points(50 * found.x, ROOTS)
    assert not found.is_flat.any()


@pytest.mark.parametrize("floor", [np.sin, lambda x: 0.7 * x, lambda x: 0.3 * x**2])
def test_a_kinked_valley_has_one_minimum(floor):
    found = optima(lambda x: 50 * abs(x[1] - floor(x[0])) + abs(1 - x[0]), SQUARE, max_evals=4000)
    assert_points(found.x, [[1, floor(1)]], 1e-3)


def test_a_hill_below_all_samples_still_parts_two_minima():
    found = optima(lambda x: 1e6 * x[0] ** 2 + (x[1] ** 2 - 4) ** 2 + x[1], SQUARE, max_evals=3000)
    assert_points(found.x, [[0, -2.03], [0, 1.97]], 0.01)


def test_a_terrace_is_no_minimum():
    found = optima(lambda x: np.sum(equations(x) ** 2).round(), SQUARE, max_evals=10_000)
    assert found.fun.tolist() == [0] * 4


def test_a_ring_of_minus_infinity_is_one_answer():
    found = optima(lambda x: -np.inf if 3 < x @ x < 5 else abs(x @ x - 4), SQUARE, max_evals=2500)
    assert found.fun.tolist() == [-np.inf] and found.is_flat.all()


def test_a_row_of_equal_minima_is_no_valley():
    found = optima(
        lambda x: np.sin(100 * x[0]) ** 2 + x[1] ** 2, SQUARE, max_evals=3000, within=1e-9
    )
    assert len(found.fun) > 7 and not found.is_flat.any()
