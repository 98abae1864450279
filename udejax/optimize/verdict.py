"""Judging a run: whether it succeeded or converged, and the message that says why it stopped."""

from collections import Counter
from typing import Any

import numpy as np

from udejax.engine.outcome import Outcome
from udejax.engine.stopping import CALLED_OFF, INTERRUPTED, OUT_OF_TIME, Limits, Progress
from udejax.objective.space import Space
from udejax.population.evidence import Convergence
from udejax.support.arrays import AnyArray
from udejax.support.checks import array_module, is_traced

_ENDINGS = (
    "",
    "Every point of the space has been evaluated.",
    "Independent searches agree on the best value within {tol:g}{evidence}",
    "Stagnated: no improvement in {patience:,} evaluations.",
    "Independent searches agree on the best value{evidence}",
    "Gave up; with max_evals it would try for longer.",
    f"{CALLED_OFF} Independent searches agree on the best value{{evidence}}",
)


def succeeded(outcome: Outcome, limits: Limits, cause: str | None) -> AnyArray:
    found = (outcome.fun < np.inf) & (outcome.violation <= 0)
    has_no_target = array_module(outcome, limits).isnan(limits.target)
    return found & (has_no_target | outcome.progress.has_reached(limits)) & (cause != INTERRUPTED)


def converged(outcome: Outcome, limits: Limits) -> Any:
    progress = outcome.progress
    if progress.convergence is None:
        return outcome.nfev < 0
    xp, is_given = array_module(outcome, limits), limits.tol >= 0
    with np.errstate(invalid="ignore"):
        usual, here = progress.convergence.usual_tolerances(outcome.fun)
    tolerances = xp.where(is_given, limits.tol, usual), limits.rtol, here * ~is_given
    return progress.agrees_within(*tolerances) & (progress.value < np.inf)


def ending_of(progress: Progress, limits: Limits) -> AnyArray:
    """For each run, the index in `_ENDINGS` of the rule that has stopped it, or 0."""
    xp = array_module(progress, limits)
    rules = [progress.is_exhausted]
    # Spare points count towards patience, though they are not the search's own.
    whole = progress._replace(own=progress.nfev)
    rules += [progress.agrees_within(limits.tol), whole.is_stagnant(limits)]
    rules += [progress.agrees_within(limits.tol, limits.rtol), progress.has_given_up(limits)]
    rules[1] &= limits.rtol == 0
    return xp.select(xp.broadcast_arrays(*rules), [1, 2, 3, 4, 5], 0)


def has_run_away(x: Any, space: Space) -> Any:
    """Which variables are near the far end that stands in for an open bound."""
    closed = space.closed()
    below, above = (
        np.isinf(bound) & (abs(x - space.centre) > 0.5 * abs(end - space.centre))
        for bound, end in ((space.lower, closed.lower), (space.upper, closed.upper))
    )
    return (below & (x < space.centre)) | (above & (x > space.centre))


def bound_sides(x: AnyArray, space: Space, play: AnyArray) -> Any:
    """-1 within `play` or a rounding of the lower bound, 1 of the upper, and else 0."""
    xp, eps = array_module(x, space.lower, play), 4 * np.finfo(x.dtype).eps
    with np.errstate(over="ignore", invalid="ignore"):
        below, above = (
            xp.isfinite(bound) & (abs(x - bound) <= play + eps * abs(bound))
            for bound in (space.lower, space.upper)
        )
    return xp.where(below, -1, 1 * above)


def on_bounds(x: Any, space: Space, names_bounds: bool) -> str:
    if is_traced(x, space.lower, space.upper, space.centre):
        return ""
    if space.is_open.any() and (far := has_run_away(x, space).any(axis=0)).any():
        return f" The function may have no minimum: {names_of(far, space)} ran towards infinity."
    # With a flag or a choice, an end is nothing to remark on.
    is_ranged = space.upper > space.lower + (0 if space.integer is None else space.integer)
    is_ranged[[index for index, _ in space.layout.choices]] = False
    with np.errstate(over="ignore"):
        hit = (
            bound_sides(x, space, 1e-9 * np.minimum(space.upper - space.lower, 1)) != 0
        ) & is_ranged
    if not (names_bounds and hit.any()):
        return ""
    runs = f" in {hit.any(axis=1).sum()} run(s)" if len(x) > 1 else ""
    return f" On a bound{runs}: {names_of(hit.any(axis=0), space)}."


def names_of(chosen: np.ndarray, space: Space) -> str:
    first = ", ".join(space.layout.label(i) for i in np.flatnonzero(chosen)[:4].tolist())
    return first + (f" and {chosen.sum() - 4:,} more" if chosen.sum() > 4 else "")


def _evidence(known: Convergence | None, has_converged: np.ndarray) -> str:
    """Of many runs, the weakest. A share 3 / n of the space escapes n points one time in 20."""
    if known is None or not has_converged.any():
        return ""
    starts, samples = (int(each[has_converged].min()) for each in (known.starts, known.samples))
    return (
        f", after {starts:,} starts and {samples:,} scattered points. A better basin could have "
        f"been missed if it is lower in less than {min(3 / max(samples, 1), 1):.1%} of the space."
    )


def message(outcome: Outcome, limits: Limits, cause: str | None, ending: Any) -> str:
    if is_traced(outcome):
        return "Ran under a JAX transformation; see success and nfev."
    polished = ending is not None and not cause
    if not polished:
        # Of many runs, some may have ended before the host stopped the others.
        may_have = ending is None and (cause is None or len(outcome.nfev) > 1)
        ending = ending_of(outcome.progress, limits) * may_have

    if cause == CALLED_OFF:
        ending = np.where((ending == 0) & converged(outcome, limits), 6, ending)
    evidence = _evidence(outcome.progress.convergence, np.isin(ending, (2, 4, 6)))

    def why(fun: float, violation: float, nfev: int, has_reached: bool, ending: int) -> str:
        if has_reached and cause != INTERRUPTED:
            return "Reached the target."
        if ending:
            stop = _ENDINGS[ending].format(
                tol=limits.tol, patience=limits.patience, evidence=evidence
            )
        elif cause is None or (nfev >= limits.max_evals and cause in (OUT_OF_TIME, CALLED_OFF)):
            stop = "Used the budget of evaluations (max_evals)."
            if nfev < limits.max_evals and polished:
                stop = (
                    "Used the budget (max_evals), except for some that the last steps did not need."
                )
        else:
            stop = cause
        if nfev == 0:
            return f"Nothing was evaluated. {stop}"
        if not violation <= 0:
            return f"No feasible point was found; the least violation is {violation:.3g}. {stop}"
        if not fun < np.inf and outcome.stderr is not None:
            return f"Even at the best point, the objective often fails or is +inf. {stop}"
        if not fun < np.inf:
            return f"The objective was NaN or +inf at every feasible point tried. {stop}"
        is_missed = not (has_reached or np.isnan(limits.target))
        return f"{stop} The target was not reached." if is_missed else stop

    reached = outcome.progress.has_reached(limits)
    counts = Counter(map(why, outcome.fun, outcome.violation, outcome.nfev, reached, ending))
    if len(counts) == 1:
        return next(iter(counts))
    return " ".join(f"{n} run(s): {text}" for text, n in counts.most_common(5))
