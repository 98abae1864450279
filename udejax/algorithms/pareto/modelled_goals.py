"""For costly goals: the model picks each point for a trade-off that keeps changing.

This is ParEGO (Knowles, 2006), with the Gaussian process and the trials of `model`.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from udejax.algorithms.pareto.scalarising import Scalarising
from udejax.algorithms.protocol import Evaluations, ProblemSpec, Proposal
from udejax.algorithms.surrogate import model
from udejax.algorithms.surrogate.model import Model
from udejax.population.feasibility import Scores, merit
from udejax.population.fixed_archive import FixedArchive
from udejax.population.individuals import put
from udejax.support.pytree import part, tree_where

MOST_EVALUATIONS = 192


class State(NamedTuple):
    search: model.State
    goals: Array
    """Of the run's first evaluations, in the order of the archive."""


@part
class ModelledGoals:
    inner: Model

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        search = self.inner.begin(key, spec.without_x0())
        # The run's own design serves, so the model's counts as done.
        own = search.search._replace(began=jnp.int32(0), oldest=jnp.int32(0))
        goals = jnp.full((MOST_EVALUATIONS, spec.goals), jnp.nan, search.box.dtype)
        return State(search._replace(search=own), goals)

    def propose(self, state: State, archive: FixedArchive, aim: Scalarising) -> Proposal:
        fun = aim.value(state.goals)
        violation = jnp.where(archive.filled, archive.violation, 0)
        fitness = jnp.where(archive.fitness < jnp.inf, merit(Scores(fun, violation)), jnp.inf)
        archive = archive._replace(fun=jnp.where(archive.filled, fun, jnp.inf), fitness=fitness)
        return self.inner.propose(state.search, archive)

    def observe(self, state: State, told: Evaluations, search: model.Epoch, is_own: Array) -> State:
        """It notes every batch. `search` is the note of its own proposal."""
        row, before = jnp.arange(len(told.x)), state.search
        rows = jnp.where(row < told.size, before.evaluations + row, MOST_EVALUATIONS)
        # Values for one trade-off say nothing of the progress on the next.
        best = search.best._replace(fitness=jnp.full_like(search.best.fitness, jnp.inf))
        search = search._replace(best=best, radius=jnp.maximum(search.radius, 1.5))
        search = tree_where(is_own & (told.size > 0), search, before.search)
        after = before._replace(search=search, evaluations=before.evaluations + told.size)
        return State(after, put(state.goals, rows, cast(Array, told.outputs)))
