"""The iterations and callbacks of SciPy's local solvers, for a search that has neither."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from udejax.optimize.result import Result


class Iterations:
    """A callback for a front door, which calls SciPy's at new best points.

    `fields` gives what an `intermediate_result` has beside `x` and `nit`.
    """

    def __init__(
        self,
        callback: Callable[..., Any] | None,
        fields: Callable[[Result], dict[str, Any]],
        most: float = math.inf,
    ) -> None:
        self.callback, self._fields, self._most, self._best = callback, fields, most, np.empty(0)
        names = set(inspect.signature(callback).parameters) if callback else set()
        self._takes_result = names == {"intermediate_result"}
        self.nit, self.is_called_off, self._due = 0, False, 0

    @property
    def is_spent(self) -> bool:
        return self.nit >= self._most

    @property
    def is_over(self) -> bool:
        return self.is_spent or self.is_called_off

    def __call__(self, result: Result) -> bool:
        if result.nfev >= self._due:
            self.note(result)
        return self.is_over

    def note(self, result: Result) -> None:
        """End an iteration, if there is a new best point."""
        if not (self.is_over or np.array_equal(result.x, self._best)):
            self._best, self.nit = result.x.copy(), self.nit + 1
            # Iterations grow longer, so that a `maxiter` meant for one descent suffices for many.
            self._due = result.nfev + self.nit * len(result.x) // 2
            try:
                if self.callback and self._takes_result:
                    so_far = OptimizeResult(x=result.x.copy(), nit=self.nit, **self._fields(result))
                    self.callback(intermediate_result=so_far)
                elif self.callback:
                    self.callback(result.x.copy())
            except StopIteration:
                self.is_called_off = True
