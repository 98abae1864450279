import numpy as np
import pytest
from helpers import BOX, Spy, assert_same_result, on_host

import udejax


def test_ask_and_tell_in_any_grouping_equal_minimize():
    optimizer, rng = udejax.Optimizer(BOX, seed=5, algorithm="ushade"), np.random.default_rng(0)
    while optimizer.result.nfev < 1000:
        points = rng.permutation(optimizer.ask(37))
        optimizer.tell(points[0], np.sum((points[0] - 1) ** 2))
        optimizer.tell(points[1:], np.sum((points[1:] - 1) ** 2, axis=1))
    assert_same_result(optimizer.result, on_host(Spy(), max_evals=1000, seed=5, algorithm="ushade"))


@pytest.mark.parametrize("algorithm", ["ushade-plus", "ushade", "de"])
def test_points_that_were_not_asked_for_join_the_search(algorithm):
    def needle(x):
        distance = np.abs(x - 3.21).sum(axis=-1)
        return np.where(distance < 0.02, distance - 1, np.abs(x + 3).sum(axis=-1))

    optimizer = udejax.Optimizer(BOX, algorithm=algorithm)
    hints = 3.21 + np.random.default_rng(0).uniform(-0.005, 0.005, (250, 3))
    optimizer.tell(hints[0], needle(hints[0]))
    assert (optimizer.result.nfev, optimizer.result.fun) == (1, needle(hints[0]))
    optimizer.tell(hints[1:], needle(hints[1:]))
    for _ in range(60):
        rounded = optimizer.ask().round(9)
        optimizer.tell(rounded, needle(rounded))
    assert optimizer.result.fun < -1 + 1e-4 < needle(hints).min()
    with pytest.raises(ValueError, match=r"x\[1\].*outside"):
        optimizer.tell([0, 9, 0], 1.0)
    with pytest.raises(ValueError, match="2 points came with 1 values"):
        optimizer.tell(hints[:2], 1.0)


@pytest.mark.parametrize("told", [False, True])
def test_constraint_values_give_it_sqp(told):
    def limits(x):
        return [x @ x - 1, x[0] - 3]

    optimizer = udejax.Optimizer(BOX, algorithm="local", constraints=None if told else limits)
    while optimizer.result.nfev < 200:
        points = optimizer.ask()
        values = list(map(limits, points)) if told else None
        optimizer.tell(points, points.sum(axis=1), constraints=values)
    assert optimizer.result.fun == pytest.approx(-np.sqrt(3), abs=1e-7)
    with pytest.raises(ValueError, match="Earlier points came with"):
        optimizer.tell(points, points.sum(axis=1), constraints=np.zeros((len(points), 3)))


def test_it_can_be_opened_anew_between_any_ask_and_tell(tmp_path):
    options = {"algorithm": "local", "checkpoint": tmp_path / "run.npz", "log": tmp_path / "a.csv"}
    steady = udejax.Optimizer(BOX, algorithm="local")
    for _ in range(12):
        first = udejax.Optimizer(BOX, **options)
        points = first.ask()
        np.testing.assert_array_equal(points, steady.ask())
        with udejax.Optimizer(BOX, **options) as second:
            np.testing.assert_array_equal(second.pending, points)
            for optimizer in (second, steady):
                optimizer.tell(points, np.sum((points - 1) ** 4, axis=1))
    assert_same_result(second.result, steady.result)
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 1 + steady.result.nfev
    with pytest.raises(ValueError, match="closed"):
        first.ask()


def test_x0_is_asked_first_even_after_old_data():
    optimizer = udejax.Optimizer(BOX, algorithm="ushade-plus", x0=[[1, 2, 3], [3, 2, 1]])
    optimizer.tell(np.random.default_rng(0).uniform(-5, 5, (99, 3)), np.arange(99))
    assert optimizer.ask(2).tolist() == [[1, 2, 3], [3, 2, 1]]


def test_under_noise_it_reports_a_mean():
    optimizer, rng = udejax.Optimizer(BOX, noisy=True, max_evals=4000), np.random.default_rng(0)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(points, (points**2).sum(axis=1) + rng.normal(size=len(points)))
    result = optimizer.result
    assert abs(result.fun - result.x @ result.x) < 4 * result.stderr < 1.5


def test_it_polishes_within_its_budget_however_often_it_is_opened(tmp_path):
    options = {"algorithm": "de", "max_evals": 1000, "polish": True, "checkpoint": tmp_path / "c"}
    optimizer = udejax.Optimizer(BOX, **options)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer = udejax.Optimizer(BOX, **options)
        optimizer.tell(points, ((points - 1) ** 2).sum(axis=1))
    assert optimizer.result.fun < 1e-12 and 900 < optimizer.result.nfev <= 1000


def test_told_constraints_are_still_expected_and_polished_after_reopening(tmp_path):
    options = {"algorithm": "de", "max_evals": 1000, "polish": True, "checkpoint": tmp_path / "c"}
    optimizer = udejax.Optimizer(BOX, **options)
    while not optimizer.done:
        points = optimizer.ask()
        values = ((points - 1) ** 2).sum(axis=1)
        optimizer.tell(points, values, constraints=points.sum(axis=1, keepdims=True) - 1.5)
        optimizer = udejax.Optimizer(BOX, **options)
    assert optimizer.result.fun == pytest.approx(0.75, abs=1e-6)
    with pytest.raises(ValueError, match="came with 1 constraints"):
        optimizer.tell([1, 1, 1], 0.0)


def test_an_overdue_point_is_still_pending_after_reopening(tmp_path):
    options = {"algorithm": "de", "checkpoint": tmp_path / "c"}
    with udejax.Optimizer(BOX, **options) as optimizer:
        slow, *others = optimizer.ask()
        optimizer.tell(others, np.sum(others, axis=1))
        for _ in range(30):
            point = optimizer.ask(1)
            optimizer.tell(point, point.sum())
    with udejax.Optimizer(BOX, **options) as optimizer:
        np.testing.assert_array_equal(optimizer.pending, [slow])
        optimizer.tell(slow, -100.0)
        assert (optimizer.result.nfev, optimizer.result.fun) == (130, -100)


@pytest.mark.long
def test_a_space_is_not_used_up_while_a_point_is_out():
    optimizer = udejax.Optimizer([udejax.Integer(0, 7)] * 2, tol=0)
    slow, seen = optimizer.ask(1), set()
    for _ in range(63):
        point = optimizer.ask(1)
        optimizer.tell(point, 1.0)
        seen.add(point.tobytes())
    optimizer.ask(1)
    assert len(seen) == 63 and not optimizer.done and not optimizer.result.converged
    optimizer.tell(slow, -100.0)
    assert optimizer.done and optimizer.result.fun == -100
    assert optimizer.result.message.startswith("Every point")


@pytest.mark.parametrize("point", [1e-9, 1.001])
def test_a_told_point_is_not_moved_into_the_bounds(point):
    with pytest.raises(ValueError, match="bounds"):
        udejax.Optimizer([udejax.LogScale(1e-6, 1)], algorithm="de").tell([point], 1.0)


def test_renamed_variables_are_refused(tmp_path):
    options = {"algorithm": "de", "checkpoint": tmp_path / "run.npz"}
    with udejax.Optimizer({"a": (0, 1), "b": (0, 1)}, **options) as optimizer:
        optimizer.tell({"a": 0.1, "b": 0.9}, 1.0)
    with pytest.raises(udejax.CheckpointError, match=r"'a'.*these are.*'c'"):
        udejax.Optimizer({"c": (0, 1), "b": (0, 1)}, **options)
