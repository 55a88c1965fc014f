"""Continuous distributions with independent entries. Their draws are differentiable."""

import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from motes.distributions import gamma_draws
from motes.distributions.base import Entrywise, FromNormals, as_float
from motes.distributions.marks import seamless
from motes.distributions.saddle_point import (
    HALF_LOG_TWO_PI,
    log_binomial,
    log_poisson,
    stirling_error,
)
from motes.distributions.tails import Tails, beta_tails, gamma_tails, normal_tails
from motes.numerics import draws
from motes.numerics.keys import Stream, as_key, derive

TURN = 2 * math.pi


def wrap(angle: Array, period: ArrayLike = TURN) -> Array:
    """The angle, moved by whole periods to within half a period of 0."""
    return angle - period * jnp.round(angle / period)


def _positive(value: Array) -> Array:
    return (value > 0) & (value < jnp.inf)


def _log_normal(residual: Array, scale: Array) -> Array:
    squared = (residual * (1 / scale)) ** 2
    # Without the test, a scale that underflowed to 0 would give inf - inf.
    return jnp.where(
        squared == jnp.inf, -jnp.inf, -0.5 * squared - jnp.log(scale) - HALF_LOG_TWO_PI
    )


def _log1p_square(z: Array) -> Array:
    # The square overflows long before its logarithm does.
    far = jnp.abs(z) > 1e10
    near, distant = jnp.where(far, 0, z), jnp.where(far, jnp.abs(z), 1)
    return jnp.log1p(near**2) + 2 * jnp.log(distant)


def at_edge(power: Array, log_constant: Array) -> Array:
    """The limit of log(constant * x ** (power - 1)) as x falls to 0."""
    return jnp.where(power == 1, log_constant, jnp.where(power < 1, jnp.inf, -jnp.inf))


def _log_gamma_draw(key: PRNGKeyArray, shape: Array, law: Entrywise) -> Array:
    return gamma_draws.log_gamma(key, jnp.broadcast_to(shape, law.value_shape).astype(law.dtype))


def _inside_positives(value: Array) -> Array:
    """Keep a draw that underflowed or overflowed within the support."""
    limits = jnp.finfo(value.dtype)
    return jnp.clip(value, limits.tiny, limits.max)


@final
class Normal(FromNormals):
    """Normal, with standard deviation `scale`. A scale of 0 can be sampled, but has no density."""

    loc: Array = eqx.field(converter=as_float)
    scale: Array = eqx.field(converter=as_float)

    def is_degenerate(self) -> Array:
        return jnp.any(self.scale == 0)

    def _in_range(self) -> Array:
        return self.scale >= 0

    def _from_normals(self, key: PRNGKeyArray, noise: Array) -> Array:
        return self.loc + self.scale * noise

    def _log_density(self, value: Array) -> Array:
        return _log_normal(value - self.loc, self.scale)

    def _entries(self, value: Array) -> Array:
        # The arithmetic gives NaN wherever it is due, and this is the hottest density.
        return self._log_density(value)

    def _log_tails(self, value: Array) -> Tails:
        return normal_tails(value - self.loc, self.scale)


@final
class HalfNormal(FromNormals):
    """The absolute value of `Normal(0, scale)`."""

    scale: Array = eqx.field(converter=as_float)

    def value_range(self) -> tuple[float, float]:
        return 0, math.inf

    def _in_range(self) -> Array:
        return _positive(self.scale)

    def _from_normals(self, key: PRNGKeyArray, noise: Array) -> Array:
        return self.scale * jnp.abs(noise)

    def _log_density(self, value: Array) -> Array:
        return jnp.where(value >= 0, _log_normal(value, self.scale) + math.log(2), -jnp.inf)

    def _log_tails(self, value: Array) -> Tails:
        lower = jnp.log(lax.erf(jnp.minimum(value / self.scale, 2) * math.sqrt(0.5)))
        return Tails.of_smaller(lower, normal_tails(value, self.scale).upper + math.log(2))


@final
class WrappedNormal(FromNormals):
    """An angle in radians: `Normal(loc, scale)`, taken modulo 2 pi. Draws lie from -pi to pi."""

    loc: Array = eqx.field(converter=as_float)
    scale: Array = eqx.field(converter=as_float)

    def is_degenerate(self) -> Array:
        return jnp.any(self.scale == 0)

    def _in_range(self) -> Array:
        return self.scale >= 0

    def _from_normals(self, key: PRNGKeyArray, noise: Array) -> Array:
        return wrap(self.loc + self.scale * noise)

    def proper_log_prob(self, value: Array) -> Array:
        return jnp.where(jnp.any(jnp.abs(value) > TURN / 2), -jnp.inf, self.log_prob(value))

    @seamless
    def _log_density(self, value: Array) -> Array:
        # Five turns of the normal suffice below a scale of 2, and three harmonics above it.
        gap = wrap(value - self.loc)
        narrow, wide = jnp.where(self.scale < 2, self.scale, 2), jnp.maximum(self.scale, 2)
        shifts = (TURN * turns for turns in (-2, -1, 1, 2))
        others = sum(jnp.exp(-jnp.abs(s * (gap + s / 2)) / narrow**2) for s in shifts)
        c = jnp.cos(gap)
        cosines = enumerate((c, 2 * c**2 - 1, (4 * c**2 - 3) * c), start=1)
        waves = sum(jnp.exp(-((n * wide) ** 2) / 2) * cosine for n, cosine in cosines)
        by_turns = _log_normal(gap, narrow) + jnp.log1p(others)
        return jnp.where(self.scale < 2, by_turns, jnp.log1p(2 * waves) - math.log(TURN))


@final
class LogNormal(FromNormals):
    """The exponential of `Normal(loc, scale)`."""

    loc: Array = eqx.field(converter=as_float)
    scale: Array = eqx.field(converter=as_float)

    def is_degenerate(self) -> Array:
        return jnp.any(self.scale == 0)

    def _in_range(self) -> Array:
        return (self.scale >= 0) & ~jnp.isnan(self.loc)

    def _from_normals(self, key: PRNGKeyArray, noise: Array) -> Array:
        return jnp.exp(self.loc + self.scale * noise)

    def _log_density(self, value: Array) -> Array:
        log_value = jnp.log(jnp.where(_positive(value), value, 1))
        inside = _log_normal(log_value - self.loc, self.scale) - log_value
        return jnp.where(_positive(value), inside, -jnp.inf)

    def value_range(self) -> tuple[float, float]:
        return 0, math.inf

    def _log_tails(self, value: Array) -> Tails:
        return normal_tails(jnp.log(value) - self.loc, self.scale)


@final
class StudentT(FromNormals):
    """Student's t with `df` degrees of freedom, shifted and scaled. Infinite `df` is normal."""

    df: Array = eqx.field(converter=as_float)
    loc: Array = eqx.field(converter=as_float)
    scale: Array = eqx.field(converter=as_float)

    def _in_range(self) -> Array:
        return (self.df > 0) & (self.scale > 0) & ~jnp.isnan(self.loc)

    def _half_df(self) -> Array:
        # Beyond this the law is normal to rounding, in either precision.
        return jnp.minimum(self.df, 1e18) / 2

    def _from_normals(self, key: PRNGKeyArray, noise: Array) -> Array:
        half = self._half_df()
        log_gamma = _log_gamma_draw(derive(as_key(key), Stream.PART), half, self)
        spread = self.scale * jnp.exp((jnp.log(half) - log_gamma) / 2)
        return self.loc + spread * noise

    @seamless
    def _log_density(self, value: Array) -> Array:
        half = self._half_df()
        ratio = half * jnp.log1p(0.5 / half) - 0.5 + stirling_error(half + 0.5)
        constant = ratio - stirling_error(half) - HALF_LOG_TWO_PI - jnp.log(self.scale)
        z = (value - self.loc) / self.scale / jnp.sqrt(2 * half)
        return constant - (half + 0.5) * _log1p_square(z)

    def _log_tails(self, value: Array) -> Tails:
        # The tail beyond t is I_x(df / 2, 1 / 2) / 2, with x = df / (df + t²).
        half, t = self._half_df(), (value - self.loc) / self.scale
        # That form has no derivative at t = 0, near which the distribution function is linear.
        is_central = t**2 < jnp.finfo(t.dtype).eps * jnp.minimum(half, 1)
        z = jnp.where(is_central, 1, t) / jnp.sqrt(2 * half)
        logs = (-_log1p_square(z), -_log1p_square(1 / z))
        shares = tuple(1 / (1 + jnp.minimum(jnp.abs(side), 1e18) ** 2) for side in (z, 1 / z))
        beyond = beta_tails(half, jnp.full_like(half, 0.5), (shares[0], shares[1]), logs).lower
        slope = jnp.exp(self._log_density(self.loc)) * self.scale
        central = jnp.log1p(2 * slope * jnp.where(is_central, t, 0))
        log_tail = jnp.where(is_central, central, beyond) - math.log(2)
        return Tails.of_one(log_tail, is_central | (t < 0))


@final
class Uniform(FromNormals):
    """Uniform between `low` and `high`, both included."""

    low: Array = eqx.field(converter=as_float)
    high: Array = eqx.field(converter=as_float)

    def bounds(self) -> list[Array]:
        return [self.low, self.high]

    def _in_range(self) -> Array:
        return _positive(self.high - self.low)

    def _sample(self, key: PRNGKeyArray) -> Array:
        return self._at(draws.uniform(key, self.value_shape, self.dtype))

    def _from_normals(self, key: PRNGKeyArray, noise: Array) -> Array:
        return self._at(ndtr(noise))

    @seamless
    def _at(self, share: Array) -> Array:
        value = self.low + (self.high - self.low) * share
        return jnp.where(value > self.high, self.high, value)

    def _log_density(self, value: Array) -> Array:
        inside = (value >= self.low) & (value <= self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)

    def value_range(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _log_tails(self, value: Array) -> Tails:
        width = self.high - self.low
        lower, upper = (value - self.low) / width, (self.high - value) / width
        return Tails.of_smaller(jnp.log(lower), jnp.log(upper))


@final
class Exponential(Entrywise):
    """Exponential, with mean `1 / rate`."""

    rate: Array = eqx.field(converter=as_float)

    def value_range(self) -> tuple[float, float]:
        return 0, math.inf

    def _in_range(self) -> Array:
        return _positive(self.rate)

    @seamless
    def _sample(self, key: PRNGKeyArray) -> Array:
        seeds, wide = draws.words(key, self.value_shape), draws.widened(self.rate)
        return (draws.exponential(seeds, 0, wide.dtype) / wide).astype(self.dtype)

    def _log_density(self, value: Array) -> Array:
        return jnp.where(value >= 0, jnp.log(self.rate) - self.rate * value, -jnp.inf)

    def _log_tails(self, value: Array) -> Tails:
        is_tiny = self.rate * value < 1e-18
        lower = jnp.log(self.rate) + jnp.log(value)
        return Tails.of_one(jnp.where(is_tiny, lower, -self.rate * value), is_tiny)


@final
class Gamma(Entrywise):
    """Gamma, with mean `shape / rate`."""

    shape: Array = eqx.field(converter=as_float)
    rate: Array = eqx.field(converter=as_float)

    def _in_range(self) -> Array:
        return _positive(self.shape) & _positive(self.rate)

    def _sample(self, key: PRNGKeyArray) -> Array:
        return _inside_positives(jnp.exp(_log_gamma_draw(key, self.shape, self)) / self.rate)

    def _log_density(self, value: Array) -> Array:
        safe = jnp.where(_positive(value), value, 1)
        log_mean = jnp.log(self.rate) + jnp.log(safe)
        poisson = log_poisson(self.shape, self.rate * safe, log_mean)
        outside = jnp.where(value == 0, at_edge(self.shape, jnp.log(self.rate)), -jnp.inf)
        return jnp.where(_positive(value), poisson + jnp.log(self.shape) - jnp.log(safe), outside)

    def value_range(self) -> tuple[float, float]:
        return 0, math.inf

    def _log_tails(self, value: Array) -> Tails:
        return gamma_tails(self.shape, self.rate * value, jnp.log(self.rate) + jnp.log(value))


@final
class InverseGamma(Entrywise):
    """The reciprocal of `Gamma(shape, rate=scale)`."""

    shape: Array = eqx.field(converter=as_float)
    scale: Array = eqx.field(converter=as_float)

    def _in_range(self) -> Array:
        return _positive(self.shape) & _positive(self.scale)

    def _sample(self, key: PRNGKeyArray) -> Array:
        return _inside_positives(self.scale * jnp.exp(-_log_gamma_draw(key, self.shape, self)))

    def _log_density(self, value: Array) -> Array:
        safe = jnp.where(_positive(value), value, 1)
        log_mean = jnp.log(self.scale) - jnp.log(safe)
        poisson = log_poisson(self.shape, self.scale / safe, log_mean)
        return jnp.where(_positive(value), poisson + jnp.log(self.shape) - jnp.log(safe), -jnp.inf)

    def value_range(self) -> tuple[float, float]:
        return 0, math.inf

    def _log_tails(self, value: Array) -> Tails:
        log_ratio = jnp.log(self.scale) - jnp.log(value)
        return gamma_tails(self.shape, self.scale / value, log_ratio).swapped()


@final
class Beta(Entrywise):
    """Beta, with mean `a / (a + b)`."""

    a: Array = eqx.field(converter=as_float)
    b: Array = eqx.field(converter=as_float)

    def _in_range(self) -> Array:
        return _positive(self.a) & _positive(self.b)

    def _sample(self, key: PRNGKeyArray) -> Array:
        other = derive(as_key(key), Stream.PART)
        log_odds = _log_gamma_draw(key, self.a, self) - _log_gamma_draw(other, self.b, self)
        limits = jnp.finfo(self.dtype)
        return jnp.clip(jax.nn.sigmoid(log_odds), limits.tiny, 1 - limits.epsneg)

    def _log_density(self, value: Array) -> Array:
        a, b = self.a, self.b
        inside = (value > 0) & (value < 1)
        x = jnp.where(inside, value, 0.5)
        logs = (jnp.log(x), jnp.log1p(-x))
        density = log_binomial(a, b, (x, 1 - x), logs) + jnp.log(a / (a + b) * b) - sum(logs)
        edges = jnp.where(value == 0, at_edge(a, jnp.log(b)), at_edge(b, jnp.log(a)))
        return jnp.where(inside, density, jnp.where((value == 0) | (value == 1), edges, -jnp.inf))

    def value_range(self) -> tuple[float, float]:
        return 0, 1

    def _log_tails(self, value: Array) -> Tails:
        return beta_tails(self.a, self.b, (value, 1 - value), (jnp.log(value), jnp.log1p(-value)))
