"""Crossover along the principal axes of good individuals, used as often as it pays."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from udejax.backend import control
from udejax.backend.barriers import fusion_barrier
from udejax.operators.crossover import Feedback, crossed_share, crossover_mask
from udejax.operators.draws import Draws
from udejax.support.pytree import tree_where

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Float32

_ROTATED_C = 0.7
_MOST_DIM = 200
"""Beyond this, rotating costs more than all the rest of a step."""
_PRIOR = 0.1
_LEAST_SHARE = 0.05


class Axes(NamedTuple):
    covariance: Float[Array, "dim dim"]
    basis: Float[Array, "dim dim"]

    @classmethod
    def identity(cls, dim: int, dtype: DTypeLike) -> Axes:
        return cls(jnp.zeros((dim, dim), dtype), jnp.eye(dim, dtype=dtype))

    def learnt_from(self, points: Float[Array, "n dim"]) -> Axes:
        """Blend in the shape of a sample; its size is left out, since that keeps shrinking."""
        centred = points - points.mean(axis=0)
        centred /= jnp.maximum(jnp.abs(centred).max(), jnp.finfo(points.dtype).tiny * 4)
        shape = jnp.matmul(centred.T, centred, precision="highest")
        covariance = 0.7 * self.covariance + 0.3 * shape / jnp.maximum(jnp.trace(shape), 1)
        basis = jnp.linalg.eigh(covariance, symmetrize_input=False)[1]
        # A GPU's solver gives NaN if it does not converge.
        return Axes(covariance, jnp.where(jnp.isfinite(basis).all(), basis, self.basis))

    def keep_along(self, step: Float[Array, "n dim"], mask: Bool[Array, "n dim"]) -> Array:
        """The part of each step that lies along the axes that `mask` picks."""
        along = jnp.where(mask, jnp.matmul(step, self.basis, precision="highest"), 0)
        return jnp.matmul(along, self.basis.T, precision="highest")


class Payoff(NamedTuple):
    """Running gains and tries of two rival operators."""

    tallies: Float32[Array, "4"]

    @classmethod
    def even(cls) -> Payoff:
        return cls(jnp.full(4, _PRIOR, jnp.float32))

    def share(self) -> Float32[Array, ""]:
        """How often to use the second."""
        first, second = (self.tallies[:2] + 1e-9) / (self.tallies[2:] + 1e-9)
        return jnp.clip(second / (first + second), _LEAST_SHARE, 1 - _LEAST_SHARE)

    def after(self, second: Bool[Array, " n"], gain: Float[Array, " n"], rate: Array) -> Payoff:
        gain = jnp.minimum(gain, jnp.finfo(gain.dtype).max / 8)
        # Whole numbers add up alike in any order, so a run is the same under vmap.
        points = (1024 * (gain / jnp.where(gain.max() > 0, gain.max(), 1))).astype(jnp.int32)
        kind = jnp.arange(4)[:, None]
        terms = jnp.where((kind % 2 == 1) == second, jnp.where(kind < 2, points, 1024), 0)
        sums = terms.sum(axis=1, dtype=jnp.int32).astype(jnp.float32) / 1024
        return Payoff(self.tallies + rate * (sums - self.tallies))


class Crossing(NamedTuple):
    axes: Axes | None
    payoff: Payoff


class Eigen(NamedTuple):
    """Binomial crossover that competes with the same in the eigenbasis, as in EA4eig.

    It learns from a population whose state has `pace`, `size` and `among_best`.
    """

    rotates: ArrayLike = 1.0
    """How freely the eigenbasis may compete, from 0 to 1."""
    credits_share: ArrayLike = False
    """Whether C is learnt from the share of coordinates that really crossed."""

    def init(self, dim: int, dtype: DTypeLike) -> Crossing:
        return Crossing(Axes.identity(dim, dtype) if dim <= _MOST_DIM else None, Payoff.even())

    def cross(
        self, state: Crossing, draws: Draws, parent: Array, mutant: Array, C: Array
    ) -> tuple[Array, Array]:
        rotated = self._rotated(state, draws, len(C))
        step, mask = _step_and_mask(draws, parent, mutant, jnp.where(rotated, _ROTATED_C, C))
        crossed = jnp.where(mask, step, 0)
        if state.axes is not None:
            crossed = jnp.where(rotated[:, None], state.axes.keep_along(step, mask), crossed)
        return parent + crossed, jnp.where(self.credits_share, crossed_share(mask), C)

    def update(self, state: Crossing, draws: Draws, feedback: Feedback) -> Crossing:
        rotated = self._rotated(state, draws, len(feedback.gain))
        payoff = state.payoff.after(rotated, feedback.gain, 0.1 * _pace(feedback))
        return self._turned(state._replace(payoff=payoff), draws, feedback)

    def _turned(self, state: Crossing, draws: Draws, feedback: Feedback) -> Crossing:
        """With new axes, if they are due."""
        if (axes := state.axes) is None:
            return state
        dim = len(axes.basis)
        due = (
            begins_period(feedback.evaluations, len(feedback.gain), dim)
            & (_pace(feedback) > 0)
            & jnp.greater(self.rotates, 0)
        )

        def refreshed() -> Axes:
            sample = feedback.after.among_best(
                draws, "axes", max(2 * dim, 64), feedback.before.size
            )
            return tree_where(due, axes.learnt_from(sample), axes)

        return state._replace(axes=control.factorising(due, refreshed, axes))

    def restart(self, state: Crossing, flag: Array) -> Crossing:
        return state._replace(payoff=tree_where(flag, Payoff.even(), state.payoff))

    @fusion_barrier
    def _rotated(self, state: Crossing, draws: Draws, n: int) -> Bool[Array, " n"]:
        return draws.uniform("rotated", (n,)) < self.rotates * state.payoff.share()


def _pace(feedback: Feedback) -> Array:
    return jnp.where(feedback.live, feedback.before.pace(len(feedback.gain)), 0)


def axes_period(dim: int) -> int:
    """New axes only every so many batches spread the cost of the eigendecomposition."""
    return max(dim // 3, 4)


def begins_period(evaluations: Array, batch: int, dim: int) -> Array:
    return lax.rem(evaluations, jnp.int32(batch * axes_period(dim))) == 0


@fusion_barrier
def _step_and_mask(draws: Draws, parent: Array, mutant: Array, C: Array) -> tuple[Array, Array]:
    return mutant - parent, crossover_mask(draws, C, parent.shape[1])
