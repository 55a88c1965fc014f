"""Conditional SMC: a bootstrap filter whose first particle follows a given path."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.scan import Run
from motes.engine.step import Trigger
from motes.engine.weights import Cloud, Weights
from motes.filters.particle.base import ParticleAlgorithm
from motes.filters.particle.particle_filter import ParticleFilter
from motes.numerics import ancestors, draws
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.proposals.base import drawn_from
from motes.proposals.bootstrap import predict
from motes.resamplers import Systematic
from motes.resamplers.base import Resampler
from motes.runtime.sharding import over_particles
from motes.runtime.tracing import select
from motes.smoothers.backward_kernel import WeightedAncestors, draw_exactly
from motes.triggers import ESS


class Reference(NamedTuple):
    """A path of the model."""

    start: PyTree
    """The state at `Data(start=)`. It means nothing without one."""
    states: PyTree
    exists: Bool[Array, ""]
    """If not, the filter is an ordinary one, and draws a first path."""


@final
class Conditional(ParticleAlgorithm):
    """A path drawn from its run leaves the smoothing law invariant (Andrieu et al. 2010).

    With ancestor sampling the reference draws a new parent at each step (Lindsten, Jordan and
    Schön 2014). Either way the filter resamples at every step.
    """

    num_particles: int = eqx.field(static=True)
    resampler: Resampler
    reference: Reference
    samples_ancestors: bool = eqx.field(static=True)
    trigger: Trigger

    def __init__(
        self, plain: ParticleFilter, reference: Reference, samples_ancestors: bool
    ) -> None:
        self.num_particles, self.resampler = plain.num_particles, plain.resampler
        self.reference, self.samples_ancestors, self.trigger = reference, samples_ancestors, ESS(1)

    def begin(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> Run[Cloud]:
        run, reference = super().begin(model, timeline, key), self.reference
        if not timeline.moves_first:
            return run
        particles = jax.tree.map(
            lambda leaf, own: leaf.at[0].set(jnp.where(reference.exists, own, leaf[0])),
            run.belief.particles,
            reference.start,
        )
        return run._replace(belief=run.belief._replace(particles=particles))

    def feynman_kac(
        self, model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> BatchedFeynmanKac:
        x = take(self.reference.states, row.step.index)
        return _Pinned(model, x, self.reference.exists, self.samples_ancestors)


@final
class _Pinned(BatchedFeynmanKac):
    model: Model
    x: PyTree
    holds: Bool[Array, ""]
    samples_ancestors: bool = eqx.field(static=True)

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        def one(key: PRNGKeyArray, parent: PyTree, is_pinned: Array) -> tuple[PyTree, Array, Array]:
            x, valid = predict(self.model, key, parent, row)
            x = select(is_pinned, self.x, x)
            return x, laws.log_observation(self.model, x, row.y, row.step), valid

        is_pinned = (lax.iota(jnp.int32, len(keys)) == 0) & self.holds
        return Move(*over_particles(one)(keys, parents, is_pinned), error_source=drawn_from(row))

    def choose(
        self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud, weights: Weights, row: Row
    ) -> Int32[Array, " particles"]:
        # With no reference yet, any parent that has weight will do for the first particle.
        parent = jnp.where(self.holds, 0, jnp.argmax(weights.scaled)).astype(jnp.int32)
        if self.samples_ancestors:
            own, x = derive(key, Stream.BACKWARD), jax.tree.map(lambda leaf: leaf[None], self.x)
            drawn, valid = draw_exactly(self.model, own, WeightedAncestors.of(cloud), x, row.step)
            parent = jnp.where(self.holds & valid, drawn[0], parent)
        if isinstance(resampler, Systematic):
            return comb_through(key, weights.expected_offspring(), parent)
        return super().choose(resampler, key, cloud, weights, row).at[0].set(parent)


def comb_through(key: PRNGKeyArray, expected: Array, parent: Array) -> Int32[Array, " particles"]:
    """Systematic resampling, given the parent of the first child (Chopin and Singh 2015).

    One tooth falls uniformly on that parent, and the children are numbered round from it.
    """
    slots = lax.iota(jnp.int32, len(expected))
    tooth = jnp.sum(expected, where=slots < parent) + expected[parent] * draws.uniform(
        key, (), float
    )
    origin = ancestors.fixed_point(jnp.ceil(tooth) - tooth).fraction
    chosen = ancestors.comb(ancestors.fixed_point(expected), origin, len(expected))
    turned = (slots + jnp.ceil(tooth).astype(jnp.int32) - 1) % len(expected)
    return take(chosen, turned).at[0].set(parent)
