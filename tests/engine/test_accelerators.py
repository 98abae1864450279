"""The layout for accelerators, run on the CPU against the ordinary one; and gpu_check.py."""

import collections
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, ROOT, python, rastrigin, sphere

import udejax
from udejax import analysis, minimize, sweep
from udejax.algorithms.auto import AutoScheduler
from udejax.algorithms.registry import FACTORIES
from udejax.algorithms.wrappers.portfolio import Portfolio
from udejax.backend import compiling
from udejax.backend.barriers import traced_wide
from udejax.engine.compiled import driver as compiled_driver
from udejax.objective.evaluator import Evaluator
from udejax.problems import coco
from udejax.problems.suites import SUITES
from udejax.problems.together import values_together


@pytest.mark.parametrize(("name", "target"), [("ushade", 1e-6), ("ushade-max", 1e-4)])
@pytest.mark.long
def test_vmapped_inner_loops_give_the_same_runs(monkeypatch, as_accelerator, x64, name, target):
    options = {"algorithm": name, "max_evals": 9000, "runs": 3, "target": target, "record": True}
    one_by_one = minimize(sphere, BOX, **options)
    assert len(set(one_by_one.nfev)) > 1, "some runs must stop while others go on"
    as_accelerator()
    monkeypatch.setattr("udejax.engine.compiled.driver.ROUND_SECONDS", 1e6)
    begun = minimize(sphere, BOX, **options | {"max_evals": 77})
    together = minimize(sphere, BOX, resume=begun, **options)
    assert together.state.blocks[0].nfev.shape == (3,)
    np.testing.assert_array_equal(together.nfev, one_by_one.nfev)
    np.testing.assert_allclose(together.x, one_by_one.x, rtol=1e-7)
    for ours, theirs in zip(together.history, one_by_one.history, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def stairs(x):
    """Whole values, so that rounding cannot send two programs' descents down different ways."""
    return jnp.floor(rastrigin(x - 0.3) * 30)


@pytest.mark.long
def test_members_with_loops_of_their_own_give_the_same_runs(as_accelerator, x64):
    algorithm = Portfolio(AutoScheduler(without=("cmaes", "evolution"), skips_model=True))
    options = {"algorithm": algorithm, "max_evals": 2900, "runs": 3}
    one_by_one = minimize(stairs, BOX, **options)
    as_accelerator()
    together = minimize(stairs, BOX, **options)
    (block,) = together.state.blocks
    assert all(member.evaluations.any() for member in block.search.search.members)
    assert together.nfev.tolist() == [2900] * 3
    np.testing.assert_allclose(together.history.best, one_by_one.history.best, rtol=1e-6)


def hungry(x):
    grid = jnp.sort(jnp.sin(x[0] * jnp.arange(20_000.0)))
    return sphere(x) + 0 * grid[7]


@pytest.mark.long
def test_runs_whose_work_does_not_fit_go_in_turns_or_are_refused(monkeypatch, as_accelerator):
    options = {"algorithm": "de", "max_evals": 100, "runs": 4}
    as_accelerator()
    monkeypatch.setattr(compiled_driver, "room", lambda place: 2.5 * 100 * 20_000 * 4)
    result = minimize(hungry, BOX, **options)
    assert len(result.state.blocks) > 1
    assert result.nfev.tolist() == [100] * 4
    monkeypatch.setattr(compiled_driver, "room", lambda place: 1e6)
    with pytest.raises(MemoryError, match="One batch of the objective"):
        minimize(hungry, BOX, **options)


SWEEPS = """
import os, sys
from udejax import analysis, sweep
from udejax.backend import devices
from udejax.sweep.computation import Computation

calls, compute = [], Computation.compute
Computation.compute = lambda *args: calls.append(args[1:3]) or compute(*args)
for suite, functions in ("bbob", [1, 5]), ("cec2014", [1, 9, 24]):
    frames = []
    for on_cpu in True, False:
        os.environ[devices.STAND_IN] = str(int(not on_cpu))
        calls[:], out = [], f"{sys.argv[1]}/{suite}-{on_cpu}"
        size = {"dim": 2, "functions": functions, "runs": 3, "max_evals": 6000}
        sweep.run(sweep.plan(suite=suite, algorithm="de", **size), out)
        frames.append(analysis.load(out, traces=True).sort_values(["function", "run"]))
    assert calls == [(list(range(len(functions))), [0, 1, 2])], calls
    assert suite != "bbob" or frames[0]["evaluations"].nunique() > 1, "some must stop early"
    columns = {"evaluations", "trace_error", "trace_improvements", "target_evaluations"}
    for column in columns & set(frames[0]):
        np.testing.assert_allclose(*(np.stack(f[column]) for f in frames), rtol=1e-6, atol=1e-9)
"""


@pytest.mark.long
def test_a_suite_in_one_call_on_two_devices_gives_the_same_results(tmp_path):
    program = f"import numpy as np{SWEEPS}print('same')"
    assert (
        python("-c", program, tmp_path, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}) == "same\n"
    )


@pytest.mark.long
def test_members_that_factorise_wait_for_the_end_of_a_lap(monkeypatch, as_accelerator, x64):
    """At this dimension CMA-ES decomposes every third generation, and the evolution every tenth."""
    box, algorithm = [(-5, 5)] * 30, udejax.auto(model=False)
    options = {"algorithm": algorithm, "max_evals": 20_000, "runs": 3, "gradient": False}
    as_accelerator()
    in_laps = minimize(rastrigin, box, **options)
    monkeypatch.setattr(compiling, "_entries", collections.OrderedDict())
    monkeypatch.setattr(Evaluator, "outlasts_a_wait", True)
    without_laps = minimize(rastrigin, box, **options)
    ours, theirs = (each.state.blocks[0].search.search.members for each in (in_laps, without_laps))
    assert np.ptp(ours[2].search.search.law.scales, axis=1).all()
    assert ours[3].search.crossing.axes.covariance.any(axis=(1, 2)).all()
    jax.tree.map(np.testing.assert_array_equal, ours, theirs)


def test_a_sweep_compiles_no_loop_that_it_does_not_run(tmp_path, monkeypatch, as_accelerator):
    compiled, compile_ = [], compiling._compiled
    monkeypatch.setattr(
        compiling, "_compiled", lambda *args: compiled.append(args[0]) or compile_(*args)
    )
    as_accelerator()
    size = {"dim": 2, "functions": [1, 2], "runs": 2, "max_evals": 150}
    sweep.run(sweep.plan(suite="bbob", algorithm="de", **size), tmp_path)
    assert len(compiled) == 2, "one program begins the runs, and one advances them"
    assert analysis.load(tmp_path)["device"].tolist() == ["cpu"] * 4


@pytest.mark.parametrize("suite", ["cec2014", "cec2017", "cec2022"])
def test_a_suite_in_one_pass_has_the_organisers_values(suite, x64):
    minionpy = pytest.importorskip("minionpy")
    problems = [each.objective for each in sweep.plan(suite=suite, dim=10)[0].subjects]
    points = np.random.default_rng(0).uniform(-100, 100, (len(problems), 4, 10))
    with traced_wide():
        values = jax.jit(lambda x: values_together(problems, x))(points)
    oracle = getattr(minionpy, f"{suite.upper()}Functions")
    for problem, own, found in zip(problems, points, values, strict=True):
        np.testing.assert_allclose(found, oracle(problem.function, 10)(own.tolist()), rtol=1e-9)


@pytest.mark.gpu
@pytest.mark.parametrize("section", ["values", "algorithms", "doors", "stored"])
def test_a_gpu_agrees_with_the_cpu(section, tmp_path):
    command = [sys.executable, ROOT / "scripts/gpu_check.py", section, "--out", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_check_covers_every_algorithm_and_suite(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from gpu import doors, plan

    assert set(plan.ALGORITHMS) == set(FACTORIES)
    dims = {name: set(suite.dims) for name, suite in SUITES.items()} | {"bbob": set(coco.DIMS)}
    assert {name: set(own) for name, own in plan.SUITES.items()} == dims
    assert (set(plan.DOORS), set(plan.HOST_DOORS)) == (set(doors.COMPILED), set(doors.ON_THE_HOST))


def test_the_check_ends_in_time_and_needs_a_gpu(tmp_path):
    command = [sys.executable, ROOT / "scripts/gpu_check.py", "--out", tmp_path / "out.json"]
    options = {"capture_output": True, "text": True, "env": os.environ | {"JAX_PLATFORMS": "cpu"}}
    assert "finds no GPU" in subprocess.run(command, **options).stderr
    late = subprocess.run([*command, "algorithms", "--stand-in", "--seconds", "1"], **options)
    assert late.returncode == 1
    assert late.stdout.count("ran out of time") == len(FACTORIES)
