"""The methods `init`, `ask` and `tell`: a facade for our algorithms, and an adapter for users'."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms.abilities import Diagnostics
from udejax.algorithms.protocol import Algorithm, Evaluations, ProblemSpec, Proposal, archive_after
from udejax.backend.barriers import fusion_barrier
from udejax.operators.adaptation import Controls
from udejax.population.fixed_archive import FixedArchive
from udejax.population.individuals import Individuals
from udejax.support.pytree import part

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int32


class Trials(NamedTuple):
    """A batch as `ask` gives it. Every row of `x` is in the box, but only the first `size` count.

    Attributes:
        x: The points.
        size: How many of them count.
        bred: False for rows that have no parent: starting points, and points from outside.
        parent: Each row's parent.
        controls: Each row's F, C and T.
        past_capacity: For each row, the picks that the store no longer held.
    """

    x: Float[Array, "n dim"]
    size: Int32[Array, ""]
    bred: Bool[Array, " n"]
    parent: Individuals
    controls: Controls
    past_capacity: Int32[Array, " n"]

    @classmethod
    def without_parents(cls, x: Array, size: ArrayLike, bred: ArrayLike = True) -> Trials:
        """For an `ask` that is no differential evolution's."""
        parent = Individuals(x, jnp.full(len(x), jnp.inf, x.dtype), None)
        controls = Controls(*jnp.full((3, len(x)), jnp.nan, jnp.float32))
        return cls(*Proposal.of(x, size, bred)[:3], parent, controls, jnp.zeros(len(x), jnp.int32))

    @property
    def counted(self) -> Bool[Array, " n"]:
        """The offspring among the first `size` rows."""
        return self.bred & (jnp.arange(len(self.x)) < self.size)

    @fusion_barrier
    def gain(self, fitness: Float[Array, " n"]) -> Float[Array, " n"]:
        """By how much each offspring beat its parent, or 0."""
        rival = self.parent.fitness
        return jnp.where(self.counted & (fitness < rival), rival - fitness, 0)


def trials_of(batch: Proposal | Evaluations) -> Trials:
    if isinstance(batch.notes, Trials):
        return batch.notes._replace(x=batch.x, size=batch.size, bred=batch.own)
    return Trials.without_parents(batch.x, batch.size, batch.own)


def proposal_of(trials: Trials) -> Proposal:
    notes = trials._replace(x=None, size=None, bred=None)  # type: ignore[arg-type]
    return Proposal(*trials[:3], notes)


class AskTell(Protocol):
    """An algorithm as three methods. Its state has the counters of `protocol.State`."""

    def init(self, key: Array, bounds: ArrayLike, x0: ArrayLike | None = None) -> Any: ...

    def ask(self, state: Any) -> Trials: ...

    def tell(self, state: Any, trials: Trials, fitness: Float[Array, " n"]) -> Any: ...


AnyAlgorithm = Algorithm | AskTell


def diagnostics_of(proposal: Proposal) -> Diagnostics:
    trials = trials_of(proposal)
    failed = trials.parent.failed
    return Diagnostics(trials.controls, jnp.zeros_like(trials.bred) if failed is None else failed)


class WithArchive(NamedTuple):
    """The state that `init` gives, if the algorithm reads an archive."""

    search: Any
    archive: FixedArchive
    evaluations: Array
    generations: Array
    past_capacity: Array

    @classmethod
    def of(cls, search: Any, archive: FixedArchive | None) -> Any:
        counters = search.evaluations, search.generations, search.past_capacity
        return search if archive is None else cls(search, archive, *counters)


def _opened(state: Any) -> tuple[Any, FixedArchive | None]:
    return state[:2] if isinstance(state, WithArchive) else (state, None)


class WithAskTell(Algorithm):
    """`init`, `ask` and `tell`, for a subclass that has the protocol's methods."""

    notes_are_trials: ClassVar[bool] = False
    """If not, `tell` must propose again to get the notes back."""

    def init(self, key: Array, bounds: ArrayLike, x0: Any = None) -> Any:
        """Begin in the box of (lower, upper) rows; the rows of `x0` are evaluated first."""
        box = jnp.asarray(bounds) * 1.0
        x0 = None if x0 is None else jnp.asarray(x0, box.dtype).reshape(-1, len(box))
        archive = FixedArchive.empty(self.needs(len(box)).archive_size, len(box), box.dtype)
        return WithArchive.of(self.begin(key, ProblemSpec.in_box(box, x0)), archive)

    def ask(self, state: Any) -> Trials:
        """The next batch, of which the first `size` rows count."""
        return trials_of(self.propose(*_opened(state)))

    def tell(self, state: Any, trials: Trials, fitness: ArrayLike) -> Any:
        """Take in a batch's fitness. NaN counts as worst; a batch of size 0 changes nothing."""
        search, archive = _opened(state)
        proposal = proposal_of(trials)
        asked = proposal if self.notes_are_trials else self.propose(search, archive)
        notes = proposal.notes if isinstance(asked.notes, Trials) else asked.notes
        fitness = worst_if_nan(jnp.asarray(fitness, asked.x.dtype))
        told = Evaluations.of(proposal._replace(notes=notes), fitness)
        archive = archive and archive_after(archive, asked._replace(own=told.own), told)
        return WithArchive.of(self.observe(search, told), archive)


@part
class Adapter(Algorithm):
    """The protocol, for an object that has `init`, `ask` and `tell`."""

    search: AskTell

    def begin(self, key: Array, spec: ProblemSpec) -> Any:
        return self.search.init(key, spec.box, spec.x0)

    def propose(self, state: Any, archive: FixedArchive | None) -> Proposal:
        return proposal_of(self.search.ask(state))

    def observe(self, state: Any, evaluations: Evaluations) -> Any:
        return self.search.tell(state, trials_of(evaluations), evaluations.fitness)

    def diagnostics(self, state: Any, proposal: Proposal) -> Diagnostics:
        return diagnostics_of(proposal)


def adapted(algorithm: AnyAlgorithm) -> Algorithm:
    """`algorithm` under the protocol. A subclass's own `init`, `ask` or `tell` is respected."""
    overrides = isinstance(algorithm, WithAskTell) and any(
        getattr(type(algorithm), name) is not getattr(WithAskTell, name)
        for name in ("init", "ask", "tell")
    )
    is_native = isinstance(algorithm, Algorithm) and not overrides
    return algorithm if is_native else Adapter(algorithm)  # type: ignore[arg-type, return-value]


@fusion_barrier
def worst_if_nan(fitness: Array) -> Array:
    return jnp.where(jnp.isnan(fitness), jnp.inf, fitness)
