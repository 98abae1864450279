"""`Choice`, and points of a discrete space that come again."""

import time

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Spy, on_host

import udejax
from udejax import Choice, Integer, minimize


def test_a_host_function_gets_the_option_itself_and_no_point_twice():
    options = [np.sin, None, "text", [1, 2], (3, 4)]
    spy = Spy(lambda p: abs(p["n"] - 2) + (p["kind"] is not options[3]))
    space = {"kind": Choice(options), "n": Integer(-3, 3)}
    result = on_host(spy, space, 300, x0={"kind": (3, 4), "n": 0})
    assert result.x["kind"] is options[3]
    assert (result.fun, result.nfev, spy.points[0]) == (0, 300, {"kind": (3, 4), "n": 0})
    assert len(spy.points) == len({(id(p["kind"]), p["n"]) for p in spy.points}) <= 35
    with pytest.raises(udejax.CheckpointError, match="Choice"):
        on_host(spy, space | {"kind": Choice(options[::-1])}, resume=result)
    with pytest.raises(ValueError, match="'wood', which is not in Choice"):
        on_host(spy, space, x0={"kind": "wood", "n": 0})


def test_repeats_are_spared_however_long_the_function_takes():
    quick, slow = Spy(np.sum), Spy(lambda x: time.sleep(0.002) or x.sum())
    for spy in (quick, slow):
        assert on_host(spy, [Integer(-1, 1)] * 3, 200).nfev == 200
    np.testing.assert_array_equal(quick.points, slow.points)
    assert len(slow.points) == len(set(map(tuple, slow.points))) <= 27


def test_a_compiled_function_gets_numbers_and_arrays_as_themselves():
    axes = [np.array([0.0, 1]), np.array([3.0, 4]), np.array([1.0, 0])]
    space = {"axis": Choice(axes), "v": [Choice([8, 0.25, 100]), (0, 1)]}

    def function(p):
        return jnp.abs(p["axis"] @ p["axis"] - 25) + (p["v"][0] - 0.25) ** 2 + p["v"][1]

    result = minimize(function, space, algorithm="de", max_evals=2000, runs=2, jit=True)
    np.testing.assert_array_equal(result.x["axis"], [[3, 4]] * 2)
    np.testing.assert_allclose(result.x["v"], [[0.25, 0]] * 2, atol=1e-2)


def test_other_options_take_a_jax_function_to_the_host_without_a_warning():
    bounds = [Choice([jnp.cos, jnp.abs]), (1, 3)]
    result = minimize(lambda x: x[0](x[1]), bounds, algorithm="de", max_evals=300)
    assert result.x[0] is jnp.cos
    with pytest.raises(ValueError, match="Choice"):
        minimize(lambda x: x[0](x[1]), bounds, jit=True)


def test_ask_and_tell_with_options():
    optimizer = udejax.Optimizer({"wood": Choice(["oak", "ash"]), "t": (0, 1)}, algorithm="de")
    points = optimizer.ask(20)
    optimizer.tell(points, (points["wood"] == "oak") + points["t"])
    assert optimizer.result.x["wood"] == "ash"


@pytest.mark.parametrize("options", ["abc", {1, 2}, 3, []])
def test_what_is_no_list_of_options_is_refused(options):
    with pytest.raises((TypeError, ValueError), match="Choice"):
        Choice(options)
