"""A particle filter on the state augmented with the parameters (Kitagawa 1998).

Particle i holds θ^i and x_t^i, and is resampled as a whole. With K_t a kernel that moves θ:

    θ^i   ~ K_t(. | θ^a, ...)                 a = a_t^i
    x_t^i ~ q(. | x_{t-1}^a, y_t, θ^i)
    w_t^i = f g / (q η^a)                     with f, g and q at θ^i, and the look-ahead η at θ^a

K_t is a random walk in IF2, a shrunken one for Liu and West, and a Gibbs update for Storvik.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.scan import Run, StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.step import particle_step
from motes.engine.weights import Cloud, Weights
from motes.filters.base import step_key
from motes.filters.call import Call
from motes.filters.particle.particle_filter import ParticleFilter
from motes.lookaheads.predictions import PerParticleLookahead
from motes.numerics.keys import Stream, derive, per_particle
from motes.runtime.sharding import over_particles


class JointParticle(NamedTuple):
    position: PyTree
    """θ, on the scale on which it moves."""
    x: PyTree
    memory: PyTree = None
    """What else the method keeps with it, such as sums along its path."""


Updated = tuple[JointParticle, Bool[Array, ""]]
"""A particle, and whether a draw of the user's failed for it."""


class AugmentedFilter(BatchedFeynmanKac):
    """The proposal and look-ahead of the call's `ParticleFilter`, under each particle's own θ."""

    call: Call

    @property
    def plain(self) -> ParticleFilter:
        return cast(ParticleFilter, self.call.algorithm)

    @abc.abstractmethod
    def model_at(self, position: PyTree) -> Model: ...

    @abc.abstractmethod
    def with_new_theta(
        self, key: PRNGKeyArray, parent: JointParticle, row: Row, own: Any
    ) -> Updated:
        """The parent after K_t, given the particle's key and its entry of `per_slot`."""

    def extended(self, key: PRNGKeyArray, parent: JointParticle, x: PyTree, row: Row) -> Updated:
        """The child of `parent`, given its new state `x`."""
        return parent._replace(x=x), jnp.array(False)

    def per_slot(self) -> PyTree:
        """What belongs to each place in the cloud, and is not resampled."""
        return None

    def init(
        self, draw_position: Callable[..., tuple[PyTree, Any]], given: PyTree = None
    ) -> Run[Cloud]:
        """Draw each θ by `draw_position(key, its entry of given)`, and then x from μ."""
        call, size = self.call, self.plain.num_particles
        like = laws.state_template(call.model, call.timeline)

        def draw(key: PRNGKeyArray, own: PyTree) -> tuple[JointParticle, Array]:
            position, is_drawn = draw_position(key, own)
            law = laws.initial(self.model_at(position), call.timeline.opening())
            x, valid, _, _ = laws.draw_state(law, key, like)
            return JointParticle(position, x), is_drawn & valid & laws.is_valid(x)

        particles, valid = jax.vmap(draw)(
            per_particle(derive(call.key, Stream.INITIAL), size), given
        )
        return Run.of(Cloud(particles, Weights.equal(size)), fault_if(~valid.all(), Fault.INITIAL))

    def step(self, cloud: Cloud, row: Row) -> StepResult:
        """Take the particle step. Its `aux` says for which particles a user's draw failed."""
        plain, key = self.plain, step_key(self.call.key, row.step)
        return particle_step(
            self,
            cloud,
            row,
            key,
            resampler=plain.resampler,
            trigger=plain.trigger,
            may_resample=plain.may_resample(row),
        )

    def move(self, keys: PRNGKeyArray, parents: JointParticle, row: Row) -> Move:
        def propagate(key: PRNGKeyArray, old: JointParticle, own: PyTree) -> Move:
            parent, failed_before = self.with_new_theta(key, old, row, own)
            kernel = self.plain.proposal.feynman_kac(self.model_at(parent.position))
            move = kernel.move(key[None], jax.tree.map(lambda leaf: leaf[None], parent.x), row)
            x, log_potential, valid = jax.tree.map(
                lambda leaf: leaf[0], (move.particles, move.log_potentials, move.valid)
            )
            child, failed = self.extended(key, parent, x, row)
            return Move(child, log_potential, valid, move.error_source, aux=failed_before | failed)

        move = over_particles(propagate)(keys, parents, self.per_slot())
        return move._replace(error_source=jnp.max(move.error_source))

    def look_ahead(self, key: PRNGKeyArray, cloud: Cloud, row: Row) -> Array | None:
        if (lookahead := cast(PerParticleLookahead | None, self.plain.lookahead)) is None:
            return None

        def log_weight(key: PRNGKeyArray, particle: JointParticle) -> Array:
            return lookahead.log_predictive(self.model_at(particle.position), key, particle.x, row)

        log_weights = jax.vmap(log_weight)(
            per_particle(key, len(cloud.weights.log)), cloud.particles
        )
        states = cloud._replace(particles=cloud.particles.x)
        log_auxiliary = lookahead.guarded(self.call.model, key, states, row, log_weights)
        return lookahead.applied(log_auxiliary, cloud, row)
