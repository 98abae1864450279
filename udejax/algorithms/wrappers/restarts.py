"""Restarts: a wrapper that begins any algorithm afresh whenever a schedule ends an epoch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms import abilities
from udejax.algorithms.abilities import Deferral, Diagnostics, Restartable
from udejax.algorithms.adapter import AnyAlgorithm, Trials, WithAskTell, adapted, trials_of
from udejax.algorithms.de.evolution import uniform_points
from udejax.algorithms.protocol import (
    Algorithm,
    Evaluations,
    Info,
    Lineage,
    Needs,
    ProblemSpec,
    Proposal,
    no_counts,
)
from udejax.backend import control
from udejax.backend.barriers import any_lane, fusion_barrier
from udejax.operators.draws import Draws
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.support.pytree import part, tree_where

if TYPE_CHECKING:
    from jaxtyping import Float, Int32


class Epoch(NamedTuple):
    number: Int32[Array, ""]
    best: Float[Array, ""]
    record: Float[Array, ""]
    """The best fitness of all earlier epochs."""
    idle: Int32[Array, ""]
    """Evaluations since `best` last improved."""


class State(NamedTuple):
    search: Any
    epoch: Epoch
    draws: Draws
    box: Float[Array, "dim 2"]
    evaluations: Int32[Array, ""]
    generations: Int32[Array, ""]
    past_capacity: Int32[Array, ""]


class RestartSchedule(ABC):
    """Any object with the first three methods will do as well."""

    starts = 2
    """As in `Lineage`."""

    @abstractmethod
    def algorithm(self, number: Array) -> AnyAlgorithm:
        """The algorithm of an epoch. Only its numbers may differ from one to the next."""

    @abstractmethod
    def is_starting(self, search: Any, trials: Trials) -> Array:
        """Whether this batch still belongs to an epoch's start."""

    @abstractmethod
    def is_over(self, search: Any, trials: Trials, epoch: Epoch) -> Array: ...

    def needs(self, dim: int) -> Needs:
        """Only its `width` and `archive_size` count."""
        return Needs()


@part
class OnStall(RestartSchedule):
    """A schedule for `Restarts` that begins the same search again whenever it stops improving.

    Attributes:
        search: The algorithm that every epoch runs.
        patience: An epoch ends once this many evaluations have brought nothing better.
    """

    search: AnyAlgorithm
    patience: ArrayLike = 10_000

    def algorithm(self, number: Array) -> AnyAlgorithm:
        return self.search

    def is_starting(self, search: Any, trials: Trials) -> Array:
        return ~trials.bred.any()

    def is_over(self, search: Any, trials: Trials, epoch: Epoch) -> Array:
        return epoch.idle >= self.patience

    def needs(self, dim: int) -> Needs:
        return adapted(self.search).needs(dim)


@part
class Restarts(WithAskTell):
    """An algorithm that begins a search afresh whenever its schedule ends an epoch.

    An epoch is one search, from its start to the next restart. The search sees only the fitness.
    Every batch that was bred counts as a generation.

    Attributes:
        schedule: Gives each epoch its algorithm and decides when it is over, as `OnStall` does.
    """

    schedule: RestartSchedule

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        box, zero = jnp.asarray(spec.box), jnp.int32(0)
        worst = jnp.array(jnp.inf, box.dtype)
        search = self._search(zero).begin(key, ProblemSpec.in_box(box, spec.x0))
        epoch = Epoch(number=zero, best=worst, record=worst, idle=zero)
        return State(search=search, epoch=epoch, draws=Draws.from_key(key), box=box, **no_counts())

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        return self._search(state.epoch.number).propose(state.search, archive)

    def observe(self, state: State, evaluations: Evaluations) -> State:
        fitness, trials = evaluations.fitness, trials_of(evaluations)
        plain = Evaluations.of(Proposal(*evaluations[:4]), fitness)
        search = self._search(state.epoch.number).observe(state.search, plain)
        breeding = (trials.size > 0) & ~self.schedule.is_starting(state.search, trials)
        epoch = _older(state.epoch, trials.size, fitness)
        over = self._is_over(breeding, search, trials, epoch)
        record = jnp.minimum(epoch.record, epoch.best)
        following = Epoch(epoch.number + 1, jnp.full_like(record, jnp.inf), record, jnp.int32(0))
        missed = search.past_capacity - state.search.past_capacity
        return state._replace(
            search=_restarted(self._search(following.number), search, over, state),
            epoch=tree_where(over, following, epoch),
            evaluations=state.evaluations + trials.size,
            generations=state.generations + breeding,
            past_capacity=jnp.minimum(state.past_capacity + missed, 2**30),
        )

    def receive(self, state: State, incumbent: Incumbent) -> State:
        """It becomes the record, by which a schedule may give an epoch up."""
        record = jnp.minimum(state.epoch.record, incumbent.fitness)
        return state._replace(epoch=state.epoch._replace(record=record))

    def needs(self, dim: int) -> Needs:
        own = self.schedule.needs(dim) if isinstance(self.schedule, RestartSchedule) else Needs()
        return Needs(width=own.width, archive_size=own.archive_size)

    def info(self, state: State) -> Info:
        starts = getattr(self.schedule, "starts", RestartSchedule.starts)
        return Info(lineage=Lineage(0, state.epoch.number, starts))

    def diagnostics(self, state: State, proposal: Proposal) -> Diagnostics | None:
        return abilities.diagnostics(self._search(state.epoch.number), state.search, proposal)

    def deferral(self, state: State) -> Deferral:
        return abilities.deferral(self._search(state.epoch.number), state.search)

    def _search(self, number: Array) -> Algorithm:
        return adapted(self.schedule.algorithm(number))

    @fusion_barrier
    def _is_over(self, breeding: Array, search: Any, trials: Trials, epoch: Epoch) -> Array:
        return breeding & self.schedule.is_over(search, trials, epoch)


def _older(epoch: Epoch, size: Array, fitness: Array) -> Epoch:
    best = jnp.where(jnp.arange(len(fitness)) < size, fitness, jnp.inf).min()
    idle = jnp.where(best < epoch.best, 0, epoch.idle + size)
    return epoch._replace(best=jnp.minimum(best, epoch.best), idle=idle)


def _restarted(algorithm: Algorithm, search: Any, over: Array, state: State) -> Any:
    """If `over`, a new search. One that can restart in place spares a copy of its store."""
    in_place = algorithm.restart(search, over) if isinstance(algorithm, Restartable) else None
    if in_place is not None:
        return in_place

    def afresh() -> Any:
        draws = state.draws.at(state.evaluations)
        # As many starting points as x0 made room for, so that the shapes stay the same.
        given = len(getattr(search, "start", ()))
        x0 = uniform_points(draws, given, *state.box.T) if given else None
        key = jax.random.wrap_key_data(draws.key, impl="threefry2x32")
        return tree_where(over, algorithm.begin(key, ProblemSpec.in_box(state.box, x0)), search)

    return control.cond(any_lane(over), afresh, lambda: search)
