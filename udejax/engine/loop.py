"""The one loop that drives every algorithm: pure, and the same under jit and vmap."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from udejax.algorithms.evolution import (
    Algorithm,
    Insight,
    Outlook,
    Trials,
    begun,
    is_informed,
    told,
    width_of,
)
from udejax.backend.barriers import any_lane, computed
from udejax.engine.history import MOST_EVALS, Hits, Log, default_marks
from udejax.objective.domain import Domain
from udejax.objective.scores import Evaluation, Scores, feasible_value, merit
from udejax.support.checks import array_module, is_traced, whole, within
from udejax.support.pytree import part, static, tree_where

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int32


class Best(NamedTuple):
    x: Float[Array, " dim"]
    scores: Scores
    found_at: Int32[Array, ""]


class Limits(NamedTuple):
    max_evals: Any
    target: Any
    """NaN for none."""
    patience: Any


def limits_of(
    max_evals: int, target: float | None, patience: int | None, dtype: np.dtype
) -> Limits:
    within("target", 0 if target is None else target, -math.inf)
    idle = MOST_EVALS if patience is None else whole("patience", patience, 1, MOST_EVALS)
    with np.errstate(over="ignore"):
        goal = array_module(target).asarray(np.nan if target is None else target, dtype)
        if target is not None and not is_traced(target) and float(goal) > target:
            goal = np.asarray(np.nextafter(goal, dtype.type(-np.inf)))
    return Limits(np.int32(max_evals), goal, np.int32(idle))


class Run(NamedTuple):
    """A run. A batch that a limit cut short is counted here but not yet told to the algorithm."""

    search: Any
    nfev: Int32[Array, ""]
    best: Best
    pending: Scores
    """The scores of the last batch, so that one cut short is not evaluated twice."""
    reached_at: Int32[Array, ""]
    """The evaluation that first met the target."""
    log: Log
    hits: Hits | None = None
    constraints: Float[Array, "n constraints"] | None = None
    """Their values in the last batch, if the algorithm is informed of them."""


Evaluate = Callable[[Trials, Array], Evaluation]
"""Takes a batch, and the number of evaluations before it."""


@part
class Start:
    """How runs begin: the search box, given points, and what to record."""

    box: ArrayLike
    x0: Any
    marks: ArrayLike
    record: bool = static(default=False)
    constrained: bool = static(default=False)
    hits: Hits | None = None
    outlook: Outlook | None = None


def start_of(domain: Domain, constrained: bool = False, record: bool = False) -> Start:
    return Start(domain.box, domain.x0, default_marks(), record, constrained)


def begin(algorithm: Algorithm, key: Array, start: Start) -> Run:
    box = jnp.asarray(start.box)
    search = begun(algorithm, key, box, start.x0, start.outlook)
    n, dim = width_of(algorithm, search, len(box)), len(box)

    def unknown(*shape: int) -> Scores:
        nan = jnp.full(shape, jnp.nan, box.dtype)
        return Scores(nan, nan if start.constrained else None)

    zero = jnp.int32(0)
    best = Best(jnp.full(dim, jnp.nan, box.dtype), unknown(), zero)
    window = max(round(18 * dim / n), 1) if start.record else None
    log = Log.empty(start.marks, box.dtype, window)
    count = 0 if start.outlook is None else start.outlook.limits.shape[1]
    constraints = jnp.zeros((n, count), box.dtype) if is_informed(algorithm) else None
    return Run(search, zero, best, unknown(n), zero, log, start.hits, constraints)


def is_running(run: Run, limits: Limits) -> Bool[Array, ""]:
    verdict = getattr(run.search, "verdict", None)
    goal = limits.target if verdict is None else limits.target - verdict.margin
    reached = feasible_value(run.best.scores) <= goal
    stagnant = run.search.evaluations - run.best.found_at >= limits.patience
    return (run.nfev < limits.max_evals) & ~reached & ~stagnant


def absorb(
    algorithm: Algorithm, run: Run, trials: Trials, batch: Evaluation, limits: Limits
) -> Run:
    """Count a batch as far as the limits allow. A run that has stopped stays as it is."""
    done, points = run.search.evaluations, batch.points
    running = is_running(run, limits)
    known = run.nfev - done
    allowed = jnp.where(running, jnp.minimum(trials.size, limits.max_evals - done), known)
    row = jnp.arange(len(points), dtype=jnp.int32)
    fresh = (row >= known) & (row < allowed)
    scores = computed(tree_where(fresh, batch.scores, run.pending))
    constraints = run.constraints
    if constraints is not None and constraints.size:
        constraints = jnp.where(fresh[:, None], batch.constraints, constraints)
    insight = Insight(scores.fun, constraints, batch.slopes, scores.violation)  # type: ignore[arg-type]

    merits = computed(merit(scores))
    leader = jnp.argmin(jnp.where(fresh, merits, jnp.inf)).astype(jnp.int32)
    found = Best(points[leader], jax.tree.map(lambda s: s[leader], scores), done + leader + 1)
    better = fresh[leader] & ((merits[leader] < merit(run.best.scores)) | (run.nfev == 0))

    values = jnp.where(fresh, feasible_value(scores), jnp.inf)
    hit = jnp.where(values <= limits.target, row, len(row)).min()
    size = jnp.where(running & (allowed == trials.size), allowed, 0)
    before = feasible_value(run.best.scores)
    search = told(algorithm, run.search, trials._replace(size=size), merits, insight)
    best = tree_where(better, found, run.best)
    if (verdict := getattr(search, "verdict", None)) is not None:
        best = tree_where(verdict.given, _named(verdict, run.best, points, size, done), best)
        # The history then follows the means, and not the luckiest values.
        values = jnp.where(verdict.given, jnp.inf, values)
    return Run(
        search=search,
        nfev=done + allowed,
        best=best,
        pending=scores,
        reached_at=jnp.where(hit < len(row), done + hit + 1, run.reached_at),
        log=run.log.note(trials, values, fresh, before, (done, done + allowed)),
        hits=run.hits and run.hits.after(values, done),
        constraints=constraints,
    )


def _named(verdict: Any, best: Best, points: Array, size: Array, done: Array) -> Best:
    """The best point under noise, which an algorithm names from repeated evaluations."""
    x, violation = points[verdict.row], best.scores.violation
    scores = Scores(verdict.fun, None if violation is None else verdict.violation)
    named = Best(x, scores, jnp.where((x == best.x).all(), best.found_at, done + size))
    return tree_where((verdict.row >= 0) & (size > 0), named, best)


def step(algorithm: Algorithm, evaluate: Evaluate, limits: Limits, run: Run) -> Run:
    trials = algorithm.ask(run.search)
    trials = trials._replace(x=computed(trials.x))
    batch = evaluate(trials, run.search.evaluations)
    return absorb(algorithm, run, trials, batch, limits)


def is_short_of(pause: Array, limits: Limits, run: Run) -> Array:
    return any_lane(is_running(run, limits) & (run.nfev < pause))


def advance(
    algorithm: Algorithm, evaluate: Evaluate, run: Run, limits: Limits, pause: Array
) -> Run:
    """Go on until a limit is met, or until the end of the batch that passes `pause` evaluations."""
    more = partial(is_short_of, pause, limits)
    return lax.while_loop(more, partial(step, algorithm, evaluate, limits), run)
