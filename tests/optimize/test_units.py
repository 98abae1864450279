"""Every front door gives the same answer in any units, and from any origin."""

import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import optuna
import pandas as pd
import pytest
from scipy import optimize

import udejax
from udejax import cli, compat
from udejax.objective.constraints import read_constraints
from udejax.objective.equalities import with_tolerances
from udejax.objective.space import read_space

UNIX_TIME = 1.8e9
BOX = np.array([(-2.0, 3.0), (-3.0, 2.0)])
T = np.linspace(-1, 2, 30)


class Units(NamedTuple):
    """A problem is stated in natural units, and given to udejax in these."""

    origin: np.ndarray
    scale: np.ndarray
    of_values: np.ndarray

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        scale, of_values = 10 ** rng.uniform(-12, 12, 2), 10 ** rng.uniform(-12, 12, 3)
        if seed % 2:
            return cls(
                np.array([UNIX_TIME, 0]), np.array([10 ** rng.uniform(0, 4), scale[1]]), of_values
            )
        return cls(np.zeros(2), scale, of_values)

    @property
    def bounds(self):
        return self.given(BOX.T).T

    def given(self, x):
        return self.origin + self.scale * np.asarray(x)

    def natural(self, x):
        return (x - self.origin) / self.scale

    def of(self, function, number=0):
        return lambda x: self.of_values[number] * function(self.natural(x))


def valley(x):
    return 1 + (x[0] - 1) ** 2 + 10 * (x[1] + 0.5 * x[0] ** 2) ** 2


def peak(t, centre, height):
    return height * np.exp(-((t - centre) ** 2))


Y = peak(T, 0.4, -1.5) + np.random.default_rng(0).normal(0, 0.05, len(T))
FITTED, COVARIANCE = optimize.curve_fit(peak, T, Y, [0.4, -1.5])


def constraints(units):
    """The least of x @ x under these is at (1, 0.5)."""
    return [
        {"type": "eq", "fun": units.of(lambda x: x[0] + 2 * x[1] - 2, 1)},
        {"type": "ineq", "fun": units.of(lambda x: x[0] - 1, 2)},
    ]


def minimize(units):
    found = udejax.minimize(units.of(valley), units.bounds, tol=1e-7 * units.of_values[0])
    assert found.converged and found.nfev < 5000
    return found.x, [1, -0.5]


def constrained(units):
    function = units.of(lambda x: x @ x)
    found = udejax.minimize(function, units.bounds, constraints=constraints(units), max_evals=700)
    assert found.success
    return found.x, [1, 0.5]


def infeasible(units):
    rule = {"type": "eq", "fun": units.of(lambda x: x @ x + 0.01, 1)}
    rules = [rule, {"type": "ineq", "fun": units.of(lambda x: 1.0, 2)}]
    found = udejax.minimize(units.of(valley), units.bounds, constraints=rules, max_evals=700)
    assert not found.success
    return found.x, [0, 0]


def optimizer(units):
    search, function = udejax.Optimizer(units.bounds, max_evals=300), units.of(valley)
    while not search.done:
        x = search.ask(1)
        search.tell(x, [function(x[0])])
    return search.result.x, [1, -0.5]


def least_squares(units):
    fit = udejax.least_squares(units.of(lambda p: peak(T, *p) - Y), units.bounds)
    assert fit.success
    np.testing.assert_allclose(fit.x_stderr / units.scale, np.diag(COVARIANCE) ** 0.5, rtol=1e-3)
    return fit.x, FITTED


def curve_fit(units):
    def model(t, *p):
        return units.of(lambda p: peak(t, *p))(np.array(p))

    x, covariance = compat.curve_fit(model, T, units.of_values[0] * Y, units.given([1, -1]))
    np.testing.assert_allclose(np.diag(covariance) / units.scale**2, np.diag(COVARIANCE), rtol=2e-3)
    return x, FITTED


def optima(units):
    wells = units.of(lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] + 1) ** 2)
    found = udejax.optima(wells, units.bounds, max_evals=2000)
    return found.x[np.argsort(found.x[:, 0])], [[-1, -1], [1, -1]]


def pareto(units):
    goals = [units.of(lambda x, c=c: np.sum((x - [c, -c]) ** 2), c) for c in (0, 1)]
    front = udejax.pareto(lambda x: [goal(x) for goal in goals], units.bounds, max_evals=1500)
    # The true front is sqrt(a) + sqrt(b) = sqrt(2), and leaves 2/3 of this square undominated.
    volume = front.hypervolume(2 * units.of_values[:2]) / units.of_values[:2].prod()
    assert volume == pytest.approx(4 - 2 / 3, rel=0.005)
    return front.x[np.argmin(front.fun, axis=0)], [[0, 0], [1, -1]]


def differential_evolution(units):
    found = compat.differential_evolution(units.of(valley), units.bounds, rng=0)
    assert found.success
    return found.x, [1, -0.5]


def scipy_method(units):
    found = optimize.minimize(
        units.of(lambda x: x @ x),
        units.given([2, 1]),
        method=compat.scipy_method,
        constraints=constraints(units),
    )
    assert found.success
    return found.x, [1, 0.5]


def optuna_study(units):
    function, study = units.of(valley), optuna.create_study(sampler=compat.OptunaSampler(seed=0))

    def point(trial):
        return np.array(
            [trial.suggest_float(n, *b) for n, b in zip("ab", units.bounds, strict=True)]
        )

    study.optimize(lambda trial: function(point(trial)), n_trials=200)
    return point(study.best_trial), [1, -0.5]


def tune(units):
    (origin, _), (a, b) = units.origin.tolist(), units.scale.tolist()
    cost = f"{units.of_values[0]} * (1 + (u - 1)^2 + 10 * (v + 0.5 * u^2)^2)"
    program = f'BEGIN {{ u = (p - {origin}) / {a}; v = q / {b}; printf "%.17g\\n", {cost} }}'
    ranges = [f"--var={n}={low}:{high}" for n, (low, high) in zip("ab", units.bounds, strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cost.awk").write_text(program)
        command = "awk", "-v", "p={a}", "-v", "q={b}", "-f", f"{folder}/cost.awk"
        flags = "--max-evals=200", "--quiet", f"--out={folder}/study"
        assert cli.main(["tune", *ranges, *flags, "--", *command]) == 0
        log = pd.read_csv(f"{folder}/study/log.csv", float_precision="round_trip")
    return log.loc[log["value"].idxmin(), ["a", "b"]].to_numpy(float), [1, -0.5]


@pytest.mark.parametrize(
    ("function", "bounds", "least", "most"),
    [
        (lambda x: x.sum() - 1, [(-5, 5)] * 2, 1e-6, 1e-6),
        (lambda x: np.sum(x**4) - 1, [(-1000, 1000)] * 2, 1e-7, 1e-6),
        (lambda x: np.exp(x[0]) + x[1] - 2, [(0, 100), (0, 1)], 1e-7, 1e-6),
        (lambda x: 1e-9 * (np.sqrt(x).sum() - 1), [(-1, 1)] * 3, 1e-16, 1e-13),
        (lambda x: x[0] - 1e-9, [udejax.LogScale(1e-12, 1)], 1e-16, 1e-11),
        (lambda x: x[0] * x[1] - 1e-8, [(0, 1)] * 2, 1e-14, 1e-11),
        (lambda x: 1e12 * (x.sum() - 1), [(-5, 5)] * 2, 1e-3, 1),
    ],
)
def test_the_tolerance_of_an_equality_suits_it(function, bounds, least, most):
    given = read_constraints({"type": "eq", "fun": function})
    (rule,) = with_tolerances(given, read_space(bounds), None)
    assert least <= rule.tolerance <= most


DOORS = minimize, constrained, infeasible, optimizer, least_squares, curve_fit, optima, pareto
DOORS += differential_evolution, scipy_method, optuna_study, tune


@pytest.mark.long
@pytest.mark.parametrize("door", DOORS)
def test_the_answer_moves_with_the_units(door):
    for seed in range(int(os.environ.get("UDEJAX_UNITS", 2))):
        found, right = door(units := Units.drawn(seed))
        np.testing.assert_allclose(units.natural(found), right, atol=2e-3, err_msg=str(units))
