"""`scipy_method`, through SciPy's `minimize`. The problems have three variables, to share code."""

import collections
import math

import numpy as np
import pytest
from helpers import BOX, Spy
from scipy import optimize
from scipy.optimize import rosen, rosen_der

from udejax.compat import scipy_method

pytestmark = pytest.mark.long
X0 = [3.0, -2.0, 4.0]


def minimize(fun, x0=X0, **arguments):
    return optimize.minimize(fun, x0, method=scipy_method, **{"bounds": BOX} | arguments)


def test_it_finds_the_lowest_of_eight_basins():
    spy = Spy(lambda x: np.sum((x**2 - 4) ** 2 + x))
    result = minimize(lambda x, factor: factor * spy(x), args=(1,))
    assert result.success and result.status == 0
    np.testing.assert_allclose(result.x, np.roots([4, 0, -16, 1]).min(), atol=1e-4)
    assert (result.nfev, result.fun) == (len(spy.values), min(spy.values))
    assert spy.points[0].tolist() == X0 and np.abs(spy.points).max() <= 5


@pytest.mark.parametrize("bounds", [None, [(None, None), (0, None), (None, 1e3)]])
def test_open_bounds(bounds):
    result = minimize(lambda x: math.exp(x[0]) - x[0] + np.sum((x[1:] - 70) ** 2), bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x, [0, 70, 70], atol=1e-3)


@pytest.mark.parametrize("jac", [None, lambda x: 2 * x])
def test_constraints(jac):
    limit = {"type": "ineq", "fun": lambda x, least: x.sum() - least, "args": (3,)}
    result = minimize(lambda x: x @ x, constraints=limit, jac=jac, bounds=optimize.Bounds(-5, 5))
    assert result.success and result.maxcv == 0
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_an_infeasible_problem_is_no_success():
    limit = optimize.NonlinearConstraint(np.sum, 20, np.inf)
    result = minimize(rosen, constraints=[limit], options={"maxfev": 200})
    assert not result.success and result.status == 2 and "feasible" in result.message
    assert result.maxcv == pytest.approx(5, abs=1e-3)


def test_jac_is_used_and_counted():
    fun, jac, options = Spy(rosen), Spy(rosen_der), {"maxfev": 400}
    result = minimize(fun, jac=jac, options=options)
    assert (result.nfev, result.njev) == (len(fun.values), len(jac.values))
    assert result.nfev <= 400 and min(fun.values[:100]) < 1e-12
    joint = minimize(lambda x: (rosen(x), rosen_der(x)), jac=True, options=options)
    assert joint.fun == result.fun


def test_a_wrong_jac_cannot_spoil_the_answer():
    result = minimize(rosen, jac=lambda x: -rosen_der(x))
    assert result.success and result.fun == rosen(result.x) < 1e-8


def test_a_loose_tol_stops_sooner():
    def ripples(x):
        return np.sum(x**2 + 1 - np.cos(9 * x))

    loose, tight = (minimize(ripples, tol=tol) for tol in (10, 1e-9))
    assert loose.success and tight.success
    assert loose.nfev < tight.nfev and tight.fun < 1e-9


def test_both_kinds_of_callback():
    points, values = [], []

    def stopping(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 4:
            raise StopIteration

    limited = minimize(rosen, callback=points.append, options={"maxiter": 4})
    stopped = minimize(rosen, callback=stopping)
    assert list(map(rosen, points)) == values == sorted(set(values), reverse=True)
    assert (limited.success, limited.status, limited.nit) == (False, 1, 4)
    assert (stopped.success, stopped.status, stopped.fun) == (False, 99, values[-1])


@pytest.mark.parametrize(("fun", "status"), [(rosen, 1), (lambda x: np.nan, 2)])
def test_a_spent_budget_is_no_success(fun, status):
    result = minimize(fun, options={"maxfev": 30})
    assert (result.success, result.status, result.nfev) == (False, status, 30)


@pytest.mark.parametrize("where", ["fun", "jac", "constraints"])
@pytest.mark.parametrize("budget", [1, 1000])
def test_an_error_at_x0_reaches_the_caller(where, budget):
    def broken(x):
        return math.log(x[1])

    given = {"fun": rosen, where: {"type": "ineq", "fun": broken} if where[0] == "c" else broken}
    with pytest.raises(ValueError, match=r"math domain|expected a positive"):
        minimize(**given, options={"maxfev": budget + 3 * (where == "jac")})


def test_an_error_in_a_descent_with_jac_is_a_failed_point():
    def fun(x):
        return sum(100 * each - math.log(each) for each in x)

    result = minimize(fun, [0.0101] * 3, jac=lambda x: 100 - 1 / x, options={"maxfev": 400})
    np.testing.assert_allclose(result.x, 0.01, rtol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "arguments",
    [
        {"options": {"ftol": 1e-9, "eps": 1e-8, "iprint": 2, "finite_diff_rel_step": None}},
        {"options": {"maxiter": 20.5, "workers": map}},
        {"bounds": [(np.array([-5]), np.array([5])), (np.nan, 5), (None, np.array([5.0]))]},
        {"constraints": [collections.UserDict(type="INEQ", fun=lambda x: 9 - x[0])]},
        {"constraints": {"type": "ineq", "fun": lambda x: []}},
    ],
)
def test_what_slsqp_accepts_is_accepted(arguments):
    assert optimize.minimize(lambda x: x @ x, X0, method="SLSQP", **arguments).fun < 1e-6
    options = arguments.get("options", {}) | {"maxfev": 100}
    assert minimize(lambda x: x @ x, **arguments | {"options": options}).fun < 1e-6


def test_slsqps_usual_maxiter_suffices():
    points = []
    result = minimize(rosen, callback=points.append, options={"maxiter": 100})
    assert result.success and result.fun < 1e-12
    assert len(points) == result.nit and points[-1].tolist() == result.x.tolist()


def test_ctrl_c_reaches_the_caller():
    def interrupted(x):
        if x.tolist() != X0:
            raise KeyboardInterrupt
        return 0.0

    with pytest.raises(KeyboardInterrupt):
        minimize(interrupted)


def test_what_is_unused_or_wrong_is_named():
    with pytest.warns(optimize.OptimizeWarning, match="gtol"):
        minimize(rosen, options={"gtol": 1, "maxfev": 1})
    with pytest.warns(RuntimeWarning, match="Hessian"):
        minimize(rosen, hess=optimize.rosen_hess, options={"maxfev": 1})
    with pytest.raises(ValueError, match="2 pairs of bounds"):
        minimize(rosen, bounds=BOX[:2])
    with pytest.raises(ValueError, match="jac gave 2 numbers"):
        minimize(rosen, jac=lambda x: x[:2])
