"""The five schemes. Costs are for N particles and as many samples."""

from typing import final

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from motes.numerics import ancestors, draws
from motes.numerics.ancestors import FRACTION_BITS, Position, fixed_point, fraction_from_bits
from motes.numerics.keys import hash_counter
from motes.resamplers.base import Resampler


def _independent(key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
    """Independent draws, from expected offspring that sum to `num_samples`."""
    high, low = draws.words(key, (num_samples,))
    points = Position(draws.index_from_bits(high, num_samples), fraction_from_bits(low))
    return ancestors.search(fixed_point(expected), points)


def _repeat(counts: Array, eligible: Array, num_samples: int) -> Array:
    """Each index as many times as its count."""
    first_slots = ancestors.starts(Position(counts, jnp.zeros_like(counts))).whole
    return ancestors.fill(first_slots, eligible, num_samples)


@final
class Systematic(Resampler):
    """One uniform for an evenly spaced comb (Kitagawa 1996). O(N).

    Each particle's offspring is its expected number, rounded down or up.
    """

    def choose(self, key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
        origin = fraction_from_bits(draws.bits(key))
        return ancestors.comb(fixed_point(expected), origin, num_samples)


@final
class Stratified(Resampler):
    """An independent uniform within each of N equal strata (Kitagawa 1996). O(N)."""

    def choose(self, key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
        lengths = fixed_point(expected)
        whole, fraction = ancestors.starts(lengths)
        point = fraction_from_bits(hash_counter(key, 0, whole)[0])
        first_slots = whole + (point < fraction)
        return ancestors.fill(first_slots, ancestors.has_length(lengths), num_samples)


@final
class Multinomial(Resampler):
    """Independent draws (Gordon, Salmond and Smith 1993). O(N log N), and the noisiest."""

    def choose(self, key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
        return _independent(key, expected, num_samples)


@final
class Residual(Resampler):
    """Whole offspring for certain, then independent draws (Liu and Chen 1998). O(N log N)."""

    def choose(self, key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
        whole = jnp.floor(expected)
        counts = whole.astype(jnp.uint32)
        # Rounding can leave a slot to fill and no residual to fill it from.
        residual = jnp.where(jnp.any(expected > whole), expected - whole, expected)
        drawn = _independent(key, residual / jnp.sum(residual) * num_samples, num_samples)
        certain = lax.iota(jnp.uint32, num_samples) < jnp.sum(counts, dtype=jnp.uint32)
        return jnp.where(certain, _repeat(counts, counts > 0, num_samples), drawn)


@final
class SSP(Resampler):
    """The Srinivasan sampling process (Gerber, Chopin and Whiteley 2019). O(N).

    It rounds like `Systematic`, and is consistent whatever the order of the particles.
    """

    def choose(self, key: PRNGKeyArray, expected: Array, num_samples: int) -> Array:
        # Each particle in turn duels the holder of the fractions so far. The fraction held does not
        # depend on who won, so all duels are settled at once.
        lengths = fixed_point(expected)
        one = 2**FRACTION_BITS
        held, own = ancestors.starts(lengths).fraction, lengths.fraction
        pooled = held + own
        overflows = pooled >= one
        # Without overflow the winner holds both fractions. With it one gets a child, and the other
        # holds what is left.
        odds = jnp.where(overflows, one - own, own).astype(float)
        against = jnp.where(overflows, one - held, held).astype(float)
        chance = draws.uniform(key, expected.shape, odds.dtype)
        takes_over = (own > 0) & ((held == 0) | (chance * (odds + against) < odds))
        indices = lax.iota(jnp.int32, len(expected))
        holders = ancestors.running_max(jnp.where(takes_over, indices, 0))
        parents = jnp.where(takes_over, jnp.roll(holders, 1), indices)
        counts = lengths.whole.at[parents].add(overflows.astype(jnp.uint32))
        counts = counts.at[holders[-1]].add((pooled[-1] % one > one // 2).astype(jnp.uint32))
        return _repeat(counts, counts > 0, num_samples)
