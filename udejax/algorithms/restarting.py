"""The search of `ushade-plus`, which starts afresh whenever its schedule ends an epoch."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from udejax.algorithms.evolution import Trials, uniform_points
from udejax.algorithms.schedule import HISTORY, Epoch, Schedule, Style, batch_size, capacity
from udejax.fusion import any_lane, computed
from udejax.operators.adaptation import Controls
from udejax.operators.crossover import crossover_mask
from udejax.operators.draws import Draws
from udejax.operators.eigen import Axes
from udejax.operators.mutation import Picks, current_to_pbest
from udejax.operators.repair import midpoint
from udejax.population.front import Front
from udejax.population.individuals import Individuals, take
from udejax.population.ranked import Ranked
from udejax.pytree import part, tree_where

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int32

_ROTATED_C = 0.7
_MOST_EIGEN_DIM = 200
"""Beyond this, rotating costs more than all the rest of a step."""


class State(NamedTuple):
    draws: Draws
    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]
    start: Float[Array, "given dim"]
    front: Front
    successes: Ranked
    axes: Axes | None
    epoch: Epoch
    evaluations: Int32[Array, ""]
    generations: Int32[Array, ""]
    past_capacity: Int32[Array, ""]


@part
class Restarting:
    """Breeds from a front of recent successes, and from the best successes of the epoch."""

    schedule: Schedule

    def init(self, key: Array, bounds: ArrayLike, x0: ArrayLike | None = None) -> State:
        lower, upper = (jnp.asarray(bounds) * 1.0).T
        dim, dtype, zero = len(lower), lower.dtype, jnp.int32(0)
        epoch = self.schedule.epoch(zero, jnp.array(jnp.inf, dtype), dim)
        return State(
            Draws.from_key(key),
            lower,
            upper,
            start=jnp.asarray([] if x0 is None else x0, dtype).reshape(-1, dim),
            front=Front.empty(capacity(dim), epoch.first_size, dim, dtype),
            successes=Ranked.empty(capacity(dim), batch_size(dim), dim, dtype, flags=False),
            axes=Axes.identity(dim, dtype) if dim <= _MOST_EIGEN_DIM else None,
            epoch=epoch,
            evaluations=zero,
            generations=zero,
            past_capacity=zero,
        )

    def ask(self, state: State) -> Trials:
        epoch, style = state.epoch, Style(*state.epoch.style)
        draws, dim = state.draws.at(state.evaluations), len(state.lower)
        n = batch_size(dim)
        F, C, _ = HISTORY.sample(epoch.memory, draws, n)
        jitter = 0.07 * (draws.uniform("jitter", (n,)) - 0.5)
        steered_F = 0.4 + 0.25 * jnp.tanh(5 * epoch.success_rate) + jitter
        F, C = computed((jnp.where(style.steered > 0, steered_F, F), C))

        picks = _pick(state, style, draws, n)
        parent = picks.parent.x
        step = computed(current_to_pbest.apply(picks, F[:, None].astype(parent.dtype)) - parent)
        rotated = _rotated(state, style, draws, n)
        mask = computed(crossover_mask(draws, jnp.where(rotated, _ROTATED_C, C), dim))
        crossed = jnp.where(mask, step, 0)
        if state.axes is not None:
            crossed = jnp.where(rotated[:, None], state.axes.keep_along(step, mask), crossed)
        x = midpoint(parent + crossed, parent, state.lower, state.upper)

        bred = jnp.broadcast_to(epoch.age >= epoch.first_size, n)
        x = jnp.where(bred[:, None], x, uniform_points(draws, n, state.lower, state.upper))
        if len(state.start):
            number = state.evaluations + jnp.arange(n, dtype=jnp.int32)
            given = number < len(state.start)
            x = jnp.where(given[:, None], take(state.start, jnp.where(given, number, 0)), x)
            bred &= ~given
        # The share of coordinates that really crossed is what a steered epoch learns C from.
        C = jnp.where(style.steered > 0, mask.sum(axis=1, dtype=jnp.int32).astype(C.dtype) / dim, C)
        controls = Controls(F, C, jnp.full(n, state.front.size, jnp.float32))
        return Trials(computed(x), jnp.int32(n), bred, picks.parent, controls, picks.past_capacity)

    def tell(self, state: State, trials: Trials, fitness: Float[Array, " n"]) -> State:
        epoch, style = state.epoch, Style(*state.epoch.style)
        draws, (n, dim) = state.draws.at(state.evaluations), trials.x.shape
        fitness = jnp.asarray(fitness, state.lower.dtype)
        fitness = computed(jnp.where(jnp.isnan(fitness), jnp.inf, fitness))
        rival, live, starting = trials.parent.fitness, trials.size > 0, epoch.age < epoch.first_size
        keep = computed(live & (starting | (fitness <= rival)))
        gain = computed(jnp.where(trials.bred & (fitness < rival), rival - fitness, 0))

        new = Individuals(trials.x, fitness, None)
        successes = state.successes.insert(new, keep, trials.size)[0]
        roams = ~starting & (draws.uniform("roam", (n,)) < style.roaming)
        front = state.front.seat(new, keep, roams, trials.size)
        planned = jnp.maximum(epoch.first_size * (1 - epoch.wear), style.smallest)
        front = front.without_worst(live & (front.size > planned))

        rotated = _rotated(state, style, draws, n)
        epoch = self.schedule.older(epoch, state.front, trials, gain, rotated)
        best, middle = successes.at(jnp.array([0, 1], jnp.int32) * (front.size // 2)).fitness
        improved = starting | (keep & (fitness < middle)).any()
        epoch = epoch._replace(improved_at=jnp.where(improved, epoch.age, epoch.improved_at))
        ended = self.schedule.is_over(epoch, best, rival.max(), front.size)
        over = computed(live & ~starting & ended)

        following = self.schedule.epoch(epoch.number + 1, jnp.minimum(epoch.record, best), dim)
        epoch = tree_where(live, tree_where(over, following, epoch), state.epoch)
        return state._replace(
            front=front.reopened(over, following.first_size),
            successes=successes.emptied(over),
            axes=_refreshed(state, successes, draws, live & ~starting & (style.rotates > 0)),
            epoch=epoch,
            evaluations=state.evaluations + trials.size,
            generations=state.generations + (live & ~starting),
        )


def _pick(state: State, style: Style, draws: Draws, n: int) -> Picks:
    front, successes = state.front, state.successes
    parents = front.parents(n)
    entrants = [
        computed(draws.integers_except(f"entrant {k}", front.size, [parents])) for k in range(3)
    ]
    donor = entrants[0]
    for k, rival in enumerate(entrants[1:], 1):
        wins = take(front.seats.fitness, rival) < take(front.seats.fitness, donor)
        donor = jnp.where(wins & (k < style.entrants), rival, donor)

    def among_best(name: str, fronts: Array) -> Array:
        known = jnp.clip(successes.inserted, 1, successes.capacity)
        pool = jnp.minimum(jnp.maximum(fronts * front.size, 2), known)
        return successes.at(draws.integers(name, (n,), pool)).x

    pbest = among_best("pbest", style.pool * jnp.exp(-7 * style.steered * state.epoch.success_rate))
    donors = [take(front.seats.x, computed(donor)), among_best("donor", style.reach)]
    return Picks(front.seats.take(parents), pbest, donors, jnp.zeros(n, jnp.int32))


def _rotated(state: State, style: Style, draws: Draws, n: int) -> Bool[Array, " n"]:
    """Which offspring cross over in the eigenbasis."""
    return computed(draws.uniform("rotated", (n,)) < style.rotates * state.epoch.payoff.share())


def _refreshed(state: State, successes: Ranked, draws: Draws, wanted: Array) -> Axes | None:
    """New axes every few batches, which spreads the cost of the eigendecomposition."""
    axes, dim = state.axes, len(state.lower)
    if axes is None:
        return None
    due = wanted & (lax.rem(state.evaluations, jnp.int32(batch_size(dim) * max(dim // 3, 4))) == 0)

    def refresh() -> Axes:
        sample = successes.at(draws.integers("axes", (max(2 * dim, 64),), state.front.size)).x
        return tree_where(due, axes.learnt_from(sample), axes)

    return lax.cond(any_lane(due), refresh, lambda: axes)
