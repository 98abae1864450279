"""What is traced of a function beside its value: its outputs, and its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from udejax.algorithms.fitting.trust_region import Linearization
from udejax.algorithms.protocol import Gradients
from udejax.objective.outputs import Outputs
from udejax.objective.residuals import Residuals
from udejax.objective.task import Task
from udejax.population.feasibility import Scores

_MOST_REVERSE_ROWS = 1024
"""Reverse mode takes a pass for each residual, so for more than these differences are cheaper."""


class Whole(NamedTuple):
    """All that a function with residuals or goals gives at one point."""

    scores: Scores
    constraints: Array
    searched: Array
    outputs: Array


class Derivatives(NamedTuple):
    scores: Scores
    constraints: Array
    gradients: Gradients
    linearization: Linearization | None = None
    columns: Array | None = None
    """The transposed Jacobian of the weighted residuals."""


def in_a_row(values: list[Array], points: Array) -> Array:
    lead = points.shape[:-1]
    return jnp.concatenate([points[..., :0], *(each.reshape(*lead, -1) for each in values)], -1)


def whole(task: Task, x: Array, key_words: Any = None) -> Whole:
    found = jax.tree.map(lambda a: jnp.asarray(a, x.dtype), task.whole(x, key_words))
    value, violation, values, outputs = found
    scores = Scores(value, violation if task.constraints else None)
    return Whole(
        scores, in_a_row(values, x), cast(Outputs, task.outputs).searched(outputs), outputs
    )


def ways_to_differentiate(task: Task, constraints: int) -> list[Callable[..., Derivatives]]:
    """The best first. A `while_loop` has no reverse mode, and a `custom_vjp` no forward mode."""
    if isinstance(task.outputs, Residuals):
        reverse = [jax.jacrev] * (task.outputs.count <= _MOST_REVERSE_ROWS)
        return [partial(_of_residuals, mode) for mode in (jax.jacfwd, *reverse)]
    if task.outputs:
        return [partial(_of_goals, mode) for mode in (jax.jacrev, jax.jacfwd)]
    return [partial(_of_value, mode, constraints) for mode in (jax.jacrev, jax.jacfwd)]


def _of_value(mode: Any, count: int, task: Task, x: Array) -> Derivatives:
    def fun(x: Array) -> tuple[Array, Array]:
        value = jnp.asarray(task.value(x[None] if task.vectorized else x)).reshape(())
        return value, value

    def constraints(x: Array) -> tuple[Array, Any]:
        violation, values = jax.tree.map(lambda a: jnp.asarray(a, x.dtype), task.violation(x))
        return in_a_row(values, x), (violation, in_a_row(values, x))

    gradient, value = mode(fun, has_aux=True)(x)
    if not count:
        return Derivatives(
            Scores(value), x[:0], Gradients(gradient, jnp.zeros((0, len(x)), x.dtype))
        )
    mode = mode if count < len(x) else jax.jacfwd
    jacobian, (violation, row) = mode(constraints, has_aux=True)(x)
    return Derivatives(Scores(value, violation), row, Gradients(gradient, jacobian))


def _of_goals(mode: Any, task: Task, x: Array) -> Derivatives:
    def values(x: Array) -> Any:
        found = whole(task, x)
        return (found.outputs, found.constraints), found

    jacobians, found = mode(values, has_aux=True)(x)
    return Derivatives(found.scores, found.constraints, Gradients(*jacobians))


def _of_residuals(mode: Any, task: Task, x: Array) -> Derivatives:
    residuals = cast(Residuals, task.outputs)

    def values(x: Array) -> Any:
        found = whole(task, x)
        return (weighted := residuals.weighted(found.outputs), found.constraints), (found, weighted)

    (jacobian, of_constraints), (found, weighted) = mode(values, has_aux=True)(x)
    bent, slopes = residuals.bent(weighted)
    model = Linearization.of(jacobian.T * slopes, bent)
    gradients = Gradients(2 * (model.jacobian * model.residuals[:, None]).sum(0), of_constraints)
    return Derivatives(found.scores, found.constraints, gradients, model, jacobian.T)
