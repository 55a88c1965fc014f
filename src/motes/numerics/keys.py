"""Keys for each step and each particle, at the cost of one hash a step.

Threefry (Salmon, Moraes, Dror and Shaw 2011) is built to be keyed by a counter. So a step hashes
its index once to get `(a, b)`, and particle i takes the ordinary JAX key `(a, b + i)`.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from motes.numerics.platform import dispatch, forced_form

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_IMPLEMENTATION = "threefry2x32"
ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = np.uint32(0x1BD11BDA)


class Stream(enum.IntEnum):
    """The high word of the counter. JAX uses 0, so none of these meets a key that a user split."""

    INITIAL = 1
    STEP = 2
    BACKWARD = 3
    OBSERVATION = 4
    PART = 5
    MIXING = 6
    ESTIMATOR = 7
    BESIDE_NOISE = 8
    LOOKAHEAD = 9
    POINTS = 10
    PILOT = 11
    THINNING = 12
    SAVED = 13
    FORECAST = 14
    PERTURBATION = 15
    METRIC = 16
    STARTS = 17
    SIMULATION = 18
    MOVE = 19
    ACCEPTANCE = 20
    TARGET = 21
    STAGE = 22
    SUB_STEP = 23


def _written_out(key0: Array, key1: Array, x0: Array, x1: Array) -> Words:
    # JAX lowers its own hash to a loop on CPU, which fuses with nothing. These operations do.
    schedule = (key0, key1, lax.bitwise_xor(lax.bitwise_xor(key0, key1), PARITY))
    x0, x1 = lax.add(x0, key0), lax.add(x1, key1)
    for group in range(1, 6):
        for rotation in ROTATIONS[(group - 1) % 2]:
            x0 = lax.add(x0, x1)
            left = lax.shift_left(x1, np.uint32(rotation))
            right = lax.shift_right_logical(x1, np.uint32(32 - rotation))
            x1 = lax.bitwise_xor(lax.bitwise_or(left, right), x0)
        x0 = lax.add(x0, schedule[group % 3])
        x1 = lax.add(x1, lax.add(schedule[(group + 1) % 3], np.uint32(group)))
    return x0, x1


def _by_jax(*words: Array) -> Words:
    if forced_form():
        # This may then run on a CPU, where JAX's loop needs `vmap` to batch all four words or none.
        zero = (words[0] | words[1] | words[2] | words[3]) & np.uint32(0)
        words = tuple(word | zero for word in words)
    x0, x1 = threefry2x32_p.bind(*words)
    return x0, x1


@jax.jit
def _threefry(*words: Array) -> Words:
    return dispatch(*words, cpu=_written_out, accelerator=_by_jax)


def _words(key: PRNGKeyArray) -> Words:
    data = jax.random.key_data(key)
    return data[0], data[1]


def _wrap(first: Array, second: Array) -> PRNGKeyArray:
    # XLA sees through a stack. The same array built with `where` slows a filter severalfold.
    return jax.random.wrap_key_data(jnp.stack([first, second], -1), impl=_IMPLEMENTATION)


def hash_counter(key: PRNGKeyArray, high: ArrayLike, low: ArrayLike) -> Words:
    """Threefry-2x32 of the counter `(high, low)`: two random words for each entry."""
    return hash_words(_words(key), high, low)


def hash_words(seeds: Words, high: ArrayLike, low: ArrayLike) -> Words:
    """The same, with each entry of `seeds` as a key."""
    counter = (jnp.asarray(word).astype(jnp.uint32) for word in (high, low))
    return _threefry(*jnp.broadcast_arrays(*seeds, *counter))


def raveled(seeds: Words) -> Words:
    """Seeds as flat arrays, computed before they are flattened.

    In a flat loop, neighbouring entries share the hashes that made their keys. XLA's compiler
    can follow every path through such a hash, and then never finishes.
    """
    first, second = lax.optimization_barrier(seeds) if seeds[0].ndim > 1 else seeds
    return first.ravel(), second.ravel()


def derive(key: PRNGKeyArray, stream: Stream, index: ArrayLike = 0) -> PRNGKeyArray:
    """An independent key for this use and index."""
    if jnp.ndim(index):
        # The entries of one loop would share the hash that made `key`: see `raveled`.
        key = lax.optimization_barrier(key)
    return _wrap(*hash_counter(key, int(stream), index))


def offset(key: PRNGKeyArray, amount: ArrayLike) -> PRNGKeyArray:
    """The key `amount` places after a derived key: particle i's is `offset(step_key, i)`."""
    first, second = _words(key)
    second = second + jnp.asarray(amount).astype(jnp.uint32)
    return _wrap(jnp.broadcast_to(first, second.shape), second)


def beside(key: PRNGKeyArray, row: int) -> PRNGKeyArray:
    """The key in another row, for a further draw by whoever holds an `offset` key alone."""
    first, second = _words(key)
    return _wrap(first + np.uint32(row), second)


def per_particle(key: PRNGKeyArray, num_particles: int) -> PRNGKeyArray:
    """One key for each particle, from a derived key."""
    return offset(key, lax.iota(jnp.uint32, num_particles))


def is_key(array: Any) -> bool:
    """Whether an array holds typed keys."""
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def as_key(key: Any) -> PRNGKeyArray:
    """Any single JAX key, old style or new, as a typed Threefry key."""
    dtype = getattr(key, "dtype", None)
    if dtype == jnp.uint32 and key.shape[-1:] in ((2,), (4,)):
        implementation = _IMPLEMENTATION if key.shape[-1] == 2 else "rbg"
        key = jax.random.wrap_key_data(key, impl=implementation)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        got = "none was given" if key is None else f"got {type(key).__name__}"
        raise TypeError(f"`key` must be a JAX random key, but {got}. Pass key=jax.random.key(0).")
    if key.shape:
        raise ValueError(
            f"`key` must be one key, but has shape {key.shape}. Use jax.vmap to run over several."
        )
    if str(jax.random.key_impl(key)) != _IMPLEMENTATION:
        # Under `vmap`, an `rbg` key's draws depend on its place in the batch. Its words do not.
        words = jnp.pad(data := jax.random.key_data(key).ravel(), (0, len(data) % 2))
        seeds = (jnp.uint32(0), jnp.uint32(0))
        for high, low in words.reshape(-1, 2):
            seeds = hash_words(seeds, high, low)
        return _wrap(*seeds)
    return key
