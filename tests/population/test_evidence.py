"""The rule for convergence, against its sources' formulas and plain loops."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from udejax.population.evidence import Evidence
from udejax.population.samples import Samples

NO = jnp.bool_(False)


@pytest.mark.parametrize("minima", [1, 2, 5])
def test_all_minima_are_known_when_under_half_of_one_more_is_expected(minima):
    starts = np.arange(minima + 3, 100)
    expected = minima * (starts - 1) / (starts - minima - 2)
    evidence = Evidence.none(1, float)._replace(starts=starts)
    np.testing.assert_array_equal(evidence.knows_all(minima), expected < minima + 0.5)


@pytest.mark.parametrize(
    ("starts", "followers", "level"), [(7, 0, np.inf), (8, 0, 3), (2, 9, np.inf)]
)
def test_one_minimum_needs_eight_independent_starts(starts, followers, level):
    evidence = Evidence.none(1, jnp.float32).with_value(3.0, ~NO)
    for weight in [1] * starts + [0] * followers:
        evidence = evidence.with_end(jnp.zeros(1), 3.0, weight, ~NO)
    assert evidence.level(evidence.fitness, evidence.weights, NO) == level


def test_each_sample_knows_its_distance_from_a_better_one():
    rng, samples = np.random.default_rng(0), Samples.none(60, 3, jnp.float32)
    x, fitness = rng.random((61, 3), np.float32), np.append(rng.random(60), -1).astype(np.float32)
    for rows in np.split(np.arange(60), 3):
        samples = samples.with_samples(x[rows], fitness[rows], jnp.ones(20, bool))
    samples = samples.with_end(jnp.asarray(x[60]), jnp.float32(-1), ~NO)
    gaps = np.where(fitness < fitness[:, None], cdist(x, x), np.inf).min(axis=1)
    np.testing.assert_allclose(samples.distance, gaps[:60], rtol=1e-5)
