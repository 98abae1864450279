import math

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, CUBE, Spy, on_host, sphere
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from udejax import minimize


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: x[2] - 0.5,
        [lambda x: x[2] <= 0.5],
        NonlinearConstraint(lambda x: x[1:], [0, 0], [1, 0.5]),
        LinearConstraint([0, 0, 1], -np.inf, 0.5),
        Bounds(0, [1, 1, 0.5]),
        {"type": "ineq", "fun": lambda x, top: top - x[2], "args": (0.5,)},
    ],
)
def test_every_form_of_constraint(constraints):
    result = on_host(lambda x: -x.sum(), CUBE, 6000, constraints=constraints)
    assert result.fun == pytest.approx(-2.5, abs=1e-4)
    assert (result.x[2] <= 0.5, result.violation, result.success) == (True, 0, True)


def test_traced_constraints_find_a_tiny_feasible_region_and_hold_in_the_polish():
    ball = [lambda x: jnp.sum((x - 3) ** 2) - 1e-4, LinearConstraint([1, 0, 0], 0, 5)]
    result = minimize(sphere, BOX, constraints=ball, max_evals=20_000, polish=True)
    np.testing.assert_allclose(result.x, 3 - 0.01 / math.sqrt(3), atol=3e-4)
    assert result.violation == 0


def test_an_equality_constraint():
    result = on_host(Spy(), max_evals=15_000, constraints=LinearConstraint([1, 1, 1], 0, 0))
    assert abs(result.x.sum()) <= 1.01e-6
    assert result.fun == pytest.approx(3, abs=1e-2)


def test_with_no_feasible_point_the_violation_is_reported():
    result = on_host(Spy(), CUBE, constraints=lambda x: 3 - x[0], target=100)
    assert not result.success
    assert result.violation == pytest.approx(2, abs=1e-4)
    assert "No feasible point" in result.message


@pytest.mark.parametrize("jit", [False, True])
def test_args_reach_a_constraint_that_names_them(jit):
    limits = [lambda x, top: x[0] - top, NonlinearConstraint(lambda x, top: x[1] / top, 0, 1)]
    options = {"algorithm": "de", "max_evals": 6000, "jit": jit}
    result = minimize(lambda x, top: -x.sum(), CUBE, args=(0.5,), constraints=limits, **options)
    np.testing.assert_allclose(result.x, [0.5, 0.5, 1], atol=0.01)


@pytest.mark.parametrize("constraint", [lambda x, a, b: a, lambda x, *args: args[0]])
def test_a_constraint_that_cannot_get_args_is_told_how(constraint):
    with pytest.raises((TypeError, IndexError), match=r"functools\.partial"):
        minimize(lambda x, a: 0.0, CUBE, args=(1,), constraints=constraint)
