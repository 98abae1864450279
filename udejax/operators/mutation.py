"""Mutation strategies: how a parent, a pbest and some donors make a mutant."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jax import Array

from udejax.population.individuals import Individuals

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int32


class Picks(NamedTuple):
    """The individuals chosen for a batch. An offspring's parent and donors all differ.

    Attributes:
        parent: The parent of each offspring.
        pbest: For each offspring, a point drawn from among the best.
        donors: One array of points for each donor that the mutation asks for.
        past_capacity: For each offspring, how many of its picks had been dropped from the store.
    """

    parent: Individuals
    pbest: Float[Array, "n dim"]
    donors: list[Float[Array, "n dim"]]
    past_capacity: Int32[Array, " n"] | Bool[Array, " n"]


class Mutation(NamedTuple):
    """A rule that makes a mutant for each offspring from the individuals picked for it.

    Attributes:
        donors: How many donors each mutant needs.
        apply: Maps the `Picks` and a column of scale factors F to the mutants, one in each row.
    """

    donors: int
    apply: Callable[[Picks, Float[Array, "n 1"]], Float[Array, "n dim"]]


def _current_to_pbest(picks: Picks, F: Array) -> Array:
    """JADE's current-to-pbest/1 (Zhang and Sanderson, 2009)."""
    parent, (r1, r2) = picks.parent.x, picks.donors
    return parent + F * (picks.pbest - parent) + F * (r1 - r2)


def _rand(picks: Picks, F: Array) -> Array:
    """The rand/1 mutation of classic differential evolution (Storn and Price, 1997)."""
    r1, r2, r3 = picks.donors
    return r1 + F * (r2 - r3)


current_to_pbest = Mutation(2, _current_to_pbest)
rand = Mutation(3, _rand)

MUTATIONS = {"current-to-pbest/1": current_to_pbest, "rand/1": rand}


def weighted_to_pbest(pull: Array) -> Mutation:
    """Make current-to-pbest-w/1, which draws the parent towards pbest by `pull` times F.

    This is the mutation of jSO (Brest, Sepesy Maucec and Boskovic, 2017).
    """

    def apply(picks: Picks, F: Array) -> Array:
        parent, (r1, r2) = picks.parent.x, picks.donors
        return parent + pull * F * (picks.pbest - parent) + F * (r1 - r2)

    return Mutation(2, apply)
