"""Log-densities that keep their precision when counts or shapes are large (Loader 2000).

`k log(m) - m - lgamma(k + 1)` subtracts numbers near 1e8 when k is 1e7, which leaves nothing in
float32. Here the large terms cancel in the algebra. The binomial, multinomial, negative binomial,
gamma and beta densities are all products of Poisson terms.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from motes.distributions.marks import seamless
from motes.numerics.draws import horner

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

_STIRLING_SERIES = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_ARTANH_SERIES = tuple(1 / power for power in range(17, 1, -2))


def stirling_error(x: Array) -> Array:
    """log(x!) less Stirling's formula for it, for x > 0."""
    # Each precision turns to the series where its error falls below the rounding of lgamma.
    large = x >= (10 if x.dtype == jnp.float64 else 2)
    low, high = jnp.where(large, 1, x), jnp.where(large, x, 10)
    direct = gammaln(low + 1) - (low + 0.5) * jnp.log(low) + low - HALF_LOG_TWO_PI
    return jnp.where(large, horner(_STIRLING_SERIES, (1 / high) ** 2) / high, direct)


def whole_stirling_error(x: Array) -> Array:
    """The same for whole numbers, which in float32 need no `gammaln`."""
    if x.dtype == jnp.float64:
        return stirling_error(x)
    inverse = 1 / x
    return jnp.where(
        x == 1, 1 - HALF_LOG_TWO_PI, horner(_STIRLING_SERIES[3:], inverse**2) * inverse
    )


def log_factorial_bend(start: Array, distance: Array) -> Array:
    """lgamma(start + distance) - lgamma(start) - distance * log(start), for whole numbers."""
    end = start + distance
    share = distance / (start + end)
    series = _ARTANH_SERIES if start.dtype == jnp.float64 else _ARTANH_SERIES[-3:]
    near = 2 * share**3 * horner(series, share**2)
    rest = jnp.where(jnp.abs(share) < 0.1, near, jnp.log(end / start) - 2 * share)
    errors = whole_stirling_error(end) - whole_stirling_error(start)
    return (distance - 1) * share + (end - 0.5) * rest + errors


def log_peak(count: Array) -> Array:
    """The Poisson log-probability of a real `count` >= 0 when the mean equals it."""
    safe = jnp.where(count > 0, count, 1)
    return jnp.where(count > 0, -stirling_error(safe) - 0.5 * jnp.log(safe) - HALF_LOG_TWO_PI, 0)


def deviance(
    count: Array, mean: Array, log_mean: Array | None = None, gap: Array | None = None
) -> Array:
    """count log(count / mean) + mean - count.

    Pass `log_mean` if the mean may have underflowed, and `gap` if `count - mean` is known better
    than subtraction would give it.
    """
    regular = (count > 0) & (mean > 0) & (mean < jnp.inf)
    k, m = jnp.where(regular, count, 1), jnp.where(regular, mean, 1)
    gap = k - m if gap is None else jnp.where(regular, gap, 0)
    share = gap / (k + m)
    near = gap * share + 2 * k * share**3 * horner(_ARTANH_SERIES, share**2)
    ratio = jnp.minimum(m / k, jnp.finfo(m.dtype).max)  # if it overflows, m alone decides
    far = m - k - k * jnp.log(ratio)
    edge = jnp.where(count > 0, jnp.inf, mean)
    value = jnp.where(regular, jnp.where(jnp.abs(share) < 0.1, near, far), edge)
    if log_mean is None:
        return value
    tiny = (count > 0) & (log_mean < -30)
    k = jnp.where(tiny, count, 1)
    return jnp.where(tiny, k * (jnp.log(k) - jnp.where(tiny, log_mean, 0) - 1) + mean, value)


@seamless
def log_poisson(count: Array, mean: Array, log_mean: Array | None = None) -> Array:
    """The Poisson log-probability of a real `count` >= 0."""
    return log_peak(count) - deviance(count, mean, log_mean)


@seamless
def log_binomial(
    successes: Array,
    failures: Array,
    chances: tuple[Array, Array],
    log_chances: tuple[Array, Array] | None = None,
) -> Array:
    """The binomial log-probability of real counts, given the chances of success and failure."""
    total = successes + failures
    value = log_peak(successes) + log_peak(failures) - log_peak(total)
    log_total = jnp.log(jnp.where(total > 0, total, 1))
    for side, count in enumerate((successes, failures)):
        log_mean = None if log_chances is None else log_total + log_chances[side]
        value -= deviance(count, total * chances[side], log_mean)
    return value
