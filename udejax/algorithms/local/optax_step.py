"""An Optax optimiser in a box, which asks for one point at a time, even within a line search."""

import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udejax.backend import control
from udejax.backend.programs import digest_of
from udejax.backend.replay import Answers, calls_placeholder, placeholder, replayed
from udejax.support.checks import is_traced
from udejax.support.pytree import tree_where

_MOST_CALLS = 32
"""Of `value_fn` in one update. Optax's L-BFGS makes up to 20. With more, the update fails."""


class Iterate(NamedTuple):
    x: Array
    value: Array
    gradient: Array


class Stepper(NamedTuple):
    """The optimiser at an iterate, and the point that it wants evaluated next."""

    iterate: Iterate
    optax_state: tuple[Array, ...]
    """Its leaves, as plain arrays that a checkpoint can hold."""
    answers: Answers
    """What `value_fn` has returned in the update that is under way."""
    wanted: Array
    """It may lie outside the box. It is NaN if the update has failed."""
    is_searching: Array
    """Whether `wanted` is a call of `value_fn`, and not the next iterate."""
    afresh: Array
    """Whether the next update is to begin from a new state."""

    @classmethod
    def at(cls, optimizer: Any, x: Array) -> "Stepper":
        iterate = Iterate(x, jnp.array(jnp.inf, x.dtype), jnp.zeros_like(x))
        state = _plain(optimizer.init(x))
        traced = jax.make_jaxpr(lambda *args: _update(optimizer, *args))(iterate, state)
        rows = _MOST_CALLS if calls_placeholder(traced) else 0
        room = jnp.zeros(rows, x.dtype), jnp.zeros((rows, len(x)), x.dtype)
        answers = Answers(*room, jnp.int32(0))
        return cls(iterate, state, answers, x, jnp.bool_(False), jnp.bool_(True))

    @property
    def has_line_search(self) -> bool:
        return len(self.answers.values) > 0

    def restarted(self, flag: Array, x: Array) -> "Stepper":
        return self._replace(
            wanted=jnp.where(flag, x, self.wanted),
            is_searching=self.is_searching & ~flag,
            afresh=self.afresh | flag,
        )

    def told(self, optimizer: Any, box: Array, found: Iterate) -> tuple["Stepper", Array]:
        """With what was `found` at the wanted point. Also whether that is now the iterate."""
        x, value, gradient = found
        is_held = jnp.where(gradient > 0, x <= box[0], x >= box[1])
        found = Iterate(x, value, jnp.where(is_held, 0, gradient))
        if not self.has_line_search:
            updates, state = _update(optimizer, found, self._state(optimizer, found))
            moved = self._replace(iterate=found, optax_state=state, afresh=jnp.bool_(False))
            return moved._replace(wanted=x + updates), jnp.bool_(True)

        # The line search sees the function of the clipped point, which is flat outside the box.
        slope = jnp.where(self.wanted == x, gradient, 0)
        values, gradients, size = self.answers
        answers = Answers(
            values.at[size].set(value),
            gradients.at[size].set(slope),
            jnp.where(self.is_searching, size + 1, 0),
        )
        iterate = tree_where(self.is_searching, self.iterate, found)
        state = self._state(optimizer, iterate)

        def update(carry: Any) -> Any:
            iterate, state, size, *_, has_moved, _ = carry
            known = answers._replace(size=size)
            (updates, after), calls = replayed(
                lambda *args: _update(optimizer, *args), known, iterate, state
            )
            is_searching, ahead = calls.made > size, iterate.x + updates
            # A line search mostly ends at its last point, which then needs no second evaluation.
            rounding = 4 * jnp.finfo(x.dtype).eps * (abs(iterate.x) + abs(updates))
            is_known = (abs(jnp.clip(ahead, *box) - x) <= rounding).all()
            is_known &= ~is_searching & (size > 0)
            unanswered = jnp.where(size < _MOST_CALLS, calls.unanswered, jnp.nan)
            return (
                tree_where(is_known, found, iterate),
                tree_where(is_searching, state, after),
                jnp.where(is_searching, size, 0),
                jnp.where(is_searching, unanswered, ahead),
                is_searching,
                has_moved | is_known,
                is_known,
            )

        no = jnp.bool_(False)
        start = iterate, state, answers.size, x, no, ~self.is_searching, ~no
        iterate, state, size, wanted, is_searching, has_moved, _ = control.while_loop(
            lambda carry: carry[-1], update, start
        )
        answers = answers._replace(size=size)
        return Stepper(iterate, state, answers, wanted, is_searching, no), has_moved

    def _state(self, optimizer: Any, iterate: Iterate) -> tuple[Array, ...]:
        return tree_where(self.afresh, _plain(optimizer.init(iterate.x)), self.optax_state)


def _update(optimizer: Any, iterate: Iterate, leaves: tuple[Array, ...]) -> tuple[Array, Any]:
    import optax

    (x, value, gradient), update = iterate, optax.with_extra_args_support(optimizer).update
    state = optimizer.init(x)
    restored = [
        jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if _is_key(like) else leaf
        for leaf, like in zip(leaves, jax.tree.leaves(state), strict=True)
    ]
    state = jax.tree.unflatten(jax.tree.structure(state), restored)
    updates, state = update(gradient, state, x, value=value, grad=gradient, value_fn=placeholder)
    pairs = zip(_plain(state), leaves, strict=True)
    return updates.astype(x.dtype), tuple(new.astype(old.dtype) for new, old in pairs)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(state: Any) -> tuple[Array, ...]:
    leaves = jax.tree.leaves(state)
    arrays = (jax.random.key_data(each) if _is_key(each) else jnp.asarray(each) for each in leaves)
    return tuple(array.astype(array.dtype) for array in arrays)


def settings_of(optimizer: Any) -> str:
    """Its parts and their numbers, by which a checkpoint tells one optimiser from another.

    Optax keeps them in the closures of its functions.
    """
    return " ".join(_words(optimizer, set()))


def _words(value: Any, seen: set[int]) -> Iterator[str]:
    if isinstance(value, int | float | str | np.generic):
        yield str(value)
    elif isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        is_number = value.ndim == 0 and not _is_key(value)
        yield str(value) if is_number else digest_of([value]).hex()[:16]
    elif isinstance(value, tuple | list | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _words(each, seen)
    elif inspect.isfunction(value) and id(value) not in seen:
        seen.add(id(value))
        inside = sorted(inspect.getclosurevars(value).nonlocals.items())
        yield value.__qualname__.partition(".")[0]
        for name, each in inside:
            words = list(_words(each, seen))
            yield from [f"{name}={words[0]}"] if len(words) == 1 else words
