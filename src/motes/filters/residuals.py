"""One-step predictive residuals, on the normal scale (Dunn and Smyth 1996).

Each is the normal quantile of an observed entry's rank in its predictive law, so that under the
true model it is standard normal, and independent of those of earlier rows.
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
from motes.gaussian.reading import Exact, Reading, UnsuitableError
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive, per_particle

_FEWEST_DRAWS = 2000
_UNDERFLOW = -80  # The logarithm of a probability that float32 only just holds.


def from_normals(
    log_weights: Float[Array, " laws"], standardized: Float[Array, "laws entries"]
) -> Float[Array, " entries"]:
    """For a weighted sum of normal laws, given the observation in the units of each."""
    shares = jax.nn.log_softmax(log_weights)[:, None]
    below, above = (
        log_sum(jnp.where(shares > -jnp.inf, shares + log_ndtr(side), -jnp.inf))
        for side in (standardized, -standardized)
    )
    tail = jnp.minimum(below, above)
    far = jnp.sqrt(-2 * tail - jnp.log(-4 * math.pi * tail))
    far = jnp.where(tail == -jnp.inf, jnp.inf, far)
    return jnp.where(below < above, -1, 1) * jnp.where(
        tail < _UNDERFLOW, far, -ndtri(jnp.exp(tail))
    )


def from_states(
    model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
) -> Float[Array, " entries"]:
    """For weighted predictions of the state: exactly if the noise is normal, and else by draws."""
    law = laws.observation(model, take(cloud.particles, 0), row.step)
    y = flatten(laws.conform(row.y, law.template()))

    def standardized(x: PyTree) -> Array:
        reading = Reading(Exact(), lambda _: laws.observation(model, x, row.step), ())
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
    """From the observation's rank among simulated ones, with ties broken at random."""
    size = len(cloud.weights.log)
    count = size * -(-_FEWEST_DRAWS // size)
    states, weights = take((cloud.particles, cloud.weights.normalized()), jnp.arange(count) % size)
    weights = weights[:, None] * (size / count)
    keys = per_particle(derive(key, Stream.OBSERVATION), count)
    drawn = jax.vmap(lambda key, x: flatten(laws.observation(model, x, row.step).sample(key)))(
        keys, states
    )
    below, tied, above = (jnp.sum(weights * side, 0) for side in (drawn < y, drawn == y, drawn > y))
    # The observation counts as one more draw, which keeps its rank off both ends.
    tied += 1 / count
    place = draws.uniform(derive(key, Stream.MIXING), y.shape, y.dtype)
    below, above = below + place * tied, above + (1 - place) * tied
    tail = ndtri(jnp.minimum(below, above) / (below + above))
    return jnp.where(is_observed(y), jnp.where(below < above, tail, -tail), jnp.nan)
