"""`model`: for costly functions, a model of the archive picks each point among many of DE's trials.

A search opens with a Latin hypercube (McKay, Beckman and Conover, 1979), follows its best point
until it stalls, and then begins afresh. docs/auto.md has the method.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.algorithms.adapter import WithAskTell
from udejax.algorithms.protocol import (
    CHOICE,
    FEW_EVALUATIONS,
    REAL,
    Evaluations,
    Info,
    Lineage,
    Needs,
    ProblemSpec,
    Proposal,
)
from udejax.algorithms.surrogate import gaussian_process
from udejax.algorithms.surrogate.gaussian_process import Hyperparameters, Posterior
from udejax.algorithms.surrogate.neighbourhood import inputs_of, neighbourhood
from udejax.algorithms.surrogate.screening import Screen
from udejax.algorithms.wrappers.projected import projected
from udejax.backend import control
from udejax.backend.barriers import any_lane
from udejax.backend.products import product
from udejax.operators.draws import Draws, hashed
from udejax.population.fixed_archive import FixedArchive
from udejax.population.incumbent import Incumbent
from udejax.population.individuals import take
from udejax.support.pytree import part, static, tree_where


class Settings(NamedTuple):
    """The numbers of the search. Those of the model stand in `gaussian_process.py`."""

    archive: int = 512
    """The latest evaluations that it reads."""
    most_rows: int = 96
    """It learns from the 8 (D + 1) rows nearest the best, from 32 at least and these at most."""
    most_design: int = 12
    """A design has 2 D + 1 points, at most these; or one for each option of a choice."""
    most_options: int = 64
    exploration: tuple[float, ...] = 0, 2, 0.6, 4
    """The weights of the deviation in the lower confidence bound, in turn."""
    spare_exploration: tuple[float, ...] = 0.3, 0.6, 1, 1.5, 2, 3, 4
    """The same for spare points. Beside those, the search's own point always has the weight 0."""
    most_radius: float = 3
    """Of the trust region, in root mean square distances of the sample."""
    least_radius: tuple[float, float] = 0.3, 1
    """With real variables, and without any."""
    growth: float = 1.5
    """After a gain the trust region is at least this many times the step."""
    shrinkage: float = 0.8
    patience: tuple[int, int] = 4, 20
    """A search ends after this many times D + 4 steps without a gain: with real variables, and
    without any."""
    least_gain: float = 1e-6
    """As a share of the value."""


SETTINGS = Settings()
MOST_DIM = 500


class Epoch(NamedTuple):
    """One search from its design to its end."""

    number: Array
    began: Array
    """The archive's count when its design began; -1 until then."""
    oldest: Array
    """It reads the archive from this evaluation on; -1 for `began`."""
    is_independent: Array
    hyper: Hyperparameters
    best: Incumbent
    last_gain: Array
    """The best fitness at the last real gain."""
    idle: Array
    radius: Array
    seen: Array
    """The archive's count at its last step."""


class State(NamedTuple):
    draws: Draws
    box: Array
    kinds: Array
    limits: Array
    spread: Array
    """How far a design reaches around the `origin`."""
    start: Array
    origin: Incumbent
    """The best point known before the first design."""
    search: Epoch
    evaluations: Array
    generations: Array
    past_capacity: Array


@part
class Model(WithAskTell):
    """Proposes one point at a time. Each search that ends counts as a generation."""

    choices: tuple[int, ...] = static(default=())
    spec: ProblemSpec | None = None
    only_designs: bool = static(default=False)

    @property
    def is_large(self) -> bool:
        return True

    def needs(self, dim: int) -> Needs:
        return FEW_EVALUATIONS._replace(width=1, archive_size=SETTINGS.archive)

    def suited_to(self, spec: ProblemSpec) -> Model:
        choices = tuple(np.flatnonzero(spec.kinds == CHOICE).tolist())
        return dataclasses.replace(self, choices=choices, spec=spec.without_x0())

    def opener(self, dim: int) -> Model:
        return dataclasses.replace(self, only_designs=True)

    def info(self, state: State) -> Info:
        search = state.search
        return Info(
            lineage=Lineage(0, jnp.where(search.is_independent, search.number, -1)),
            has_spares=True,
            has_reals=_has_reals(state),
            is_stuck=(search.number > 0) & (search.began < 0),
        )

    def begin(self, key: Array, spec: ProblemSpec) -> State:
        box, zero = jnp.asarray(spec.box).T, jnp.int32(0)
        if (dim := box.shape[1]) > MOST_DIM:
            raise ValueError(f"model takes up to {MOST_DIM} variables, not {dim}; use auto")
        start = jnp.asarray([] if spec.x0 is None else spec.x0, box.dtype).reshape(-1, dim)
        spread = 0.25 * box[1] - 0.25 * box[0] if spec.spread is None else spec.spread
        problem = box, jnp.asarray(spec.kinds), jnp.asarray(spec.limits, box.dtype), spread
        centre = jnp.clip(0, *box) if spec.spread is not None else 0.5 * box[0] + 0.5 * box[1]
        origin = Incumbent.none(start[0] if len(start) else centre)
        search = _new_search(zero, origin.x)._replace(oldest=zero)
        return State(Draws.from_key(key), *problem, start, origin, search, zero, zero, zero)

    def propose(self, state: State, archive: FixedArchive | None) -> Proposal:
        assert archive is not None
        out, salt = (archive.pending.size, archive.pending.salt) if archive.pending else (0, -1)
        is_given = (state.evaluations < len(state.start)) & (archive.pending is None)
        search = state.search
        now = jnp.where(
            (search.number == 0) & bool(len(state.start)), len(state.start), archive.added
        )
        began = jnp.where((search.began < 0) & ~is_given, now, search.began)
        search = search._replace(
            began=began, oldest=jnp.where(search.oldest < 0, began, search.oldest)
        )
        draws = state.draws.at(state.evaluations).at(salt)
        row = archive.added - began + out
        # While the very first point is out, spare ones that have ended must move the design on too.
        row = jnp.where((state.evaluations == 0) & (out > 0), jnp.maximum(row, salt), row)
        designed, is_designing = _design(state, search, row, draws)
        valued = (archive.numbers >= search.oldest) & (archive.fitness < jnp.inf)
        screens = ~is_given & ~is_designing & (valued.sum() > 2)

        def screened() -> tuple[Array, Epoch]:
            x, is_new, after = self._screened(state, search, archive, draws)
            return jnp.where(screens & is_new, x, designed), tree_where(screens, after, search)

        x = designed
        if not self.only_designs:
            x, search = control.cond(any_lane(screens), screened, lambda: (designed, search))
        if len(state.start):
            given = take(state.start, jnp.minimum(state.evaluations, len(state.start) - 1))
            x = jnp.where(is_given, given, x)
        return Proposal.of(x[None], own=~is_given)._replace(notes=search)

    def observe(self, state: State, evaluations: Evaluations) -> State:
        size, search = evaluations.size, evaluations.notes
        before_design = jnp.where(search.began < 0, size, 0)
        patience = jnp.where(_has_reals(state), *SETTINGS.patience)
        ends = search.idle > patience * (len(search.best.x) + 4)
        search = tree_where(ends, _new_search(search.number + 1, search.best.x), search)
        return state._replace(
            origin=state.origin.after(evaluations.x, evaluations.fitness, before_design),
            search=tree_where(size > 0, search, state.search),
            evaluations=state.evaluations + size,
            generations=state.generations + (ends & (size > 0)),
        )

    def receive(self, state: State, incumbent: Incumbent) -> State:
        """The first design lies around it. A search under way will find it in the archive."""
        search = state.search
        fitness = jnp.where((search.number == 0) & (search.began < 0), incumbent.fitness, jnp.inf)
        is_alone = (search.began < 0) | (incumbent.fitness == jnp.inf)
        return state._replace(
            origin=state.origin.or_better(Incumbent(incumbent.x, fitness)),
            search=search._replace(is_independent=search.is_independent & is_alone),
        )

    def _rounded(self, state: State, x: Array) -> Array:
        if self.spec is None or self.spec.decoder is None:
            whole = jnp.clip(jnp.round(x), jnp.ceil(state.box[0]), jnp.floor(state.box[1]))
        else:
            whole = self.spec.decoder.searched(self.spec.decoder(x, 0))
        return jnp.where(state.kinds == REAL, jnp.clip(x, *state.box), whole)

    def _admissible(self, state: State, x: Array) -> Array:
        x = self._rounded(state, x)
        return x if self.spec is None or self.spec.linear is None else projected(self.spec, x)

    def _screened(
        self, state: State, search: Epoch, archive: FixedArchive, draws: Draws
    ) -> tuple[Array, Array, Epoch]:
        """The next point, whether it is new, and the search as it then stands."""
        archive = archive.mapped(lambda x: self._rounded(state, x))
        size = min(max(8 * len(state.kinds) + 8, 32), SETTINGS.most_rows)
        metric = search.hyper, state.box, np.array(self.choices, int)
        is_read = archive.numbers >= search.oldest
        sample, rows, failed, best = neighbourhood(archive, is_read, size, *metric)
        added = jnp.clip(archive.added - search.seen, 1, 8)
        hyper = search.hyper
        if archive.pending is None:
            # A sample that is still growing changes much with each row.
            steps = added * jnp.where(sample.present.all(), 2, 6)
            hyper = control.fori_loop(
                jnp.int32(0), steps, lambda _, h: gaussian_process.improved(h, sample), hyper
            )
        posterior = Posterior.of(hyper, sample)
        search = _judged(search._replace(hyper=hyper), best, posterior, state, added)
        taken = jnp.where(archive.filled, hashed(archive.x), 0)
        if archive.pending:
            taken = jnp.concatenate([taken, hashed(archive.pending.x)])
        screen = Screen(
            posterior,
            rows,
            failed,
            state.box,
            state.kinds != REAL,
            lambda x: self._admissible(state, x),
            taken,
            state.limits[:, : sample.constraints.shape[1]],
            _exploration(state, archive, added),
            search.radius,
        )
        return *screen.choice(draws), search._replace(seen=archive.added)


def _has_reals(state: State) -> Array:
    return ((state.kinds == REAL) & (state.box[0] < state.box[1])).any()


def _new_search(number: Array, x: Array) -> Epoch:
    unknown, best, one = jnp.int32(-1), Incumbent.none(x), jnp.ones((), x.dtype)
    return Epoch(
        number=number,
        began=unknown,
        oldest=unknown,
        is_independent=jnp.bool_(True),
        hyper=Hyperparameters.usual(len(x), x.dtype),
        best=best,
        last_gain=best.fitness,
        idle=0 * one,
        radius=one,
        seen=jnp.int32(0),
    )


def _design(state: State, search: Epoch, row: Array, draws: Draws) -> tuple[Array, Array]:
    """That row of the search's Latin hypercube, and whether it has one; if not, a random point."""
    (lower, upper), dim = state.box, state.box.shape[1]
    is_choice, options = state.kinds == CHOICE, jnp.round(upper - lower).astype(jnp.int32)
    usual = min(2 * dim + 1, SETTINGS.most_design)
    size = usual * ((search.number > 0) | (len(state.start) < usual))
    size = jnp.maximum(size, jnp.where(is_choice, options, 0).max()).clip(0, SETTINGS.most_options)
    keys = state.draws.at(-1 - search.number).uniform("design", (SETTINGS.most_options, dim))
    own = take(keys, jnp.clip(row, 0, len(keys) - 1))
    stratum = ((keys < own) & (jnp.arange(len(keys)) < size)[:, None]).sum(axis=0)
    jitter, is_row = draws.uniform("jitter", (dim,)).astype(lower.dtype), row < size
    share = jnp.where(is_row, (stratum + jitter) / jnp.maximum(size, 1), jitter)
    is_around = (search.number == 0) & is_row
    is_around &= bool(len(state.start)) | (state.origin.fitness < jnp.inf)
    # Where bounds are open or generous, even a later design keeps to the likely part.
    reach = jnp.where(is_around, 1, 4) * state.spread
    low = jnp.where(is_choice, lower, jnp.maximum(state.origin.x - reach, lower))
    high = jnp.where(is_choice, upper, jnp.minimum(state.origin.x + reach, upper))
    x = low * (1 - share) + high * share
    covers = is_choice & is_row & (options <= size)
    return jnp.where(covers, lower + 0.5 + stratum % jnp.maximum(options, 1), x), is_row


def _exploration(state: State, archive: FixedArchive, added: Array) -> Array:
    weights, turn = SETTINGS.exploration, jnp.where(added > 1, 0, state.evaluations)
    if archive.pending:
        weights, turn = SETTINGS.spare_exploration, archive.pending.salt
    return take(jnp.array(weights, archive.x.dtype), turn % len(weights))


def _judged(
    search: Epoch, best: Incumbent, posterior: Posterior, state: State, added: Array
) -> Epoch:
    """Update the trust region and the idle count, after `added` new rows of the archive."""
    step = inputs_of(search.best.x[None], best.x, state.box, posterior.sample.choices).offsets
    grown = SETTINGS.growth * jnp.linalg.norm(product(step, posterior.metric))
    radius = jnp.where(
        best.fitness < search.best.fitness,
        jnp.maximum(search.radius, jnp.where(search.best.fitness < jnp.inf, grown, 0)),
        SETTINGS.shrinkage * search.radius,
    )
    least = jnp.where(_has_reals(state), *SETTINGS.least_radius).astype(radius.dtype)
    gains = best.fitness < search.last_gain - SETTINGS.least_gain * jnp.abs(best.fitness)
    return search._replace(
        best=best,
        last_gain=jnp.where(gains, best.fitness, search.last_gain),
        idle=jnp.where(gains, 0, search.idle + jnp.sqrt(added.astype(radius.dtype))),
        radius=jnp.clip(jnp.nan_to_num(radius), least, SETTINGS.most_radius),
    )


def model() -> Model:
    """Make the search for costly functions, which `auto` also opens with.

    Differential evolution makes some hundreds of trials from the archive, and a Gaussian process
    picks the one to evaluate. That takes about a millisecond. docs/auto.md describes the method.
    It takes up to 500 variables.

    Returns:
        An algorithm to pass to `minimize`, or to drive with its own `init`, `ask` and `tell`.

    Example:
        >>> import udejax
        >>> udejax.model().needs(dim=5).width  # It chooses one point at a time.
        1
    """
    return Model()
