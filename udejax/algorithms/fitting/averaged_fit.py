"""For noisy residuals: Gauss-Newton steps that get ever shorter, so that the noise averages out.

This is stochastic approximation (Robbins and Monro, 1951). Half of a batch is a pair of points
along each variable, whose differences add to the Jacobian. The other half repeats the centre.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from udejax.algorithms.fitting.trust_region import Linearization, bounded_step
from udejax.algorithms.protocol import Algorithm, Evaluations, Info, Needs, ProblemSpec, Proposal
from udejax.backend.products import product
from udejax.operators.prior import Prior
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.minima import Minima
from udejax.support.pytree import part, tree_where

_DIFFERENCES, _RADIUS = (1e-3, 0.05, 0.3), 0.3
"""In units of each variable's size. Differences are the least, the first and the longest."""
_CLEARLY_BETTER = 0.7


class State(NamedTuple):
    prior: Prior
    centre: Array
    columns: Array
    """The mean Jacobian, transposed."""
    shares: Array
    """The steps of the differences. They grow while the noise hides the slope."""
    last_change: Array
    """What the last step was to do to the residuals, if taken whole."""
    turns: Array
    """How often a step has gone against the last. Only then do they get shorter (Kesten, 1958)."""
    lowest: Array
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class AveragedFit(Algorithm):
    """It begins at the point that it receives."""

    def needs(self, dim: int) -> Needs:
        return Needs(width=4 * dim, output_rows=4 * dim)

    def info(self, state: State) -> Info:
        fitness = jnp.where(state.turns > 1, state.lowest, jnp.inf)
        return Info(minima=Minima(state.centre[None], fitness[None]))

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        prior, zero = Prior.of(spec.box, None, spec.spread), jnp.int32(0)
        box = prior.box
        columns = jnp.zeros((box.shape[1], spec.residuals), box.dtype)
        numbers = jnp.zeros((), box.dtype), jnp.array(jnp.inf, box.dtype)
        model = columns, jnp.full_like(box[0], _DIFFERENCES[1]), columns[0]
        return State(prior, box.mean(axis=0), *model, *numbers, *[zero] * 3)

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        steps = jnp.diag(state.shares * state.prior.units(state.centre))
        moves = jnp.vstack([steps, -steps, 0 * steps, 0 * steps])
        return Proposal.of(jnp.clip(state.centre + moves, *state.prior.box))

    def observe(self, state: State, evaluations: Evaluations) -> State:
        x, residuals, size = evaluations.x, evaluations.outputs, evaluations.size
        assert residuals is not None
        is_known = jnp.isfinite(residuals).all(axis=1) & evaluations.own
        runs = jnp.diag(jnp.subtract(*jnp.split(x, 4)[:2]))
        differences = jnp.subtract(*jnp.split(residuals, 4)[:2]) / runs[:, None]
        is_pair = (jnp.logical_and(*jnp.split(is_known, 4)[:2]) & (runs != 0))[:, None]
        rate = 2 / (2 + state.turns)
        columns = state.columns + jnp.where(is_pair, rate * (differences - state.columns), 0)
        repeats = (is_known & (jnp.arange(len(x)) >= len(x) // 2))[:, None]
        at_centre = jnp.where(repeats, residuals, 0).sum(axis=0) / jnp.maximum(repeats.sum(), 1)
        model = Linearization.of(columns, at_centre)
        scatter = jnp.linalg.norm(differences - state.columns, axis=1) / model.norms
        shares = state.shares * jnp.where(scatter > 0.3, 2, jnp.where(scatter < 0.1, 0.7, 1))
        radius = jnp.asarray(_RADIUS * rate**0.5, x.dtype)
        move = bounded_step(
            model, state.prior.units(state.centre), state.prior.box - state.centre, radius
        ).move
        change = product(move, columns)
        after = state._replace(
            centre=jnp.clip(state.centre + rate * move, *state.prior.box),
            columns=columns,
            shares=jnp.clip(shares, *_DIFFERENCES[::2]),
            last_change=change,
            turns=state.turns + (product(change, state.last_change) < 0),
            lowest=jnp.minimum(state.lowest, evaluations.fitness.min()),
            evaluations=state.evaluations + size,
            generations=state.generations + 1,
        )
        return tree_where(size > 0, after, state)

    def receive(self, state: State, incumbent: Incumbent) -> State:
        """A point that is just a little better has been lucky."""
        moved = state._replace(centre=incumbent.x, turns=0 * state.turns, lowest=incumbent.fitness)
        return tree_where(incumbent.fitness < _CLEARLY_BETTER * state.lowest, moved, state)
