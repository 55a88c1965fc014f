"""Five unbiased resampling schemes: particle i has N W^i offspring in expectation.

With C^i = N (W^1 + ... + W^i), ancestor k is the particle i for which C^{i-1} <= p_k < C^i. For
k = 0, ..., N - 1 and independent uniforms U on [0, 1), the points are:

    Multinomial   p_k = N U_k
    Stratified    p_k = k + U_k
    Systematic    p_k = k + U

`Residual` and `SSP` first give each particle floor(N W^i) offspring. `Residual` draws the rest
multinomially from the fractional parts, and `SSP` rounds those parts to 0 or 1 in pairs.

The sums C^i are held in fixed point, because a float32 running sum drifts when N is large.
Costs are for N particles and as many samples.
"""

from typing import ClassVar, final

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from motes.numerics import ancestors, draws
from motes.numerics.ancestors import FRACTION_BITS, Position, fixed_point, fraction_from_bits
from motes.numerics.keys import hash_counter
from motes.resamplers.base import Resampler


def _multinomial(key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
    """Draw independent ancestors, given expected offspring counts that sum to `num_samples`."""
    high, low = draws.words(key, (num_samples,))
    points = Position(draws.index_from_bits(high, num_samples), fraction_from_bits(low))
    return ancestors.search(fixed_point(expected), points)


def _repeat(counts: Array, eligible: Array, num_samples: int) -> Array:
    """Repeat each index as many times as its count."""
    first_slots = ancestors.starts(Position(counts, jnp.zeros_like(counts))).whole
    return ancestors.fill(first_slots, eligible, num_samples)


class _Scheme(Resampler):
    may_fail: ClassVar[bool] = False


@final
class Systematic(_Scheme):
    """Systematic resampling: one uniform shifts N evenly spaced points (Kitagawa 1996). O(N).

    Each particle's offspring is its expected number, rounded down or up.
    """

    def choose(self, key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
        origin = fraction_from_bits(draws.bits(key))
        return ancestors.comb(fixed_point(expected), origin, num_samples)


@final
class Stratified(_Scheme):
    """Stratified resampling: an independent uniform in each of N strata (Kitagawa 1996). O(N)."""

    def choose(self, key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
        lengths = fixed_point(expected)
        whole, fraction = ancestors.starts(lengths)
        # A particle starts at the slot of its stratum, or at the next if that point lies before it.
        point = fraction_from_bits(hash_counter(key, 0, whole)[0])
        first_slots = whole + (point < fraction)
        return ancestors.fill(first_slots, ancestors.has_length(lengths), num_samples)


@final
class Multinomial(_Scheme):
    """Multinomial resampling: independent draws (Gordon, Salmond and Smith 1993). O(N log N).

    It is the noisiest of the schemes.
    """

    def choose(self, key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
        return _multinomial(key, expected, num_samples)


@final
class Residual(_Scheme):
    """Residual resampling (Liu and Chen 1998). O(N log N).

    Each particle gets the whole part of its expected offspring, and the rest are independent draws.
    """

    def choose(self, key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
        whole = jnp.floor(expected)
        counts = whole.astype(jnp.uint32)
        # Rounding can leave a slot to fill and no residual to fill it from.
        residual = jnp.where(jnp.any(expected > whole), expected - whole, expected)
        drawn = _multinomial(key, residual / jnp.sum(residual) * num_samples, num_samples)
        certain = lax.iota(jnp.uint32, num_samples) < jnp.sum(counts, dtype=jnp.uint32)
        return jnp.where(certain, _repeat(counts, counts > 0, num_samples), drawn)


@final
class SSP(_Scheme):
    """The Srinivasan sampling process (Gerber, Chopin and Whiteley 2019). O(N).

    It rounds like `Systematic`, and is consistent whatever the order of the particles.
    """

    def choose(self, key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
        # Each particle in turn is paired with the one that holds the fraction left over so far. The
        # paper loops over the pairs. But that fraction does not depend on which particle holds it,
        # so all pairs are decided at once.
        lengths = fixed_point(expected)
        unit = 2**FRACTION_BITS
        held, incoming = ancestors.starts(lengths).fraction, lengths.fraction
        combined = held + incoming
        overflows = combined >= unit
        # If the two fractions sum to less than 1, one particle takes both. Otherwise one gets an
        # offspring, and the other holds what is left. The odds keep each particle's expectation.
        odds = jnp.where(overflows, unit - incoming, incoming).astype(float)
        against = jnp.where(overflows, unit - held, held).astype(float)
        uniforms = draws.uniform(key, expected.shape, odds.dtype)
        takes_over = (incoming > 0) & ((held == 0) | (uniforms * (odds + against) < odds))
        indices = lax.iota(jnp.int32, len(expected))
        holders = ancestors.running_max(jnp.where(takes_over, indices, 0))
        displaced = jnp.where(takes_over, jnp.roll(holders, 1), indices)
        counts = lengths.whole.at[displaced].add(overflows.astype(jnp.uint32))
        counts = counts.at[holders[-1]].add((combined[-1] % unit > unit // 2).astype(jnp.uint32))
        return _repeat(counts, counts > 0, num_samples)
