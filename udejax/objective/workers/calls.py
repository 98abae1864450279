"""One call of the user's functions, in whichever thread or process it runs."""

import contextlib
import importlib
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
WORKER_VARIABLES = "JAX_ENABLE_X64", PREALLOCATE
"""What a worker may set in its own environment."""
Function = tuple[Callable[..., Any], tuple[Any, ...]]
"""With the arguments that follow the point."""


class Job(NamedTuple):
    objective: tuple[Any, ...]
    """Its leading arguments."""
    constraints: list[list[Any]]
    """For each point, a copy for each constraint."""


class WorkerDied(RuntimeError):
    """A worker's process ended while it evaluated a point."""


class WorkerTraceback(Exception):
    """Where in another process an exception was raised."""


class Failure:
    """Why a call gave no value. With an `exception`, the run cannot go on past it."""

    def __init__(self, text: str, exception: BaseException | None = None) -> None:
        self.text, self.exception = text, exception

    def __reduce__(self) -> Any:
        if self.exception is None:
            return Failure, (self.text,)
        where = "".join(traceback.format_exception(self.exception))
        return _received, (self.text, where, _pickled_forms(self.exception))


def _pickled_forms(error: BaseException) -> list[bytes]:
    """Pickle rebuilds an exception by calling its class, which many classes do not survive."""
    import cloudpickle

    for form in (error, (type(error), error.args, vars(error)), (type(error), (str(error),), {})):
        with contextlib.suppress(Exception):
            content = cloudpickle.dumps(form)
            if str(_unpickled(content)) == str(error):
                return [content]
    return []


def _unpickled(content: bytes) -> BaseException:
    if isinstance(form := pickle.loads(content), BaseException):
        return form
    error = form[0].__new__(form[0])
    error.args = form[1]
    vars(error).update(form[2])
    return error


def _received(text: str, where: str, forms: list[bytes]) -> Failure:
    error: BaseException = RuntimeError(text)
    with contextlib.suppress(Exception):
        error = _unpickled(forms[0])
    error.__cause__ = WorkerTraceback(f"\n{where}")
    return Failure(text, error)


class Attempt(NamedTuple):
    """What the functions returned, unchecked, or else their `failure`."""

    value: Any
    constraints: list[list[Any]]
    seconds: float
    failure: Failure | None = None

    @classmethod
    def raised(cls, error: BaseException, seconds: float, is_caught: bool) -> "Attempt":
        text = "".join(traceback.format_exception_only(error)).strip()
        return cls(None, [], seconds, Failure(text, None if is_caught else error))


class Calls(NamedTuple):
    """The user's functions, JAX's settings, and the exceptions that mean "no value here"."""

    objective: Function
    constraints: list[Function]
    settings: dict[str, Any]
    catch: tuple[type[BaseException], ...]

    def __call__(self, job: Job) -> Attempt:
        began, (function, args) = time.perf_counter(), self.objective
        try:
            with self._applied():
                value = own_copy(function(*job.objective, *args))
                values = [
                    [own_copy(g(x, *own)) for (g, own), x in zip(self.constraints, xs, strict=True)]
                    for xs in job.constraints
                ]
        except Exception as error:
            return Attempt.raised(error, time.perf_counter() - began, isinstance(error, self.catch))
        return Attempt(value, values, time.perf_counter() - began)

    def _applied(self) -> Any:
        if "jax" in sys.modules:
            return importlib.import_module("udejax.backend.settings").applied(self.settings)
        # In case the function imports it as it runs.
        os.environ["JAX_ENABLE_X64"] = str(int(self.settings["enable_x64"]))
        return contextlib.nullcontext()


def own_copy(value: Any) -> Any:
    """Each function gets its own copy of a point, and may reuse the array that it returns."""
    if type(value) in (tuple, list):
        return type(value)(map(own_copy, value))
    return value.copy() if isinstance(value, np.ndarray) else value
