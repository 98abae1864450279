import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from udejax.population.nondominated import Nondominated

added = jax.jit(Nondominated.added)


def nondominated(goals):
    no_worse = (goals[:, None] <= goals).all(axis=2)
    return {tuple(row) for row in goals[~(no_worse & ~no_worse.T).any(axis=0)]}


@pytest.mark.parametrize("count", [2, 4])
@given(st.integers(0, 10**6), st.sampled_from([0, 0.01, 0.3, 3]), st.sampled_from([1, 5]))
def test_it_holds_only_what_nothing_dominates_and_all_of_that_until_it_thins(
    count, seed, noise, digits
):
    rng = np.random.default_rng(seed)
    goals = (
        rng.dirichlet(np.ones(count), 400)
        + noise * rng.random((400, 1)) * np.linspace(1, 0, 400)[:, None]
    )
    goals, counts = goals.round(digits).astype("f4"), rng.random(400) < 0.9
    store = Nondominated.none(64, 1, count, "f4")
    for rows in np.arange(400).reshape(-1, 20):
        store, _ = added(store, rows[:, None].astype("f4"), goals[rows], counts[rows])
    store = jax.device_get(store)
    kept, wanted = store.goals.T[store.filled], nondominated(goals[counts])
    np.testing.assert_array_equal(goals[store.x[store.filled, 0].astype(int)], kept)
    assert len(kept) == len(found := set(map(tuple, kept))) and found <= wanted
    assert store.is_thinned or found == wanted
    np.testing.assert_array_equal(kept.min(axis=0), goals[counts].min(axis=0))
