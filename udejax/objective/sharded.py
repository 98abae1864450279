"""Calling a function that may spread its work over several devices."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from udejax.backend import control
from udejax.objective.task import Task
from udejax.support.checks import is_traced


@contextlib.contextmanager
def on_users_mesh(task: Task, arguments: Any) -> Iterator[None]:
    """For a call inside a trace that is spread over devices. `arguments` are all but `args`."""
    mesh = jax.sharding.get_abstract_mesh()
    traced = filter(is_traced, jax.tree.leaves((arguments, task.args)))
    meshes = (mesh, *(jax.typeof(leaf).sharding.mesh for leaf in traced))
    with contextlib.ExitStack() as stack:
        # Our own arrays must be typed with the mesh of the user's.
        if explicit := next((each for each in meshes if each.explicit_axes), None):
            stack.enter_context(jax.sharding.use_abstract_mesh(explicit))
        if mesh.manual_axes:
            stack.enter_context(control.varying_along(_axes_of_runs(task, arguments)))
        yield


def _axes_of_runs(task: Task, arguments: Any) -> frozenset[Any]:
    """Under `shard_map`, the axes along which the devices make different runs.

    Data that differs does not decide it, since the function may sum over the devices.
    """

    def scores() -> Any:
        x = jnp.zeros((jax.device_count(), task.layout.dim))
        return task.value(x if task.vectorized else x[0]), task.violation(x[0])

    return control.varying_axes((jax.make_jaxpr(scores)().out_avals, arguments))


def for_several_devices(task: Task) -> Task:
    """With batches that the devices can share evenly, and results that each of them has whole."""
    if jax.device_count() == 1:
        return task
    function = partial(_gathered, task.function)
    constraints = tuple(
        c if c.is_returned else replace(c, function=partial(_gathered, c.function))
        for c in task.constraints
    )
    function = partial(_padded, function) if task.vectorized else function
    return task._replace(function=function, constraints=constraints)


def _gathered(function: Callable[..., Any], *args: Any) -> Any:
    """Under an explicit mesh, a sharded result would hand its sharding on to the whole search."""

    def whole(leaf: Any) -> Any:
        if not (is_traced(leaf) and any((sharding := jax.typeof(leaf).sharding).spec)):
            return leaf
        return jax.sharding.reshard(leaf, jax.NamedSharding(sharding.mesh, jax.P()))

    returned = function(*args)
    return jax.tree.map(whole, returned) if is_traced(returned) else returned


def _padded(function: Callable[..., Any], points: Any, *args: Any) -> Any:
    """The last point is repeated to fill the batch up."""
    count = len(jax.tree.leaves(points)[0])
    rows = np.arange(count + -count % jax.device_count()).clip(max=count - 1)
    if len(rows) == count:
        return function(points, *args)

    def cut(leaf: Any) -> Any:
        leaf = leaf if is_traced(leaf) else np.asanyarray(leaf)
        return leaf[:count] if leaf.shape[:1] == rows.shape else leaf

    returned = function(jax.tree.map(lambda leaf: leaf[rows], points), *args)
    if isinstance(returned, list) and len(returned) == len(rows) and not np.ndim(returned[0]):
        return returned[:count]
    return jax.tree.map(cut, returned)
