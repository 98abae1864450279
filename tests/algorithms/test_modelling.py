"""The parts of the model and its wrappers, each against an independent oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from udejax.algorithms.local.differences import Differences
from udejax.algorithms.surrogate.gaussian_process import (
    Hyperparameters,
    Inputs,
    Posterior,
    Sample,
    improved,
)
from udejax.algorithms.wrappers.projection import Polytope
from udejax.operators.tails import Tails

nearest = jax.jit(Polytope.nearest)


def sample_of(x, values, valued=None):
    valued = np.ones(len(x), bool) if valued is None else valued
    gaps = np.where(valued, values - values.min(), 0) / np.median(values - values.min())
    parts = jnp.asarray(gaps), 0.1, x[:, :0], jnp.asarray(valued), jnp.ones(len(x), bool)
    return Sample(Inputs(jnp.asarray(x), x[:, :0]), np.array([], int), *parts)


def fitted(sample, steps=150):
    usual = Hyperparameters.usual(sample.inputs.offsets.shape[1], float)
    return jax.lax.fori_loop(0, steps, lambda _, hyper: improved(hyper, sample), usual)


def test_the_process_finds_the_bottom_of_a_slanted_bowl(x64):
    rng = np.random.default_rng(0)
    x, root, bottom = rng.normal(size=(30, 3)), rng.normal(size=(3, 3)), np.array([0.3, -0.2, 0.5])
    sample = sample_of(x, (((x - bottom) @ root) ** 2).sum(axis=1))
    free, centre = np.ones((8, 3), bool), Inputs(np.zeros((1, 3)), np.zeros((1, 0)))
    steps = Posterior.of(fitted(sample), sample).newton_steps(centre, free, free)
    np.testing.assert_allclose(steps[0], bottom, atol=2e-3)


def test_it_learns_which_variable_is_idle_and_how_noisy_the_values_are(x64):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(40, 3))
    x[-5:] = x[:5] + 1e-3
    values = np.sin(2 * x[:, 0]) + np.abs(x[:, 1])
    clean, noisy = (fitted(sample_of(x, values + s * rng.normal(size=40))) for s in (0, 0.3))
    assert clean.weights[2] < clean.weights[:2].min() - 1
    assert noisy.scalars[2] > clean.scalars[2] + 2


def test_a_point_under_way_lowers_the_variance_and_leaves_the_mean(x64):
    x = np.random.default_rng(2).normal(size=(9, 2))
    values, hyper = np.cos(x).sum(axis=1), Hyperparameters.usual(2, float)
    with_it = sample_of(x, values, np.arange(9) < 8)
    before, after = (
        Posterior.of(hyper, sample).predict(Inputs(x[8:], x[8:, :0]))
        for sample in (with_it._replace(present=with_it.valued), with_it)
    )
    np.testing.assert_allclose(after.mean, before.mean, rtol=1e-8)
    assert after.deviation < 0.05 * before.deviation


@given(st.integers(0, 10**6))
def test_projections_meet_the_constraints_and_are_nearly_the_nearest(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(3, 6)) * 10.0 ** rng.integers(-3, 4, (3, 1))
    inside, size = matrix @ rng.uniform(0, 1, 6), np.abs(matrix).sum(axis=1)
    low, high = inside - size * [0, 0.01, np.inf], inside + size * [0, 0.02, 0.01]
    start, ones = rng.uniform(0, 1, 6), np.ones(6)
    with jax.enable_x64(True):
        (x,) = np.array(nearest(Polytope(matrix, low, high), start[None], 0 * ones, ones, ones))
    assert (x.clip(0, 1) == x).all()
    assert abs(matrix[0] @ x - low[0]) < 1e-13 * size[0]
    assert ((low <= matrix @ x) & (matrix @ x <= high))[1:].all()
    scaled = matrix / size[:, None], low / size, high / size
    limits = [optimize.LinearConstraint(*(a[rows] for a in scaled)) for rows in ([0], [1, 2])]
    options = {"bounds": [(0, 1)] * 6, "constraints": limits, "tol": 1e-12}
    least = optimize.minimize(lambda y: ((y - start) ** 2).sum(), start, **options).fun
    assert ((x - start) ** 2).sum() <= 1.1 * least + 1e-3


@given(st.floats(-1e3, 1e3), st.floats(1e-6, 1e6), st.floats(-1, 1), st.integers(0, 11))
def test_tails_can_be_undone_and_have_the_stated_derivative(centre, scale, share, decades):
    lower, upper = np.array([[centre - 1e12 * scale], [centre + 1e12 * scale]])
    tails = Tails.around(np.array([centre]), np.array([scale]), lower, upper, True)
    point = np.array([centre + share * scale * 10.0**decades])
    searched, step = tails.shrunk(point), 1e-3 * scale
    assert abs(searched - centre) < 20 * scale
    assert tails.stretched(searched) == pytest.approx(point, rel=1e-5, abs=1e-6 * scale)
    rise = tails.stretched(searched + step) - tails.stretched(searched - step)
    assert rise / (2 * step) == pytest.approx(tails.derivative(point), rel=0.01)


@pytest.mark.parametrize(
    ("shown", "most_error"),
    [
        (lambda value: value, 1e-6),
        (lambda value: float(f"{value:.6g}"), 0.02),
        (lambda value: float(np.float32(value)), 0.01),
        (lambda value: value * (1 + 1e-7 * np.sin(1e13 * value)), 0.01),
    ],
)
def test_differences_fit_the_precision_of_the_function(x64, shown, most_error):
    def values(points):
        return jnp.array([[shown(float(optimize.rosen(each)))] for each in np.asarray(points)])

    x, box = jnp.array([-1.23456789, 0.87654321]), jnp.array([[-2.0, -2.0], [2.0, 2.0]])
    differences, here = Differences.empty(2, 0, float), values([x])[0]
    while differences.left > 0:
        differences = differences.noted(values(differences.points(x, box, 1)), 1, here)
    gradient = differences.gradients(x, box, here).gradient / 4
    np.testing.assert_allclose(gradient, optimize.rosen_der(np.asarray(x)), rtol=most_error)
