"""Poisson and binomial draws that stay right for large counts in float32.

JAX's own lose their acceptance test to rounding: its Binomial(1e8, 1e-6) has 36% too much variance.
These use the same methods, inversion for a small mean and transformed rejection (Hörmann 1993) for
a large one, with densities that keep their precision.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from motes.distributions.saddle_point import log_binomial, log_poisson
from motes.kernels import draws
from motes.kernels.keys import Stream, as_key, derive

# Transformed rejection is valid from this mean on.
_LARGE = 10.0


def largest_count() -> float:
    """The largest mean whose draws are sure to fit the default integer type."""
    return 0.99 * jnp.iinfo(jnp.result_type(int)).max


def _invert(key: PRNGKeyArray, mass_at_zero: Array, ratio: Callable[[Array], Array]) -> Array:
    """Walk up the probabilities, where `ratio(k)` is that of k to that of k - 1."""

    def unfinished(mass: Array, rest: Array) -> Array:
        # The second test ends a walk whose masses, by rounding, sum to less than the uniform.
        return (rest > mass) & (mass > 1e-3 * jnp.finfo(mass.dtype).eps)

    def walk(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, rest = state
        going = unfinished(mass, rest)
        following = (count + 1, mass * ratio(count + 1), rest - mass)
        count, mass, rest = (jnp.where(going, a, b) for a, b in zip(following, state, strict=True))
        return count, mass, rest

    share = draws.uniform(key, mass_at_zero.shape, mass_at_zero.dtype)
    start = (jnp.zeros(share.shape, int), mass_at_zero, share)
    return lax.while_loop(lambda state: unfinished(*state[1:]).any(), walk, start)[0]


def _reject(
    key: PRNGKeyArray,
    needed: Array,
    mean: Array,
    hat: tuple[Array, Array, float],
    log_target: Callable[[Array], Array],
) -> Array:
    """Transformed rejection, with Hörmann's constants `a`, `b` and shift in `hat`."""
    a, b, shift = hat
    base = jnp.floor(mean)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, count, waiting = state
        u, v = draws.uniform(derive(key, Stream.PART, tries), (2, *mean.shape), mean.dtype)
        u = u - 0.5
        margin = 0.5 - jnp.abs(u)
        # Whole numbers are added as integers, since a large float32 has no units digit.
        excess = jnp.floor((2 * a / margin + b) * u + (mean - base) + shift)
        possible = (base + excess >= 0) & (base + excess < jnp.iinfo(count.dtype).max)
        height = jnp.log(v / (a / margin**2 + b))
        accepted = waiting & possible & (height <= log_target(base + excess))
        count = jnp.where(accepted, base.astype(int) + excess.astype(int), count)
        return tries + 1, count, waiting & ~accepted

    start = (jnp.uint32(0), jnp.zeros(mean.shape, int), needed)
    return lax.while_loop(lambda state: state[2].any(), attempt, start)[1]


def poisson(key: PRNGKeyArray, rate: Array) -> Array:
    """Poisson draws, for rates from 0 to `largest_count()`."""
    key, rate = as_key(key), lax.stop_gradient(rate)
    large = rate >= _LARGE
    low, high = jnp.where(large, 0, rate), jnp.where(large, rate, _LARGE)
    b = 0.931 + 2.53 * jnp.sqrt(high)
    log_area = jnp.log(1.1239 + 1.1328 / (b - 3.4))
    hat = (0.02483 * b - 0.059, b, 0.43)
    rejected = _reject(key, large, high, hat, lambda k: log_poisson(k, high) - log_area)
    return jnp.where(large, rejected, _invert(key, jnp.exp(-low), lambda k: low / k))


def binomial(key: PRNGKeyArray, total: Array, chances: tuple[Array, Array]) -> Array:
    """Binomial draws, given valid chances of success and failure of the same shape as `total`."""
    key, (success, failure) = as_key(key), lax.stop_gradient(chances)
    total = lax.stop_gradient(total).astype(int)
    p, n = jnp.minimum(success, failure), total.astype(success.dtype)
    large = n * p >= _LARGE

    few = jnp.where(large, 0, n)
    inverted = _invert(
        key, jnp.exp(few * jnp.log1p(-p)), lambda k: (few - k + 1) / k * (p / (1 - p))
    )

    many, chance = jnp.where(large, n, 2 * _LARGE), jnp.where(large, p, 0.5)
    spread = jnp.sqrt(many * chance * (1 - chance))
    b = 1.15 + 2.53 * spread

    def log_mass(k: Array) -> Array:
        return jnp.where(k <= many, log_binomial(k, many - k, (chance, 1 - chance)), -jnp.inf)

    log_area = jnp.log((2.83 + 5.1 / b) * spread) + log_mass(jnp.floor((many + 1) * chance))
    hat = (0.0248 * b + 0.01 * chance - 0.0873, b, 0.5)
    rejected = _reject(key, large, many * chance, hat, lambda k: log_mass(k) - log_area)
    rarer = jnp.minimum(jnp.where(large, rejected, inverted), total)
    return jnp.where(success <= failure, rarer, total - rarer)
