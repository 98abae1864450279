"""The base of algorithms that change a little about another."""

import dataclasses
from typing import Any, cast

from jax import Array

from udejax.algorithms import abilities
from udejax.algorithms.abilities import Deferral, Descender, Diagnostics
from udejax.algorithms.protocol import (
    Algorithm,
    Evaluations,
    Info,
    Needs,
    ProblemSpec,
    Proposal,
)
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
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

    def descend_from(self, state: Any, flag: Array, x: Array, slack: Array) -> Any:
        inner = cast(Descender, self.inner).descend_from(self.inner_state(state), flag, x, slack)
        return self.with_inner_state(state, inner)

    @property
    def is_large(self) -> bool:
        return self.inner.is_large

    def needs(self, dim: int) -> Needs:
        return self.inner.needs(dim)

    def info(self, state: Any) -> Info:
        return self.inner.info(self.inner_state(state))

    def diagnostics(self, state: Any, proposal: Proposal) -> Diagnostics | None:
        return abilities.diagnostics(self.inner, self.inner_state(state), proposal)

    def solos(self, dim: int) -> tuple[Algorithm, ...]:
        each = abilities.solos(self.inner, dim)
        return tuple(dataclasses.replace(self, inner=solo) for solo in each)

    def whose_turn(self, state: Any) -> int | Array:
        return abilities.whose_turn(self.inner, self.inner_state(state))

    def next_turn(self, state: Any) -> Any:
        inner = abilities.next_turn(self.inner, self.inner_state(state))
        return self.with_inner_state(state, inner)

    def deferral(self, state: Any) -> Deferral:
        return abilities.deferral(self.inner, self.inner_state(state))
