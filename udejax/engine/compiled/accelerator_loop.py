"""The loop on an accelerator, where each test of a condition is a wait for the host.

Batches go in laps: inner loops of a known length, with no test or branch, which XLA can replay as
a graph. A run that has stopped, or is waiting, observes empty batches, so the results are those of
the plain loop.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from udejax.algorithms import abilities
from udejax.algorithms.abilities import BETWEEN_TURNS, deferral, whose_turn
from udejax.algorithms.protocol import Algorithm
from udejax.backend import control
from udejax.backend.barriers import any_lane, least_of_lanes, sum_of_lanes
from udejax.backend.packing import Packed, packed
from udejax.engine.compiled.loop import Evaluate, Run, next_turn, step
from udejax.engine.history import MOST_EVALS
from udejax.engine.stopping import Limits

LAP = 16
"""Longer laps wait less often, and waste more batches when the runs end or pause."""
UNROLL = 1
_LEAD = 300
"""A lead of this many evaluations a variable, or about five turns, divides a run's vote by e."""


def advance_on_accelerator(
    algorithm: Algorithm, evaluate: Evaluate, run: Run, limits: Limits, pause: Array
) -> Run:
    solos = abilities.solos(algorithm, len(run.best.x))

    def goes_on(run: Run) -> Array:
        return run.progress().is_running(limits) & (run.nfev < pause)

    if len(solos) == 1:
        return _laps(algorithm, evaluate, limits, goes_on, run)

    def has_turn(number: int, chosen: Array, run: Run) -> Array:
        return goes_on(run) & (whose_turn(algorithm, run.search) == number) & (chosen == number)

    def turn(run: Run) -> Run:
        wanted = jnp.where(goes_on(run), whose_turn(algorithm, run.search), BETWEEN_TURNS)
        chosen = _most_wanted(wanted, run, len(solos))
        for number, solo in enumerate(solos):
            run = _laps(solo, evaluate, limits, partial(has_turn, number, chosen), run)
        return next_turn(algorithm, run)

    return control.while_loop(lambda run: any_lane(goes_on(run)), turn, run)


def _most_wanted(wanted: Array, run: Run, members: int) -> Array:
    """A turn costs the same for one run as for all, so the runs vote, and the losers wait.

    Runs that lag count for more, since the slowest decides the time.
    """
    lead = run.nfev - least_of_lanes(jnp.where(wanted == BETWEEN_TURNS, MOST_EVALS, run.nfev))
    weight = jnp.exp(-lead / (_LEAD * len(run.best.x)))
    return sum_of_lanes(jnp.where(wanted == jnp.arange(members), weight, 0)).argmax()


def _laps(
    algorithm: Algorithm,
    evaluate: Evaluate,
    limits: Limits,
    goes_on: Callable[[Run], Array],
    run: Run,
) -> Run:
    """While any run `goes_on`. A batch that factorises a matrix comes between two laps."""
    is_costly = getattr(evaluate, "outlasts_a_wait", False)
    period = 1 if is_costly else deferral(algorithm, run.search).period
    factorises, light_batches = period is not None, LAP if period is None else period - 1

    def batch(run: Run, may_go: Array) -> Packed:
        return packed(step(algorithm, evaluate, limits._replace(most=limits.most * may_go), run))

    def light_batch(_: Array, state: Packed) -> Packed:
        run = state.opened()
        with control.light(factorises):
            return batch(
                run, goes_on(run) & jnp.logical_not(deferral(algorithm, run.search).is_due)
            )

    def lap(state: Packed) -> Packed:
        if light_batches:
            state = control.fori_loop(0, light_batches, light_batch, state, UNROLL)
        return batch(state.opened(), goes_on(state.opened())) if factorises else state

    def more(state: Packed) -> Array:
        return any_lane(goes_on(state.opened()))

    return control.while_loop(more, lap, packed(run)).opened()
