"""The bootstrap proposal."""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions.base import Scalar
from motes.engine.feynman_kac import FeynmanKac, Move
from motes.gaussian.guides import Prospect
from motes.proposals.base import drawn_from
from motes.proposals.noise import NoiseProposal
from motes.runtime.tracing import select


@final
class Bootstrap(NoiseProposal):
    """Draw from the transition, and weigh by the observation (Gordon, Salmond and Smith 1993).

    It needs samplers for `initial` and `transition`, and a density for `observation`.
    """

    def feynman_kac(self, model: Model) -> FeynmanKac:
        return _BootstrapKernel(model)

    def steer(self, prospect: Prospect, normals: Array, spare: Scalar) -> tuple[Array, Scalar]:
        return normals, jnp.zeros(())


def predict(model: Model, key: PRNGKeyArray, parent: PyTree, row: Row) -> tuple[PyTree, Array]:
    """One state at this row, drawn without its observation, and whether it is sound."""
    drawn = laws.draw_state(laws.transition(model, parent, row.step), key, parent)
    # Discarding the first row's draw is cheaper than compiling that row apart.
    x = select(row.moves, drawn.value, parent)
    return x, laws.is_sound(x) & (drawn.valid | jnp.logical_not(row.moves))


@final
class _BootstrapKernel(FeynmanKac):
    model: Model

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        def one(key: PRNGKeyArray, parent: PyTree) -> tuple[PyTree, Scalar, Array]:
            x, sound = predict(self.model, key, parent, row)
            return x, laws.log_observation(self.model, x, row.y, row.step), sound

        return Move(*jax.vmap(one)(keys, parents), blame=drawn_from(row))
