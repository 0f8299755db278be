"""Random numbers, keyed by seed, parameter, species and year, and by nothing else.

So every cell, tile and worker sees the same years. Stored runs are resumed with them, so they must never change.
The generator is Threefry-2x32 (Salmon et al. 2011), used as ``jax.random`` uses it. It is written out here so that
NumPy can run it, with nothing to compile.
"""

from __future__ import annotations

import math
import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jaxtyping import Float, Int, UInt32

from jaxcoexist.numerics.arrays import Array, library, special

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]


def _threefry(key: Words, counter: Words) -> Words:
    if any(isinstance(word, jax.Array) for word in (*key, *counter)):
        return tuple(threefry2x32_p.bind(*jnp.broadcast_arrays(*key, *counter)))
    keys = (*key, key[0] ^ key[1] ^ _PARITY)
    left, right = (np.array(x) for x in np.broadcast_arrays(counter[0] + keys[0], counter[1] + keys[1]))
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            left += right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left += keys[turn % 3]
        right += keys[(turn + 1) % 3] + np.uint32(turn)
    return left, right


def bits(seed: UInt32[Array, " 2"], stream: str, years: Int[np.ndarray, " year"], shape: tuple[int, ...]) -> Array:
    """32 bits for each year and entry, whatever the precision."""
    zero = np.zeros((1, 1), np.uint32)
    key = _threefry((seed[None, :1], seed[None, 1:]), (zero, zero + (zlib.crc32(stream.encode()) >> 1)))
    key = _threefry(key, (zero, (years[:, None] + 1).astype(np.uint32)))
    left, right = _threefry(key, (zero, np.arange(math.prod(shape), dtype=np.uint32)[None]))
    return (left ^ right).reshape(len(years), *shape)


def uniform(seed: UInt32[Array, " 2"], stream: str, years: Int[np.ndarray, " year"]) -> Float[Array, " year"]:
    return (bits(seed, stream, years, ()) >> 8).astype(float) / 2**24


def normal(
    seed: UInt32[Array, " 2"], stream: str, years: Int[np.ndarray, " year"], shape: tuple[int, ...]
) -> Float[Array, "year ..."]:
    word = bits(seed, stream, years, shape)
    # The lowest bit is the sign, so both tails keep full resolution in float32.
    lower_tail = special(word).ndtri(((word >> 1).astype(float) + 0.5) / 2.0**32)
    return library(word).where(word % 2 == 1, lower_tail, -lower_tail)
