"""A wrapper for spaces with no real variable: it turns each repeat into a new point nearby."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.protocol import CHOICE, Evaluations, Info, ProblemSpec, Proposal, no_counts
from udejax.algorithms.wrappers.base import Wrapper
from udejax.backend import control
from udejax.operators.draws import Draws, hashed
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.individuals import put
from udejax.support.pytree import part, static

_SLOTS = 2**16
"""A space of up to this many points is remembered exactly. In a larger one, a later point may
take the slot of an earlier one; the host's archive then still knows it."""
_ODD = np.uint32(0x9E3779B9)
_WALK = 16
"""After this many random moves, a repeat goes on to the next new point in order."""


class State(NamedTuple):
    search: Any
    draws: Draws
    seen: Array
    """For each slot, the code of its point; 0 if it has none."""
    distinct: Array
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class Unrepeated(Wrapper):
    spec: ProblemSpec
    levels: tuple[int, ...] = static()
    """How many values each variable has."""

    def inner_state(self, state: State) -> Any:
        return state.search

    def with_inner_state(self, state: State, inner: Any) -> State:
        return state._replace(search=inner)

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        return State(
            search=self.inner.begin(key, spec),
            draws=Draws.from_key(key),
            seen=jnp.zeros(min(math.prod(self.levels), _SLOTS), jnp.uint32),
            distinct=jnp.int32(0),
            **no_counts(),
        )

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        proposal, decoder = self.inner.propose(state.search, archive), self.spec.decoder
        points, draws = decoder(proposal.x, 0), state.draws.at(state.evaluations)
        is_given = self.spec.is_given(state, proposal, archive)
        left = len(state.seen) - state.distinct if self._is_exact else len(points)

        def renew(row: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            points, codes, new = carry

            def is_repeat(walk: tuple[Array, Array]) -> Array:
                code = self._code(walk[0])
                is_known = (state.seen[self._slot(code)] == code) | (codes == code).any()
                can_move = (new < left) & (self._is_exact | (walk[1] < 4 * _WALK))
                return is_known & can_move & ~is_given[row]

            def move(walk: tuple[Array, Array]) -> tuple[Array, Array]:
                own = Draws(draws.key + jnp.stack([row, walk[1]]).astype(jnp.uint32) * _ODD)
                return self._moved(walk[0], own, walk[1]), walk[1] + 1

            point = control.while_loop(is_repeat, move, (points[row], jnp.int32(0)))[0]
            return points.at[row].set(point), codes.at[row].set(self._code(point)), new + 1

        carry = points, jnp.zeros(len(points), jnp.uint32), jnp.int32(0)
        renewed = control.fori_loop(jnp.int32(0), proposal.size, renew, carry)[0]
        moved = (renewed != points).any(axis=1)
        x = jnp.where(moved[:, None], decoder.searched(renewed), proposal.x)
        # Points that were given are all evaluated, repeats or not.
        size = jnp.where(is_given[0], proposal.size, jnp.minimum(proposal.size, left))
        return proposal._replace(x=x, size=jnp.maximum(size, 1), own=proposal.own & ~moved)

    def observe(self, state: State, evaluations: Evaluations) -> State:
        codes, row = self._code(self.spec.decoder(evaluations.x, 0)), jnp.arange(len(evaluations.x))
        slots, counts = self._slot(codes), row < evaluations.size
        is_first = ~((slots == slots[:, None]) & (row < row[:, None])).any(axis=1)
        is_new = counts & is_first & (state.seen[slots] != codes)
        search = self.inner.observe(state.search, evaluations)
        return state._replace(
            search=search,
            seen=put(state.seen, jnp.where(is_new, slots, len(state.seen)), codes),
            distinct=state.distinct + is_new.sum(dtype=jnp.int32),
            evaluations=state.evaluations + evaluations.size,
            generations=search.generations,
            past_capacity=search.past_capacity,
        )

    def receive(self, state: State, incumbent: Incumbent) -> State:
        return state._replace(search=self.inner.receive(state.search, incumbent))

    def info(self, state: State) -> Info:
        is_exhausted = self._is_exact & (state.distinct >= len(state.seen))
        return self.inner.info(state.search)._replace(is_exhausted=is_exhausted)

    @property
    def _is_exact(self) -> bool:
        return math.prod(self.levels) <= _SLOTS

    @property
    def _strides(self) -> np.ndarray:
        return np.cumprod([1, *self.levels[:-1]]).astype(np.int32)

    def _code(self, points: Array) -> Array:
        """Never 0. In a small space it is the point's place in order, from 1."""
        if not self._is_exact:
            return jnp.maximum(hashed(points), 1)
        digits = (points - self.spec.decoder.lower).astype(jnp.int32)
        return ((digits * self._strides).sum(axis=-1) + 1).astype(jnp.uint32)

    def _slot(self, codes: Array) -> Array:
        return ((codes - 1) % _SLOTS).astype(jnp.int32)

    def _moved(self, point: Array, draws: Draws, moves: Array) -> Array:
        lower, upper = self.spec.decoder.lower, self.spec.decoder.upper
        which, how = draws.uniform("walk", (2,)).astype(point.dtype)
        is_chosen = jnp.arange(len(point)) == (which * len(point)).astype(jnp.int32)
        anywhere = lower + jnp.floor(how * (upper - lower + 1))
        step = jnp.where(self.spec.kinds == CHOICE, anywhere, point + jnp.where(how < 0.5, -1, 1))
        walked = jnp.clip(jnp.where(is_chosen, step, point), lower, upper)
        if not self._is_exact:
            return walked
        digits = (
            self._code(point).astype(jnp.int32) // self._strides % np.array(self.levels, np.int32)
        )
        return jnp.where(moves < _WALK, walked, lower + digits.astype(point.dtype))
