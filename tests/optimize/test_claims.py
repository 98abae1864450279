"""A run says that it has converged only on the right answer."""

import numpy as np
import pytest
from scipy.optimize import rosen

import udejax
from udejax.population.evidence import Convergence

pytestmark = pytest.mark.long

SQUARE = [(-5, 5)] * 2


@pytest.mark.parametrize("seed", range(4))
def test_a_narrow_well_beside_a_wide_one_is_found(seed):
    wide, narrow = np.random.default_rng(seed).permutation([[2, 1.5], [-2.5, -3]]) * [1, -1]

    def wells(x):
        return -np.exp(-np.sum((x - wide) ** 2) / 5) - 2 * np.exp(-np.sum((x - narrow) ** 2) / 0.7)

    result = udejax.minimize(wells, SQUARE, tol=1e-3, seed=seed)
    assert result.converged and result.fun < -1.9 and result.nfev < 5000
    assert " starts and " in result.message and "% of the space" in result.message


def test_a_constant_term_does_not_loosen_the_usual_tolerance():
    known = Convergence.none(float)._replace(level=1e6 + 0.5, drop=5.0, start=1e6 + 5)
    assert not known.holds(1e6, *known.usual_tolerances(1e6))


def test_a_plateau_does_not_converge():
    result = udejax.minimize(lambda x: -np.exp(-1e7 * x @ x), SQUARE, tol=1e-3, max_evals=900)
    assert not result.converged or result.fun < -0.99


def test_open_bounds_converge_unless_the_function_falls_for_ever():
    options = {"bounds": [(-np.inf, np.inf)] * 2, "x0": [-1.2, 1], "tol": 1e-6, "max_evals": 4000}
    assert udejax.minimize(rosen, **options).converged
    far = udejax.minimize(lambda x: rosen(x - 1.7e9), **options | {"x0": 1.7e9 + np.array([3, -2])})
    assert not far.converged or far.fun < 1e-5
    assert not udejax.minimize(lambda x: np.exp(-np.log1p(x @ x)), **options).converged


def test_infeasible_starts_do_not_loosen_the_tolerance():
    def waves(x):
        return np.sin(3 * x[0]) * np.cos(5 * x[1]) + 0.05 * x[0]

    rule, angles = {"type": "eq", "fun": lambda x: x @ x - 9}, np.linspace(0, 7, 10**5)
    least = waves(3 * np.array([np.cos(angles), np.sin(angles)])).min()
    for budget in (600, 1200, 30_000):
        result = udejax.minimize(waves, SQUARE, constraints=rule, max_evals=budget, seed=1)
        assert not result.converged or result.fun < least + 1e-4
    assert result.converged


def test_a_fit_whose_parameters_have_no_effect_is_no_success():
    fit = udejax.least_squares(lambda p: np.arange(40.0), [(0, 10), (0, 5), (-5, 5)])
    assert not fit.converged and not fit.success and fit.nfev < 5000
