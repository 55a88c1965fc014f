"""Quantile residuals of the one-step predictions (Dunn and Smyth 1996).

For each observed entry, with F its distribution function given y_{1:t-1}, Φ that of the standard
normal, and u uniform:

    r_t = Φ^{-1}((1 - u) F(y_t-) + u F(y_t))

Under the true model r_t is standard normal, and independent of the residuals of earlier steps. With
normal noise F is a mixture of normals, and is evaluated exactly. Otherwise it is estimated from
simulated observations. Both use the smaller tail, F or 1 - F, so that outliers keep their accuracy.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions.base import is_observed, log_sum
from motes.engine.weights import Cloud
from motes.gaussian.normal import flatten, wrapped
from motes.gaussian.reading import ConditionalMoments, Exact, UnsuitableError
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive, per_particle

_FEWEST_DRAWS = 2000
_UNDERFLOW = -80  # The logarithm of a probability that float32 only just holds.


def from_normals(
    log_weights: Float[Array, " laws"], standardized: Float[Array, "laws entries"]
) -> Float[Array, " entries"]:
    """The residuals under a mixture of normals, given (y - mean) / sd for each component."""
    log_normalized = jax.nn.log_softmax(log_weights)[:, None]
    log_below, log_above = (
        log_sum(jnp.where(log_normalized > -jnp.inf, log_normalized + log_ndtr(side), -jnp.inf))
        for side in (standardized, -standardized)
    )
    log_tail = jnp.minimum(log_below, log_above)
    # The asymptotic form of the normal quantile, for a tail probability that would underflow.
    asymptotic = jnp.sqrt(-2 * log_tail - jnp.log(-4 * math.pi * log_tail))
    asymptotic = jnp.where(log_tail == -jnp.inf, jnp.inf, asymptotic)
    return jnp.where(log_below < log_above, -1, 1) * jnp.where(
        log_tail < _UNDERFLOW, asymptotic, -ndtri(jnp.exp(log_tail))
    )


def from_states(
    model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
) -> Float[Array, " entries"]:
    """The residuals given predicted particles: exact for normal noise, and otherwise simulated."""
    law = laws.observation(model, take(cloud.particles, 0), row.step)
    y = flatten(laws.conform(row.y, law.template()))

    def standardized(x: PyTree) -> Array:
        reading = ConditionalMoments(Exact(), lambda _: laws.observation(model, x, row.step), ())
        mean, normal = reading.at(reading.vector)
        residual = wrapped(y - mean, reading.periods(only_declared=True))
        return residual / jnp.sqrt(normal.factor.variances())

    try:
        return from_normals(cloud.weights.log_relative(), jax.vmap(standardized)(cloud.particles))
    except UnsuitableError:
        if not law.has_sampler():
            raise TypeError(
                "Residuals need a sampler for `observation`, which returns a law with none. Use a "
                "named distribution in place of Density(fn)."
            ) from None
    return _by_rank(model, key, cloud, row, y)


def _by_rank(model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row, y: Array) -> Array:
    """The residuals from the rank of y among simulated observations, with ties broken at random."""
    size = len(cloud.weights.log)
    count = size * -(-_FEWEST_DRAWS // size)
    states, weights = take((cloud.particles, cloud.weights.normalized()), jnp.arange(count) % size)
    weights = weights[:, None] * (size / count)
    keys = per_particle(derive(key, Stream.OBSERVATION), count)
    simulated = jax.vmap(lambda key, x: flatten(laws.observation(model, x, row.step).sample(key)))(
        keys, states
    )
    below, tied, above = (
        jnp.sum(weights * side, 0) for side in (simulated < y, simulated == y, simulated > y)
    )
    # The observation counts as one more draw, which keeps its rank off both ends.
    tied += 1 / count
    u = draws.uniform(derive(key, Stream.MIXING), y.shape, y.dtype)
    below, above = below + u * tied, above + (1 - u) * tied
    tail = ndtri(jnp.minimum(below, above) / (below + above))
    return jnp.where(is_observed(y), jnp.where(below < above, tail, -tail), jnp.nan)
