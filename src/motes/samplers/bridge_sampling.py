"""Bridge sampling (Meng and Wong 1996), for a second estimate of the evidence Z.

Tempering gives an estimate Z_0, and N draws θ^i from the posterior. Draw N more, θ'^i, from a
normal q fitted to the cloud. With p the prior, L the likelihood and r = p L / (Z_0 q), iterate

    c = c * sum_i [r(θ'^i) / (r(θ'^i) + c)] / sum_i [c / (r(θ^i) + c)]

from c = 1. The bridge's estimate is Z_0 c. The result is the mean of log Z_0 and log(Z_0 c),
weighted by their precisions. Each θ^i uses a q fitted to the other folds of the cloud, since a fit
to the same draws would bias the estimate.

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
from motes.tempering.static import Particle, StaticProblem

_ITERATIONS = 8
_BLOCKS = 24
# With fewer draws than this where both laws have mass, the bridge cannot tell its own error.
_LEAST_OVERLAP = 30


class EvidenceEstimate(NamedTuple):
    """An estimate of the log-evidence, and its variance."""

    value: Scalar
    variance: Scalar


def combined_evidence(
    problem: StaticProblem, state: SMCState, key: PRNGKeyArray
) -> EvidenceEstimate:
    """The mean of the tempering and bridge estimates, weighted by their precisions."""
    tempered = EvidenceEstimate(state.run.log_likelihood(), state.variance())
    particles = state.run.belief.particles
    size = len(particles.score)
    if positions.integer_mask(take(particles.position, 0)).any() or size < 4 * _LEAST_OVERLAP:
        return tempered

    def log_ratios(
        fit: Preconditioner, item: tuple[PRNGKeyArray, Particle]
    ) -> tuple[Scalar, Scalar]:
        key, from_posterior = item
        noise = draws.normal(key, fit.mean.shape, float)
        position = positions.unflatten(
            fit.mean + fit.unstandardized(noise), from_posterior.position
        )
        from_fit = problem.at(derive(key, Stream.TARGET), position)

        def log_ratio(particle: Particle, standard: Array) -> Scalar:
            log_q = -total(standard**2) / 2 - fit.log_volume() - len(noise) * HALF_LOG_TWO_PI
            return (particle.score - tempered.value) + particle.log_prior - log_q

        standard = fit.standardized(positions.flatten(from_posterior.position) - fit.mean)
        return log_ratio(from_posterior, standard), log_ratio(from_fit, noise)

    items = (per_particle(key, size), particles)
    log_c, variance = _bridge(*by_fold(log_ratios, problem.fits(state.weighted), items))
    usable = jnp.isfinite(log_c) & (variance < jnp.inf) & (tempered.variance > 0) & state.is_closed
    weight = 1 / (1 + variance / tempered.variance)
    return EvidenceEstimate(
        jnp.where(usable, tempered.value + weight * log_c, tempered.value),
        jnp.where(usable, weight * variance, tempered.variance),
    )


def _bridge(log_r_posterior: Array, log_r_fit: Array) -> EvidenceEstimate:
    """The estimate of log c, from log r at the draws from the posterior and from the fit."""

    def terms(log_c: Scalar) -> tuple[Array, Array]:
        """The terms below and above the line in the update of c."""
        return jax.nn.sigmoid(log_c - log_r_posterior), jax.nn.sigmoid(log_r_fit - log_c)

    def iterate(_: Array, log_c: Scalar) -> Scalar:
        below, above = terms(log_c)
        return log_c + jnp.log(above.sum() / below.sum())

    log_c = lax.fori_loop(0, _ITERATIONS, iterate, jnp.zeros(()))
    below, above = terms(log_c)
    # Particles with a common ancestor are neighbours, so blocks of them are nearly independent.
    blocks = below[: len(below) - len(below) % _BLOCKS].reshape(_BLOCKS, -1).mean(1)
    variance = jnp.maximum(blocks.var(ddof=1) / _BLOCKS, below.var() / len(below))
    variance = variance / below.mean() ** 2 + above.var() / len(above) / above.mean() ** 2
    return EvidenceEstimate(log_c, jnp.where(above.sum() > _LEAST_OVERLAP, variance, jnp.inf))
