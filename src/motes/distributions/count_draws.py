"""Exact Poisson, binomial and multinomial draws, which stay right for large counts in float32.

A small mean is drawn by inversion, written out so that it needs no loop. A large one is drawn by
transformed rejection (Hörmann 1993). JAX's own lose that method's acceptance test to rounding: its
Binomial(1e8, 1e-6) has 36% too much variance. Here the test is in distances from the mode.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from motes.distributions.saddle_point import log_factorial_bend, whole_stirling_error
from motes.numerics import draws
from motes.numerics.keys import Stream, Words, derive
from motes.numerics.platform import dispatch
from motes.numerics.rejection import REJECTED, entrywise, until_accepted

# Transformed rejection is valid from this mean on.
_LARGE = 10.0
# Below that mean, larger counts than these have a chance under 3e-12 and 1e-19.
_MOST_IN_FLOAT32, _MOST_IN_FLOAT64 = 38, 50


def largest_count() -> float:
    """The largest mean whose draws are sure to fit the default integer type."""
    return 0.99 * jnp.iinfo(jnp.result_type(int)).max


def _invert(seeds: Words, needed: Array, ratio: Callable[[int], Array]) -> Array:
    """Inversion where it is `needed`. `ratio(k)` is the probability of k over that of k - 1.

    Tails are summed from the top and met by a uniform that is finest near 0, so that an event with
    a chance of 1e-9 keeps it.
    """

    def counts() -> Array:
        dtype = ratio(1).dtype
        most = _MOST_IN_FLOAT64 if dtype == jnp.float64 else _MOST_IN_FLOAT32
        masses = list(itertools.accumulate(map(ratio, range(1, most + 1)), lax.mul))
        tails = list(itertools.accumulate(reversed(masses), lax.add))
        level = draws.fine_uniform(seeds, dtype) * (1 + tails[-1])
        count = sum((lax.gt(tail, level).astype(int) for tail in tails), jnp.zeros((), int))
        return jnp.where(needed, count, REJECTED)

    counted, none = jax.jit(counts), partial(jnp.full, needed.shape, REJECTED, int)
    return dispatch(cpu=lambda: lax.cond(needed.any(), counted, none), accelerator=counted)


def _propose(words: Words, a: Array, b: Array, shift: Array) -> tuple[Array, Array]:
    """A whole distance under Hörmann's hat, and a uniform height beneath it."""
    u, v = draws.uniform_pair(words, a.dtype)
    inverse = 1 / (0.5 - jnp.abs(u - 0.5))
    return jnp.floor((2 * a * inverse + b) * (u - 0.5) + shift), v / (a * inverse**2 + b)


def _count(base: Array, distance: Array, accepted: Array) -> Array:
    # Whole numbers are added as integers, since a large float32 has no units digit.
    return jnp.where(accepted, base.astype(int) + distance.astype(int), REJECTED)


def _try_poisson(words: Words, rate: Array) -> Array:
    mode, b = jnp.floor(rate), 0.931 + 2.53 * jnp.sqrt(rate)
    distance, height = _propose(words, 0.02483 * b - 0.059, b, rate - mode + 0.43)
    above, gap = mode + 1, (rate - mode) - 1
    log_mass = (mode + distance) * jnp.log1p(gap / above) - gap - whole_stirling_error(above)
    log_mass -= log_factorial_bend(above, distance)
    area = (1.1239 + 1.1328 / (b - 3.4)) * jnp.sqrt(2 * math.pi * above)
    return _count(mode, distance, (distance >= -mode) & (jnp.log(height * area) <= log_mass))


@entrywise
def _poisson(seeds: Words, rate: Array) -> Array:
    large = rate >= _LARGE
    small = _invert(seeds, ~large, lambda k: rate * (1 / k))
    return until_accepted(_try_poisson, seeds, rate, small)


def poisson(key: PRNGKeyArray, rate: Array) -> Array:
    """Poisson draws, for rates from 0 to `largest_count()`."""
    return _poisson(draws.words(key, rate.shape), draws.widened(lax.stop_gradient(rate)))


def _try_binomial(words: Words, law: tuple[Array, Array]) -> Array:
    n, p = law
    mean = n * p
    mode, spread = jnp.floor(mean + p), jnp.sqrt(mean * (1 - p))
    b, excess, rest = 1.15 + 2.53 * spread, mean - mode, n - mode
    distance, height = _propose(words, 0.0248 * b + 0.01 * p - 0.0873, b, excess + 0.5)
    log_ratio = distance * jnp.log1p((excess + 2 * p - 1) / ((mode + 1) * (1 - p)))
    log_ratio -= log_factorial_bend(mode + 1, distance) + log_factorial_bend(rest + 1, -distance)
    is_under = jnp.log(height * (2.83 + 5.1 / b) * spread) <= log_ratio
    return _count(mode, distance, (distance >= -mode) & (distance <= rest) & is_under)


@entrywise
def _binomial(seeds: Words, n: Array, p: Array) -> Array:
    large, odds = n * p >= _LARGE, p / (1 - p)
    small = _invert(seeds, ~large, lambda k: (n - (k - 1)) * (odds * (1 / k)))
    return until_accepted(_try_binomial, seeds, (n, p), small)


def binomial(key: PRNGKeyArray, total: Array, chances: tuple[Array, Array]) -> Array:
    """Binomial draws, given valid chances of success and failure of the same shape as `total`."""
    total, (success, failure) = lax.stop_gradient((total, chances))
    total, p = total.astype(int), draws.widened(jnp.minimum(success, failure))
    rarer = jnp.minimum(_binomial(draws.words(key, p.shape), total.astype(p.dtype), p), total)
    return jnp.where(success <= failure, rarer, total - rarer)


def multinomial(key: PRNGKeyArray, total: Array, shares: Array) -> Array:
    """Multinomial draws along the last axis, as a binomial for each category given those before."""
    shares = jnp.moveaxis(shares, -1, 0)
    later = jnp.concatenate([lax.cumsum(shares, reverse=True)[1:], jnp.zeros_like(shares[:1])])

    def allot(left: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, share, rest = row
        both = jnp.where(share + rest > 0, share + rest, 1)
        count = binomial(derive(key, Stream.MIXING, index), left, (share / both, rest / both))
        return left - count, count

    _, counts = lax.scan(allot, total, (jnp.arange(len(shares)), shares, later))
    return jnp.moveaxis(counts, 0, -1)
