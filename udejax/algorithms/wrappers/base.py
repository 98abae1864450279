"""The base of algorithms that change a little about another."""

import dataclasses
from typing import Any

from jax import Array

from udejax.algorithms.protocol import (
    Algorithm,
    Deferral,
    Diagnostics,
    Estimate,
    Evaluations,
    Lineage,
    ProblemSpec,
    Proposal,
)
from udejax.population.evidence import Convergence
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.minima import Minima
from udejax.support.pytree import part


@part
class Wrapper(Algorithm):
    """Passes everything on. A subclass with a state of its own says where the `inner` one is."""

    inner: Algorithm

    def inner_state(self, state: Any) -> Any:
        return state

    def with_inner_state(self, state: Any, inner: Any) -> Any:
        return inner

    def begin(self, key: Array, spec: ProblemSpec) -> Any:
        return self.inner.begin(key, spec)

    def propose(self, state: Any, archive: FixedArchive | None) -> Proposal:
        return self.inner.propose(state, archive)

    def observe(self, state: Any, evaluations: Evaluations) -> Any:
        return self.inner.observe(state, evaluations)

    def receive(self, state: Any, incumbent: Incumbent) -> Any:
        return self.inner.receive(state, incumbent)

    @property
    def reads_constraints(self) -> bool:
        return self.inner.reads_constraints

    @property
    def is_large(self) -> bool:
        return self.inner.is_large

    @property
    def is_economical(self) -> bool:
        return self.inner.is_economical

    @property
    def skips_repeats(self) -> bool:
        return self.inner.skips_repeats

    def archive_size(self, dim: int) -> int:
        return self.inner.archive_size(dim)

    def output_rows(self, dim: int) -> int:
        return self.inner.output_rows(dim)

    def width(self, dim: int) -> int | None:
        return self.inner.width(dim)

    def estimate(self, state: Any) -> Estimate | None:
        return self.inner.estimate(self.inner_state(state))

    def diagnostics(self, state: Any, proposal: Proposal) -> Diagnostics | None:
        return self.inner.diagnostics(self.inner_state(state), proposal)

    def lineage(self, state: Any) -> Lineage | None:
        return self.inner.lineage(self.inner_state(state))

    def convergence(self, state: Any) -> Convergence | None:
        return self.inner.convergence(self.inner_state(state))

    def minima(self, state: Any) -> Minima | None:
        return self.inner.minima(self.inner_state(state))

    def has_spares(self, state: Any) -> Any:
        return self.inner.has_spares(self.inner_state(state))

    def is_exhausted(self, state: Any) -> Any:
        return self.inner.is_exhausted(self.inner_state(state))

    def solos(self, dim: int) -> tuple[Algorithm, ...]:
        return tuple(dataclasses.replace(self, inner=solo) for solo in self.inner.solos(dim))

    def whose_turn(self, state: Any) -> Any:
        return self.inner.whose_turn(self.inner_state(state))

    def next_turn(self, state: Any) -> Any:
        return self.with_inner_state(state, self.inner.next_turn(self.inner_state(state)))

    def deferral(self, state: Any) -> Deferral:
        return self.inner.deferral(self.inner_state(state))
