"""Keeping an index sorted by fitness without sorting. Of two equals, the newer ranks first."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udejax.backend.barriers import computed, fusion_barrier, is_wide, reduced_together
from udejax.population.individuals import put, take

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, Int32

FitnessAt = Callable[[Array], Array]
_FEW_PAIRS = 2**14
_FEW_WIDE_PAIRS = 2**17


def count_below(values: Array, bounds: Array) -> Int32[Array, " n"]:
    """How many of `values`, or of each of its rows, lie below each of the `bounds`."""
    # On a CPU, sums as wide as the values stay in the same vectors.
    counter = np.dtype("int32" if is_wide() else f"int{8 * values.dtype.itemsize}")
    below = values < computed(bounds)[:, None]
    return computed(below.sum(axis=1, dtype=counter)).astype(jnp.int32)


def count_better(fitness_at: FitnessAt, length: int, fitness: Float[Array, " n"]) -> Array:
    """How many of `length` ascending values lie below each `fitness`: a binary search."""
    if is_wide() and length * len(fitness) <= _FEW_WIDE_PAIRS:
        known = fitness_at(jnp.arange(length, dtype=jnp.int32)[:, None])
        return (known < fitness).sum(axis=0, dtype=jnp.int32)
    below = jnp.zeros(fitness.shape, jnp.int32)
    # Unrolled, because XLA copies the arrays that an inner loop reads.
    for bit in reversed(range(length.bit_length())):
        below = _halved(fitness_at, fitness, below, jnp.minimum(below + (1 << bit), length))
    return below


@fusion_barrier
def _halved(fitness_at: FitnessAt, fitness: Array, below: Array, probe: Array) -> Array:
    return jnp.where(fitness_at(probe - 1) < fitness, probe, below)


@fusion_barrier
def sort_keys(fitness: Float[Array, " n"], keep: Array | bool = True) -> Int[Array, " n"]:
    """Integers in the order of `fitness`, with the rows that are not kept last."""
    integer = np.dtype(f"int{8 * fitness.dtype.itemsize}")
    most = np.iinfo(integer).max
    bits = lax.bitcast_convert_type(fitness, integer)
    last = most - 1 - len(bits) + jnp.arange(len(bits), dtype=integer)
    return jnp.where(keep, jnp.where(bits < 0, -(bits & most), bits), last)


@fusion_barrier
def ranks(keys: Int[Array, " n"], later_first: bool = False) -> Int32[Array, " n"]:
    """Each key's place in a stable sort. Comparing all pairs beats XLA's sort at these sizes."""
    place = jnp.arange(len(keys), dtype=jnp.int32)
    place = place[::-1] if later_first else place
    if is_wide() or len(keys) ** 2 >= 2**31:
        return (keys < keys[:, None] + (place < place[:, None])).sum(axis=1, dtype=jnp.int32)
    # On a CPU two plain passes are faster than one that also breaks ties.
    distinct = computed(count_below(keys, keys) * len(keys) + place)
    return count_below(distinct, distinct)


@fusion_barrier
def count_before(mask: Bool[Array, " n"]) -> Int32[Array, " n"]:
    """For each place, how many earlier ones are set."""
    place = jnp.arange(len(mask), dtype=jnp.int32)
    marked = jnp.where(mask, place, len(mask))
    return (marked < place[:, None]).sum(axis=1, dtype=jnp.int32)


@fusion_barrier
def merged_ranks(
    fitness_at: FitnessAt, length: int, fitness: Float[Array, " n"], keep: Bool[Array, " n"]
) -> Int32[Array, " n"]:
    """Where newcomers rank once merged into a sorted list; those not kept come after it all."""
    among_new = ranks(sort_keys(fitness, keep), later_first=True)
    if length * len(fitness) <= _FEW_PAIRS:
        # One kernel in place of a binary search's many, which mostly saves compiling.
        below = count_below(computed(fitness_at(jnp.arange(length, dtype=jnp.int32))), fitness)
    else:
        below = count_better(fitness_at, length, fitness)
    return among_new + jnp.where(keep, below, length)


def interleave(
    old: Int32[Array, " m"], places: Int32[Array, " n"], new: Int32[Array, " n"]
) -> Int32[Array, " m+n"]:
    """Put `new` at the distinct `places`, and `old`, in order, in the places between."""
    total = len(old) + len(new)
    if is_wide() and total * len(new) <= _FEW_WIDE_PAIRS:
        place = jnp.arange(total, dtype=jnp.int32)
        is_before, is_here = places[:, None] < place, places[:, None] == place
        pairs = is_before.astype(jnp.int32), jnp.where(is_here, new[:, None] + 1, 0)
        before, newcomer = reduced_together(lax.add, 0, *pairs)
        return jnp.where(
            newcomer > 0, newcomer - 1, take(old, (place - before).clip(0, len(old) - 1))
        )
    return put(_spread(old, *_marks(*_as_bits(places), -(-total // 32))).ravel(), places, new)[
        :total
    ]


@fusion_barrier
def _as_bits(places: Array) -> tuple[Array, Array]:
    """One bit a place marks the newcomers, so a population count replaces a cumulative sum."""
    return places >> 5, jnp.uint32(1) << (places & 31).astype(jnp.uint32)


@fusion_barrier
def _marks(word: Array, bit: Array, words: int) -> tuple[Array, Array]:
    """Each word's bits, and how many are set in the words before it."""
    marks = jnp.zeros(words, jnp.uint32).at[word].add(bit, wrap_negative_indices=False)
    return marks, (word < jnp.arange(words, dtype=jnp.int32)[:, None]).sum(axis=1, dtype=jnp.int32)


@fusion_barrier
def _spread(old: Array, marks: Array, earlier: Array) -> Array:
    words, offset = (jnp.arange(n, dtype=jnp.int32) for n in (len(marks), 32))
    lower_bits = (jnp.uint32(1) << offset.astype(jnp.uint32)) - 1
    in_word = lax.population_count(marks[:, None] & lower_bits).astype(jnp.int32)
    source = (32 * words - earlier)[:, None] + offset - in_word
    return take(old, jnp.minimum(source, len(old) - 1))
