"""Choosing one point to pay for: DE makes many trials, and a Gaussian process screens them.

A trial's score is its lower confidence bound (Srinivas and others, 2010). The best trials are the
parents of the next round. A trust region keeps them where the model is good, as in TuRBO (Eriksson
and others, 2019).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udejax.algorithms.surrogate.failures import Failures
from udejax.algorithms.surrogate.gaussian_process import NEWTON_STEPS, Inputs, Posterior
from udejax.algorithms.surrogate.neighbourhood import inputs_of
from udejax.backend import control
from udejax.backend.products import product
from udejax.operators.draws import Draws, hashed
from udejax.population.individuals import take

_ROUNDS, _TRIALS, _PARENTS = 3, 120, 8


class Screen(NamedTuple):
    """All that one choice depends on.

    Attributes:
        rows: The points of the posterior's sample, best first.
        failed: Which of them had no value.
        box: A lower and an upper row.
        is_whole: Which variables are integers or choices.
        admissible: Rounds points, and moves them into the box and onto linear constraints.
        taken: The hashes of the points that must not come again.
        limits: Of the constraints that the posterior has.
        exploration: How many deviations the bound lies below the mean.
        radius: Of the trust region, in the posterior's metric.
    """

    posterior: Posterior
    rows: Array
    failed: Array
    box: Array
    is_whole: Array
    admissible: Callable[[Array], Array]
    taken: Array
    limits: Array
    exploration: Array
    radius: Array

    def choice(self, draws: Draws) -> tuple[Array, Array]:
        """The most promising trial, and whether there was any new one."""
        # How large a share of its neighbours may have failed varies, since some fail by chance.
        tolerance = 0.45 + 0.3 * draws.uniform("risk", ())
        failures = Failures.of(self.posterior.z, self.failed, self.posterior.sample.valued)
        # The model would lead over an edge again and again, so little risk is taken there.
        tolerance = jnp.where(failures.plane.any(), 0.25 * tolerance, tolerance)
        inverse = jnp.linalg.inv(self.posterior.metric + np.diag(~self._ordered)) * self._ordered

        def screen(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            parents, own = best[0], draws.at(number)
            bases = take(parents, (own.uniform("base", (_TRIALS,)) ** 3 * _PARENTS).astype(int))
            trials = self._trials(own, bases, 0.5 ** number.astype(bases.dtype), inverse)
            trials = self.admissible(jnp.concatenate([trials, self._newton(parents[0])]))
            scores = jnp.concatenate([best[1], self._scores(trials, failures, tolerance)])
            # XLA's quick selection is for float32, which keeps the differences from the least.
            order = lax.top_k(-(scores - scores.min()).astype(jnp.float32), _PARENTS)[1]
            return take(jnp.concatenate([parents, trials]), order), take(scores, order)

        first = jnp.minimum(jnp.arange(_PARENTS), self.posterior.sample.valued.sum() - 1).clip(0)
        start = take(self.rows, first), jnp.full(_PARENTS, jnp.inf, self.rows.dtype)
        points, scores = control.fori_loop(0, _ROUNDS, screen, start)
        return points[0], scores[0] < jnp.inf

    @property
    def _ordered(self) -> np.ndarray:
        return self.posterior.sample.ordered()

    def _inputs(self, points: Array) -> Inputs:
        return inputs_of(points, self.rows[0], self.box, self.posterior.sample.choices)

    def _trials(self, draws: Draws, bases: Array, shrink: Array, inverse: Array) -> Array:
        """Half by DE's mutation and crossover, a quarter in the metric, a quarter along axes."""
        (n, dim), (lower, upper), ordered = bases.shape, self.box, self._ordered

        def uniform(name: str, columns: int = 1) -> Array:
            return draws.uniform(name, (n, columns)).astype(bases.dtype)

        def normal(name: str) -> Array:
            return draws.normal(name, (n, dim)).astype(bases.dtype)

        def donor(name: str, share: float) -> Array:
            """The better rows are the likelier, as in a tournament."""
            rank = uniform(name)[:, 0] ** 2 * share * self.posterior.sample.size
            return take(self.rows, rank.astype(int))

        F, first, kind = uniform("F"), donor("first", 1), np.arange(n)[:, None] % 4
        pull = (donor("pbest", 0.25) - bases) * (uniform("pull") < 0.5)
        mutant = jnp.where(ordered, bases + shrink * F * (first - donor("second", 1) + pull), first)
        forced = jnp.arange(dim) == (uniform("forced") * dim).astype(int)
        crosses = forced | (uniform("cross", dim) < jnp.where(kind == 0, 1, uniform("C")))

        reach = 0.03**F * (upper - lower)
        sampled = bases + product(normal("metric"), inverse) * 4 * shrink * reach / math.sqrt(dim)
        moved = bases + normal("axis") * jnp.where(self.is_whole, 0.3 * (upper - lower), reach)
        moved = jnp.where(ordered, moved, lower + uniform("option", dim) * (upper - lower))
        few = jnp.where(forced | (uniform("few", dim) < 1 / dim), moved, bases)
        return jnp.select([kind < 2, kind == 2], [jnp.where(crosses, mutant, bases), sampled], few)

    def _newton(self, point: Array) -> Array:
        """Every other step keeps the integers as they are."""
        (lower, upper), odd = self.box, np.arange(NEWTON_STEPS)[:, None] % 2 == 1
        free = self._ordered & (odd | ~self.is_whole) & (lower < upper)
        room = free & (point > lower), free & (point < upper)
        steps = self.posterior.newton_steps(self._inputs(point[None]), *room)
        return point + steps * (upper - lower)

    def _scores(self, points: Array, failures: Failures, tolerance: Array) -> Array:
        """Lower is better. Penalties come in the order of their weight."""
        posterior, sample = self.posterior, self.posterior.sample
        mean, deviation, z, distances = posterior.predict(self._inputs(points))
        bound = mean[:, 0] - self.exploration * deviation[:, 0]
        excess = jnp.abs(mean[:, 1:] - jnp.clip(mean[:, 1:], *self.limits))
        sizes = jnp.ptp(jnp.where(sample.valued[:, None], sample.constraints, mean[0, 1:]), axis=0)
        violation = (excess / jnp.where(sizes > 0, sizes, 1)).sum(axis=1)
        score = jnp.nan_to_num(bound + 30 * violation, nan=1e3)
        score += 1e3 * jnp.maximum((z * z).sum(axis=1) / self.radius**2 - 1, 0)
        score += 1e4 * jnp.maximum(failures.risk(z, distances) - tolerance, 0)
        is_taken = (hashed(points)[:, None] == self.taken).any(axis=1)
        return jnp.where(is_taken | jnp.isnan(score), jnp.inf, score)
