"""Distributions of counts and categories. Draws are integers, and -1 for invalid parameters."""

import math
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from motes.distributions import count_draws, gamma_draws
from motes.distributions.base import (
    Distribution,
    Entrywise,
    Scalar,
    as_float,
    log_sum,
    require_shape,
)
from motes.distributions.marks import seamless, unscored
from motes.distributions.saddle_point import deviance, log_binomial, log_peak, log_poisson
from motes.distributions.tails import (
    Tails,
    beta_tails,
    by_forward_mode,
    gamma_tails,
    log_beta_kernel,
)
from motes.distributions.validity import flagged
from motes.numerics import draws
from motes.numerics.keys import Stream, as_key, derive

_BLOCK = 32


def _is_count(value: Array) -> Array:
    return (value >= 0) & (value < jnp.inf) & (value == jnp.floor(value))


def _is_mean(value: Array) -> Array:
    return (value >= 0) & (value < jnp.inf)


def _one_of(
    law: Distribution, probs: ArrayLike | None, logits: ArrayLike | None
) -> tuple[Array, bool]:
    given = logits if probs is None else probs
    if given is None or (probs is not None and logits is not None):
        raise TypeError(f"{type(law).__name__} takes exactly one of `probs` and `logits`.")
    return as_float(given), probs is None


def _as_total(total: ArrayLike) -> Array:
    """Integers stay exact, unless they are too large for JAX's and would wrap around."""
    if isinstance(total, int | np.ndarray | np.generic) and np.max(total, initial=0) >= 2**31:
        return as_float(np.asarray(total, float))
    return jnp.asarray(total)


def _safe_log(value: Array) -> Array:
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), -jnp.inf)


class _Counts(Entrywise):
    """Independent whole numbers from 0."""

    stand_in: ClassVar[float] = 0.0

    def is_whole(self) -> bool:
        return True

    def value_range(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, math.inf


@final
class Poisson(_Counts):
    """Poisson, with mean `rate`."""

    rate: Array = eqx.field(converter=as_float)

    def _in_range(self) -> Array:
        return _is_mean(self.rate)

    def _drawable(self) -> Array:
        return self._in_range() & (self.rate <= count_draws.largest_count())

    @seamless
    def _sample(self, key: PRNGKeyArray) -> Array:
        return count_draws.poisson(key, jnp.where(self._drawable(), self.rate, 0))

    @seamless
    def _log_density(self, value: Array) -> Array:
        count = jnp.where(_is_count(value), value, 0)
        return jnp.where(_is_count(value), log_poisson(count, self.rate), -jnp.inf)

    def _log_tails(self, value: Array) -> Tails:
        return gamma_tails(value + 1, self.rate).swapped()


class _Trials(_Counts):
    """Successes in trials that each have one chance, given as a probability or as a logit."""

    chance: eqx.AbstractVar[Array]
    is_logit: eqx.AbstractVar[bool]

    def chances(self) -> tuple[Array, Array]:
        """The probabilities of success and of failure."""
        if self.is_logit:
            return jax.nn.sigmoid(self.chance), jax.nn.sigmoid(-self.chance)
        return self.chance, 1 - self.chance

    def _log_chances(self) -> tuple[Array, Array] | None:
        """Their logarithms, if they may have underflowed."""
        if self.is_logit:
            return jax.nn.log_sigmoid(self.chance), jax.nn.log_sigmoid(-self.chance)
        return None

    def _in_range(self) -> Array:
        success, failure = self.chances()
        return (success >= 0) & (failure >= 0)


@final
class Bernoulli(_Trials):
    """1 for a success, and 0 for a failure. Give either `probs` or `logits`."""

    chance: Array
    is_logit: bool = eqx.field(static=True)

    def __init__(self, probs: ArrayLike | None = None, logits: ArrayLike | None = None) -> None:
        self.chance, self.is_logit = _one_of(self, probs, logits)

    def value_range(self) -> tuple[float, float]:
        return 0, 1

    @seamless
    def _sample(self, key: PRNGKeyArray) -> Array:
        # The rarer outcome meets a uniform that is finest near 0, and so keeps a chance of 1e-9.
        success, failure = map(draws.widened, lax.stop_gradient(self.chances()))
        level = draws.fine_uniform(draws.words(key, success.shape), success.dtype)
        return jnp.where(success <= failure, level < success, level >= failure).astype(int)

    def _log_tails(self, value: Array) -> Tails:
        if (logs := self._log_chances()) is not None:
            return Tails(logs[1], logs[0])
        is_certain = self.chance == 1
        log_failure = jnp.log1p(-jnp.where(is_certain, 0, self.chance))
        return Tails(jnp.where(is_certain, -jnp.inf, log_failure), _safe_log(self.chance))

    @seamless
    def _log_density(self, value: Array) -> Array:
        log_failure, log_success = self._log_tails(value)
        return jnp.where(value == 1, log_success, jnp.where(value == 0, log_failure, -jnp.inf))


@final
class Binomial(_Trials):
    """Successes in `total_count` trials. Give either `probs` or `logits`."""

    total_count: Array
    chance: Array
    is_logit: bool = eqx.field(static=True)

    def __init__(
        self,
        total_count: ArrayLike,
        probs: ArrayLike | None = None,
        logits: ArrayLike | None = None,
    ) -> None:
        self.total_count = _as_total(total_count)
        self.chance, self.is_logit = _one_of(self, probs, logits)

    def value_range(self) -> tuple[float, Array]:
        return 0, self.total_count

    def _in_range(self) -> Array:
        return _is_count(self.total_count) & super()._in_range()

    def _drawable(self) -> Array:
        return self._in_range() & (self.total_count <= count_draws.largest_count())

    @seamless
    def _sample(self, key: PRNGKeyArray) -> Array:
        valid = self._drawable()
        success, failure = (jnp.where(valid, chance, 0.5) for chance in self.chances())
        return count_draws.binomial(key, jnp.where(valid, self.total_count, 0), (success, failure))

    @seamless
    def _log_density(self, value: Array) -> Array:
        possible = _is_count(value) & (value <= self.total_count)
        count = jnp.where(possible, value, 0)
        mass = log_binomial(count, self.total_count - count, self.chances(), self._log_chances())
        return jnp.where(possible, mass, -jnp.inf)

    def _log_tails(self, value: Array) -> Tails:
        shapes = (value + 1, self.total_count - value)
        return beta_tails(*shapes, self.chances(), self._log_chances()).swapped()


def _log_beta_binomial(count: Array, total: Array, a: Array, b: Array) -> Array:
    """By Bayes' rule: the likelihood of any p, times its prior density, over its posterior one."""
    successes, failures = a + count, b + (total - count)
    p = lax.stop_gradient((successes / (a + b + total), failures / (a + b + total)))
    prior, posterior = log_beta_kernel(a, b, p), log_beta_kernel(successes, failures, p)
    return log_binomial(count, total - count, p) + prior - posterior


@by_forward_mode
def _log_beta_binomial_cdf(count: Array, total: Array, a: Array, b: Array) -> Array:
    """The sum of the masses from 0 to `count`, in blocks so that little is lost to rounding."""
    offsets = jnp.arange(_BLOCK, dtype=a.dtype).reshape(-1, *[1] * a.ndim)
    last = jnp.where(_is_count(total) & (count < total), count, -1)

    def add_block(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first, log_cdf = carry
        masses = _log_beta_binomial(jnp.minimum(first + offsets, last), total, a, b)
        masses = jnp.where(first + offsets <= last, masses, -jnp.inf)
        return first + _BLOCK, log_sum(jnp.concatenate([log_cdf[None], masses]))

    start = (jnp.zeros((), int), jnp.full_like(a, -jnp.inf))
    return lax.while_loop(lambda carry: jnp.any(carry[0] <= last), add_block, start)[1]


@final
class BetaBinomial(_Counts):
    """Successes in `total_count` trials that share one chance, drawn from `Beta(a, b)`.

    Its distribution function is a sum, which takes time in proportion to `total_count`.
    """

    total_count: Array = eqx.field(converter=_as_total)
    a: Array = eqx.field(converter=as_float)
    b: Array = eqx.field(converter=as_float)

    def value_range(self) -> tuple[float, Array]:
        return 0, self.total_count

    def _in_range(self) -> Array:
        return _is_count(self.total_count) & (self.a > 0) & (self.b > 0) & _is_mean(self.a + self.b)

    def _drawable(self) -> Array:
        return self._in_range() & (self.total_count <= count_draws.largest_count())

    @seamless
    def _sample(self, key: PRNGKeyArray) -> Array:
        shapes = jnp.stack(jnp.broadcast_arrays(self.a, self.b, self.total_count)[:2])
        logs = gamma_draws.log_gamma(derive(as_key(key), Stream.MIXING), lax.stop_gradient(shapes))
        return Binomial(self.total_count, logits=logs[0] - logs[1])._sample(key)

    @seamless
    def _log_density(self, value: Array) -> Array:
        possible = _is_count(value) & (value <= self.total_count)
        mass = _log_beta_binomial(jnp.where(possible, value, 0), self.total_count, self.a, self.b)
        return jnp.where(possible, mass, -jnp.inf)

    def _log_tails(self, value: Array) -> Tails:
        arrays = jnp.broadcast_arrays(value, self.total_count, self.a, self.b)
        count, total, a, b = (array.astype(jnp.result_type(*arrays)) for array in arrays)
        # The upper tail of the successes is the lower tail of the failures.
        counts, totals = jnp.stack([count, total - count - 1]), jnp.stack([total, total])
        shapes = jnp.stack([a, b])
        sums = _log_beta_binomial_cdf(*lax.stop_gradient((counts, totals)), shapes, shapes[::-1])
        return Tails.of_smaller(sums[0], sums[1])


@final
class NegativeBinomial(_Counts):
    """Counts with variance `mean + mean**2 / size`. Infinite `size` is Poisson."""

    mean: Array = eqx.field(converter=as_float)
    size: Array = eqx.field(converter=as_float)

    def _in_range(self) -> Array:
        return _is_mean(self.mean) & (self.size > 0)

    def _finite_size(self) -> Array:
        # Beyond this the law is Poisson to rounding, in either precision.
        return jnp.minimum(self.size, 1e18)

    @seamless
    def _sample(self, key: PRNGKeyArray) -> Array:
        size = lax.stop_gradient(jnp.where(self.size > 0, self._finite_size(), 1))
        mixing = derive(as_key(key), Stream.MIXING)
        size = jnp.broadcast_to(size, self.value_shape).astype(self.dtype)
        rate = self.mean * jnp.exp(gamma_draws.log_over_mean(mixing, size))
        return Poisson(rate).sample(key)

    @seamless
    def _log_density(self, value: Array) -> Array:
        count = jnp.where(_is_count(value), value, 0)
        size, total = self._finite_size(), self._finite_size() + count
        growth = total / (size + self.mean)
        # The deviance of `size` from `size * growth`, whose difference rounding would lose.
        excess = size * ((count - self.mean) / (size + self.mean))
        mass = log_peak(size) - log_peak(total) + jnp.log(size / total)
        mass += log_poisson(count, self.mean * growth) - deviance(size, size * growth, gap=-excess)
        return jnp.where(_is_count(value), mass, -jnp.inf)

    def _log_tails(self, value: Array) -> Tails:
        size = self._finite_size()
        shares = (size / (size + self.mean), self.mean / (size + self.mean))
        return beta_tails(size, value + 1, shares)


class _Categories(Distribution):
    """Categories along the last axis, with `probs` scaled to sum to 1."""

    chances: eqx.AbstractVar[Array]
    is_logit: eqx.AbstractVar[bool]

    def __check_init__(self) -> None:
        if self.chances.ndim == 0 or self.chances.shape[-1] == 0:
            raise ValueError(f"{type(self).__name__} needs a vector with an entry per category.")

    def probabilities(self) -> Array:
        if self.is_logit:
            return jax.nn.softmax(self.chances)
        return self.chances / jnp.sum(self.chances, -1, keepdims=True)

    @seamless
    def log_probabilities(self) -> Array:
        if self.is_logit:
            return jax.nn.log_softmax(self.chances)
        return _safe_log(self.probabilities())

    @seamless
    def in_range(self) -> Array:
        valid = jnp.isfinite(self.probabilities()) & (self.is_logit | (self.chances >= 0))
        return jnp.all(valid, -1)


@final
class Categorical(_Categories):
    """An index from 0. Give either `probs` or `logits`, with categories along the last axis."""

    chances: Array
    is_logit: bool = eqx.field(static=True)

    def __init__(self, probs: ArrayLike | None = None, logits: ArrayLike | None = None) -> None:
        self.chances, self.is_logit = _one_of(self, probs, logits)

    @seamless
    def sample(self, key: PRNGKeyArray) -> Array:
        probabilities = lax.stop_gradient(self.probabilities())
        ends = jnp.cumsum(probabilities, -1)
        point = draws.uniform(key, (*ends.shape[:-1], 1), ends.dtype) * ends[..., -1:]
        reached = (ends - probabilities <= point) & (probabilities > 0)
        index = jnp.max(jnp.where(reached, jnp.arange(ends.shape[-1]), 0), -1)
        valid = self.in_range()
        return flagged(unscored(jnp.where(valid, index, -1), self.chances), valid)

    def _entries(self, value: Array) -> Array:
        require_shape(self, self.chances.shape[:-1], value)
        chosen = value[..., None] == jnp.arange(self.chances.shape[-1])
        mass = jnp.sum(jnp.where(chosen, self.log_probabilities(), 0), -1)
        return jnp.where(self.in_range(), jnp.where(chosen.any(-1), mass, -jnp.inf), jnp.nan)

    def log_prob(self, value: ArrayLike) -> Scalar:
        value = jnp.asarray(value)
        return jnp.sum(jnp.where(jnp.isnan(value), jnp.nan, self._entries(value)))

    def can_marginalize(self, value: ArrayLike) -> bool:
        return True

    def observed_log_prob(self, value: ArrayLike) -> Scalar:
        value = jnp.asarray(value)
        return jnp.sum(jnp.where(jnp.isnan(value), 0, self._entries(value)))


@final
class Multinomial(_Categories):
    """Counts in each category from `total_count` trials. Give either `probs` or `logits`."""

    total_count: Array
    chances: Array
    is_logit: bool = eqx.field(static=True)

    def __init__(
        self,
        total_count: ArrayLike,
        probs: ArrayLike | None = None,
        logits: ArrayLike | None = None,
    ) -> None:
        self.total_count = _as_total(total_count)
        self.chances, self.is_logit = _one_of(self, probs, logits)

    def _shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes((*self.total_count.shape, 1), self.chances.shape)

    @seamless
    def sample(self, key: PRNGKeyArray) -> Array:
        key, shape = as_key(key), self._shape()
        valid = self.in_range() & _is_count(self.total_count)
        valid &= self.total_count <= count_draws.largest_count()
        shares = jnp.where(valid[..., None], self.probabilities(), 1)
        total = jnp.where(valid, self.total_count, 0).astype(int)
        counts = count_draws.multinomial(key, total, jnp.broadcast_to(shares, shape))
        counts = jnp.where(valid[..., None], counts, -1)
        return flagged(unscored(counts, self.chances), valid[..., None])

    def log_prob(self, value: ArrayLike) -> Scalar:
        value = as_float(value)
        return jnp.where(jnp.isnan(value).any(), jnp.nan, self.observed_log_prob(value))

    def can_marginalize(self, value: ArrayLike) -> bool:
        return True

    @seamless
    def observed_log_prob(self, value: ArrayLike) -> Scalar:
        value = as_float(value)
        require_shape(self, self._shape(), value)
        missing, total = jnp.isnan(value), as_float(self.total_count)
        counts = jnp.where(_is_count(value), value, 0)
        means = total[..., None] * self.probabilities()
        log_means = _safe_log(total)[..., None] + self.log_probabilities()
        seen = jnp.sum(jnp.where(missing, 0, log_poisson(counts, means, log_means)), -1)
        # The missing categories act as one, which holds whatever the others leave.
        rest = total - jnp.sum(counts, -1)
        pooled = log_poisson(jnp.maximum(rest, 0), jnp.sum(jnp.where(missing, means, 0), -1))
        possible = jnp.all(missing | _is_count(value), -1) & (rest >= 0)
        mass = jnp.where(possible, seen + pooled - log_peak(total), -jnp.inf)
        mass = jnp.where(self.in_range() & _is_count(total), mass, jnp.nan)
        return jnp.sum(jnp.where(missing.all(-1), 0, mass))
