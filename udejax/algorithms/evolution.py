"""The differential evolution that every algorithm here is: pure `init`, `ask` and `tell`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.fusion import computed
from udejax.operators.adaptation import Controls
from udejax.operators.crossover import binomial
from udejax.operators.draws import Draws
from udejax.operators.mutation import Mutation, Picks, current_to_pbest
from udejax.operators.repair import midpoint
from udejax.population.individuals import Individuals, take
from udejax.pytree import part, static

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int32


class Trials(NamedTuple):
    """A batch to evaluate. Every row of `x` is in the box, but only the first `size` count."""

    x: Float[Array, "n dim"]
    size: Int32[Array, ""]
    bred: Bool[Array, " n"]
    """False for rows that have no parent: starting points, and points from outside."""
    parent: Individuals
    controls: Controls
    past_capacity: Int32[Array, " n"]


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


class Algorithm(Protocol):
    """What the driver needs. The state must have `evaluations`, `generations`, `past_capacity`."""

    def init(self, key: Array, bounds: ArrayLike, x0: ArrayLike | None = None) -> Any: ...

    def ask(self, state: Any) -> Trials: ...

    def tell(self, state: Any, trials: Trials, fitness: Float[Array, " n"]) -> Any: ...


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


class Adaptation(Protocol):
    def init(self, dim: int, start: int, dtype: jnp.dtype) -> Any: ...

    def sample(self, memory: Any, draws: Draws, n: int) -> Controls: ...

    def update(self, memory: Any, controls: Controls, gain: Array, last: Array) -> Any: ...


@part
class Evolution:
    """A differential evolution, composed of parts."""

    population: Population
    adaptation: Adaptation
    mutation: Mutation = static(default=current_to_pbest)
    crossover: Callable[[Draws, Array, Array, Array], Array] = static(default=binomial)

    def init(self, key: Array, bounds: ArrayLike, x0: ArrayLike | None = None) -> State:
        """Begin in the box of (lower, upper) rows; the rows of `x0` replace starting points."""
        lower, upper = (jnp.asarray(bounds) * 1.0).T
        dim, dtype = len(lower), lower.dtype
        size = self.population.start_size(dim)
        draws = Draws.from_key(key)
        start = uniform_points(draws, size, lower, upper)
        if x0 is not None:
            given = jnp.asarray(x0, dtype).reshape(-1, dim)
            start = jnp.concatenate([given, start[len(given) :]])
        zero = jnp.int32(0)
        population = self.population.init(dim, dtype)
        memory = self.adaptation.init(dim, size, dtype)
        return State(draws, lower, upper, start, population, memory, zero, zero, zero)

    def ask(self, state: State) -> Trials:
        """The next batch: starting points while any are left, then offspring."""
        dim = len(state.lower)
        n = self.population.batch(dim)
        draws = state.draws.at(state.evaluations)
        controls = computed(self.adaptation.sample(state.memory, draws, n))
        if not self.population.holds_tournaments:
            controls = controls._replace(T=jnp.zeros_like(controls.T))
        picks = self.population.pick(state.population, draws, controls.T, self.mutation.donors)
        mutant = self.mutation.apply(picks, controls.F[:, None].astype(state.lower.dtype))
        offspring = self.crossover(draws, picks.parent.x, mutant, controls.C)
        offspring = midpoint(offspring, picks.parent.x, state.lower, state.upper)

        number = state.evaluations + jnp.arange(n, dtype=jnp.int32)
        bred = number >= len(state.start)
        starting = take(state.start, computed(jnp.minimum(number, len(state.start) - 1)))
        wanted = self.population.wanted(state.population, dim)
        unborn = self.population.start_size(dim) - state.evaluations
        return Trials(
            x=computed(jnp.where(bred[:, None], offspring, starting)),
            size=jnp.where(unborn > 0, jnp.minimum(unborn, wanted), wanted),
            bred=bred,
            parent=picks.parent,
            controls=controls,
            past_capacity=picks.past_capacity,
        )

    def tell(self, state: State, trials: Trials, fitness: Float[Array, " n"]) -> State:
        """Take in a batch's fitness. NaN counts as worst; a batch of size 0 changes nothing."""
        fitness = jnp.asarray(fitness, state.lower.dtype)
        fitness = computed(jnp.where(jnp.isnan(fitness), jnp.inf, fitness))
        bred = trials.bred & (jnp.arange(len(fitness)) < trials.size)
        rival = trials.parent.fitness
        offspring = Individuals(trials.x, fitness, failed=bred & (fitness > rival))
        gain = jnp.where(bred & (fitness < rival), rival - fitness, 0)
        evaluations = state.evaluations + trials.size
        population, ended = self.population.admit(
            state.population, state.draws.at(state.evaluations), trials, offspring, evaluations
        )
        starting = state.evaluations < self.population.start_size(len(state.lower))
        missed = jnp.where(bred, trials.past_capacity, 0).sum(dtype=jnp.int32)
        return state._replace(
            population=population,
            memory=self.adaptation.update(state.memory, trials.controls, gain, ended),
            evaluations=evaluations,
            generations=state.generations + (ended & ~starting),
            past_capacity=jnp.minimum(state.past_capacity + missed, 2**30),
        )


def uniform_points(draws: Draws, n: int, lower: Array, upper: Array) -> Float[Array, "n dim"]:
    coarse, fine = draws.uniform("start", (2, n, len(lower))).astype(lower.dtype)
    share = coarse + (fine - 0.5) * 2.0**-23
    return jnp.clip(lower * (1 - share) + upper * share, lower, upper)
