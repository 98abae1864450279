"""A wrapper for bounds that may be far too wide: it searches their outer parts on a log scale.

`x0` tells where the inner part is. Without one, a few probes tell whether the wide variables
belong near 0, or are meant to range over their whole box. Either guess may be wrong, so later
probes go on trying the whole box evenly.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.protocol import (
    REAL,
    Evaluations,
    Gradients,
    Info,
    ProblemSpec,
    Proposal,
    no_counts,
)
from udejax.algorithms.wrappers.base import Wrapper
from udejax.operators.draws import Draws
from udejax.operators.tails import WIDE, Tails, centre_and_scale
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.individuals import take
from udejax.support.checks import is_traced
from udejax.support.pytree import part, static, tree_where

_PROBES = np.array([0, 0.3, -0.3, 0.03, -0.03, 0.003, -0.003])
"""Their distances from the centre, as shares of the range."""
_PROBE_PERIOD = 16
"""One in this many evaluations is a later probe, and ever fewer after the first thousand."""
_LEAST_PROBES = 48
"""No run converges before this many probes, since all its searches begin near the centre."""


class State(NamedTuple):
    search: Any
    tails: Tails
    box: Array
    """Lower and upper rows, outside and then inside."""
    draws: Draws
    probes: Array
    """The first ones."""
    best: Incumbent
    is_generous: Array
    """If not, the inner box maps evenly to the outer one."""
    evaluations: Array
    generations: Array
    past_capacity: Array


def wide_variables(spec: ProblemSpec) -> np.ndarray:
    """Which real variables have bounds that may be generous."""
    if is_traced(spec.box, spec.decoder):
        return np.zeros(len(spec.box), bool)
    lower, upper = np.asarray(spec.box, float).T
    wide = (upper / 2 - lower / 2 >= WIDE / 2) & (np.asarray(spec.kinds) == REAL)
    if spec.x0 is None:
        wide &= np.abs(np.clip(0, lower, upper)) < 1e-3 * upper - 1e-3 * lower
    if spec.linear is not None:
        wide &= ~(spec.linear.matrix != 0).any(axis=0)
    if spec.decoder.tails is not None:
        wide &= np.isinf(spec.decoder.tails.ends).all(axis=0)
    return wide


@part
class Rescaled(Wrapper):
    wide: Any
    given: int = static()
    """How many points `x0` has."""

    def inner_state(self, state: State) -> Any:
        return state.search

    def with_inner_state(self, state: State, inner: Any) -> State:
        return state._replace(search=inner)

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        outer, wide = jnp.asarray(spec.box).T, jnp.asarray(self.wide)
        x0 = None if spec.x0 is None else jnp.asarray(spec.x0)
        centre, scale = centre_and_scale(None if x0 is None else x0 * wide, *outer)
        tails = Tails.around(centre, scale, outer[0], outer[1], wide)
        inner = tails.shrunk(outer)
        usual = 0.25 * (inner[1] - inner[0]) if spec.spread is None else spec.spread
        spread = jnp.where(jnp.isfinite(tails.ends).any(axis=0), 1.5 * scale, usual)
        search = self.inner.begin(key, dataclasses.replace(spec, box=inner.T, spread=spread))
        draws = Draws.from_key(key)
        probes = _first_probes(draws, centre, outer, wide)[: len(_PROBES) * (x0 is None)]
        return State(
            search=search,
            tails=tails,
            box=jnp.stack([outer, inner]),
            draws=draws,
            probes=probes,
            best=Incumbent.none(centre),
            is_generous=jnp.bool_(True),
            **no_counts(),
        )

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        archive = archive and archive.mapped(lambda x: _inward(state, x))
        proposal = self.inner.propose(state.search, archive)
        proposal = proposal._replace(x=_outward(state, proposal.x))
        if archive and archive.pending:
            return proposal
        n, left = len(proposal.x), len(state.probes) - state.evaluations
        x = jnp.tile(_later_probe(state, self.wide), (n, 1))
        if len(state.probes):
            number = jnp.minimum(state.evaluations + jnp.arange(n), len(_PROBES) - 1)
            x = jnp.where(left > 0, take(state.probes, number), x)
        probing = proposal._replace(x=x, size=jnp.clip(left, 1, n), own=jnp.zeros(n, bool))
        flags = probing.needs_gradients, probing.is_differencing
        needs_gradients, is_differencing = jax.tree.map(jnp.zeros_like, flags)
        probing = probing._replace(needs_gradients=needs_gradients, is_differencing=is_differencing)
        return tree_where(self._is_probing(state), probing, proposal)

    def observe(self, state: State, evaluations: Evaluations) -> State:
        size, is_probing = evaluations.size, self._is_probing(state)
        gradients, rate = evaluations.gradients, _derivative(state, evaluations.x[0])
        inside = evaluations._replace(
            x=_inward(state, evaluations.x),
            size=jnp.where(is_probing, 0, size),
            gradients=gradients and Gradients(*(each * rate for each in gradients)),
        )
        search = self.inner.observe(state.search, inside)
        best = state.best.after(evaluations.x, evaluations.fitness, size)
        is_shared = is_probing & (best.fitness < state.best.fitness)
        if len(state.probes):
            state, is_shared = _after_first_probes(state, evaluations, is_shared)
        found = Incumbent(_inward(state, best.x), jnp.where(is_shared, best.fitness, jnp.inf))
        search = self.inner.receive(search, found)
        return state._replace(
            search=search,
            best=best,
            evaluations=state.evaluations + size,
            generations=search.generations,
            past_capacity=search.past_capacity,
        )

    def info(self, state: State) -> Info:
        info = self.inner.info(state.search)
        if (known := info.convergence) is None:
            return info
        waits = state.is_generous & (state.evaluations - state.search.evaluations < _LEAST_PROBES)
        return info._replace(convergence=known._replace(drop=jnp.where(waits, 0, known.drop)))

    def receive(self, state: State, incumbent: Incumbent) -> State:
        inside = incumbent._replace(x=_inward(state, incumbent.x))
        return state._replace(search=self.inner.receive(state.search, inside))

    def _is_probing(self, state: State) -> Array:
        searched, made = state.search.evaluations, state.evaluations - state.search.evaluations
        since = jnp.maximum(searched - self.given, 0)
        due = jnp.minimum(since // _PROBE_PERIOD, (2 * jnp.sqrt(since)).astype(jnp.int32))
        return (state.evaluations < len(state.probes)) | (state.is_generous & (made < due))


def _first_probes(draws: Draws, centre: Array, box: Array, wide: Array) -> Array:
    """Pairs of opposite moves. Where a bound is in the way, the second goes another way."""
    (lower, upper), dtype = box, box.dtype
    shares = 0.5 + draws.uniform("probe", (len(_PROBES), len(centre))).astype(dtype)
    signs = jnp.sign(draws.normal("side", centre.shape)).astype(dtype)
    sizes = _PROBES.astype(dtype)[:, None]
    moves = signs * shares * (sizes * upper - sizes * lower)
    # At 0 itself many a formula has no value.
    moves = moves.at[0].set(signs * shares[0])
    moves = jnp.where((centre + moves < lower) | (centre + moves > upper), -moves, moves)
    return jnp.clip(jnp.where(wide, centre + moves, 0.5 * lower + 0.5 * upper), lower, upper)


def _after_first_probes(
    state: State, evaluations: Evaluations, is_shared: Array
) -> tuple[State, Array]:
    """The box is generous unless a far probe beats the centre, which the search then starts at."""
    size, fitness, row = evaluations.size, evaluations.fitness, jnp.arange(len(evaluations.x))
    is_first = (size > 0) & (state.evaluations < len(state.probes))
    centre = jnp.where(state.evaluations == 0, fitness[0], state.best.fitness)
    is_far = is_first & (row < size) & (state.evaluations + row > 0)
    is_generous = state.is_generous & ~(is_far & (fitness < centre)).any()
    ends = state.evaluations + size >= len(state.probes)
    return state._replace(is_generous=is_generous), jnp.where(
        is_first, ends & is_generous, is_shared
    )


def _later_probe(state: State, wide: Array) -> Array:
    """The best point, with some of its wide variables anywhere in their range."""
    luck, share = state.draws.at(state.evaluations).uniform("probe", (2, len(wide)))
    luck, (lower, upper) = jnp.where(wide, luck, 1), state.box[0]
    anywhere = jnp.clip(lower * (1 - share) + upper * share, lower, upper)
    return jnp.where(luck <= jnp.maximum(luck.min(), 0.5), anywhere, state.best.x)


def _ratio(state: State) -> tuple[Array, Array]:
    """Which variables have tails, and for those the outer range over the inner one."""
    (lower, upper), (low, high) = state.box
    has_tails = jnp.isfinite(state.tails.ends).any(axis=0)
    return has_tails, (0.5 * upper - 0.5 * lower) / jnp.where(has_tails, 0.5 * (high - low), 1)


def _outward(state: State, x: Array) -> Array:
    ((lower, upper), (low, high)), (has_tails, ratio) = state.box, _ratio(state)
    even = jnp.where(has_tails, lower + (x - low) * ratio, x)
    points = jnp.where(state.is_generous, state.tails.stretched(x), even)
    return jnp.where(x <= low, lower, jnp.where(x >= high, upper, jnp.clip(points, lower, upper)))


def _inward(state: State, x: Array) -> Array:
    ((lower, _), (low, high)), (has_tails, ratio) = state.box, _ratio(state)
    even = jnp.where(has_tails, low + (x - lower) / ratio, x)
    return jnp.clip(jnp.where(state.is_generous, state.tails.shrunk(x), even), low, high)


def _derivative(state: State, x: Array) -> Array:
    has_tails, ratio = _ratio(state)
    return jnp.where(state.is_generous, state.tails.derivative(x), jnp.where(has_tails, ratio, 1))
