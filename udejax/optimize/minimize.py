"""`minimize`: the front door."""

import os
from collections.abc import Callable
from typing import Any

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.optimize.call import call
from udejax.optimize.front_door import FrontDoor
from udejax.optimize.result import Result
from udejax.storage.snapshot import Snapshot

FilePath = str | os.PathLike[str]


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    algorithm: str | AnyAlgorithm | None = None,
    max_evals: int | None = None,
    seed: Any = None,
    runs: int | None = None,
    args: Any = (),
    x0: Any = None,
    constraints: Any = None,
    integrality: Any = None,
    target: float | None = None,
    max_time: float | None = None,
    patience: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    record: bool | None = None,
    polish: bool = False,
    checkpoint: FilePath | None = None,
    resume: Result | Snapshot | FilePath | None = None,
    jit: bool | None = None,
    vectorized: bool | None = None,
    workers: Any = None,
    on_change: str = "refuse",
    gradient: bool = True,
    asynchronous: bool = False,
    timeout: float | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    log: FilePath | None = None,
    noisy: bool = False,
    retries: int = 0,
    batch_size: int | None = None,
    tol: float | None = None,
) -> Result:
    """Minimise `fun(x, *args)` in a box.

    Args:
        fun: Maps one point to one number. A JAX function is compiled, and plain Python runs on
            the host in float64. NaN counts as the worst value.
        bounds: (lower, upper) pairs, `scipy.optimize.Bounds`, or a pytree of pairs, in whose
            shape `fun` then gets its point. `Integer` and `LogScale` can stand for any pair.
            A bound may be infinite; `x0` then gives the scale, or else 1 does.
        algorithm: A name, an object such as `udejax.ushade(gensize=50)`, or an Optax optimiser.
        max_evals: The most evaluations a run may count, in total if it is resumed. By default
            10,000 for each variable, or no limit if `max_time` is given.
        seed: A whole number or a JAX key; 0 by default.
        runs: Makes this many independent runs, and gives the result a leading axis.
        args: Further arguments of `fun`. Arrays and floats can change without recompiling.
        x0: One point or several, evaluated first, also on resuming. The result is never worse.
        constraints: Functions g with g(x) <= 0 where feasible, or SciPy's constraints. With
            "returned", alone or among them, `fun` returns `(value, g)`.
        integrality: One flag for each variable, true where it is an integer.
        target: Stop once a feasible value is this low.
        max_time: Stop after about this many seconds.
        patience: Stop after this many evaluations without an improvement.
        callback: Gets a `Result` after every batch; returning true stops the run.
        progress: Show a progress bar.
        record: Also keep F, C, T and the lineage of improvements in `result.history`.
        polish: Spend the end of the budget on the local solver, from the best point.
        checkpoint: A file to save to as the run goes, and to go on from if it exists.
        resume: A result or checkpoint to go on from, with its algorithm, seed and runs.
        jit: False forces the host path; True compiles `fun`, or raises why it cannot.
        vectorized: `fun` takes many points along a leading axis, and returns a value for each.
        workers: Evaluate on the host in parallel: a number of processes (-1 for one a core),
            an executor, a Dask client, or a map function.
        on_change: What to do if stored runs disagree with `fun` or the constraints: "refuse",
            "continue" unchecked, as for a noisy function, or "restart" from their best points.
        gradient: False keeps JAX from differentiating `fun`; finite differences then serve.
        asynchronous: Give each of the `workers` a new point as soon as it is free.
        timeout: Give up an evaluation after this many seconds, and end its process.
        catch: Exceptions that mean "no value here". Like timeouts, they count in `nfail`.
        log: A .csv or .parquet file to which every evaluation is added.
        noisy: Evaluate leaders again, and report a mean with its `stderr`. A `key` parameter of
            `fun` gets a fresh JAX key at each evaluation.
        retries: Try a point that fails this many times more. It still counts as one evaluation.
        batch_size: Fill each batch up with spare points to a multiple of this, to keep that many
            workers busy in a run that stays reproducible.
        tol: Stop once independent searches agree on the best value within this much.

    Returns:
        A `Result`. If `fun` raises, the exception has the result so far as `udejax_result`.

    Raises:
        CheckpointError: Stored runs are damaged, in use, or belong to another problem.
        MemoryError: The runs would not fit in memory.

    Example:
        >>> import jax.numpy as jnp
        >>> import udejax
        >>> result = udejax.minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 3, target=1e-9)
        >>> result.x.round(3), result.message
        (array([1., 1., 1.], dtype=float32), 'Reached the target.')
    """
    arguments = locals()
    return call(FrontDoor(), **arguments)


def options_of(name: str, given: dict[str, Any]) -> dict[str, Any]:
    """The options of `minimize` for another front door, with the defaults for those not given."""
    defaults = minimize.__kwdefaults__ or {}
    for option in given:
        if option not in defaults:
            raise TypeError(f"{name}() got an unexpected keyword argument {option!r}")
    return defaults | given
