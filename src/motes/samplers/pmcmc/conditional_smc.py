"""Conditional SMC (Andrieu, Doucet and Holenstein 2010), with ancestor sampling (Lindsten, Jordan
and Schön 2014).

It is a bootstrap filter whose particle 0 follows a reference path x*_{1:T}. At each time step,
`particle_step` in engine/step.py has this file do:

    1. a_t^0 = 0, or with ancestor sampling               `_ConditionalStep.choose`
       P(a_t^0 = j) ∝ W_{t-1}^j f(x*_t | x_{t-1}^j)
    2. a_t^i resampled from W_{t-1} given a_t^0, i > 0    `_ConditionalStep.choose`
    3. x_t^0 = x*_t                                       `_ConditionalStep.move`
       x_t^i ~ f(. | x_{t-1}^{a_t^i}), i > 0
    4. w_t^i = g(y_t | x_t^i)                             `_ConditionalStep.move`

At the first step μ takes the place of f, unless the data have a `start`: `Conditional.init`
then sets x_0^0 = x*_0. A path drawn from the run leaves p(x_{1:T} | y_{1:T}, θ) invariant.

With multinomial resampling, the a_t^i of line 2 are independent of a_t^0. The default here is
systematic resampling, which usually has less variance. Its conditional form (Chopin and Singh 2015)
is `conditional_systematic`.
"""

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
from motes.engine.scan import StepResult
from motes.engine.step import Trigger
from motes.engine.weights import Cloud, Weights
from motes.filters.particle.base import FeynmanKacFilter
from motes.filters.particle.particle_filter import ParticleFilter
from motes.numerics import ancestors, draws
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.proposals.base import error_source_at
from motes.proposals.bootstrap import predict
from motes.resamplers import Systematic
from motes.resamplers.base import Resampler
from motes.runtime.sharding import over_particles
from motes.runtime.tracing import select
from motes.smoothers.backward_kernel import WeightedAncestors, draw_exactly
from motes.triggers import ESS


class Reference(NamedTuple):
    """The path x* on which the filter is conditioned."""

    start: PyTree
    """The state at `Data(start=)`. It means nothing without one."""
    states: PyTree
    exists: Bool[Array, ""]
    """False until a first path is drawn. Until then the filter is an ordinary one."""


@final
class Conditional(FeynmanKacFilter):
    """The conditional particle filter. It resamples at every step."""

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

    @property
    def acts_at_gaps(self) -> bool:
        return False

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        first, reference = super().init(model, timeline, key), self.reference
        if not timeline.moves_first:
            return first
        particles = jax.tree.map(
            lambda leaf, start: leaf.at[0].set(jnp.where(reference.exists, start, leaf[0])),
            first.belief.particles,
            reference.start,
        )
        return first._replace(belief=first.belief._replace(particles=particles))

    def feynman_kac(
        self, model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> BatchedFeynmanKac:
        x = take(self.reference.states, row.step.index)
        return _ConditionalStep(model, x, self.reference.exists, self.samples_ancestors)


@final
class _ConditionalStep(BatchedFeynmanKac):
    """One step of the bootstrap filter, with particle 0 held at the reference state `x`."""

    model: Model
    x: PyTree
    has_reference: Bool[Array, ""]
    samples_ancestors: bool = eqx.field(static=True)

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        def propagate(
            key: PRNGKeyArray, parent: PyTree, is_reference: Array
        ) -> tuple[PyTree, Array, Array]:
            x, valid = predict(self.model, key, parent, row)
            x = select(is_reference, self.x, x)
            return x, laws.log_observation(self.model, x, row.y, row.step), valid

        is_reference = (lax.iota(jnp.int32, len(keys)) == 0) & self.has_reference
        return Move(
            *over_particles(propagate)(keys, parents, is_reference),
            error_source=error_source_at(row),
        )

    def choose(
        self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud, weights: Weights, row: Row
    ) -> Int32[Array, " particles"]:
        # Choose a_t^0. With no reference yet, any ancestor that has weight will do.
        ancestor = jnp.where(self.has_reference, 0, jnp.argmax(weights.scaled)).astype(jnp.int32)
        if self.samples_ancestors:
            ancestor_key = derive(key, Stream.BACKWARD)
            x = jax.tree.map(lambda leaf: leaf[None], self.x)
            drawn, valid = draw_exactly(
                self.model, ancestor_key, WeightedAncestors.of(cloud), x, row.step
            )
            ancestor = jnp.where(self.has_reference & valid, drawn[0], ancestor)
        # Resample the other particles, given a_t^0.
        if isinstance(resampler, Systematic):
            return conditional_systematic(key, weights.expected_offspring(), ancestor)
        return super().choose(resampler, key, cloud, weights, row).at[0].set(ancestor)


def conditional_systematic(
    key: PRNGKeyArray, expected: Array, parent: Array
) -> Int32[Array, " particles"]:
    """Systematic resampling, given that `parent` is the ancestor of particle 0.

    On [0, N], particle j owns an interval of length `expected[j]` = N W^j. A point u is drawn
    uniformly in the interval of `parent`, and particle i descends from the owner of (u + i) mod N.
    """
    indices = lax.iota(jnp.int32, len(expected))
    u = jnp.sum(expected, where=indices < parent) + expected[parent] * draws.uniform(key, (), float)
    origin = ancestors.fixed_point(jnp.ceil(u) - u).fraction
    chosen = ancestors.comb(ancestors.fixed_point(expected), origin, len(expected))
    rotated = (indices + jnp.ceil(u).astype(jnp.int32) - 1) % len(expected)
    return take(chosen, rotated).at[0].set(parent)
