import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cma.recombination_weights import RecombinationWeights
from helpers import BOX, Spy, assert_same_result, on_host
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import udejax
from udejax.algorithms.de.lsrtde import _by_rank
from udejax.algorithms.es.gaussian import Rates
from udejax.operators.draws import Draws
from udejax.operators.repair import folded


@given(st.integers(4, 300), st.integers(2, 100))
def test_the_weights_are_those_of_the_cma_package(size, dim):
    rates, theirs = Rates.of(size, dim), RecombinationWeights(size)
    theirs.finalize_negative_weights(dim, rates.rank_one, rates.rank_mu)
    np.testing.assert_allclose(rates.weights(np.arange(size)), theirs, atol=1e-6)
    assert rates.mass == pytest.approx(theirs.mueff)


@given(st.floats(-1e3, 1e3))
def test_folding_stays_in_the_box_is_continuous_and_spares_the_inside(x):
    here, beside = folded(jnp.array([x, x + 1e-3]), -1.0, 3.0)
    assert -1 <= here <= 3
    assert abs(here - beside) < 1.5e-3
    assert here == np.float32(x) or not -0.8 < x < 2.8 or abs(x) < 1e-30


def test_l_srtde_picks_ranks_by_an_exponential_law():
    fitness, parent = jnp.arange(201.0), jnp.full(20_000, 200)
    ranks = _by_rank(Draws.from_key(jax.random.key(0)), fitness, jnp.int32(201), parent)
    chances = np.exp(-3 * np.arange(20) / 20)
    assert stats.chisquare(np.bincount(ranks // 10), 20_000 * chances / chances.sum()).pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "function", "budget"),
    [("cmaes", 10, 9000), ("jso", 2, 50_000), ("lsrtde", 10, 50_000)],
)
def test_each_solves_an_ill_conditioned_function(x64, name, function, budget):
    problem = udejax.problems.bbob(function, 10)
    result = udejax.minimize(problem, problem.bounds, algorithm=name, max_evals=budget, runs=3)
    assert (result.fun - problem.optimum < 1e-8).all()


@pytest.mark.parametrize(
    "algorithm", [udejax.cmaes(), udejax.jso(horizon=3000), udejax.lsrtde(horizon=3000)]
)
def test_each_starts_at_x0_and_goes_on_from_a_checkpoint(algorithm, tmp_path):
    spy, options = Spy(), {"algorithm": algorithm, "x0": [[4, 4, 4], [2, 1, 1]]}
    on_host(spy, BOX, 333, checkpoint=tmp_path / "c", **options)
    assert spy.values[:2] == [27, 1]
    resumed = on_host(Spy(), resume=tmp_path / "c", **options)
    assert_same_result(resumed, on_host(Spy(), **options))
    assert resumed.fun < 1e-6
