"""From a user's arguments to the pieces that the engines take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from udejax.algorithms.evolution import Algorithm
from udejax.algorithms.registry import named
from udejax.checks import array_module, is_traced, whole
from udejax.optimize.blocks import seed_words
from udejax.optimize.constraints import read_constraints
from udejax.optimize.history import default_marks
from udejax.optimize.loop import Start
from udejax.optimize.objective import Decoder, NotTraceable, Task, TracedObjective, trace
from udejax.optimize.space import Space


class Setup(NamedTuple):
    task: Task
    space: Space
    """As the user gave it, before any rounding."""
    decoder: Decoder
    start: Start
    traced: TracedObjective | None
    notice: str | None
    """Why tracing was given up, if it was tried."""

    @property
    def dtype(self) -> np.dtype:
        return self.decoder.space.lower.dtype


def read_task(
    function: Callable[..., Any], space: Space, args: Any, constraints: Any, vectorized: bool | None
) -> Task:
    if not callable(function):
        raise TypeError(f"The objective must be callable, not {function!r}")
    if vectorized is None:
        vectorized = getattr(function, "vectorized", False) is True
    args = args if isinstance(args, tuple) else (args,)
    return Task(function, args, read_constraints(constraints), bool(vectorized), space.layout)


def starting(
    space: Space, dtype: np.dtype, x0: Any, record: bool, constrained: bool
) -> tuple[Decoder, Start]:
    rounded = space.rounded_to(dtype)
    box, given, searched = rounded.box(), None, None
    if x0 is not None:
        xp = array_module(x0, rounded)
        given = xp.clip(space.checked_points(x0, "x0").astype(dtype), rounded.lower, rounded.upper)
        searched = xp.clip(rounded.encode(given), box[:, 0], box[:, 1])
    decoder = Decoder(rounded, None if space.log is None else given)
    return decoder, Start(box, searched, default_marks(), record, constrained)


def prepare(task: Task, space: Space, x0: Any, jit: bool | None, record: bool) -> Setup:
    """Trace the objective if allowed and possible: that decides the precision."""
    dtype, scorer, notice = np.dtype(np.float64), None, None
    if jit is not False:
        try:
            working = jax.dtypes.canonicalize_dtype(float)
            scorer, dtype = trace(task, working, forced=bool(jit)), working
        except NotTraceable as reason:
            notice = str(reason)
    decoder, start = starting(space, dtype, x0, record, bool(task.constraints))
    traced = None if scorer is None else TracedObjective(decoder, *scorer)
    return Setup(task, space, decoder, start, traced, notice)


def read_algorithm(algorithm: str | Algorithm) -> Algorithm:
    if isinstance(algorithm, str):
        return named(algorithm)
    if not all(callable(getattr(algorithm, name, None)) for name in ("init", "ask", "tell")):
        raise TypeError(
            f"algorithm must be a name, or an object such as udejax.ushade(), not {algorithm!r}"
        )
    for leaf in jax.tree.leaves(algorithm):
        if not isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array):
            raise TypeError(
                f"The algorithm's part {leaf!r} is not a pytree; decorate its class with "
                "udejax.parts.part"
            )
    return algorithm


def read_seed(seed: Any) -> Any:
    is_key = isinstance(seed, jax.Array) and (
        seed.ndim or not jax.numpy.issubdtype(seed.dtype, np.number)
    )
    return seed_words(seed if is_key or is_traced(seed) else whole("seed", seed, 0, 2**64 - 1))
