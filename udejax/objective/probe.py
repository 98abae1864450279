"""The first evaluation of a run, which shows whether the user's function computes with JAX."""

from typing import NamedTuple

import jax
import numpy as np

from udejax.objective.task import Evaluation, Task
from udejax.support.checks import is_traced


class Probe(NamedTuple):
    point: np.ndarray
    evaluations: list[Evaluation]
    error: BaseException | None
    """It is raised later, in the run's own course."""
    gave_jax_array: bool

    def is_repeated_by(self, other: "Probe") -> bool:
        """Residuals and goals count too, since a sum can hide a change in them."""
        return np.array_equal(self._numbers(), other._numbers(), equal_nan=True)

    def _numbers(self) -> np.ndarray:
        arrays = jax.tree.leaves([(each.row(), each.outputs) for each in self.evaluations])
        return np.concatenate([[], *arrays], None)


def probe(task: Task, point: np.ndarray) -> Probe:
    gave_jax_array = False
    try:
        attempt = task.calls({"enable_x64": task.x64})(task.job(point[None], None))
        # Under the caller's vmap, even a plain constraint may give a traced value.
        if is_traced(attempt.value, attempt.constraints):
            return Probe(point, [], None, gave_jax_array=True)
        gave_jax_array = any(isinstance(a, jax.Array) for a in jax.tree.leaves(attempt.value))
        return Probe(point, task.read(point[None], attempt), None, gave_jax_array)
    except (Exception, KeyboardInterrupt) as error:
        return Probe(point, [], error, gave_jax_array)
