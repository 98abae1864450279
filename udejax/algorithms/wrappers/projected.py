"""A wrapper that moves each point to the nearest one that meets the linear constraints."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from udejax.algorithms.abilities import Deferral
from udejax.algorithms.protocol import REAL, ProblemSpec, Proposal
from udejax.algorithms.wrappers.base import Wrapper
from udejax.population.fixed_archive import FixedArchive
from udejax.support.pytree import part


@part
class Projected(Wrapper):
    spec: ProblemSpec

    def propose(self, state: Any, archive: FixedArchive | None) -> Proposal:
        proposal = self.inner.propose(state, archive)
        # A finite difference must stay on its axis.
        moves = ~proposal.differences & ~self.spec.is_given(state, proposal, archive)
        x = jnp.where(moves[:, None], projected(self.spec, proposal.x), proposal.x)
        return proposal._replace(x=x)

    def deferral(self, state: Any) -> Deferral:
        return Deferral(1)


def projected(spec: ProblemSpec, searched: Array) -> Array:
    """Only the real variables that the constraints name move."""
    decoder, moves = spec.decoder, (spec.kinds == REAL) & (spec.linear.matrix != 0).any(axis=0)
    points = decoder(searched, 0)
    # The searched range stands in for the range of a variable with open bounds.
    ranges = jnp.minimum(decoder.upper - decoder.lower, spec.box[:, 1] - spec.box[:, 0])
    nearest = spec.linear.nearest(points, decoder.lower, decoder.upper, moves * ranges)
    return jnp.where(nearest == points, searched, decoder.searched(nearest))
