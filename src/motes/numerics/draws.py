"""Uniform and normal draws as plain array operations, which fuse with the model around them."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, UInt32

from motes.numerics import serial
from motes.numerics.keys import Words, as_key, hash_counter, hash_words, raveled
from motes.numerics.platform import dispatch

# From this length on, it no longer matters that a row is no whole number of a CPU's vectors.
_LONG = 48

# With p a tail probability and w = -log(4 p (1 - p)), the normal quantile is (1 - 2 p) R(w).
# R is a minimax rational fit on 0 <= w <= 21.6, with relative error 1.2e-7. It needs no branch and
# no square root, and so takes about half the time of `erf_inv`.
_NUMERATOR = (
    2.921244027e-05, 0.00100251935, 0.01190237195, 0.08998828939, 0.4528984083, 1.253314281,
)  # fmt: skip
_DENOMINATOR = (
    1.003823489e-06, 0.0001697543604, 0.002291431814, 0.03269132165, 0.09956410934, 1.0,
)  # fmt: skip


def horner(coefficients: tuple[float, ...], x: Array) -> Array:
    """A polynomial with the highest power first. `jnp.polyval` is a loop, and does not fuse."""
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def words(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Words:
    """Two arrays of random 32-bit words."""
    counter = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape) if shape else 0
    return hash_counter(as_key(key), 0, counter)


def bits(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> UInt32[Array, "..."]:
    """Random 32-bit words: the same as `jax.random.bits` gives."""
    first, second = words(key, shape)
    return first ^ second


def _leading(word: Array, count: int, dtype: DTypeLike) -> Array:
    # CPUs convert signed integers to floats in one instruction, and unsigned ones in several.
    return (word >> (32 - count)).astype(jnp.int32).astype(dtype)


def index_from_bits(word: UInt32[Array, "..."], size: int) -> UInt32[Array, "..."]:
    """`word * size // 2**32`, without 64-bit integers. A remainder would favour low indices."""
    word_high, word_low = word >> 16, word & 0xFFFF
    size_high, size_low = np.uint32(size >> 16), np.uint32(size & 0xFFFF)
    first = word_high * size_low + ((word_low * size_low) >> 16)
    second = word_low * size_high + (first & 0xFFFF)
    return word_high * size_high + (first >> 16) + (second >> 16)


def uniform_from_bits(word: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """A float32 strictly between 0 and 1."""
    return (_leading(word, 23, jnp.float32) + 0.5) * 2.0**-23


@jax.jit
def normal_from_bits(word: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """A float32 standard normal. The last bit is the sign, so both tails reach 6.3."""
    tail = (_leading(word, 31, jnp.float32) + 0.5) * 2.0**-32
    w = -jnp.log(4 * tail * (1 - tail))
    # Signed first: XLA may end a fusion at the division, and would hash again for a later sign.
    signed = lax.bitcast_convert_type(1 - 2 * tail, jnp.uint32) ^ (word << 31)
    centred = lax.bitcast_convert_type(signed, jnp.float32)
    return centred * horner(_NUMERATOR, w) / horner(_DENOMINATOR, w)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Uniform draws that are never 0 or 1."""
    if jax.dtypes.canonicalize_dtype(dtype) != np.float64:
        return uniform_from_bits(bits(key, shape)).astype(dtype)
    return _double_from_words(words(key, shape))


def _double_from_words(pair: Words) -> Float[Array, "..."]:
    high, low = (_leading(word, 26, jnp.float64) for word in pair)
    return (high * 2.0**26 + low + 0.5) * 2.0**-52


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Standard normal draws."""
    if jax.dtypes.canonicalize_dtype(dtype) == np.float64:
        return math.sqrt(2) * lax.erf_inv(2 * uniform(key, shape, dtype) - 1)
    if 1 < math.prod(shape) < _LONG:
        first, second = jax.random.key_data(as_key(key))
        return _short_rows((first, second), math.prod(shape)).reshape(shape).astype(dtype)
    return normal_from_bits(bits(key, shape)).astype(dtype)


@partial(jax.jit, static_argnums=1)
def _short_rows(seeds: Words, count: int) -> Float[Array, "... count"]:
    """So many normals for each key, which a CPU draws along the batch and not along the row.

    XLA vectorises the last axis, and hashes what is left of it one entry at a time. Each hash gives
    two words, and so two normals.
    """

    def along(axis: int, seeds: Words) -> Array:
        shape = [*seeds[0].shape]
        shape.insert(axis, -(-count // 2))
        own = (jnp.expand_dims(seeds[0], axis), jnp.expand_dims(seeds[1], axis))
        pair = hash_words(own, 0, lax.broadcasted_iota(jnp.uint32, shape, axis))
        return normal_from_bits(lax.slice_in_dim(lax.concatenate(pair, axis), 0, count, axis=axis))

    def across(seeds: Words) -> Array:
        flat = raveled(seeds)
        blank = partial(jnp.zeros, (count, len(flat[0])), jnp.float32)
        # Only a branch stops XLA fusing the draws into what reads them. This one is always taken.
        found = lax.cond(flat[0][0] | 1 != 0, partial(along, 0, flat), blank)
        return found.T.reshape(*seeds[0].shape, count)

    @custom_vmap
    def drawn(seeds: Words) -> Array:
        plain = partial(along, seeds[0].ndim)
        if seeds[0].size < _LONG:
            return plain(seeds)
        return dispatch(seeds, cpu=across, accelerator=plain)

    @drawn.def_vmap
    def _(size: int, are_batched: PyTree, seeds: Words) -> tuple[Array, bool]:
        return drawn(*serial.all_batched(size, are_batched, (seeds,))), True

    return drawn(seeds)


def widened(parameter: Array) -> Float[Array, "..."]:
    """In at least float32, which the draws from seeds below need."""
    return parameter.astype(jnp.promote_types(parameter.dtype, jnp.float32))


def fine_uniform(pair: Words, dtype: DTypeLike) -> Float[Array, "..."]:
    """A uniform of 62 bits, which keeps its relative precision near 0 and may round to 1."""
    high, low = (_leading(word, 31, dtype) for word in pair)
    return (high + (low + 0.5) * 2.0**-31) * 2.0**-31


def exponential(seeds: Words, counter: ArrayLike, dtype: DTypeLike) -> Float[Array, "..."]:
    """A standard exponential for each seed, precise both near 0 and far out."""
    pair = hash_words(seeds, 0, counter)
    half = fine_uniform(pair, dtype) / 2
    return -jnp.where(pair[1] & 1, jnp.log(half), jnp.log1p(-half))


def uniform_pair(pair: Words, dtype: DTypeLike) -> tuple[Array, Array]:
    """Two uniforms, never 0 or 1."""
    if dtype != np.float64:
        return uniform_from_bits(pair[0]), uniform_from_bits(pair[1])
    return _double_from_words(pair), _double_from_words(hash_words(pair, 1, 0))


def normal_and_uniform(pair: Words, dtype: DTypeLike) -> tuple[Array, Array]:
    """One of each."""
    first, second = uniform_pair(pair, dtype)
    if dtype != np.float64:
        return normal_from_bits(pair[0]), second
    return math.sqrt(2) * lax.erf_inv(2 * first - 1), second
