"""Fits, against SciPy, closed forms and NIST. Most share one model, and so its programs."""

import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT, Spy
from scipy import optimize

import udejax
from udejax import least_squares

T = np.linspace(0, 4, 40)
TRUTH, BOX = np.array([2, 1.3, 0.5]), [(0, 10), (0, 10), (-5, 5)]
NOISE = np.random.default_rng(0).normal(0, 0.05, len(T))


def decay(p, xp=np):
    return p[0] * xp.exp(-p[1] * T) + p[2]


Y = decay(TRUTH) + NOISE


def misfit(p, y=Y):
    return decay(p) - y


def fit_of(fun=misfit, bounds=BOX, **options):
    return least_squares(fun, bounds, **{"algorithm": "gauss-newton"} | options)


def scipys(y=Y, **options):
    return optimize.curve_fit(
        lambda _, *p: decay(p), T, y, TRUTH, xtol=1e-14, ftol=1e-14, **options
    )


def assert_as_scipy(fit, rtol=1e-4, **options):
    x, covariance = scipys(**options)
    np.testing.assert_allclose(fit.x, x, rtol)
    np.testing.assert_allclose(fit.covariance, covariance, 10 * rtol)
    np.testing.assert_allclose(fit.x_stderr, np.sqrt(np.diag(covariance)), 10 * rtol)


def test_a_plain_function_gets_scipys_fit_and_every_call_is_counted():
    fit = least_squares(spy := Spy(misfit), BOX)
    assert_as_scipy(fit, 1e-6)
    assert fit.success and fit.converged and fit.nfev == len(spy.points) < 400
    assert fit.fun == pytest.approx(min(r @ r for r in spy.values), rel=1e-14)
    np.testing.assert_array_equal(fit.residuals, misfit(fit.x))
    assert (fit.dof, fit.reduced_chi_square) == (37, fit.fun / 37)
    assert fit.aic == pytest.approx(40 * np.log(fit.fun / 40) + 6)
    assert fit.bic - fit.aic == pytest.approx(3 * np.log(40) - 6)
    np.testing.assert_allclose(np.diag(fit.correlation), 1)
    assert len(fit.alternatives.fun) == 0


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [0.05 + 0.02 * T, 0.01 * 0.6 ** abs(10 * (T - T[:, None]))])
def test_sigma_means_what_it_does_in_curve_fit(sigma, absolute):
    fit = fit_of(sigma=sigma, absolute_sigma=absolute)
    assert_as_scipy(fit, sigma=sigma, absolute_sigma=absolute)
    np.testing.assert_array_equal(fit.residuals, misfit(fit.x))


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_has_scipys_minimum_and_errors_that_outliers_hardly_widen(loss):
    y = Y + 3 * (np.arange(40) % 13 == 5)
    fit = fit_of(args=(y,), loss=loss, f_scale=0.1)
    options = {"args": (y,), "loss": loss, "f_scale": 0.1, "ftol": 1e-15, "xtol": 1e-15}
    theirs = optimize.least_squares(misfit, TRUTH, **options)
    np.testing.assert_allclose(fit.x, theirs.x, 1e-4)
    assert fit.fun == pytest.approx(2 * theirs.cost)
    np.testing.assert_allclose(fit.x_stderr, np.sqrt(np.diag(scipys()[1])), 0.7)


def test_a_parameter_on_a_bound_is_named_and_has_no_error():
    fit = fit_of(bounds=[(0, 10), (0, 1), (-5, 5)])
    assert fit.on_bound.tolist() == [False, True, False] and "standard error: x[1]" in fit.message
    assert np.isnan(fit.x_stderr).tolist() == [False, True, False] and fit.success


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize(
    ("model", "is_open"),
    [
        (lambda p: p[0] * p[1] * T + p[2], [True, True, False]),
        (lambda p: (p[0] + p[1]) * T + p[2], [True, True, False]),
        (lambda p: p[0] * T + p[2], [False, True, False]),
    ],
)
def test_parameters_that_the_data_leave_open_are_named(model, is_open, noise):
    y = 2 * T + 0.5 + noise * NOISE
    fit = fit_of(lambda p: model(p) - y)
    assert fit.undetermined.tolist() == np.isinf(fit.x_stderr).tolist() == is_open
    assert "do not determine" in fit.message and len(fit.alternatives.fun) == 0
    offset = np.sqrt(np.polyfit(T, y, 1, cov=True)[1][1, 1] * 38 / 37)
    assert fit.x_stderr[2] == pytest.approx(offset, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_mirrored_minimum_is_reported(noise):
    y = decay(TRUTH) + noise * NOISE
    fit = fit_of(lambda p: misfit([p[0], p[1], p[2] ** 2], y))
    np.testing.assert_allclose(fit.alternatives.x, [fit.x * [1, 1, -1]], 1e-4)
    assert "fits as well" in fit.message and "fits as well" in repr(fit).splitlines()[0]


@pytest.mark.parametrize("shown", [np.float32, lambda r: r.round(6), lambda r: r.round(3)])
def test_a_function_with_few_digits_keeps_its_error_bars(shown):
    fit = fit_of(lambda p: shown(decay(p)) - Y)
    x, covariance = scipys()
    assert (abs(fit.x - x) < 0.2 * np.sqrt(np.diag(covariance))).all() and fit.nfev < 2000
    np.testing.assert_allclose(fit.x_stderr, np.sqrt(np.diag(covariance)), 0.05)


def test_a_budget_holds_and_a_fit_that_was_cut_short_is_no_success():
    for budget in (3, 18, 40):
        fit = fit_of(spy := Spy(misfit), max_evals=budget, x0=[9, 9, -4])
        assert fit.nfev == len(spy.points) <= budget
        assert fit.success == (budget > 20) and fit.fun < (0.06 if fit.success else np.inf)


def test_a_checkpoint_keeps_residuals_through_a_crash_and_pays_for_nothing_twice(tmp_path):
    def crashing(p):
        if len(spy.points) == 30:
            raise OSError("gone")
        return spy(p)

    whole, spy = fit_of(jit=False), Spy(misfit)
    options = {"checkpoint": tmp_path / "fit.npz", "jit": False, "on_change": "continue"}
    with pytest.raises(OSError, match="gone"):
        fit_of(crashing, **options)
    for _ in range(2):
        fit = fit_of(spy, **options)
        assert len(spy.points) == fit.nfev == whole.nfev and fit.converged
        np.testing.assert_array_equal(fit.covariance, whole.covariance)
    with pytest.raises(udejax.CheckpointError, match="least_squares"):
        udejax.minimize(lambda p: p @ p, BOX, checkpoint=tmp_path / "fit.npz")


def test_workers_failures_and_runs(tmp_path):
    def failing(p):
        if p[1] > 5:
            raise ZeroDivisionError
        return np.nan if p[0] > 8 else misfit(p)

    with ThreadPoolExecutor(2) as pool:
        options = {"workers": pool, "catch": ZeroDivisionError, "log": tmp_path / "log.csv"}
        fits = fit_of(failing, runs=2, x0=[1, 9, 0], **options)
    np.testing.assert_allclose(fits.x_stderr, [np.sqrt(np.diag(scipys()[1]))] * 2, 1e-4)
    assert fits.nfail.all() and fits.residuals.shape == (2, 40)
    assert len((tmp_path / "log.csv").read_text().splitlines()) == 1 + fits.nfev.sum()


@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (lambda p: misfit(p)[: 40 - (p[0] < 3)], {"x0": [5, 1, 1]}, "changed in length"),
        (lambda p: misfit(p)[:2], {}, "2 residual.s., fewer than its 3"),
        (lambda p: jnp.sum(p**2), {}, "not their sum"),
        (lambda p: 1j * misfit(p), {}, "imaginary"),
        (lambda p: None, {}, "real numbers, not None"),
        (misfit, {"sigma": np.ones(7)}, "sigma does not fit"),
        (misfit, {"sigma": T}, "sigma must be positive"),
        (misfit, {"loss": "hubert"}, "loss must be"),
        (misfit, {"jac": None}, "unexpected keyword"),
    ],
)
def test_bad_input_is_named(fun, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit_of(fun, **options)


def test_minimize_points_here():
    with pytest.raises(ValueError, match="least_squares"):
        udejax.minimize(misfit, BOX, x0=TRUTH)


def test_it_shows_a_table_and_plots_its_residuals():
    names = "<b>", "rate", "z"
    halves = lambda p: dict(zip("ab", np.split(misfit([p[n] for n in names]), 2), strict=True))  # noqa: E731
    fit = fit_of(halves, dict(zip(names, BOX, strict=True)))
    assert fit.names == names and f"{fit.x_stderr['rate']:.2g}" in repr(fit).splitlines()[2]
    assert "&lt;b&gt;" in fit._repr_html_() and "<b>" not in fit._repr_html_()
    plt.switch_backend("Agg")
    np.testing.assert_array_equal(fit.plot(against=T[:20]).lines[1].get_ydata(), fit.residuals["b"])
    plt.close("all")


def test_many_fits_under_vmap_cover_the_truth_and_one_with_nan_fails_alone():
    data = decay(TRUTH) + np.random.default_rng(1).normal(0, 0.05, (400, 40))
    data[7, 3] = np.nan

    def fit(y, sigma):
        return least_squares(lambda p: decay(p, jnp) - y, BOX, x0=[1, 1, 1], sigma=sigma)

    fits = jax.jit(jax.vmap(fit))(data, np.linspace(1, 2, 400))
    assert np.flatnonzero(~fits.success).tolist() == [7] and fits.nfev[7] == 200
    assert 0.93 < np.mean(abs(fits.x - TRUTH) < 2 * fits.x_stderr) < 0.97
    assert_as_scipy(jax.tree.map(lambda a: a[0], fits), 1e-3, y=data[0])
    assert "399 of 400" in repr(fits) and not fits.alternatives.mask.any()


@pytest.mark.long
def test_integers_options_and_fixed_parameters_get_no_errors():
    space = {
        "a": (0, 9),
        "n": udejax.Integer(1, 6),
        "f": udejax.Choice([np.sin, np.cos]),
        "c": (1, 1),
    }
    y = 2 * np.cos(4 * T) + 1 + NOISE
    fit = least_squares(lambda p: p["a"] * p["f"](p["n"] * T) + p["c"] - y, space)
    assert (fit.x["n"], fit.x["f"], fit.dof) == (4, np.cos, 39) and "cos" in repr(fit)
    assert np.isnan([fit.x_stderr[name] for name in "nfc"]).all()
    wanted = np.sqrt(fit.reduced_chi_square / np.sum(np.cos(4 * T) ** 2))
    assert fit.x_stderr["a"] == pytest.approx(wanted, rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("low", [3, -np.inf])
def test_an_active_constraint_is_met_and_narrows_the_errors(low):
    total = 3 if low == 3 else 2
    fit = least_squares(
        misfit, BOX, constraints=optimize.NonlinearConstraint(lambda p: p[0] + p[2], low, total)
    )
    x, covariance = optimize.curve_fit(lambda _, a, k: decay([a, k, total - a]), T, Y, [2, 1])
    np.testing.assert_allclose(fit.x[:2], x, 2e-3)
    assert fit.success and fit.nfev < 10_000 and ("is active" in fit.message) == (low < 0)
    # Only an equality gives a degree of freedom back, and SciPy's fit has two parameters.
    assert fit.dof == len(T) - 3 + (low == total)
    np.testing.assert_allclose(fit.covariance[:2, :2], covariance * (len(T) - 2) / fit.dof, 0.01)


@pytest.mark.long
def test_noise_in_the_function_is_averaged_out():
    rng = np.random.default_rng(0)
    fit = least_squares(
        lambda p: misfit(p) + rng.normal(0, 0.05, 40), BOX, noisy=True, max_evals=600
    )
    x, covariance = scipys()
    stderr = np.sqrt(np.diag(covariance))
    assert (abs(fit.x - x) < 0.5 * stderr).all() and fit.nfev <= 600
    assert ((stderr < fit.x_stderr) & (fit.x_stderr < 3 * stderr)).all()


@pytest.mark.long
def test_a_diffrax_model_has_exact_jacobians(x64):
    import diffrax

    def residuals(p):
        term = diffrax.ODETerm(lambda t, y, _: p["rate"] * (p["level"] - y))
        saved = diffrax.SaveAt(ts=T)
        arguments = term, diffrax.Heun(), 0, 4, 0.02, p["height"] + p["level"]
        return diffrax.diffeqsolve(*arguments, saveat=saved, max_steps=200).ys - Y

    fit = fit_of(residuals, dict(zip(["height", "rate", "level"], BOX, strict=True)))
    order, (x, covariance) = [0, 2, 1], scipys()
    np.testing.assert_allclose(list(fit.x.values()), x[order], 1e-3)
    np.testing.assert_allclose(list(fit.x_stderr.values()), np.diag(covariance)[order] ** 0.5, 1e-3)
    assert fit.njev == fit.nfev - 32  # The scattered points need none.


@pytest.mark.long
def test_a_million_residuals_on_the_host_take_a_few_jacobians():
    t = np.linspace(0, 4, 10**6)
    y = 2 * np.exp(-1.3 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.05, len(t))
    tracemalloc.start()
    fit = least_squares(lambda p: p[0] * np.exp(-p[1] * t) + p[2] - y, BOX, x0=[1, 1, 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (abs(fit.x - TRUTH) < 3 * fit.x_stderr).all() and peak < 20 * 3 * t.nbytes


@pytest.mark.long
def test_nists_certified_values_and_errors(reference, x64, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(ROOT / "scripts"), *sys.path])
    from studies import regressions

    for problem in regressions.nist(reference):
        if problem.name in ("Bennett5", "Thurber"):
            fit = least_squares(problem.residuals, problem.bounds, args=(jnp,))
            np.testing.assert_allclose(fit.x, problem.best, 1e-5)
            np.testing.assert_allclose(fit.x_stderr, problem.stderr, 1e-4)


@pytest.mark.parametrize("box", [[(-1e9, 1e9)] * 3, [(0, 1e9)] * 3])
def test_generous_bounds_change_no_error_bar(box):
    assert_as_scipy(fit_of(bounds=box))


@pytest.mark.parametrize("x0", [None, [2, 2e-9, 0]])
def test_a_parameter_with_a_tiny_unit_has_its_error_bar(x0):
    box = [BOX[0], (1e-12, 1e-6 if x0 is None else 10), BOX[2]]
    fit = fit_of(lambda p: misfit([p[0], 1e-9 / p[1], p[2]]), box, x0=x0)
    x, covariance = scipys()
    assert fit.x_stderr[1] == pytest.approx(1e-9 * covariance[1, 1] ** 0.5 / x[1] ** 2, 1e-3)


def test_a_bound_elsewhere_does_not_hide_that_a_fit_is_still_falling():
    def valley(p):
        return np.append(
            p[0] * np.exp(-p[1] * T[1:] / 100) - 2 * np.exp(-0.9 * T[1:] / 100), p[2] + 5.001
        )

    for budget in range(19, 31, 2):
        fit = fit_of(valley, x0=[9, 9, -5], max_evals=budget)
        assert not fit.success or fit.fun < 1.1e-6


def test_the_edge_of_where_the_function_has_values_is_a_bound():
    fit = fit_of(lambda p: misfit(p) if p[1] < 1.2 else np.nan, max_evals=600)
    assert fit.on_bound.tolist() == [False, True, False] and not fit.undetermined.any()


def test_noise_in_the_function_is_named_and_not_blamed_on_the_data():
    rng = np.random.default_rng(0)
    fit = fit_of(lambda p: misfit(p) + rng.normal(0, 0.3, 40), max_evals=400)
    assert "noisy=True" in fit.message and not fit.success and np.isinf(fit.x_stderr).all()


def test_a_loss_near_the_absolute_value_has_honest_errors():
    data = decay(TRUTH) + np.random.default_rng(2).normal(0, 0.05, (25, 40))
    options = {"loss": "huber", "f_scale": 1e-3, "x0": TRUTH, "max_evals": 150}
    fits = [fit_of(args=(y,), **options) for y in data]
    misses = np.array([(fit.x - TRUTH) / fit.x_stderr for fit in fits])
    assert 0.7 < np.sqrt(np.mean(misses**2)) < 1.4


def test_a_flat_sigma_for_residuals_by_name_is_refused():
    with pytest.raises(ValueError, match="such a dict"):
        fit_of(lambda p: {"volts": misfit(p)[:9], "amps": misfit(p)[9:]}, sigma=1 + T)


@pytest.mark.long
def test_a_parabola_over_calendar_years_is_solved_or_no_success():
    years = 2000 + 5 * T
    y, powers = 0.01 * (years - 2010) ** 2 + NOISE, np.vander(years, 3)
    box, least = (
        [(-1, 1), (-100, 100), (-1e5, 1e5)],
        np.polyfit(years - 2010, y, 2, full=True)[1][0],
    )

    def fit(y):
        return fit_of(lambda p: jnp.asarray(powers) @ p - y, box)

    wide, narrow = fit(y), jax.jit(fit)(y)
    assert wide.fun == pytest.approx(least) and wide.nfev < 1000 and not wide.undetermined.any()
    assert not narrow.success or narrow.fun < 1.5 * least


@pytest.mark.long
@pytest.mark.parametrize("offset", [574, 1.7e9])
def test_a_narrow_peak_far_from_zero_is_fitted_from_a_start(offset):
    def peak(p, shift=offset):
        return p[0] * np.exp(-0.5 * ((shift + T - p[1]) / p[2]) ** 2)

    y = peak([2, 2, 0.3], 0) + NOISE
    x, covariance = optimize.curve_fit(lambda _, *p: peak(p, 0), T, y, [2, 2, 0.3])
    fit = fit_of(lambda p: peak(p) - y, [(0, np.inf)] * 3, x0=[1, offset + 1.8, 0.2])
    np.testing.assert_allclose(fit.x - [0, offset, 0], x, 1e-3)
    np.testing.assert_allclose(fit.x_stderr, np.diag(covariance) ** 0.5, 0.01)
