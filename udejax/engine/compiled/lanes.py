"""Under a user's vmap on a CPU: advancing only the runs that still go on, a few at a time.

In a plain vmap all runs take as many steps as the slowest. That matters where they stop by
themselves, as fits do: most after some tens of evaluations, and a few after thousands.
"""

import contextvars
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from udejax.backend import control
from udejax.backend.barriers import any_lane, is_wide
from udejax.engine.compiled.loop import Run, step
from udejax.engine.stopping import Limits

_LANES, _STEPS = 64, 8


def in_groups(advance: Callable[..., Run], *arguments: Any) -> Run:
    """`advance(algorithm, evaluate, limits, run)`, for a single run."""
    if is_wide():
        return advance(*arguments)
    arguments = jax.tree.map(jnp.asarray, arguments)
    mapped, context = jax.custom_batching.custom_vmap(advance), contextvars.copy_context()

    @mapped.def_vmap
    def _(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Run, Any]:
        *shared, runs = arguments
        runs = jax.tree.map(
            lambda a, has: a if has else lax.broadcast(a, [size]), runs, is_batched[-1]
        )
        # JAX may call this long after the call that traced it has returned.
        runs = context.run(_in_groups, shared, list(is_batched[:-1]), runs)
        return runs, jax.tree.map(lambda _: True, runs)

    return mapped(*arguments)


def _in_groups(shared: list[Any], is_batched: list[Any], runs: Run) -> Run:
    leaves, structure = jax.tree.flatten(shared)
    flags = jax.tree.leaves(is_batched)

    def each(function: Callable[..., Any], lanes: Array | slice) -> Callable[[Run], Any]:
        own = [leaf[lanes] if has else leaf for leaf, has in zip(leaves, flags, strict=True)]
        mapped = jax.vmap(
            lambda own, run: function(*jax.tree.unflatten(structure, own), run),
            ([0 if has else None for has in flags], 0),
        )
        return lambda runs: mapped(own, runs)

    def is_running(algorithm: Any, evaluate: Any, limits: Limits, run: Run) -> Array:
        return run.progress().is_running(limits)

    def advance_some(runs: Run) -> Run:
        # Those with the fewest evaluations go first, so that the slow ones end up together.
        turns = jnp.where(each(is_running, slice(None))(runs), -runs.nfev.astype("f4"), -jnp.inf)
        lanes = lax.top_k(turns, min(_LANES, len(turns)))[1]
        advance = each(step, lanes)
        some = jax.tree.map(lambda a: a[lanes], runs)
        some = control.fori_loop(0, _STEPS, lambda _, some: advance(some), some)
        return jax.tree.map(lambda a, b: a.at[lanes].set(b, unique_indices=True), runs, some)

    def more(runs: Run) -> Array:
        return any_lane(each(is_running, slice(None))(runs).any())

    return control.while_loop(more, advance_some, runs)
