"""A stateful optimiser for when the evaluating happens elsewhere."""

from typing import Any

import jax
import numpy as np

from udejax.algorithms.evolution import Algorithm
from udejax.algorithms.registry import DEFAULT, read_algorithm, with_horizon
from udejax.engine.base import Engine
from udejax.engine.history import MOST_EVALS
from udejax.engine.interrupts import deferred
from udejax.engine.loop import limits_of, start_of
from udejax.engine.outcome import outcome_of
from udejax.engine.placement import seed_words
from udejax.engine.stream import ROUNDING, Stream, streamed
from udejax.objective.domain import domain_of
from udejax.objective.space import read_space
from udejax.optimize.result import Result, result_of
from udejax.support.checks import real_numbers, whole

_FLOAT = np.dtype(np.float64)
_LIMITS = limits_of(MOST_EVALS, None, None, _FLOAT)


class Optimizer:
    """Hands out new points with `ask`, and takes their values with `tell`: in any order, or never.

    The arguments are those of `minimize`, except that `max_evals` only sets `lshade`'s horizon.
    """

    def __init__(
        self,
        bounds: Any,
        *,
        algorithm: str | Algorithm = DEFAULT,
        seed: Any = 0,
        x0: Any = None,
        integrality: Any = None,
        max_evals: int | None = None,
    ) -> None:
        self._space = read_space(bounds, integrality)
        horizon = None if max_evals is None else whole("max_evals", max_evals, 1, MOST_EVALS)
        chosen, words = with_horizon(read_algorithm(algorithm), horizon), seed_words(seed)
        given = None if x0 is None else self._space.checked_points(x0, "x0")
        domain = domain_of(self._space, _FLOAT, given)
        with jax.enable_x64(True):
            engine = Engine(chosen, start_of(domain, constrained=True))
            engine.require_room(1)
            (run,) = engine.begin(words, [0], _LIMITS)
            self._stream = Stream(chosen, domain, streamed(run), words)

    def ask(self, n: int | None = None) -> Any:
        """Up to `n` points along a leading axis; by default the rest of the algorithm's batch.

        However many are out, these are new, unless the space has no more.
        """
        with jax.enable_x64(True), deferred():
            points = self._stream.ask(None if n is None else whole("n", n, 1, 2**24))
        return self._space.layout.unpack(points)

    def tell(self, points: Any, values: Any, violations: Any = 0.0) -> None:
        """Report one point or several, which may be rounded, or not asked for at all.

        `violations` says how far each is from feasible, with 0 for feasible.
        """
        flat = self._space.checked_points(points, "points", ROUNDING)
        values, violations = (
            real_numbers(each, "tell takes real numbers").astype(float).ravel()
            for each in (values, violations)
        )
        if len(values) != len(flat) or len(violations) not in (1, len(flat)):
            raise ValueError(
                f"{len(flat)} points came with {len(values)} values, {len(violations)} violations"
            )
        scored = np.column_stack(np.broadcast_arrays(values, np.maximum(violations, 0)))
        with jax.enable_x64(True), deferred():
            self._stream.tell(flat, scored)

    @property
    def result(self) -> Result:
        """The best of everything told so far."""
        outcome, waiting = outcome_of([self._stream.run()]), "Waiting to be told more."
        return result_of(outcome, self._space, _LIMITS, waiting, None, 0, None)
