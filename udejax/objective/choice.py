"""The one place that decides whether a function is compiled or runs on the host."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from udejax.backend.settings import default_float
from udejax.objective.compiled import CompiledObjective, ImpureError
from udejax.objective.domain import Domain, domain_of
from udejax.objective.host import HostObjective
from udejax.objective.probe import probe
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
    stored_dtype: DTypeLike | None = None
    """That of the runs to resume. If it is float32 they can only go on compiled."""


class _TooFine(ValueError):
    pass


class _Disagrees(ValueError):
    """The compiled function does not give the values of the function itself."""


_CHANGES = "it changes from call to call, as with random numbers from outside JAX"


def make_objective(
    task: Task,
    space: Space,
    x0: Any,
    preferences: Preferences,
    first_point: Callable[[Domain], np.ndarray],
) -> Objective:
    """A function that returns a JAX array is compiled, unless that fails or would change it.

    `first_point` tells what a run on the host would evaluate first.
    """
    space = space.placed(x0)
    is_benchmark = isinstance(task.function, Problem) and not task.constraints
    if preferences.jit or (preferences.jit is None and is_benchmark):
        try:
            return _compiled(task, space, x0, preferences)
        except Exception:
            if preferences.jit:
                raise
    domain = domain_of(space, np.float64, x0)
    on_host = functools.partial(
        HostObjective, task, domain, Pool() if preferences.pool is None else preferences.pool
    )
    if preferences.jit is False:
        return on_host()

    first = probe(task, first_point(domain))
    if first.error:
        may_compile = isinstance(first.error, _NOT_FOR_NUMPY)
    else:
        may_compile = first.gave_jax_array or preferences.stored_dtype == np.float32
    if not may_compile:
        return on_host(first)
    # Before any trace, which would leave tracers in a function that keeps a key of its own.
    if first.evaluations and not first.is_repeated_by(probe(task, first.point)):
        return on_host(first, _CHANGES)
    try:
        return _compiled(task, space, x0, preferences)
    except _TooFine:
        raise
    except _Disagrees as error:
        return on_host(first, str(error))
    except ImpureError:
        return on_host(first, _CHANGES)
    except Exception as error:  # A real bug will raise again on the host, as itself.
        which = "the objective or a constraint" if task.constraints else "the objective"
        return on_host(first, f"tracing {which} raised {type(error).__name__}")


def _compiled(
    task: Task, space: Space, x0: np.ndarray | None, preferences: Preferences
) -> CompiledObjective:
    """In JAX's precision, or in float64 where the bounds or the values need that and it helps.

    A `jit` or a loop in the function ties the NumPy arrays that it closes over to the precision
    of its first trace. So the caller's comes first, and it is ours in float64 that may fail.
    """
    dtype = default_float()

    @functools.cache
    def wide() -> CompiledObjective:
        return CompiledObjective(task, domain_of(space, np.float64, x0))

    if too_fine := space.too_fine_for(dtype):
        errors: tuple[type[Exception], ...] = ()
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            CompiledObjective(task, domain_of(space, dtype, x0))
            errors = (Exception,)  # It can be traced, so only the precision is to blame for any.
        with contextlib.suppress(*errors):
            if not (preferences.inline or wide().uses(dtype) or wide().draws_random_numbers):
                return wide()
        raise _TooFine(
            f"{too_fine}. Call jax.config.update('jax_enable_x64', True) before you make any JAX "
            "array, or shift and scale the variable."
        )
    objective = CompiledObjective(task, domain_of(space, dtype, x0))
    is_traced = preferences.inline or objective.inline
    if is_traced or preferences.stored_dtype == np.float32 or objective.is_ours:
        return objective
    wrong = None if task.noisy else check_sample(objective)
    if dtype == np.float32 and not objective.draws_random_numbers:
        # A fit whose parameters are strongly correlated cannot be solved in float32.
        is_fit = isinstance(task.outputs, Residuals) and objective.place.has_float64
        # A function that holds float32 arrays may not trace in float64.
        with contextlib.suppress(Exception):
            if (
                check_sample(wide()) is None
                if wrong or is_fit
                else needs_more_bits(objective, wide)
            ):
                return wide()
        if is_fit and preferences.stored_dtype == np.float64:
            raise _Disagrees("its stored runs are in float64, and it compiles only in float32")
    if wrong and not preferences.jit:
        raise _Disagrees(f"in a trial call {wrong.cause}")
    return objective
