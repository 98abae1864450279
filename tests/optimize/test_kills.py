"""However often it is killed, each front door ends with what an unbroken run finds."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from helpers import Spy
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

import udejax

SQUARE = [(-5, 5)] * 2


class Killed(BaseException):
    """Leaves the files as kill -9 does, since nothing is saved on the way out."""


def equations(x):
    return np.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7, 0.1 * (x[0] - 1)])


def minimize(f, **options):
    return udejax.minimize(lambda x: f(x) @ [1, 1, 1] + x @ x, SQUARE, tol=1e-6, **options)


def noisy(f, **options):
    def function(x):
        return np.sum(f(x) ** 2) + np.sin(1e6 * x[0])

    return udejax.minimize(function, SQUARE, noisy=True, **options)


def least_squares(f, **options):
    return udejax.least_squares(f, SQUARE, **options)


def optima(f, **options):
    return udejax.optima(lambda x: np.sum(f(x) ** 2), SQUARE, **options)


def pareto(f, **options):
    return udejax.pareto(lambda x: f(x)[:2] ** 2, SQUARE, **options)


class Door(RuleBasedStateMachine):
    def __init__(self, door):
        super().__init__()
        self.door, self.folder = door, Path(tempfile.mkdtemp())
        self.spy, self.budget = Spy(equations), 500
        # The checks of the function would count as evaluations.
        self.options = {"checkpoint": self.folder / "run.npz", "on_change": "continue"}

    @rule(after=st.integers(1, 200), how=st.sampled_from([Killed, Killed, ZeroDivisionError]))
    def kill(self, after, how):
        last = min(len(self.spy.points) + after, self.budget - 30)

        def function(x):
            if len(self.spy.points) >= last:
                raise how
            return self.spy(x)

        try:
            self.door(function, max_evals=self.budget, **self.options)
        except how:
            return
        assert len(self.spy.points) <= last

    def teardown(self):
        resumed = self.door(self.spy, max_evals=self.budget, **self.options)
        whole = self.door(spy := Spy(equations), max_evals=self.budget)
        shutil.rmtree(self.folder)
        np.testing.assert_array_equal(self.spy.points, spy.points)
        for name in ("x", "fun", "nfev", "success", "message", "x_stderr"):
            np.testing.assert_equal(getattr(resumed, name, 0), getattr(whole, name, 0), name)


@pytest.mark.long
@pytest.mark.parametrize("door", [minimize, noisy, least_squares, optima, pareto])
def test_kills_change_nothing(door):
    examples = int(os.environ.get("UDEJAX_STUDIES", 25)) // 5
    run_state_machine_as_test(
        lambda: Door(door),
        settings=settings(
            max_examples=examples, stateful_step_count=4, suppress_health_check=list(HealthCheck)
        ),
    )


@pytest.mark.long
@pytest.mark.parametrize("goals", [None, ["first", "second"]])
def test_an_optimizer_goes_on_from_the_files_that_a_kill_leaves(goals, tmp_path):
    def run(folder, budget):
        folder.mkdir(exist_ok=True)
        search = udejax.Optimizer(SQUARE, goals=goals, checkpoint=folder / "run.npz", max_evals=250)
        for _ in range(budget):
            values = equations((x := search.ask(1))[0])[None, :2] ** 2
            search.tell(x, values if goals else values.sum(axis=1))
        return search

    with run(tmp_path / "whole", 250) as whole, run(tmp_path / "first", 171):
        shutil.copytree(tmp_path / "first", tmp_path / "killed")
        with run(tmp_path / "killed", 79) as resumed:
            for name in ("x", "fun", "nfev"):
                np.testing.assert_equal(getattr(resumed.result, name), getattr(whole.result, name))
