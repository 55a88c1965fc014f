"""The bootstrap proposal."""

from typing import final

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions.base import Draw, Scalar
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.status import Fault, fault_if
from motes.gaussian.guides import ProposalContext
from motes.proposals.base import drawn_from
from motes.proposals.noise import NoiseProposal
from motes.runtime.sharding import over_particles
from motes.runtime.tracing import select


@final
class Bootstrap(NoiseProposal):
    """Draw from the transition, and weigh by the observation (Gordon, Salmond and Smith 1993).

    It needs samplers for `initial` and `transition`, and a density for `observation`.
    """

    def feynman_kac(self, model: Model) -> BatchedFeynmanKac:
        return _BootstrapKernel(model)

    def steer(
        self, context: ProposalContext, normals: Array, spare: Scalar
    ) -> tuple[Array, Scalar]:
        return normals, jnp.zeros(())


def draw_next(model: Model, key: PRNGKeyArray, parent: PyTree, row: Row) -> Draw:
    """One state at this row, drawn without its observation. It is `valid` if it is sound."""
    drawn = laws.draw_state(laws.transition(model, parent, row.step), key, parent)
    # Discarding the first row's draw is cheaper than compiling that row apart.
    x = select(row.moves, drawn.value, parent)
    valid = laws.is_valid(x) & (drawn.valid | jnp.logical_not(row.moves))
    return drawn._replace(value=x, valid=valid)


def predict(model: Model, key: PRNGKeyArray, parent: PyTree, row: Row) -> tuple[PyTree, Array]:
    """The state alone, and whether it is sound."""
    return draw_next(model, key, parent, row)[:2]


def weighed(drawn: Draw, log_potentials: Array, row: Row) -> Move:
    """The move of a cloud that `draw_next` drew."""
    is_cut_short = jnp.any(drawn.is_cut_short & ~drawn.valid)
    error_source = fault_if(is_cut_short, Fault.EVENT_LIMIT, drawn_from(row))
    return Move(drawn.value, log_potentials, drawn.valid, error_source)


@final
class _BootstrapKernel(BatchedFeynmanKac):
    model: Model

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        def one(key: PRNGKeyArray, parent: PyTree) -> tuple[Draw, Scalar]:
            drawn = draw_next(self.model, key, parent, row)
            return drawn, laws.log_observation(self.model, drawn.value, row.y, row.step)

        return weighed(*over_particles(one)(keys, parents), row)
