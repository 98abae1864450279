"""One run as a `lax.while_loop`: pure, and the same under jit and vmap."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udejax.algorithms import abilities
from udejax.algorithms.protocol import (
    Algorithm,
    Estimate,
    Evaluations,
    Info,
    ProblemSpec,
    Proposal,
    archive_after,
    width_of,
)
from udejax.backend import control
from udejax.backend.barriers import any_lane, computed
from udejax.engine.history import HistoryBuffer, Hits, default_marks
from udejax.engine.stopping import Limits, Progress
from udejax.objective.evaluator import Batch
from udejax.population.evidence import Convergence
from udejax.population.feasibility import Scores, feasible_value, merit
from udejax.population.fixed_archive import FixedArchive
from udejax.support.arrays import AnyArray
from udejax.support.pytree import part, static, tree_where

if TYPE_CHECKING:
    from jaxtyping import Float, Int32


class Best(NamedTuple):
    x: Float[Array, " dim"]
    scores: Scores
    found_at: Int32[Array, ""]
    stderr: AnyArray | None = None
    margin: AnyArray | None = None
    """Under noise, by how much the value must beat a target."""


class Run(NamedTuple):
    """A run. A batch that a limit cut short is counted here but not yet shown to the algorithm."""

    search: Any
    nfev: Int32[Array, ""]
    outside: Int32[Array, ""]
    """The evaluations that were no part of the search's batches, such as a polish's."""
    njev: Int32[Array, ""]
    best: Best
    pending: Scores
    """The scores of the last batch, so that one cut short is not evaluated twice."""
    reached_at: Int32[Array, ""]
    """The evaluation that first met the target."""
    history: HistoryBuffer
    hits: Hits | None = None
    constraints: Float[Array, "n constraints"] | None = None
    """Their values in the last batch, if the algorithm reads them."""
    archive: FixedArchive | None = None
    """What the algorithm reads, if it asks for an archive."""
    unlogged: FixedArchive | None = None
    """For a log, the user's points since the host last took them. Goals take the place of
    the constraints."""
    convergence: Convergence | None = None
    outputs: Float[Array, "rows outputs"] | None = None
    """The residuals or goals in the last batch, as far as the algorithm reads them."""

    def progress(self) -> Progress:
        value = feasible_value(self.best.scores)
        value = value if self.best.margin is None else value + self.best.margin
        idle = self.search.evaluations + self.outside - self.best.found_at
        return Progress(self.nfev, self.nfev - self.outside, value, idle, self.convergence)


Evaluate = Callable[[Proposal, Array], Batch]
"""Takes a batch, and the number of the search's evaluations before it."""


@part
class Start:
    """How runs begin: the problem, and what to record."""

    spec: ProblemSpec
    constrained: bool = static(default=False)
    record: bool = static(default=False)
    marks: ArrayLike = dataclasses.field(default_factory=default_marks)
    hits: Hits | None = None
    confirms: bool = static(default=False)
    """Whether to gather the evidence for convergence."""


def begin(algorithm: Algorithm, key: Array, start: Start) -> Run:
    spec = dataclasses.replace(start.spec, box=jnp.asarray(start.spec.box))
    search, dim, dtype = algorithm.begin(key, spec), len(spec.box), spec.box.dtype
    n, zero = width_of(algorithm, search, dim, dtype), jnp.int32(0)
    needs, info = algorithm.needs(dim), algorithm.info(search)

    def unknown(*shape: int) -> Scores:
        nan = jnp.full(shape, jnp.nan, dtype)
        return Scores(nan, nan if start.constrained else None)

    best = Best(jnp.full(dim, jnp.nan, dtype), unknown(), zero)
    if (estimate := info.estimate) is not None:
        best = best._replace(stderr=estimate.stderr, margin=estimate.margin)
    window = start.record * max(round(18 * dim / n), 1)
    count = spec.limits.shape[1] if needs.reads_constraints else 0
    outputs = needs.output_rows, spec.residuals or spec.goals
    return Run(
        search=search,
        nfev=zero,
        outside=zero,
        njev=zero,
        best=best,
        pending=unknown(n),
        reached_at=zero,
        history=HistoryBuffer.empty(start.marks, dtype, window),
        hits=start.hits,
        constraints=jnp.zeros((n, count), dtype) if needs.reads_constraints else None,
        archive=FixedArchive.empty(needs.archive_size, dim, dtype, count),
        convergence=_convergence(info),
        outputs=jnp.zeros(outputs, dtype) if needs.output_rows else None,
    )


def absorb(algorithm: Algorithm, run: Run, proposal: Proposal, batch: Batch, limits: Limits) -> Run:
    """Count a batch as far as the limits allow. A run that has stopped stays as it is."""
    progress, points = run.progress(), batch.points
    running, done = progress.is_running(limits), run.search.evaluations + run.outside
    known = run.nfev - done
    allowed = jnp.minimum(proposal.size, known + progress.budget_left(limits))
    allowed = computed(jnp.where(running, allowed, known))
    row = jnp.arange(len(points), dtype=jnp.int32)
    fresh = (row >= known) & (row < allowed)
    scores = computed(tree_where(fresh, batch.scores, run.pending))
    constraints = run.constraints
    if constraints is not None and constraints.size:
        constraints = jnp.where(fresh[:, None], batch.constraints, constraints)
    outputs = run.outputs
    if outputs is not None:
        outputs = jnp.where(fresh[: len(outputs), None], cast(Array, batch.outputs), outputs)

    merits = computed(merit(scores))
    size = computed(jnp.where(running & (allowed == proposal.size), allowed, 0))
    fun, violation = scores
    read = points[:, :0] if constraints is None else constraints
    proposed = proposal.x, size, proposal.own, proposal.notes
    details = read, batch.gradients, outputs, batch.linearization
    evaluations = Evaluations(*proposed, merits, fun, violation, *details)
    search = algorithm.observe(run.search, evaluations)
    info = algorithm.info(search)

    leader = jnp.argmin(jnp.where(fresh, merits, jnp.inf)).astype(jnp.int32)
    leading = jax.tree.map(lambda each: each[leader], scores)
    found = run.best._replace(x=points[leader], scores=leading, found_at=done + leader + 1)
    better = fresh[leader] & ((merits[leader] < merit(run.best.scores)) | (run.nfev == 0))
    best = tree_where(better, found, run.best)
    values = jnp.where(fresh, feasible_value(scores), jnp.inf)
    hit = jnp.where(values <= limits.target, row, len(row)).min()
    if (estimate := info.estimate) is not None:
        best = tree_where(estimate.given, _estimated(estimate, run.best, points, size, done), best)
        # The history then follows the means, and not the luckiest values.
        values = jnp.where(estimate.given, jnp.inf, values)

    diagnostics = run.history.details and abilities.diagnostics(algorithm, run.search, proposal)
    before, span = feasible_value(run.best.scores), (done, done + allowed)
    had_gradients = batch.gradients is not None and (size > 0) & cast(
        Array, proposal.needs_gradients
    )
    logged: Any = outputs if run.unlogged and run.unlogged.constraints.size else read
    return Run(
        search=search,
        nfev=done + allowed,
        outside=run.outside,
        njev=run.njev + had_gradients,
        best=best,
        pending=scores,
        reached_at=jnp.where(hit < len(row), done + hit + 1, run.reached_at),
        history=run.history.note(proposal, diagnostics, values, fresh, before, span),
        hits=run.hits and run.hits.after(values, done),
        constraints=constraints,
        archive=run.archive and archive_after(run.archive, proposal, evaluations),
        unlogged=run.unlogged and run.unlogged.add(fresh, points, fun, violation, merits, logged),
        convergence=_convergence(info),
        outputs=outputs,
    )


def next_turn(algorithm: Algorithm, run: Run) -> Run:
    search = abilities.next_turn(algorithm, run.search)
    return run._replace(search=search, convergence=_convergence(algorithm.info(search)))


def _convergence(info: Info) -> Convergence | None:
    known = info.convergence
    return known and known._replace(level=jnp.where(info.is_exhausted, -jnp.inf, known.level))


def _estimated(estimate: Estimate, best: Best, points: Array, size: Array, done: Array) -> Best:
    x, violation = points[estimate.row], best.scores.violation
    scores = Scores(estimate.fun, None if violation is None else estimate.violation)
    found_at = jnp.where((x == best.x).all(), best.found_at, done + size)
    named = Best(x, scores, found_at, estimate.stderr, estimate.margin)
    return tree_where((estimate.row >= 0) & (size > 0), named, best)


def step(algorithm: Algorithm, evaluate: Evaluate, limits: Limits, run: Run) -> Run:
    proposal = algorithm.propose(run.search, run.archive)
    proposal = proposal._replace(x=computed(proposal.x))
    return absorb(algorithm, run, proposal, evaluate(proposal, run.search.evaluations), limits)


def advance(
    algorithm: Algorithm, evaluate: Evaluate, run: Run, limits: Limits, pause: Array
) -> Run:
    """Go on until a limit is met, or until the end of the batch that passes `pause` evaluations."""

    def more(run: Run) -> Array:
        return any_lane(run.progress().is_running(limits) & (run.nfev < pause))

    return control.while_loop(more, partial(step, algorithm, evaluate, limits), run)
