"""On the host each member of a portfolio is compiled apart, and only when it is needed."""

import threading

import jax
import numpy as np
import pytest
from helpers import BOX

from udejax import minimize
from udejax.algorithms.auto import AutoScheduler
from udejax.algorithms.wrappers.portfolio import Portfolio
from udejax.backend import machine
from udejax.engine.host import driver as host_driver
from udejax.engine.host import stepper as host_stepper

TWO_MEMBERS = Portfolio(AutoScheduler(without=("cmaes", "evolution"), skips_model=True))


def steps(x):
    return np.floor(x @ x)


@pytest.fixture
def prepared_solos(monkeypatch):
    """The number of each solo that a run asks for, with whether the main thread did."""
    asked, original = [], host_stepper._solo_step

    def noted(*arguments):
        asked.append((arguments[-1], threading.current_thread() is threading.main_thread()))
        return original(*arguments)

    monkeypatch.setattr(host_stepper, "_solo_step", noted)
    return asked


def test_a_member_is_compiled_for_its_first_turn(prepared_solos):
    minimize(steps, BOX, algorithm=TWO_MEMBERS, max_evals=5)
    assert prepared_solos == [(0, True)]


def test_a_long_run_compiles_ahead_and_proposes_what_the_whole_portfolio_does(
    prepared_solos, monkeypatch, x64
):
    monkeypatch.setattr(host_driver, "_LONG_RUN", 600)
    monkeypatch.setattr(machine, "cores", lambda: 2)
    seen = []
    options = {"algorithm": TWO_MEMBERS, "max_evals": 600, "jit": False}
    result = minimize(lambda x: seen.append(x.copy()) or steps(x), BOX, **options)
    assert {(0, True), (1, False), (1, True), (2, False)} == set(prepared_solos)

    state = TWO_MEMBERS.init(jax.random.fold_in(jax.random.key(0), 0), np.array(BOX, float))
    ask, tell, whole = jax.jit(TWO_MEMBERS.ask), jax.jit(TWO_MEMBERS.tell), []
    while len(whole) < result.nfev:
        trials = ask(state)
        whole += list(np.array(trials.x[: trials.size]))
        state = tell(state, trials, np.array([steps(x) for x in np.array(trials.x)]))
    np.testing.assert_allclose(seen[:600], whole[:600], rtol=1e-9)
