"""Fronts, against brute force and closed forms. Most share one space, and so its programs."""

import csv
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import CUBE, Spy

import udejax
from udejax import pareto

pytestmark = pytest.mark.long


def concave(x):
    """Its front is 1 - f^2, whose hypervolume below (1, 1) is 1/3."""
    return [x[0], 1 - x[0] ** 2 + (x[1] - 0.3) ** 2 + (x[2] - x[0] / 2) ** 2]


def named(x):
    return dict(zip(["cost", "risk"], concave(x), strict=True))


def nondominated(goals):
    goals = np.array(goals)
    goals = goals[np.isfinite(goals).all(axis=1)]
    no_worse = (goals[:, None] <= goals).all(axis=2)
    return np.unique(goals[~(no_worse & ~no_worse.T).any(axis=0)], axis=0)


@pytest.mark.parametrize(
    "change",
    [
        lambda a, b: [a, b],
        lambda a, b: [1e-6 * a, 1e9 * b],
        lambda a, b: [a, np.nan if 0.4 < a < 0.6 else b],
        lambda a, b: [7, b],
        lambda a, b: [b, 2 * b],
    ],
)
def test_it_returns_just_what_nothing_evaluated_dominates(change):
    front = pareto(spy := Spy(lambda x: change(*concave(x))), CUBE, max_evals=777)
    np.testing.assert_array_equal(front.fun, nondominated(spy.values))
    np.testing.assert_array_equal(front.fun, list(map(spy.function, front.x)))
    assert front.success and not front.thinned and front.nfev == len(spy.points) == 777
    assert np.median([sum(concave(x)[1:]) - 1 + x[0] ** 2 for x in front.x]) < 3e-3


def test_its_hypervolume_subset_table_and_plot():
    front = pareto(named, CUBE, max_evals=1500)
    cost, risk = front.fun.values()
    inside = (cost < 1) & (risk < 1)
    by_strips = np.diff(np.append(cost[inside], 1)) @ (1 - risk[inside])
    assert 0.327 < front.hypervolume({"cost": 1, "risk": 1}) == pytest.approx(by_strips)
    few = front.subset(5)
    gaps = np.hypot(*np.diff(list(few.fun.values())))
    assert few.fun["cost"][[0, -1]].tolist() == [0, 1] and gaps.max() < 1.2 * gaps.min()
    assert list(few.to_frame()) == ["x[0]", "x[1]", "x[2]", "cost", "risk"]
    plt.switch_backend("Agg")
    np.testing.assert_array_equal(front.plot().collections[0].get_offsets()[:, 1], risk)
    plt.close("all")
    with pytest.raises(ValueError, match="dict with the goals"):
        front.hypervolume([1, 1])


def test_named_goals_keep_the_users_order():
    front = pareto(lambda x: dict(zip("za", concave(x), strict=True)), CUBE, max_evals=30)
    assert list(front.fun) == list(front.subset(2).fun) == list(front.to_frame())[3:] == ["z", "a"]
    np.testing.assert_array_equal(front.to_frame()["z"], np.sort(front.x[:, 0]))
    assert front.hypervolume({"a": 9, "z": 1e-9}) < 1e-8 < front.hypervolume({"a": 0.5, "z": 9})


def test_a_short_run_is_a_prefix_through_checkpoints_workers_and_a_log(tmp_path):
    files = {"checkpoint": tmp_path / "run.npz", "log": tmp_path / "log.csv"}
    whole = pareto(spy := Spy(named), CUBE, max_evals=500)
    with ThreadPoolExecutor(2) as pool:
        parts = [pareto(named, CUBE, max_evals=n, workers=pool, **files) for n in (213, 500)]
    np.testing.assert_array_equal(parts[1].x, whole.x)
    rows = csv.DictReader(files["log"].read_text().splitlines())
    assert sorted(float(row["risk"]) for row in rows) == sorted(each["risk"] for each in spy.values)


def test_no_feasible_point_is_no_success():
    front = pareto(lambda x: [np.nan, 1.0], CUBE, max_evals=50)
    assert not front.success and front.x.shape == (0, 3) and front.hypervolume() == 0


@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (lambda x: x[0], {}, "use udejax.minimize"),
        (lambda x: np.tile(x, 9), {}, "least_squares"),
        (concave, {"target": 0}, "cannot take target"),
    ],
)
def test_bad_input_is_named(fun, options, words):
    with pytest.raises(ValueError, match=words):
        pareto(fun, CUBE, x0=[0, 0, 0], **options)


@pytest.mark.long
def test_an_optimizer_takes_goals_and_constraints():
    optimizer, told = udejax.Optimizer(CUBE, goals=["cost", "risk"], max_evals=400), []
    while not optimizer.done:
        points = optimizer.ask(5)
        optimizer.tell(points, list(map(named, points)), constraints=0.5 - points[:, :1])
        told += [concave(x) for x in points if x[0] >= 0.5]
    np.testing.assert_array_equal(
        np.transpose([*optimizer.result.fun.values()]), nondominated(told)
    )
    assert optimizer.result.fun["cost"][0] == pytest.approx(0.5, abs=0.01)


def test_compiled_runs_are_masked_and_thinned_to_points_that_nothing_dominates(tmp_path):
    def fun(x):
        return jnp.stack(concave(x))

    fronts = pareto(fun, CUBE, max_evals=1001, runs=2, capacity=100, log=tmp_path / "log.csv")
    log = np.loadtxt(tmp_path / "log.csv", delimiter=",", skiprows=1, usecols=(3, 4, -1))
    for run in range(2):
        wanted = set(map(tuple, nondominated(log[log[:, 2] == run, :2])))
        assert set(map(tuple, fronts.fun[run][fronts.mask[run]].tolist())) < wanted
    assert fronts.thinned.all() and "thinned" in fronts.message and fronts.njev.all()
    assert (fronts.hypervolume([1, 1]) > 0.32).all() and fronts.subset(4).x.shape == (2, 4, 3)


@pytest.mark.long
def test_under_vmap_with_three_goals_and_an_integer():
    def front_of(radius):
        def fun(p):
            return p["x"] + (p["n"] - 2) ** 2

        space = {"x": [(0, 2)] * 3, "n": udejax.Integer(0, 5)}
        options = {"max_evals": 2000, "capacity": 256}
        return pareto(fun, space, constraints=lambda p: radius**2 - p["x"] @ p["x"], **options)

    fronts = jax.jit(jax.vmap(front_of))(np.array([1, 1.5]))
    lengths = np.where(fronts.mask, np.linalg.norm(fronts.fun, axis=2), np.nan)
    np.testing.assert_allclose(np.nanmedian(lengths, axis=1), [1, 1.5], 0.03)
    assert set(fronts.to_frame()["run"]) == {0, 1}


def test_a_change_in_any_goal_is_refused_on_resuming():
    front = pareto(concave, CUBE, max_evals=30)
    with pytest.raises(udejax.CheckpointError, match="goal"):
        pareto(lambda x: np.add(concave(x), [0, 5]), CUBE, max_evals=40, resume=front)
