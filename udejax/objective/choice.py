"""The one place that decides whether a function is compiled or runs on the host."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from udejax.backend import tracing
from udejax.backend.settings import default_float
from udejax.objective import probe as probing
from udejax.objective.compiled import CompiledObjective, ImpureError
from udejax.objective.domain import Domain, domain_of
from udejax.objective.host import HostObjective
from udejax.objective.purity import surroundings
from udejax.objective.residuals import Residuals
from udejax.objective.space import Space
from udejax.objective.task import Task
from udejax.objective.verification import check_sample, needs_more_bits
from udejax.objective.workers.pools import Pool
from udejax.problems import Problem

Objective = CompiledObjective | HostObjective

# What a JAX function may raise for a NumPy point in float64, such as for `x.at`.
_NOT_FOR_NUMPY = AttributeError, TypeError, AssertionError, ValueError


class Preferences(NamedTuple):
    jit: bool | None = None
    pool: Pool | None = None
    inline: bool = False
    """The call is inside the user's own jit or vmap."""
    plain_dtype: Any = None
    """If given, a plain function that seems pure is compiled too, in this precision."""
    keeps_float32: bool = False
    """Stored runs are in float32, so the values are no reason to change to float64."""


class _TooFine(ValueError):
    pass


class _Disagrees(ValueError):
    """The compiled function does not give the values of the function itself."""


_STALE = "this version of JAX keeps old copies of NumPy arrays that were changed in place"


def make_objective(
    task: Task,
    space: Space,
    x0: Any,
    preferences: Preferences,
    first_point: Callable[[Domain], np.ndarray],
) -> Objective:
    """`first_point` tells what a run on the host would evaluate first."""
    space = space.placed(x0)
    is_benchmark = isinstance(task.function, Problem) and not task.constraints
    if preferences.jit or (preferences.jit is None and is_benchmark):
        if not (is_benchmark or tracing.sees_changed_arrays()):
            warnings.warn(f"The search may use old data: {_STALE}.", RuntimeWarning, stacklevel=4)
        try:
            return _compiled(task, space, x0, default_float(), preferences)
        except Exception:
            if preferences.jit:
                raise
    host, pool = domain_of(space, np.float64, x0), preferences.pool
    task, pool = in_callers_precision_if_random(task), Pool() if pool is None else pool
    if preferences.jit is False:
        return HostObjective(task, host, pool)

    probe = probing.probe(task, lambda: first_point(host), host.middle())
    stays = probe.plain and preferences.plain_dtype is None
    if stays or (probe.error and not isinstance(probe.error, _NOT_FOR_NUMPY)):
        return HostObjective(task, host, pool, probe)
    reason = probe.impurity or (None if tracing.sees_changed_arrays() else _STALE)
    if reason is None:
        try:
            dtype = preferences.plain_dtype if probe.plain else default_float()
            compiled = _compiled(task, space, x0, dtype, preferences, probe.plain)
            if not probe.plain or _agrees(compiled, probe):
                return compiled
        except _TooFine:
            raise
        except _Disagrees as error:
            reason = str(error)
        except ImpureError:
            reason = "it changes from call to call, as with random numbers from outside JAX"
        except Exception as error:
            # A real bug will raise again on the host, as itself.
            which = "the objective or a constraint" if task.constraints else "the objective"
            reason = f"tracing {which} raised {type(error).__name__}"
    probing.forget(task)
    return HostObjective(task, host, pool, probe, None if probe.plain else reason)


def in_callers_precision_if_random(task: Task) -> Task:
    """Host calls are in 64-bit mode, unless a fixed JAX key would draw other numbers there."""
    if task.noisy or default_float() == np.float64:
        return task
    reached = surroundings(task.function, task.args, [each.function for each in task.constraints])
    return task._replace(x64=not (reached.makes_keys or reached.keys))


def _compiled(
    task: Task, space: Space, x0: Any, dtype: Any, preferences: Preferences, plain: bool = False
) -> CompiledObjective:
    """In `dtype`, or in float64 where the bounds or the values need that and it helps."""

    @functools.cache
    def wide() -> CompiledObjective:
        return CompiledObjective(task, domain_of(space, np.float64, x0))

    if too_fine := space.too_fine_for(np.dtype(dtype)):
        if not (preferences.inline or wide().uses(dtype) or wide().draws_random_numbers):
            return wide()
        raise _TooFine(
            f"{too_fine}. Call jax.config.update('jax_enable_x64', True) before you make any JAX "
            "array, or shift and scale the variable."
        )
    objective = CompiledObjective(task, domain_of(space, dtype, x0))
    is_traced = preferences.inline or objective.inline
    if is_traced or preferences.keeps_float32 or plain or objective.is_ours:
        return objective
    wrong = None if task.noisy else check_sample(objective)
    if dtype == np.float32 and not objective.draws_random_numbers:
        # A function that holds float32 arrays may not trace in float64.
        with contextlib.suppress(Exception):
            # A fit whose parameters are strongly correlated cannot be solved in float32.
            is_fit = isinstance(task.outputs, Residuals) and objective.place.has_float64
            if (
                check_sample(wide()) is None
                if wrong or is_fit
                else needs_more_bits(objective, wide)
            ):
                return wide()
    if wrong and not preferences.jit:
        raise _Disagrees(f"in a trial call {wrong.cause}")
    return objective


def _agrees(compiled: CompiledObjective, probe: probing.Probe) -> bool:
    """Code can mean something else to a tracer, as when it writes through a view or catches."""
    if compiled.domain.dtype != np.float64:
        return True
    (again,) = compiled.evaluations(probe.point[None])
    return any(
        np.allclose(again.row(), first.row(), rtol=1e-9, atol=0, equal_nan=True)
        for first in probe.evaluations
    )
