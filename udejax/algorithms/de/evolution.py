"""Differential evolution (Storn and Price, 1997), as a composition of parts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from udejax.algorithms.abilities import Deferral, Diagnostics
from udejax.algorithms.adapter import (
    Trials,
    WithAskTell,
    diagnostics_of,
    proposal_of,
    trials_of,
    worst_if_nan,
)
from udejax.algorithms.protocol import Evaluations, Needs, ProblemSpec, Proposal, no_counts
from udejax.backend.barriers import computed_if_wide, computed_together, fusion_barrier
from udejax.operators.adaptation import Controls
from udejax.operators.crossover import Feedback, Memoryless, binomial
from udejax.operators.draws import Draws
from udejax.operators.eigen import Eigen, axes_period, begins_period
from udejax.operators.mutation import Mutation, Picks, current_to_pbest
from udejax.operators.repair import midpoint
from udejax.population.fixed_archive import FixedArchive
from udejax.population.individuals import Individuals, take
from udejax.support.pytree import part, static, tree_where

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int32


class State(NamedTuple):
    draws: Draws
    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]
    start: Float[Array, "start dim"]
    population: Any
    memory: Any
    evaluations: Int32[Array, ""]
    generations: Int32[Array, ""]
    past_capacity: Int32[Array, ""]
    """Picks that the store no longer held. Zero certifies a run equal to one that keeps all."""
    crossing: Any = None
    """What the crossover has learnt, if it learns."""


class Population(Protocol):
    """Who is kept, and who is picked to breed."""

    holds_tournaments: ClassVar[bool]
    """Whether T means anything here."""

    def start_size(self, dim: int) -> int: ...

    def batch(self, dim: int) -> int: ...

    def init(self, dim: int, dtype: jnp.dtype) -> Any: ...

    def wanted(self, state: Any, dim: int) -> Array:
        """How many offspring the next batch should have."""

    def pick(self, state: Any, draws: Draws, T: Array, donors: int) -> Picks: ...

    def admit(
        self, state: Any, draws: Draws, trials: Trials, offspring: Individuals, evaluations: Array
    ) -> tuple[Any, Array]:
        """The state with the first `trials.size` offspring in, and whether a generation ended."""


@runtime_checkable
class Steering(Protocol):
    """A population that has a say in its offspring's controls."""

    def steer(self, state: Any, draws: Draws, controls: Controls) -> Controls: ...


@runtime_checkable
class Renewable(Protocol):
    """A population that can empty itself, and is then filled afresh from the box."""

    def is_filling(self, state: Any) -> Array: ...

    def restart(self, state: Any, flag: Array) -> Any: ...


class Adaptation(Protocol):
    def init(self, dim: int, start: int, dtype: jnp.dtype) -> Any: ...

    def sample(self, memory: Any, draws: Draws, n: int) -> Controls: ...

    def update(self, memory: Any, controls: Controls, gain: Array, last: Array) -> Any: ...


@part
class Evolution(WithAskTell):
    """A differential evolution (Storn and Price, 1997), composed of parts.

    Attributes:
        population: Decides who is kept and who breeds, as `Bounded` and `Unbounded` do.
        adaptation: Gives each offspring its F, C and T, as `Fixed` and `SuccessHistory` do.
        mutation: Makes a mutant from the individuals that were picked.
        crossover: A function of (draws, parent, mutant, C), or a part that learns, such as `Eigen`.
        repair: A function of (draws, x, lower, upper) that brings offspring back into the box. With
            None, a coordinate outside goes halfway from the parent's to the bound.
    """

    population: Population
    adaptation: Adaptation
    mutation: Mutation = static(default=current_to_pbest)
    crossover: Any = static(default=binomial)
    repair: Any = static(default=None, kw_only=True)

    notes_are_trials = True

    def needs(self, dim: int) -> Needs:
        return super().needs(dim)._replace(width=self.population.batch(dim))

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        """The rows of `x0` replace starting points."""
        lower, upper = jnp.asarray(spec.box).T
        dim, dtype = len(lower), lower.dtype
        size = self.population.start_size(dim)
        draws = Draws.from_key(key)
        start = uniform_points(draws, size, lower, upper)
        if spec.x0 is not None:
            given = jnp.asarray(spec.x0, dtype).reshape(-1, dim)
            start = jnp.concatenate([given, start[len(given) :]])
        return State(
            draws=draws,
            lower=lower,
            upper=upper,
            start=start,
            population=self.population.init(dim, dtype),
            memory=self.adaptation.init(dim, size, dtype),
            crossing=self._crossover.init(dim, dtype),
            **no_counts(),
        )

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        """The next batch: starting points while any are left, then offspring."""
        dim, draws = len(state.lower), state.draws.at(state.evaluations)
        controls = computed_together(self._controls(state, draws))
        picks = self.population.pick(state.population, draws, controls.T, self.mutation.donors)
        parent = picks.parent.x
        mutant = self.mutation.apply(picks, controls.F[:, None].astype(parent.dtype))
        offspring, C = self._crossover.cross(state.crossing, draws, parent, mutant, controls.C)
        if self.repair is None:
            offspring = midpoint(offspring, parent, state.lower, state.upper)
        else:
            offspring = self.repair(draws, offspring, state.lower, state.upper)

        x, bred = self._with_starting_points(state, draws, offspring)
        wanted = self.population.wanted(state.population, dim)
        unborn = self.population.start_size(dim) - state.evaluations
        size = jnp.where(unborn > 0, jnp.minimum(unborn, wanted), wanted)
        known, missed = computed_if_wide((picks.parent._replace(x=None), picks.past_capacity))  # type: ignore[arg-type]
        parents = known._replace(x=parent)
        return proposal_of(Trials(x, size, bred, parents, controls._replace(C=C), missed))

    def observe(self, state: State, evaluations: Evaluations) -> State:
        draws, trials = state.draws.at(state.evaluations), trials_of(evaluations)
        fitness = worst_if_nan(jnp.asarray(evaluations.fitness, state.lower.dtype))
        offspring = Individuals(
            trials.x, fitness, trials.counted & (fitness >= trials.parent.fitness)
        )
        count = state.evaluations + trials.size
        population, ended = self.population.admit(state.population, draws, trials, offspring, count)
        gain = trials.gain(fitness)
        feedback = Feedback(gain, state.population, population, state.evaluations, trials.size > 0)
        starting = state.evaluations < self.population.start_size(len(state.lower))
        missed = jnp.where(trials.counted, trials.past_capacity, 0).sum(dtype=jnp.int32)
        return state._replace(
            population=population,
            memory=self.adaptation.update(state.memory, trials.controls, gain, ended),
            crossing=self._crossover.update(state.crossing, draws, feedback),
            evaluations=count,
            generations=state.generations + (ended & ~starting),
            past_capacity=jnp.minimum(state.past_capacity + missed, 2**30),
        )

    def diagnostics(self, state: State, proposal: Proposal) -> Diagnostics:
        return diagnostics_of(proposal)

    def deferral(self, state: State) -> Deferral:
        if not isinstance(self.crossover, Eigen) or state.crossing.axes is None:
            return Deferral(None)
        dim = len(state.lower)
        is_due = begins_period(state.evaluations, self.population.batch(dim), dim)
        return Deferral(axes_period(dim), is_due)

    def restart(self, state: State, flag: Bool[Array, ""]) -> State | None:
        """If `flag`, forget the population and what was learnt from it."""
        if not isinstance(self.population, Renewable):
            return None
        dim, dtype = len(state.lower), state.lower.dtype
        memory = self.adaptation.init(dim, self.population.start_size(dim), dtype)
        return state._replace(
            population=self.population.restart(state.population, flag),
            memory=tree_where(flag, memory, state.memory),
            crossing=self._crossover.restart(state.crossing, flag),
        )

    @property
    def _crossover(self) -> Any:
        return Memoryless(self.crossover) if callable(self.crossover) else self.crossover

    @fusion_barrier
    def _controls(self, state: State, draws: Draws) -> Controls:
        n = self.population.batch(len(state.lower))
        controls = self.adaptation.sample(state.memory, draws, n)
        if isinstance(self.population, Steering):
            return self.population.steer(state.population, draws, controls)
        holds = self.population.holds_tournaments
        return controls if holds else controls._replace(T=jnp.zeros_like(controls.T))

    def _with_starting_points(self, state: State, draws: Draws, x: Array) -> tuple[Array, Array]:
        """The batch with starting points where they are due, and which rows stay offspring."""
        number = state.evaluations + jnp.arange(len(x), dtype=jnp.int32)
        bred = past_start = number >= len(state.start)
        if isinstance(self.population, Renewable):
            filling = self.population.is_filling(state.population)
            x = jnp.where(filling, uniform_points(draws, len(x), state.lower, state.upper), x)
            bred &= ~filling
        if len(state.start):
            starting = take(state.start, jnp.minimum(number, len(state.start) - 1))
            x = jnp.where(past_start[:, None], x, starting)
        return x, bred


def uniform_points(draws: Draws, n: int, lower: Array, upper: Array) -> Float[Array, "n dim"]:
    coarse, fine = draws.uniform("start", (2, n, len(lower))).astype(lower.dtype)
    share = coarse + (fine - 0.5) * 2.0**-23
    return jnp.clip(lower * (1 - share) + upper * share, lower, upper)
