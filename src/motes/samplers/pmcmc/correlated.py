"""The filter of correlated PMMH (Deligiannidis, Doucet and Pitt 2018; Tran et al. 2016).

The estimate Z(θ, u) is a function of random numbers u = (u_0, ..., u_T): a key for the initial law
and one for each time step. The chain carries u, and with c the `correlation` it proposes

    u'_t = u_t with probability c, and otherwise a new key, independently for each t
    Z'   = Z(θ', u')

That proposal is reversible for the law of u, so the acceptance ratio is that of plain PMMH.

Deligiannidis et al. move normal variates by a Crank-Nicolson step. Here whole blocks are drawn
again, as in Tran et al., so a model may use its keys in any way.
"""

import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.engine.feynman_kac import BatchedFeynmanKac
from motes.engine.scan import StepResult
from motes.engine.step import StepInfo, Trigger
from motes.engine.weights import Cloud
from motes.filters.base import step_key
from motes.filters.particle.particle_filter import GuidedFilter, ParticleFilter
from motes.filters.particle.quasi import HilbertSorted
from motes.lookaheads.base import Lookahead
from motes.numerics import draws
from motes.numerics.keys import Stream, derive
from motes.proposals.base import Proposal
from motes.resamplers.base import Resampler
from motes.triggers import ESS


def fresh_seeds(key: PRNGKeyArray, shape: tuple[int, ...]) -> PRNGKeyArray:
    """Along the last axis, a key for each row and then one for the initial law."""
    return derive(key, Stream.PERTURBATION, jnp.arange(math.prod(shape))).reshape(shape)


def refreshed(key: PRNGKeyArray, seeds: PRNGKeyArray, correlation: float) -> PRNGKeyArray:
    """The proposal u': each seed is kept with probability `correlation`, or else drawn again."""
    keeps = draws.uniform(derive(key, Stream.THINNING), seeds.shape, float) < correlation
    return jax.lax.select(keeps, seeds, fresh_seeds(key, seeds.shape))


@final
class Correlated(GuidedFilter):
    """A filter with a seed for each row, which sorts its particles and resamples at every step.

    After sorting, a small change in the cloud makes only a small change in the parents that the
    same random numbers select, so the estimate changes little.
    """

    num_particles: int = eqx.field(static=True)
    trigger: Trigger
    resampler: Resampler
    proposal: Proposal
    lookahead: Lookahead | None
    seeds: PRNGKeyArray

    def __init__(self, plain: ParticleFilter, seeds: PRNGKeyArray) -> None:
        self.num_particles, self.trigger = plain.num_particles, ESS(1)
        self.resampler, self.proposal = plain.resampler, plain.proposal
        self.lookahead, self.seeds = plain.lookahead, seeds

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        return super().init(model, timeline, self.seeds[-1])

    def feynman_kac(
        self, model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> BatchedFeynmanKac:
        return HilbertSorted(super().feynman_kac(model, key, cloud, row))

    def step(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row
    ) -> StepResult[Cloud, StepInfo]:
        return super().step(model, step_key(self.seeds[row.step.index], row.step), belief, row)
