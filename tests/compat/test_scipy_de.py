import collections
import inspect
from functools import partial

import numpy as np
import pytest
import scipy.optimize as so
from helpers import BOX, Spy

from udejax.compat import differential_evolution


def test_the_signature_is_scipys():
    ours, theirs = (
        inspect.signature(f).parameters for f in (differential_evolution, so.differential_evolution)
    )
    assert [(p.name, p.default, p.kind) for p in ours.values()][: len(theirs)] == [
        (p.name, p.default, p.kind) for p in theirs.values()
    ]


@pytest.mark.parametrize("offset", [0, 1e6])
def test_the_result_has_scipys_fields_and_the_right_answer(offset):
    spy = Spy(lambda x: so.rosen(x) + offset)
    result = differential_evolution(spy, BOX, rng=1)
    expected = so.differential_evolution(so.rosen, BOX, rng=1, maxiter=1, polish=False)
    assert isinstance(result, so.OptimizeResult)
    assert result.keys() >= expected.keys()
    assert result.population.shape == expected.population.shape
    assert (result.success, result.message) == (True, "Optimization terminated successfully.")
    assert result.fun == spy.function(result.x) == result.population_energies[0]
    assert result.nfev == len(spy.values)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"popsize": 2},
        {"init": "sobol"},
        {"init": "halton"},
        {"init": "random"},
        {"init": np.random.default_rng(0).normal(0, 4, (7, 3))},
        {"maxiter": 0},
    ],
)
def test_the_budget_and_message_are_scipys(options):
    options = {"maxiter": 4, "polish": False, "tol": 0, "rng": 0} | options
    ours, theirs = (
        f(so.rosen, BOX, **options) for f in (differential_evolution, so.differential_evolution)
    )
    assert [ours[k] for k in ("nfev", "nit", "success", "message")] == [
        theirs[k] for k in ("nfev", "nit", "success", "message")
    ]


def test_seeds_in_every_form():
    run = partial(differential_evolution, so.rosen, BOX, maxiter=2, polish=False)
    assert (
        run(rng=0).fun == run(seed=0).fun == run(rng=np.random.default_rng(0)).fun != run(rng=1).fun
    )
    assert run(seed=np.random.RandomState(1)).fun == run(seed=np.random.RandomState(1)).fun
    assert run().fun != run().fun


def test_both_forms_of_callback_and_disp(capsys):
    seen = []

    def new(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 3:
            raise StopIteration

    result = differential_evolution(so.rosen, BOX, callback=new, rng=0, disp=True)
    assert ([r.nit for r in seen], result.success, result.message) == (
        [1, 2, 3],
        False,
        "callback function requested stop early",
    )
    assert result.nfev > seen[-1].nfev, "the polish still runs"
    assert "differential_evolution step 3: f(x)=" in capsys.readouterr().out
    stopped = differential_evolution(
        so.rosen, BOX, callback=lambda x, convergence: len(x) == 3 and convergence < 1, rng=0
    )
    assert stopped.nit == 1


@pytest.mark.parametrize("seed", range(6))
def test_the_polish_ends_on_the_feasible_side_of_an_active_limit(seed):
    ball = so.NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    result = differential_evolution(np.sum, [(-1, 1)] * 3, constraints=ball, maxiter=0, rng=seed)
    np.testing.assert_allclose(result.x, -(3**-0.5), atol=1e-6)
    assert result.x @ result.x <= 1
    assert "jac" in result


def test_a_looser_tolerance_stops_sooner_where_searches_differ():
    """On a bowl all searches end alike, so every tolerance needs the same evidence."""

    def counts(f):
        runs = [differential_evolution(f, BOX, rng=0, **t) for t in ({"atol": 9}, {"tol": 1e-6})]
        assert all(run.success for run in runs)
        return [run.nfev for run in runs]

    loose, tight = counts(lambda x: 1 + x @ x)
    assert loose == tight < 1000
    loose, tight = counts(lambda x: np.sum(x**2 + 1 - np.cos(9 * x)))
    assert loose < tight


@pytest.mark.parametrize("vectorized", [False, True])
def test_constraints_integers_args_and_x0(vectorized):
    def cost(x, weight):
        assert np.ndim(x) == 1 + vectorized
        return -(x[0] + weight * x[1] + x[2])

    constraints = [
        so.NonlinearConstraint(lambda x: x[0] + x[1], -np.inf, 6.5),
        so.Bounds(-5, [5, 5, 0.5]),
    ]
    result = differential_evolution(
        cost,
        so.Bounds([-5] * 3, [5] * 3),
        (2,),
        constraints=constraints,
        integrality=[0, 1, 0],
        x0=[0, 0, 0],
        vectorized=vectorized,
        rng=0,
    )
    np.testing.assert_allclose(result.x, [1.5, 5, 0.5], atol=1e-4)
    assert (result.success, [len(c) for c in result.constr]) == (True, [1, 3])
    assert result.maxcv < 1e-14


def test_the_objective_is_not_called_where_infeasible():
    spy = Spy()
    result = differential_evolution(
        spy, BOX, constraints=so.LinearConstraint([1, 0, 0], 6, 7), maxiter=30, polish=False, rng=0
    )
    assert (spy.values, result.success) == ([], False)
    assert result.maxcv == pytest.approx(1, abs=1e-2)


def test_workers_and_a_users_polish():
    calls = []

    def mapper(function, items):
        calls.append(1)
        return map(function, items)

    polish = partial(so.minimize, method="Nelder-Mead", tol=1e-9)
    result = differential_evolution(
        so.rosen, BOX, workers=mapper, updating="deferred", maxiter=5, polish=polish, rng=0
    )
    assert calls
    assert result.fun < 1e-12


def test_a_users_polish_gets_what_scipy_hands_it():
    seen = []

    def polish(func, x0, **options):
        seen.append((func, x0.shape, options["bounds"].ub.tolist(), options["constraints"]))
        return so.OptimizeResult(x=np.ones(3), fun=0.0, success=True, nfev=1000)

    for solve in differential_evolution, so.differential_evolution:
        result = solve(so.rosen, BOX, maxiter=0, polish=polish, rng=0)
        assert result.fun == 0 and 1045 <= result.nfev <= 1046
    assert seen[0] == seen[1]


@pytest.mark.parametrize("own", [{}, {"args": (2,)}])
def test_a_users_polish_may_bring_args_or_leave_them_out(own):
    options = {"polish": partial(so.minimize, **own), "maxiter": 0, "rng": 0}
    result = differential_evolution(lambda x, c: np.sum((x - c) ** 2), BOX, (2,), **options)
    np.testing.assert_allclose(result.x, 2, atol=1e-5)


@pytest.mark.filterwarnings("ignore:::scipy")
@pytest.mark.parametrize(
    "option",
    [
        {"bounds": [range(-5, 6, 10)] * 3},
        {"integrality": []},
        {"x0": 1},
        {"maxiter": -1, "popsize": -1},
        {"constraints": collections.deque([so.NonlinearConstraint(np.sum, -np.inf, 9)])},
        {"constraints": so.NonlinearConstraint(np.sum, -np.inf, np.inf)},
    ],
    ids=" ".join,
)
def test_what_scipy_accepts_is_accepted(option):
    for solve in differential_evolution, so.differential_evolution:
        result = solve(lambda x: x @ x, **{"bounds": BOX, "maxiter": 0, "rng": 0} | option)
        np.testing.assert_allclose(result.x, 0, atol=1e-3)


@pytest.mark.parametrize(
    "option",
    [
        {"strategy": "rand1exp"},
        {"mutation": 0.3},
        {"recombination": 0.2},
    ],
)
def test_what_has_no_meaning_warns(option):
    with pytest.warns(UserWarning, match=next(iter(option))):
        differential_evolution(so.rosen, BOX, maxiter=0, polish=False, **option)


@pytest.mark.parametrize(
    "option",
    [
        {"strategy": "x"},
        {"mutation": 2},
        {"init": "x"},
        {"init": np.zeros((2, 3))},
        {"x0": [9, 0, 0]},
    ],
)
def test_what_scipy_refuses_is_refused(option):
    for function in (differential_evolution, so.differential_evolution):
        with pytest.raises(ValueError):
            function(so.rosen, BOX, **option)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_polish_is_kept_if_it_is_feasible_but_for_rounding(scale):
    disc = so.NonlinearConstraint(lambda x: scale * (x @ x), -np.inf, scale)

    def solve(radius):
        answer = so.OptimizeResult(x=np.full(3, -radius / np.sqrt(3)))
        options = {"constraints": disc, "maxiter": 5, "rng": 0}
        return differential_evolution(np.sum, BOX, polish=lambda *a, **k: answer, **options)

    kept, dropped = solve(1 + 1e-12), solve(1 + 1e-5)
    assert (kept.success or "iterations" in kept.message, kept.maxcv > 0) == (True, True)
    assert kept.fun == pytest.approx(-np.sqrt(3), abs=1e-9)
    assert dropped.fun > -1.73


@pytest.mark.parametrize("seed", range(4))
def test_slsqp_finishes_on_an_active_constraint(seed):
    disc = so.NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    result = differential_evolution(np.sum, BOX, constraints=disc, rng=seed)
    assert result.success
    assert result.fun == pytest.approx(-np.sqrt(3), abs=1e-8)


def test_scipys_defaults_give_no_warning_when_they_are_spelt_out(recwarn):
    defaults = {"strategy": "best1bin", "mutation": (0.5, 1), "updating": "immediate"}
    differential_evolution(so.rosen, BOX, maxiter=0, polish=False, **defaults)
    assert not recwarn.list


@pytest.mark.parametrize("offset", [0, 1000])
def test_it_stops_on_a_noisy_objective(offset):
    rng = np.random.default_rng(0)
    spy = Spy(lambda x: offset + x @ x + rng.normal(0, 0.5))
    result = differential_evolution(spy, BOX, rng=0, polish=False)
    assert result.success
    assert result.nfev == len(spy.values) < 10_000
    assert result.x @ result.x < 1.5


def test_the_search_reaches_an_equality_by_the_constraints_values():
    spy, sphere = Spy(np.sum), so.NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = differential_evolution(spy, BOX, constraints=sphere, maxiter=2, polish=False, rng=0)
    assert result.maxcv == 0
    np.testing.assert_allclose(np.square(spy.points).sum(axis=1), 1, atol=1.01e-6)


def test_one_descent_in_a_short_run_is_no_convergence():
    def rastrigin(x):
        return np.sum(x * x - 10 * np.cos(2 * np.pi * x) + 10)

    box = [(-5, 5)] * len(BOX)
    results = [differential_evolution(rastrigin, box, maxiter=3, rng=seed) for seed in range(12)]
    assert not any(result.success and result.fun > 0.5 for result in results)


def test_an_easy_fit_takes_about_scipys_evaluations_with_any_seed():
    t = np.linspace(0, 3, 30)
    y = 4 * np.exp(-2 * t) + 1 + np.random.default_rng(1).normal(0, 0.05, len(t))

    def misfit(p):
        return np.sum((p[0] * np.exp(-p[1] * t) + p[2] - y) ** 2)

    ours, theirs = (
        [solve(misfit, [(0, 10)] * 3, rng=seed) for seed in range(8)]
        for solve in (differential_evolution, so.differential_evolution)
    )
    assert [each.fun for each in ours] == pytest.approx([theirs[0].fun] * 8)
    assert np.mean([each.nfev for each in ours]) < 1.2 * np.mean([each.nfev for each in theirs])
