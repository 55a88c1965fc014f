"""The bootstrap proposal."""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row
from motes.engine.feynman_kac import FeynmanKac, Move
from motes.proposals.base import Proposal
from motes.runtime.tracing import select


@final
class Bootstrap(Proposal):
    """Draw from the transition, and weigh by the observation (Gordon, Salmond and Smith 1993).

    It needs samplers for `initial` and `transition`, and a density for `observation`.
    """

    def feynman_kac(self, model: Model) -> FeynmanKac:
        return _BootstrapKernel(model)


@final
class _BootstrapKernel(FeynmanKac):
    model: Model

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        def one(key: PRNGKeyArray, parent: PyTree) -> Move:
            drawn = laws.draw_state(laws.transition(self.model, parent, row.step), key, parent)
            # Discarding the first row's draw is cheaper than compiling that row apart.
            x = select(row.moves, drawn.value, parent)
            sound = laws.is_sound(x) & (drawn.valid | jnp.logical_not(row.moves))
            return Move(x, laws.log_observation(self.model, x, row.y, row.step), sound)

        return jax.vmap(one)(keys, parents)
