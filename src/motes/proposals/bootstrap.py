"""The bootstrap filter (Gordon, Salmond and Smith 1993).

    M_t = f(x_t | x_{t-1})
    G_t = g(y_t | x_t)

At a first row that no transition leads to, each particle keeps its draw from the initial law.
"""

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
from motes.proposals.base import error_source_at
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

    def propose_noise(
        self, context: ProposalContext, normals: Array, selector: Scalar
    ) -> tuple[Array, Scalar]:
        return normals, jnp.zeros(())


def draw_next(model: Model, key: PRNGKeyArray, parent: PyTree, row: Row) -> Draw:
    """Draw one state from the transition. It is not `valid` if the draw failed or is NaN."""
    drawn = laws.draw_state(laws.transition(model, parent, row.step), key, parent)
    # Discarding the first row's draw is cheaper than compiling that row apart.
    x = select(row.moves, drawn.value, parent)
    valid = laws.is_valid(x) & (drawn.valid | jnp.logical_not(row.moves))
    return drawn._replace(value=x, valid=valid)


def predict(model: Model, key: PRNGKeyArray, parent: PyTree, row: Row) -> tuple[PyTree, Array]:
    """A draw from the transition, or `parent` at a row with none; and whether it is valid."""
    return draw_next(model, key, parent, row)[:2]


def as_move(drawn: Draw, log_potentials: Array, row: Row) -> Move:
    """Build the `Move` of a cloud from the draws of `draw_next` and their log-potentials."""
    is_cut_short = jnp.any(drawn.is_cut_short & ~drawn.valid)
    error_source = fault_if(is_cut_short, Fault.EVENT_LIMIT, error_source_at(row))
    return Move(drawn.value, log_potentials, drawn.valid, error_source)


@final
class _BootstrapKernel(BatchedFeynmanKac):
    model: Model

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        def move_particle(key: PRNGKeyArray, parent: PyTree) -> tuple[Draw, Scalar]:
            drawn = draw_next(self.model, key, parent, row)
            return drawn, laws.log_observation(self.model, drawn.value, row.y, row.step)

        return as_move(*over_particles(move_particle)(keys, parents), row)
