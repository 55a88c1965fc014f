"""Proposals that choose the transition's normal noise, and leave the rest of a draw to the model.

The model draws x_t = F(x_{t-1}, z), where z is standard normal, with density φ. The proposal draws
z from another law q:

    z ~ q(z | x_{t-1}, y_t),    x_t = F(x_{t-1}, z),    G_t = g(y_t | x_t) φ(z) / q(z)

The usual guided filter proposes x_t itself. Proposing z needs no transition density, so it also
serves singular and nonlinear transitions. Any other randomness in F is drawn as the model draws it.
"""

import abc
from typing import ClassVar, final

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row, Step
from motes.distributions.base import Distribution, Scalar
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.gaussian.guides import ProposalContext
from motes.numerics import draws
from motes.numerics.keys import hash_counter
from motes.proposals.base import Proposal, error_source_at
from motes.runtime import memory
from motes.runtime.sharding import over_particles

MEMORY_REMEDY = "Lower `num_particles`, or use motes.proposals.Bootstrap()."
"""The remedy for a proposal that does not fit in memory."""


class NoiseProposal(Proposal):
    """A proposal that is a map of standard normals, which may therefore be quasi-random."""

    is_replayable: ClassVar[bool] = True
    acts_at_gaps: ClassVar[bool] = False

    @abc.abstractmethod
    def propose_noise(
        self, context: ProposalContext, normals: Array, selector: Scalar
    ) -> tuple[Array, Scalar]:
        """Map standard normals to a draw z from q, and return it with log(φ(z) / q(z)).

        `selector` is a uniform, for choosing between the components of a mixture.
        """

    def feynman_kac(self, model: Model) -> BatchedFeynmanKac:
        return NoiseKernel(model, self, type(self).__name__ + "()")


def noise_size(model: Model, x: PyTree, step: Step, user: str) -> int:
    """How many normals the transition takes. If it takes none, the error names `user`."""
    size = laws.transition(model, x, step).noise_size()
    if not size:
        raise TypeError(
            f"{user} needs normal noise in `transition`, as in a Normal, a MultivariateNormal or a "
            "Pushforward of one, and finds none. It cannot reach noise within a Simulator or "
            "sub-steps. Use ParticleFilter(), with a look-ahead or with "
            "motes.proposals.Custom(fn), or FiniteStateFilter() for a discrete state."
        )
    return size


@final
class NoiseKernel(BatchedFeynmanKac):
    """The move of a `NoiseProposal`, which guides the initial law too."""

    model: Model
    proposal: NoiseProposal
    user: str
    """The name of the method, for error messages."""
    normals: Float[Array, "particles noise"] | None = None
    """Normals to use in place of random ones, and one more that gives the mixture's uniform."""

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        x = jax.tree.map(lambda leaf: leaf[0], parents)
        width = noise_size(self.model, x, row.step, self.user)
        if row.moves is not True:
            width = max(width, laws.initial(self.model, row.step).noise_size())

        def propose(law: Distribution, key: PRNGKeyArray, given: Array | None) -> Move:
            size = law.noise_size()
            if given is None:
                normals = draws.normal(key, (size,), jnp.result_type(float))
                selector = draws.uniform_from_bits(hash_counter(key, 0, size)[0])
            else:
                normals, selector = given[:size], ndtr(given[size])
            noise, log_ratio = normals, jnp.zeros(())
            if size:
                context = ProposalContext(self.model, law, key, x, row)
                noise, log_ratio = self.proposal.propose_noise(context, normals, selector)
            state, valid, _, _ = laws.draw_state(law, key, x, noise)
            return Move(state, log_ratio, valid, noise=jnp.pad(noise, (0, width - size)))

        def from_transition() -> Move:
            def from_parent(parent: PyTree, key: PRNGKeyArray, given: Array | None) -> Move:
                return propose(laws.transition(self.model, parent, row.step), key, given)

            return over_particles(from_parent)(parents, keys, self.normals)

        def from_initial() -> Move:
            law = laws.initial(self.model, row.step)
            return jax.vmap(lambda *arguments: propose(law, *arguments))(keys, self.normals)

        # g is evaluated outside the branch, so that XLA does not redo the draw within each density.
        with memory.own_batch(MEMORY_REMEDY):
            move = (
                from_transition()
                if row.moves is True
                else lax.cond(row.moves, from_transition, from_initial)
            )
        log_potentials = move.log_potentials + laws.log_observations(
            self.model, move.particles, row
        )
        valid = move.valid & jax.vmap(laws.is_valid)(move.particles)
        return Move(move.particles, log_potentials, valid, error_source_at(row), move.noise)
