"""The one loop that drives every algorithm: pure, and the same under jit and vmap."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from udejax.algorithms.evolution import Algorithm, Trials
from udejax.fusion import any_lane, computed
from udejax.optimize.history import Log
from udejax.pytree import part, static, tree_where

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int32


class Scores(NamedTuple):
    """What evaluating gives: the objective, and how far the constraints are from holding."""

    fun: Any
    violation: Any = None


class Best(NamedTuple):
    x: Float[Array, " dim"]
    scores: Scores
    found_at: Int32[Array, ""]


class Limits(NamedTuple):
    max_evals: Any
    target: Any
    """NaN for none."""
    patience: Any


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


Evaluate = Callable[[Array, Array], tuple[Array, Scores]]
"""Maps points of the search box, and the evaluations before them, to users' points and scores."""


def merit(scores: Scores) -> Array:
    """One number that orders points by the feasibility rules, with NaN last."""
    fun, violation = scores
    info = jnp.finfo(fun.dtype)
    if violation is None:
        return jnp.where(jnp.isnan(fun), jnp.inf, jnp.minimum(fun, info.max))
    # Feasible values get the exponents up to half the range, violations those above it.
    wall = 2.0 ** (info.maxexp // 2)
    span = 2.0 ** (info.maxexp // 4 - 1)
    infeasible = jnp.clip(violation, 1 / span, span) * (2 * span * wall)
    feasible = jnp.where(fun < jnp.inf, jnp.minimum(fun, wall), jnp.inf)
    return jnp.where(jnp.isnan(violation), jnp.inf, jnp.where(violation > 0, infeasible, feasible))


def feasibility_order(fun: Any, violation: Any) -> tuple[float, bool, float]:
    """The same rules as `merit`, as a sort key for the host."""
    return math.inf if math.isnan(violation) else violation, math.isnan(fun), fun


def feasible_value(scores: Scores) -> Array:
    feasible = True if scores.violation is None else scores.violation <= 0
    return jnp.where(feasible & ~jnp.isnan(scores.fun), scores.fun, jnp.inf)


@part
class Start:
    """How runs begin: the search box, given points, and what to record."""

    box: ArrayLike
    x0: Any
    marks: ArrayLike
    record: bool = static(default=False)
    constrained: bool = static(default=False)


def begin(algorithm: Algorithm, key: Array, start: Start) -> Run:
    box = jnp.asarray(start.box)
    search = algorithm.init(key, box, start.x0)
    n, dim = jax.eval_shape(algorithm.ask, search).x.shape

    def unknown(*shape: int) -> Scores:
        nan = jnp.full(shape, jnp.nan, box.dtype)
        return Scores(nan, nan if start.constrained else None)

    zero = jnp.int32(0)
    best = Best(jnp.full(dim, jnp.nan, box.dtype), unknown(), zero)
    window = max(round(18 * dim / n), 1) if start.record else None
    return Run(search, zero, best, unknown(n), zero, Log.empty(start.marks, box.dtype, window))


def is_running(run: Run, limits: Limits) -> Bool[Array, ""]:
    reached = feasible_value(run.best.scores) <= limits.target
    stagnant = run.search.evaluations - run.best.found_at >= limits.patience
    return (run.nfev < limits.max_evals) & ~reached & ~stagnant


def absorb(
    algorithm: Algorithm, run: Run, trials: Trials, points: Array, scores: Scores, limits: Limits
) -> Run:
    """Count a batch as far as the limits allow. A run that has stopped stays as it is."""
    told = run.search.evaluations
    running = is_running(run, limits)
    known = run.nfev - told
    allowed = computed(jnp.where(running, jnp.minimum(trials.size, limits.max_evals - told), known))
    row = jnp.arange(len(points), dtype=jnp.int32)
    fresh = (row >= known) & (row < allowed)
    scores = computed(tree_where(fresh, scores, run.pending))

    merits = computed(merit(scores))
    leader = jnp.argmin(jnp.where(fresh, merits, jnp.inf)).astype(jnp.int32)
    found = Best(points[leader], jax.tree.map(lambda s: s[leader], scores), told + leader + 1)
    better = computed(fresh[leader] & ((merits[leader] < merit(run.best.scores)) | (run.nfev == 0)))

    values = computed(jnp.where(fresh, feasible_value(scores), jnp.inf))
    hit = jnp.where(values <= limits.target, row, len(row)).min()
    size = jnp.where(running & (allowed == trials.size), allowed, 0)
    before = feasible_value(run.best.scores)
    return Run(
        search=algorithm.tell(run.search, trials._replace(size=computed(size)), merits),
        nfev=told + allowed,
        best=tree_where(better, found, run.best),
        pending=scores,
        reached_at=jnp.where(hit < len(row), told + hit + 1, run.reached_at),
        log=run.log.note(trials, values, fresh, before, (told, told + allowed)),
    )


def advance(
    algorithm: Algorithm, evaluate: Evaluate, run: Run, limits: Limits, pause: Array
) -> Run:
    """Go on until a limit is met, or until the end of the batch that passes `pause` evaluations."""

    def more(run: Run) -> Array:
        return any_lane(is_running(run, limits) & (run.nfev < pause))

    def step(run: Run) -> Run:
        trials = algorithm.ask(run.search)
        return absorb(algorithm, run, trials, *evaluate(trials.x, run.search.evaluations), limits)

    return lax.while_loop(more, step, run)
