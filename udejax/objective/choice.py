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
from udejax.objective.space import Space
from udejax.objective.task import Task
from udejax.objective.verification import needs_more_bits, sample_discrepancy
from udejax.objective.workers import Workers
from udejax.problems import Problem

Objective = CompiledObjective | HostObjective

# What a JAX function may raise for a NumPy point in float64, such as for `x.at`.
_NOT_FOR_NUMPY = AttributeError, TypeError, AssertionError, ValueError


class Wishes(NamedTuple):
    jit: bool | None = None
    workers: Workers = Workers()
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
    wishes: Wishes,
    first_point: Callable[[Domain], np.ndarray],
) -> Objective:
    """`first_point` tells what a run on the host would evaluate first."""
    if wishes.jit or (wishes.jit is None and isinstance(task.function, Problem)):
        if wishes.jit and not tracing.sees_changed_arrays():
            warnings.warn(f"The search may use old data: {_STALE}.", RuntimeWarning, stacklevel=3)
        try:
            return _compiled(task, space, x0, default_float(), wishes)
        except Exception:
            if wishes.jit:
                raise
    host = domain_of(space, np.float64, x0)
    if wishes.jit is False:
        return HostObjective(task, host, wishes.workers, first_point=lambda: first_point(host))

    probe = probing.probe(task, lambda: first_point(host), host.middle())
    stays = probe.plain and wishes.plain_dtype is None
    if stays or (probe.error and not isinstance(probe.error, _NOT_FOR_NUMPY)):
        return HostObjective(task, host, wishes.workers, probe)
    reason = probe.impurity or (None if tracing.sees_changed_arrays() else _STALE)
    if reason is None:
        try:
            dtype = wishes.plain_dtype if probe.plain else default_float()
            compiled = _compiled(task, space, x0, dtype, wishes, probe.plain)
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
            reason = f"tracing it raised {type(error).__name__}"
    probing.forget(task)
    notice = None if probe.plain else reason
    return HostObjective(task, host, wishes.workers, probe, notice, lambda: first_point(host))


def _compiled(
    task: Task, space: Space, x0: Any, dtype: Any, wishes: Wishes, plain: bool = False
) -> CompiledObjective:
    """In `dtype`, or in float64 where the bounds or the values need that and it helps."""

    @functools.cache
    def wide() -> CompiledObjective:
        return CompiledObjective(task, domain_of(space, np.float64, x0))

    if too_fine := space.too_fine_for(np.dtype(dtype)):
        if not wishes.inline and not wide().uses(dtype):
            return wide()
        raise _TooFine(
            f"{too_fine}. Call jax.config.update('jax_enable_x64', True) before you make any JAX "
            "array, or shift and scale the variable."
        )
    objective = CompiledObjective(task, domain_of(space, dtype, x0))
    is_ours = isinstance(task.function, Problem) and not task.constraints
    if wishes.inline or objective.inline or wishes.keeps_float32 or plain or is_ours:
        return objective
    wrong = None if task.noisy else sample_discrepancy(objective)
    # A function that holds float32 arrays may not trace in float64.
    with contextlib.suppress(Exception):
        widens = dtype == np.float32 and (wrong or needs_more_bits(objective, wide))
        if widens and not (wrong and sample_discrepancy(wide())):
            return wide()
    if wrong and not wishes.jit:
        raise _Disagrees(f"at one point {wrong.cause}")
    return objective


def _agrees(compiled: CompiledObjective, probe: probing.Probe) -> bool:
    """Code can mean something else to a tracer, as when it writes through a view or catches."""
    if compiled.domain.dtype != np.float64:
        return True
    (again,) = compiled.readings(probe.point[None])
    return any(
        np.allclose(again.row(), first.row(), rtol=1e-9, atol=0, equal_nan=True)
        for first in probe.readings
    )
