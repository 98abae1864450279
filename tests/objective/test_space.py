import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, assert_same_result, on_host, sphere
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds

import udejax
from udejax import Integer, LogScale, minimize
from udejax.objective.space import read_space


def test_float32_points_stay_inside_float64_bounds():
    x = minimize(sphere, [(0, 0.1), (1.3, 2), (1.1, 2)], max_evals=20_000).x.astype(float)
    assert 0.0999 < x[0] <= 0.1
    assert x[1] >= 1.3


def test_bounds_as_an_array_or_scipys_object():
    expected = on_host(Spy(), max_evals=99)
    for bounds in (
        np.array(BOX),
        Bounds([-5] * 3, [5] * 3),
        zip([-5] * 3, [5] * 3, strict=True),
        jnp.array(BOX),
    ):
        assert_same_result(on_host(Spy(), bounds, 99), expected)


@pytest.mark.long
@pytest.mark.parametrize("jit", [True, False])
def test_named_integer_and_log_scaled_parameters(jit):
    bounds = {"rate": LogScale(1e-9, 1), "net": {"layers": Integer(1, 9), "w": [(-2, 2)] * 2}}

    def loss(p):
        assert np.issubdtype(p["net"]["layers"].dtype, np.integer)
        log = jnp.log10 if jit else math.log10
        return (
            (log(p["rate"]) + 7) ** 2
            + (p["net"]["layers"] - 3.7) ** 2
            + ((p["net"]["w"] - 1) ** 2).sum()
        )

    x = minimize(loss, bounds, max_evals=6000, jit=jit).x
    assert x["rate"] == pytest.approx(1e-7, rel=1e-2)
    assert x["net"]["layers"] == 4
    np.testing.assert_allclose(x["net"]["w"], 1, atol=1e-2)


def test_the_ends_of_an_integer_range_are_as_likely_as_the_middle():
    spy = Spy()
    on_host(spy, [Integer(0, 3)] * 3 + [(0, 1)], 2000, algorithm=udejax.de(population=2000))
    values, counts = np.unique(np.array(spy.points)[:, :3], return_counts=True)
    assert values.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(counts, 1500, rtol=0.08)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    weight: object
    bias: object = None


class Pair(NamedTuple):
    first: object
    second: object


arrays = st.sampled_from([(1,), (2,), (3,), (2, 2), (3, 2)]).map(np.zeros)
models = st.recursive(
    st.builds(Layer, arrays, st.none() | arrays) | st.tuples(arrays, arrays),
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3)
        | st.tuples(inner, st.just(()), st.none(), arrays)
        | st.tuples(inner, inner)
        | st.builds(Pair, inner, arrays)
        | st.fixed_dictionaries({"layers": inner})
    ),
    max_leaves=5,
)


@given(models)
def test_any_model_gives_bounds_of_its_own_shape(model):
    space = read_space(jax.tree.map(lambda a: (a - 1, a + 2), model))
    unpacked = space.layout.unpack(space.upper)
    assert str(jax.tree.structure(unpacked)) == str(jax.tree.structure(model))
    for leaf, original in zip(*map(jax.tree.leaves, (unpacked, model)), strict=True):
        np.testing.assert_array_equal(leaf, original + 2, strict=True)
