"""A second estimate of the evidence, by one bridge from a fitted normal (Meng and Wong 1996).

Tempering adds an error at every stage. Where the posterior is anywhere near normal, the bridge has
less than one stage's, for one more evaluation of the likelihood at each particle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from motes.distributions.base import Scalar
from motes.distributions.saddle_point import HALF_LOG_TWO_PI
from motes.mcmc import positions
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive, per_particle
from motes.numerics.small import total
from motes.tempering.rejuvenation import by_fold
from motes.tempering.smc_sampler import SMCState
from motes.tempering.static import Particle, Static

_ITERATIONS = 8
_BLOCKS = 24
# With fewer draws than this where both laws have mass, the bridge cannot tell its own error.
_LEAST_OVERLAP = 30


class Estimate(NamedTuple):
    """Of the log-evidence."""

    value: Scalar
    variance: Scalar


def sharpened(problem: Static, climb: SMCState, key: PRNGKeyArray) -> Estimate:
    """The estimates of the stages and of the bridge, weighed by their precisions."""
    own, particles = (
        Estimate(climb.run.log_likelihood(), climb.variance()),
        climb.run.belief.particles,
    )
    size = len(particles.score)
    if positions.is_whole(take(particles.position, 0)).any() or size < 4 * _LEAST_OVERLAP:
        return own

    def log_ratios(
        fit: Preconditioner, item: tuple[PRNGKeyArray, Particle]
    ) -> tuple[Scalar, Scalar]:
        key, settled = item
        noise = draws.normal(key, fit.mean.shape, float)
        position = positions.unflatten(fit.mean + fit.spread(noise), settled.position)
        fresh = problem.at(derive(key, Stream.TARGET), position)

        def over_the_fit(one: Particle, standard: Array) -> Scalar:
            log_fit = -total(standard**2) / 2 - fit.log_volume() - len(noise) * HALF_LOG_TWO_PI
            return (one.score - own.value) + one.log_prior - log_fit

        standard = fit.standardized(positions.flatten(settled.position) - fit.mean)
        return over_the_fit(settled, standard), over_the_fit(fresh, noise)

    items = (per_particle(key, size), particles)
    shift, variance = _bridge(*by_fold(log_ratios, problem.fits(climb.weighted), items))
    usable = jnp.isfinite(shift) & (variance < jnp.inf) & (own.variance > 0) & climb.is_closed
    share = 1 / (1 + variance / own.variance)
    return Estimate(
        jnp.where(usable, own.value + share * shift, own.value),
        jnp.where(usable, share * variance, own.variance),
    )


def _bridge(settled: Array, fresh: Array) -> Estimate:
    """From log-ratios of the two densities, at draws from the posterior and from the fit."""

    def terms(shift: Scalar) -> tuple[Array, Array]:
        return jax.nn.sigmoid(shift - settled), jax.nn.sigmoid(fresh - shift)

    def improve(_: Array, shift: Scalar) -> Scalar:
        below, above = terms(shift)
        return shift + jnp.log(above.sum() / below.sum())

    shift = lax.fori_loop(0, _ITERATIONS, improve, jnp.zeros(()))
    below, above = terms(shift)
    # Relatives are neighbours in the cloud, so blocks of it are nearly independent.
    blocks = below[: len(below) - len(below) % _BLOCKS].reshape(_BLOCKS, -1).mean(1)
    variance = jnp.maximum(blocks.var(ddof=1) / _BLOCKS, below.var() / len(below))
    variance = variance / below.mean() ** 2 + above.var() / len(above) / above.mean() ** 2
    return Estimate(shift, jnp.where(above.sum() > _LEAST_OVERLAP, variance, jnp.inf))
