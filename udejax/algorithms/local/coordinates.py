"""A search along one variable at a time, which solves separable functions however rugged."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from udejax.algorithms.adapter import WithAskTell
from udejax.algorithms.de.evolution import uniform_points
from udejax.algorithms.protocol import Evaluations, Needs, ProblemSpec, Proposal, no_counts
from udejax.operators.draws import Draws
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.individuals import take
from udejax.support.pytree import part

_POINTS = 16
_SPANS = (1, 1 / 4, 1 / 16, 1 / 128)


class State(NamedTuple):
    draws: Draws
    box: Array
    best: Incumbent
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class Coordinates(WithAskTell):
    """Scans each variable in turn: across the box, and then ever nearer to the best point."""

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        box, draws = jnp.asarray(spec.box).T, Draws.from_key(key)
        given = uniform_points(draws, 1, *box) if spec.x0 is None else jnp.asarray(spec.x0)
        return State(draws=draws, box=box, best=Incumbent.none(given[0]), **no_counts())

    def needs(self, dim: int) -> Needs:
        return Needs(width=_POINTS)

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        (lower, upper), best = state.box, state.best.x
        variable, level = divmod(state.generations % (len(best) * len(_SPANS)), len(_SPANS))
        span = take(jnp.array(_SPANS, best.dtype), level) * (upper - lower)
        left = jnp.clip(best - 0.5 * span, lower, upper - span)
        jitter = state.draws.at(state.evaluations).uniform("scan", (_POINTS, 1))
        scan = left + span * ((jnp.arange(_POINTS)[:, None] + jitter) / _POINTS).astype(best.dtype)
        is_start = state.evaluations + jnp.arange(_POINTS) == 0
        moves = (jnp.arange(len(best)) == variable) & ~is_start[:, None]
        return Proposal.of(jnp.where(moves, jnp.clip(scan, lower, upper), best))

    def observe(self, state: State, evaluations: Evaluations) -> State:
        return state._replace(
            best=state.best.after(evaluations.x, evaluations.fitness, evaluations.size),
            evaluations=state.evaluations + evaluations.size,
            generations=state.generations + (evaluations.size > 0),
        )

    def receive(self, state: State, incumbent: Incumbent) -> State:
        return state._replace(best=state.best.or_better(incumbent))
