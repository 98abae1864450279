"""`minimize`: the front door."""

from collections.abc import Callable
from typing import Any

from udejax.algorithms.adapter import AnyAlgorithm
from udejax.optimize.call import call
from udejax.optimize.front_door import FrontDoor
from udejax.optimize.options import FilePath
from udejax.optimize.result import Result
from udejax.storage.snapshot import Snapshot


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

    docs/api.md has the rules for bounds, constraints, compiling and resuming.

    Args:
        fun: Maps one point to one number. It is compiled if it returns a JAX array, and else
            runs on the host in float64. NaN, or a masked value, counts as the worst. A compiled
            `fun` also sees the rest of a batch that the budget cuts short, which is not counted.
        bounds: (lower, upper) pairs, `scipy.optimize.Bounds`, or a pytree of pairs, in whose
            shape `fun` then gets its point. `Integer` and `LogScale` can stand for any pair.
            A bound may be infinite; `x0` then gives the scale, or else 1 does. Traced bounds
            must be finite and in order, or the result has `success=False`.
        algorithm: A name, "auto" by default; an object such as `udejax.ushade(gensize=50)`; or an
            Optax optimiser. Case and dashes in a name do not matter.
        max_evals: The most evaluations a run may count, in total if it is resumed. By default
            10,000 for each variable, or no limit if `max_time` is given. It includes the
            polish, and can be at most 2e9.
        seed: A whole number or a JAX key; 0 by default. Run i uses `fold_in(key(seed), i)`.
        runs: Makes this many independent runs, and gives the result a leading axis. Runs that
            do not fit in memory together take turns.
        args: Further arguments of `fun`. Arrays and floats can change without recompiling. A
            constraint gets them too if it has a parameter without a default for each.
        x0: One point or several, evaluated first, also on resuming. The result is never worse.
            Only the budget, the clock and Ctrl-C can stop a run before these are evaluated.
        constraints: Functions g with g(x) <= 0 where feasible, or SciPy's constraints. With
            "returned", alone or among them, `fun` returns `(value, g)`. A function may also
            return True where feasible, and a SciPy dict gets only its own "args" if it has any. In
            float32, violations under 5e-10 or over 2e9, and values over 1e19, are compared to
            about four digits. `x0` and finite differences are not moved onto linear constraints.
        integrality: One flag for each variable, true where it is an integer.
        target: Stop at the end of the batch that finds a feasible value this low.
        max_time: Stop after about this many seconds, compiling included. It cannot cut a
            compile or a compiled batch short, and a run makes at least one evaluation.
        patience: Stop after this many evaluations without an improvement.
        callback: Gets a `Result` without `state` after every batch. Returning true, or raising
            `StopIteration`, stops the run.
        progress: Show a progress bar on standard error.
        record: Also keep F, C, T and the lineage of improvements in `result.history`.
        polish: Spend the end of the budget on the local solver, from the best point. It gets a
            tenth of `max_evals`, up to 200 steps' worth, and leaves integers alone. `auto` needs no
            polish. If it is cut off, it resumes on the host, and begins again in a compiled run.
        checkpoint: A file to save to as the run goes, and to go on from if it exists.
        resume: A result or checkpoint to go on from, with its algorithm, seed, runs and `record`.
            A run made on the host stays there, unless `jit=True`. If `checkpoint` exists too, both
            must be of one run, and the later is used.
        jit: False forces the host path; True compiles `fun`, or raises why it cannot.
        vectorized: `fun` takes many points along a leading axis, and returns a value for each.
            Constraints still take one point. If a call fails, its points are tried one by one.
        workers: Evaluate on the host in parallel: a number of processes (-1 for one a core),
            an executor, a Dask client, or a map function. Only `max_time` can interrupt a map
            function of your own, and its results are stored only when it returns.
        on_change: What to do if stored runs disagree with `fun` or the constraints: "refuse",
            "continue" unchecked, as for a noisy function, or "restart" from their best points.
            Inside `jit` or `vmap`, a changed best point gives `success=False` instead.
        gradient: False keeps JAX from differentiating `fun`; finite differences then serve.
        asynchronous: Give each of the `workers` a new point as soon as it is free. This does not
            work with a map function. A point that is long overdue counts as failed for its batch,
            but still counts for the result if it finishes.
        timeout: Give up an evaluation after this many seconds, and end its process and all that
            it started. Every evaluation then runs in a child process, also under an executor or
            Dask. The clock starts once that process has loaded `fun`.
        catch: Exceptions that mean "no value here". Like timeouts, they count in `nfail`. With
            `catch`, so does a point that twice kills a worker of udejax or Dask.
        log: A .csv or .parquet file to which every evaluation is added. Parquet needs `pyarrow`.
            In CSV, text that looks like a formula gets a leading apostrophe. If the file cannot be
            written, the run warns and tries again later; if it is no longer a log, it is kept.
        noisy: Evaluate leaders again, and report a mean with its `stderr`. A `key` parameter of
            `fun` gets a fresh JAX key at each evaluation, or at each call if it is `vectorized`.
            A `target` must then be met by three standard errors, and a constraint by two.
        retries: Try a point that fails this many times more. It still counts as one evaluation.
        batch_size: Fill each batch up with spare points to a multiple of this, to keep that many
            workers busy in a run that stays reproducible. For `auto` and `model` the default is the
            number of `workers`, which therefore changes the run; 1 gives the run of one worker.
            With a map function or `vectorized`, give it yourself.
        tol: Stop once independent searches agree on the best value within this much, by the rule
            of docs/convergence.md. It works with `auto`, `model`, `local`, `cmaes`, `ushade-max`,
            `ushade-plus` and any `Restarts`.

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
