"""A filter whose estimate changes little when few of its random numbers do."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.engine.feynman_kac import BatchedFeynmanKac
from motes.engine.scan import Run, StepResult
from motes.engine.step import StepInfo, Trigger
from motes.engine.weights import Cloud
from motes.filters.particle.particle_filter import GuidedAlgorithm, ParticleFilter
from motes.filters.particle.quasi import Sorted
from motes.lookaheads.base import Lookahead
from motes.numerics import draws
from motes.numerics.keys import Stream, derive
from motes.proposals.base import Proposal
from motes.resamplers.base import Resampler
from motes.triggers import ESS


def fresh_seeds(key: PRNGKeyArray, timeline: Timeline) -> PRNGKeyArray:
    """A key for each row, and a last one for the initial law."""
    return derive(key, Stream.PERTURBATION, jnp.arange(timeline.num_rows + 1))


def refreshed(
    key: PRNGKeyArray, seeds: PRNGKeyArray, timeline: Timeline, correlation: float
) -> PRNGKeyArray:
    """Each seed is kept with this probability. That is reversible, so it needs no correction."""
    keeps = draws.uniform(derive(key, Stream.THINNING), seeds.shape, float) < correlation
    return jax.lax.select(keeps, seeds, fresh_seeds(key, timeline))


@final
class Correlated(GuidedAlgorithm):
    """A filter with a seed for each row, which sorts its particles and resamples at every step.

    Sorted, a slightly different cloud gives slightly different parents to the same noise
    (Deligiannidis, Doucet and Pitt 2018).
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

    def begin(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> Run[Cloud]:
        return super().begin(model, timeline, self.seeds[-1])

    def feynman_kac(
        self, model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> BatchedFeynmanKac:
        return Sorted(super().feynman_kac(model, key, cloud, row))

    def step(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row
    ) -> StepResult[Cloud, StepInfo]:
        return super().step(model, self.seeds[row.step.index], belief, row)
