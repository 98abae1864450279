"""Random numbers from a counter-based hash.

A generation needs a few thousand random words. Those of `jax.random` cost more to make on a CPU
than the rest of the generation, so a JAX key only seeds this stream, which XLA can fuse into
whatever consumes it.
"""

from __future__ import annotations

import math
import zlib
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from udejax.backend.barriers import fusion_barrier

if TYPE_CHECKING:
    from jaxtyping import Float32, Int32, UInt32

Shape = tuple[int, ...]


def _mix(word: Array) -> Array:
    """A 32-bit bijection with full avalanche, with MurmurHash3's finaliser constants."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def hashed(points: Array) -> UInt32[Array, "..."]:
    """One word for each point, of all the bits of its variables."""
    bits = lax.bitcast_convert_type(jnp.where(points == 0, 0, points), jnp.uint32)
    words = bits.reshape(*points.shape[:-1], -1)
    places = _mix(jnp.arange(1, words.shape[-1] + 1, dtype=np.uint32))
    return _mix(words ^ places).sum(axis=-1, dtype=jnp.uint32)


class Draws(NamedTuple):
    """A stream of random numbers. The same stream, name and shape give the same numbers.

    Drawing does not advance the stream, so give each use its own name, and each step its own
    stream from `at`.

    Attributes:
        key: The two 32-bit words that identify the stream.
    """

    key: UInt32[Array, "2"]

    @classmethod
    def from_key(cls, key: Array) -> Draws:
        words = jax.random.key_data(key)
        first = _mix(words[0] + np.uint32(0x9E3779B9))
        second = _mix(words[-1] ^ first)
        return cls(jnp.stack([_mix(first + second), second]))

    @fusion_barrier
    def at(self, counter: ArrayLike) -> Draws:
        """The independent stream for one step of a run."""
        step = jnp.asarray(counter).astype(jnp.uint32)
        return Draws(_mix(_mix(self.key + step) ^ self.key[::-1]))

    def bits(self, name: str, shape: Shape) -> UInt32[Array, "..."]:
        index = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
        label = np.uint32(zlib.crc32(name.encode()))
        return _mix(_mix((index + label) ^ self.key[0]) + self.key[1])

    def uniform(self, name: str, shape: Shape) -> Float32[Array, "..."]:
        """Uniform strictly between 0 and 1, in steps of 2^-23."""
        steps = (self.bits(name, shape) >> 9).astype(jnp.int32)
        return (steps.astype(jnp.float32) + 0.5) * 2.0**-23

    def exponential(self, name: str, shape: Shape) -> Float32[Array, "..."]:
        """Exponential with mean 1, whose tail is right down to a chance of 2^-31."""
        steps = (self.bits(name, shape) >> 1).astype(jnp.int32)
        return -jnp.log((steps.astype(jnp.float32) + 0.5) * 2.0**-31)

    def normal(self, name: str, shape: Shape) -> Float32[Array, "..."]:
        return math.sqrt(2) * lax.erf_inv(2 * self.uniform(name, shape) - 1)

    def integers(self, name: str, shape: Shape, stop: ArrayLike) -> Int32[Array, "..."]:
        """Uniform on 0 .. stop - 1."""
        scaled = (self.uniform(name, shape) * jnp.asarray(stop, jnp.float32)).astype(jnp.int32)
        return jnp.minimum(scaled, jnp.asarray(stop, jnp.int32) - 1)

    @fusion_barrier
    def integers_except(
        self, name: str, stop: ArrayLike, taken: list[Int32[Array, " n"]]
    ) -> Int32[Array, " n"]:
        """Uniform on 0 .. stop - 1 without the `taken` values, which differ from each other."""
        return skip(self.integers(name, taken[0].shape, jnp.asarray(stop) - len(taken)), taken)


def skip(index: Array, taken: list[Array]) -> Array:
    """The `index`-th whole number that is not among the distinct values `taken`."""
    ascending: list[Array] = []
    for value in taken:
        for i, smaller in enumerate(ascending):
            ascending[i], value = jnp.minimum(smaller, value), jnp.maximum(smaller, value)
        ascending.append(value)
    for value in ascending:
        index += index >= value
    return index
