"""Several devices, the precision of products, and searches that must leave a GPU alone."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, python, sphere

import udejax
from udejax import minimize
from udejax.algorithms.es.gaussian import Gaussian
from udejax.backend import devices
from udejax.objective.workers.calls import PREALLOCATE
from udejax.operators.eigen import Axes
from udejax.storage import checkpoints

CALLS = Path(__file__).with_name("several_devices.py")
EVERYWHERE = ["data_on_another_device", "a_constrained_sharding", "one_program_for_all_devices"]
LONG = [
    "data_on_two_devices_is_refused",
    "sharded_data_polished_and_resumed",
    "an_explicit_mesh",
    "a_fit_to_sharded_data",
    "a_mesh_that_is_set",
    "a_population_of_any_size_under_shard_map",
    "seeds_under_shard_map",
    "data_under_shard_map",
    "a_sum_over_devices_under_shard_map",
    "optima_under_shard_map",
    "empty_arrays_in_shared_runs",
    "devices_exchange_nothing_under_shard_map",
    "parameters_on_another_device",
    "batches_on_one_device_are_not_filled_up",
    "a_function_that_uses_a_mesh_is_known_again",
]


@pytest.mark.parametrize(
    ("names", "stands_in"),
    [
        (EVERYWHERE, "0"),
        (
            ["data_under_shard_map", "an_explicit_mesh", "points_that_the_function_puts_on_a_mesh"],
            "1",
        ),
        pytest.param(LONG, "0", marks=pytest.mark.long),
        pytest.param([*EVERYWHERE, "seeds_under_shard_map"], "1", marks=pytest.mark.long),
    ],
)
def test_on_four_devices(names, stands_in):
    own = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4", devices.STAND_IN: stands_in}
    printed = python(CALLS, *names, env=os.environ | own | {"UDEJAX_CACHE": "off"})
    faults = json.loads(printed.splitlines()[-1])  # JAX 0.12 prints a line with some errors.
    assert not faults, "\n".join(faults.values())


def products(chosen=None, stated=None):
    """The precision of each product with a matrix of 37 rows, in a search with gradients."""

    def search(A):
        def squares(x):
            return jnp.sum(jax.jit(lambda x: jnp.matmul(A, x, precision=stated))(x) ** 2)

        return minimize(squares, BOX, algorithm="local", constraints=lambda x: (A @ x).sum()).fun

    with jax.default_matmul_precision(chosen):
        text = jax.jit(search).lower(np.ones((37, 3), "f")).as_text()
    lines = [line for line in text.splitlines() if "dot_general" in line and "37x" in line]
    return {(re.findall(r"precision = \[(\w+)", line) or ["DEFAULT"])[0] for line in lines}


def test_products_are_exact_unless_the_user_has_chosen():
    assert products() == {"HIGHEST"}
    assert products(chosen="tensorfloat32") == {"HIGH"}
    assert products(stated="high") == {"HIGH", "HIGHEST"}


def test_a_call_whose_products_are_coarser_is_not_taken_for_old_data():
    """As on a GPU, where the user's own call of a matrix product is rounded to TF32."""

    @jax.jit
    def function(x):
        return sphere(x) + (0 if jax.config.jax_default_matmul_precision == "highest" else 0.01)

    function(np.zeros(3, "f"))
    result = minimize(function, BOX, algorithm="de", max_evals=5000)
    assert result.success and result.fun < 1e-3 and "old data" not in result.message


@pytest.mark.parametrize(("platform", "is_exact"), [("gpu", True), ("tpu", False)])
def test_a_fit_is_in_float64_where_the_device_has_it(monkeypatch, platform, is_exact):
    has_float64 = devices.Place.has_float64.fget(Mock(devices=[Mock(platform=platform)]))
    monkeypatch.setattr(devices.Place, "has_float64", has_float64)
    fit = udejax.least_squares(lambda x: jnp.exp(x) - 2, BOX, algorithm="gauss-newton")
    assert (np.abs(fit.x - np.log(2)).max() < 1e-12) == is_exact


def test_tune_opens_no_gpu_and_leaves_its_program_free_to(tmp_path):
    script = f"""if True:
        import sys, jax, udejax.cli
        seen = "import os; print(int('JAX_PLATFORMS' in os.environ) + 0 * {{a}})"
        flags = ["tune", "--var", "a=0:1", "--max-evals", "2", "--out", {str(tmp_path)!r}]
        assert udejax.cli.main([*flags, "--", sys.executable, "-c", seen]) == 0
        assert jax.config.jax_platforms == "cpu"
    """
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert not np.genfromtxt(tmp_path / "log.csv", delimiter=",", names=True)["fun"].any()


def test_the_old_axes_stay_if_the_solver_fails(monkeypatch):
    turn = jnp.array([[0.6, -0.8], [0.8, 0.6]])
    monkeypatch.setattr(jnp.linalg, "eigh", lambda a, **_: (jnp.nan * a[0], jnp.nan * a))
    axes = Axes(jnp.eye(2), turn).learnt_from(jnp.array([[0.0, 1], [2, 5]]))
    law = Gaussian.round(0.1, 2, "f")._replace(basis=turn, scales=jnp.array([1.0, 3])).decomposed()
    np.testing.assert_array_equal([axes.basis, law.basis], [turn, turn])
    assert law.scales.tolist() == [1, 3]
    assert np.isnan(law._replace(covariance=jnp.nan * turn).decomposed().scales).all()


def test_a_search_on_the_host_never_touches_the_default_device(tmp_path, as_accelerator):
    def run(max_evals):
        options = {"checkpoint": tmp_path / "run.npz", "batch_size": 7, "polish": True}
        return minimize(lambda x: x @ x, BOX, algorithm="cmaes", max_evals=max_evals, **options)

    as_accelerator()
    with jax.default_device("tpu"):
        with pytest.raises(RuntimeError):
            jnp.zeros(1)
        assert run(100).nfev == 100 and run(1000).fun < 1e-6
    assert checkpoints.read(tmp_path / "run.npz").header["devices"] == ["cpu"]


@pytest.mark.parametrize(("given", "seen"), [(None, "false"), ("true", "true")])
def test_workers_do_not_reserve_a_gpu_unless_told_to(monkeypatch, given, seen):
    monkeypatch.delenv(PREALLOCATE)
    if given:
        monkeypatch.setenv(PREALLOCATE, given)
    options = {"algorithm": "de", "max_evals": 2, "workers": 2}
    assert minimize(lambda x: float(os.environ[PREALLOCATE] != seen), BOX, **options).fun == 0
