"""A phase: another algorithm that goes on with a run's counts, best point and history.

The polish is one. So are the points of an `x0` that comes with a resume.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from udejax.algorithms.local.solver import Local
from udejax.algorithms.protocol import Algorithm, ProblemSpec
from udejax.engine.compiled.loop import Run, Start, begin
from udejax.objective.domain import Decoder
from udejax.population.feasibility import merit
from udejax.population.incumbent import Incumbent

POLISHER = Local(hopping=1.0)


def cost_of_a_step(spec: ProblemSpec) -> int:
    """In evaluations, for the local solver."""
    return 1 if spec.gradients else 2 * len(spec.box) + 1


def begin_phase(algorithm: Algorithm, start: Start, decoder: Decoder, run: Run) -> Run:
    """From the run's best point, unless `start` has an `x0`."""
    if start.spec.x0 is None:
        spec = dataclasses.replace(start.spec, x0=decoder.searched(run.best.x)[None])
        start = dataclasses.replace(start, spec=spec)
    fresh = begin(algorithm, jax.random.key(0, impl="threefry2x32"), start)
    return _with_search_of(fresh, run)._replace(outside=run.nfev)


def end_phase(run: Run, phase: Run) -> Run:
    """`run`, with all that the phase has counted and found."""
    return _with_search_of(run, phase)._replace(outside=run.outside + phase.nfev - phase.outside)


def _with_search_of(other: Run, run: Run) -> Run:
    return run._replace(
        search=other.search,
        pending=other.pending,
        constraints=other.constraints,
        archive=other.archive,
        convergence=other.convergence,
        outputs=other.outputs,
    )


def end_given_points(algorithm: Algorithm, decoder: Decoder, run: Run, phase: Run) -> Run:
    """As `end_phase`, and the search receives the best point if that is new."""
    ended, fitness = end_phase(run, phase), merit(phase.best.scores)
    is_new = fitness < merit(run.best.scores)
    incumbent = Incumbent(decoder.searched(phase.best.x), jnp.where(is_new, fitness, jnp.inf))
    # The search may now propose other points, so a batch that was cut short is given up.
    outside: Any = jnp.where(is_new, ended.nfev - run.search.evaluations, ended.outside)
    ended = ended._replace(search=algorithm.receive(run.search, incumbent), outside=outside)
    # One value of a noisy function may be luck.
    return ended if run.best.stderr is None else ended._replace(best=run.best, history=run.history)
