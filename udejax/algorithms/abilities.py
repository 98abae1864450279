"""Optional abilities of algorithms. The function after a protocol calls it, or gives a default."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from udejax.algorithms.protocol import Algorithm, Flag, Proposal
from udejax.operators.adaptation import Controls

BETWEEN_TURNS = -1


@runtime_checkable
class TakesTurns(Protocol):
    """Its members take turns. A driver then compiles and runs one member at a time."""

    def solos(self, dim: int) -> tuple[Algorithm, ...]:
        """For each member, this algorithm with no other member's code in it.

        A solo serves only while `whose_turn` names it, and leaves the change to `next_turn`.
        """

    def whose_turn(self, state: Any) -> int | Array:
        """The number of a solo, or `BETWEEN_TURNS` once its turn is over."""

    def next_turn(self, state: Any) -> Any:
        """The state in the next turn, if it is between two."""


def solos(algorithm: Algorithm, dim: int) -> tuple[Algorithm, ...]:
    return algorithm.solos(dim) if isinstance(algorithm, TakesTurns) else (algorithm,)


def whose_turn(algorithm: Algorithm, state: Any) -> int | Array:
    return algorithm.whose_turn(state) if isinstance(algorithm, TakesTurns) else 0


def next_turn(algorithm: Algorithm, state: Any) -> Any:
    return algorithm.next_turn(state) if isinstance(algorithm, TakesTurns) else state


class Descender(Protocol):
    """It makes the descents that confirm a minimum, and so needs no `local_solver` beside it."""

    def descend_from(self, state: Any, flag: Array, x: Array, slack: Array) -> Any:
        """If `flag`, an independent descent begins next: at `x`, or anywhere if that is NaN.

        If it comes within `slack` of the best value, it is to go on to its last digits.
        """


@runtime_checkable
class Restartable(Protocol):
    """It can begin afresh in the same arrays, which spares a copy of its store."""

    def restart(self, state: Any, flag: Array) -> Any:
        """If `flag`, a fresh search; None to have `begin` called instead."""


@runtime_checkable
class HasOpener(Protocol):
    """A part of it, which compiles sooner, proposes the same first point from the same key."""

    def opener(self, dim: int) -> Algorithm: ...


def opener(algorithm: Algorithm, dim: int) -> Algorithm:
    return algorithm.opener(dim) if isinstance(algorithm, HasOpener) else algorithm


class Diagnostics(NamedTuple):
    """What `record=True` keeps of a batch of a differential evolution."""

    controls: Controls
    from_failed: Array

    @classmethod
    def none(cls, n: int) -> Diagnostics:
        return cls(Controls(*jnp.full((3, n), jnp.nan, jnp.float32)), jnp.zeros(n, bool))


@runtime_checkable
class Breeds(Protocol):
    """It is a differential evolution, or may hold one."""

    def diagnostics(self, state: Any, proposal: Proposal) -> Diagnostics | None: ...


def diagnostics(algorithm: Algorithm, state: Any, proposal: Proposal) -> Diagnostics | None:
    return algorithm.diagnostics(state, proposal) if isinstance(algorithm, Breeds) else None


class Deferral(NamedTuple):
    """When batches factorise a matrix. On a GPU that is a library's call, which no graph can hold.

    Attributes:
        period: About how many batches there are for each that does so, or None if none does.
            With 1, every batch may factorise, branch or loop.
        is_due: Whether the next batch reaches a `control.factorising` that is due.
    """

    period: int | None
    is_due: Flag = False


@runtime_checkable
class Defers(Protocol):
    """It knows which batches have heavy work, for which an accelerator must wait for the host."""

    def deferral(self, state: Any) -> Deferral: ...


def deferral(algorithm: Algorithm, state: Any) -> Deferral:
    if isinstance(algorithm, Defers):
        return algorithm.deferral(state)
    return Deferral(1 if algorithm.is_large else None)
