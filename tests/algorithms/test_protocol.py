"""Users' algorithms, under the protocol and with `init`, `ask` and `tell`."""

import copy
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Spy, sphere

import udejax
from udejax import minimize
from udejax.algorithms.adapter import adapted
from udejax.algorithms.registry import named
from udejax.algorithms.wrappers.portfolio import Portfolio, Scheduler
from udejax.parts import (
    Algorithm,
    Draws,
    Evaluations,
    Info,
    Lineage,
    Needs,
    OnStall,
    ProblemSpec,
    Proposal,
    Restarts,
    Trials,
    part,
)


class State(NamedTuple):
    draws: Draws
    best: jax.Array
    evaluations: jax.Array
    generations: jax.Array
    past_capacity: jax.Array


def around(state):
    noise = state.draws.at(state.evaluations).normal("step", (8, 3))
    return jnp.clip(state.best + 0.97**state.generations * noise, -5, 5).astype(state.best.dtype)


def counted(state, size):
    return state._replace(
        evaluations=state.evaluations + size, generations=state.generations + (size > 0)
    )


@part
class Released:
    """It ignores x0."""

    def init(self, key, bounds, x0=None):
        return State(Draws.from_key(key), bounds[:, 0], *[jnp.int32(0)] * 3)

    def ask(self, state):
        return Trials.without_parents(around(state), 8)

    def tell(self, state, trials, fitness):
        best = jnp.where(trials.size > 0, trials.x[fitness.argmin()], state.best)
        return counted(state._replace(best=best), trials.size)


@part
class FromTheArchive(Algorithm):
    """The same search, whose memory is an archive of one batch."""

    def archive_size(self, dim):
        return 8

    def begin(self, key, spec):
        return Released().init(key, spec.box)

    def propose(self, state, archive):
        best = jnp.where(archive.added > 0, archive.x[archive.fitness.argmin()], state.best)
        return Proposal.of(around(state._replace(best=best)))

    def observe(self, state, evaluations):
        return counted(state, evaluations.size)


@pytest.mark.parametrize("function", [sphere, Spy()])
def test_both_interfaces_give_one_run_also_when_it_is_resumed(function):
    released = minimize(function, BOX, algorithm=Released(), max_evals=1200)
    begun = minimize(function, BOX, algorithm=FromTheArchive(), max_evals=333)
    resumed = minimize(function, BOX, max_evals=1200, resume=begun)
    chex.assert_trees_all_close((resumed.x, resumed.nit), (released.x, released.nit), rtol=1e-5)
    assert released.fun < 0.01


def test_needs_and_info_bring_constraints_and_let_tol_work():
    @part
    class Afresh(Algorithm):
        """It samples around a corner, so only the descents beside it can find the minimum."""

        def needs(self, dim):
            return Needs(width=8, reads_constraints=True)

        def info(self, state):
            return Info(lineage=Lineage(0, state.generations // 10))

        def begin(self, key, spec):
            return Released().init(key, spec.box)

        def propose(self, state, archive):
            return Proposal.of(around(state))

        def observe(self, state, evaluations):
            chex.assert_shape(evaluations.constraints, (8, 2))
            return counted(state, evaluations.size)

    options = {"algorithm": Afresh(), "constraints": lambda x: x[:2] - 3, "max_evals": 3000}
    assert (
        minimize(sphere, BOX, tol=1e-3, **options).fun
        < 1e-6
        < 1
        < minimize(sphere, BOX, **options).fun
    )


def test_a_users_portfolio_keeps_its_members_under_noise():
    @part
    class OnlyCoordinates(Scheduler):
        def members(self, dim):
            return (named("coordinates"),)

        def shares(self, state):
            return jnp.ones(1, "f")

        def turns(self, state):
            return jnp.array([100], "i")

    spy = Spy()
    minimize(spy, BOX, algorithm=Portfolio(OnlyCoordinates()), noisy=True, max_evals=8)
    assert np.ptp(spy.points, axis=0).astype(bool).tolist() == [True, False, False]


def test_x0_is_evaluated_first_even_by_an_algorithm_that_ignores_it():
    assert (
        minimize(sphere, BOX, algorithm=Released(), x0=[[4, 4, 4], [1, 1, 1]], max_evals=2).fun == 0
    )


def test_a_subclass_keeps_its_own_tell():
    @part
    class Maximising(Restarts):
        def tell(self, state, trials, fitness):
            return super().tell(state, trials, -fitness)

    spy = Spy()
    minimize(spy, BOX, algorithm=Maximising(OnStall(Released())), max_evals=400)
    assert np.min(spy.values[-50:]) > 50


@pytest.mark.parametrize("name", ["ushade", "ushade-max", "cmaes", "local", "coordinates", "auto"])
def test_a_state_keeps_its_shapes_and_types(name):
    algorithm = adapted(named(name))

    def step(state):
        proposal = algorithm.propose(state, None)
        chex.assert_shape(proposal.x, (len(proposal.own), 3))
        return algorithm.observe(state, Evaluations.of(proposal, proposal.x[:, 0]))

    state = jax.eval_shape(algorithm.begin, jax.random.key(0), ProblemSpec.in_box(jnp.array(BOX)))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, jax.eval_shape(step, state))


def test_numeric_settings_are_traced_once():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def first_batch(algorithm):
        state = algorithm.init(jax.random.key(0), BOX)
        trials = algorithm.ask(state)
        return algorithm.ask(algorithm.tell(state, trials, trials.x[:, 0])).controls.F[0]

    assert [first_batch(udejax.de(F=F)) for F in (0.25, 0.75)] == [0.25, 0.75]


def test_an_optimizer_with_a_users_algorithm_can_be_copied():
    optimizer = udejax.Optimizer(BOX, algorithm=Released())
    optimizer.tell(points := optimizer.ask(), points[:, 0])
    chex.assert_trees_all_equal(copy.deepcopy(optimizer).ask(), optimizer.ask())
