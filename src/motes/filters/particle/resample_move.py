"""Resample-move (Gilks and Berzuini 2001).

With K_t an MCMC kernel that leaves p(x_{1:t} | y_{1:t}) invariant:

    a^i       ~ Categorical(W_t)
    x_{1:t}^i ~ K_t(. | x_{1:t}^{a^i})

This is a particle step with the potential G = 1, which runs before the filter's own step to t + 1.
K_t changes only the last L states (see `windows.py`), so that its cost does not grow with t. In a
filter with a look-ahead, the particles are moved without resampling, and keep their weights.
"""

from typing import NamedTuple, final

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int32, PRNGKeyArray

from motes.core.model import Model
from motes.core.timeline import Row
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.step import StepInfo, particle_step
from motes.engine.weights import Cloud, Weights
from motes.filters.particle.windows import Past, StateAndPast, move_window, with_past
from motes.mcmc.window import Window
from motes.numerics.ancestors import take
from motes.resamplers.base import Resampler
from motes.triggers import ESS


@final
class _MoveKernel(BatchedFeynmanKac):
    """The MCMC kernel K_t, with a potential of 1."""

    window: Window
    model: Model
    is_alive: ArrayLike

    def move(self, keys: PRNGKeyArray, parents: StateAndPast, row: Past) -> Move:
        moved = move_window(self.window, self.model, keys, parents, row, is_alive=self.is_alive)
        return Move(moved.particles, jnp.zeros(len(keys)), moved.valid, Fault.MOVE, aux=moved.past)


class ResampleMove(NamedTuple):
    """The cloud after a resample-move step, with its ancestors and any fault."""

    cloud: Cloud
    ancestors: Int32[Array, " particles"]
    fault: Int32[Array, ""]

    @classmethod
    def skipped(cls, cloud: Cloud) -> "ResampleMove":
        return cls(cloud, lax.iota(jnp.int32, len(cloud.weights.log)), jnp.int32(Fault.NONE))

    @classmethod
    def of(
        cls,
        window: Window,
        model: Model,
        key: PRNGKeyArray,
        cloud: Cloud,
        resampler: Resampler,
        *,
        resamples: bool,
    ) -> "ResampleMove":
        outcome = particle_step(
            _MoveKernel(window, model, resamples or cloud.weights.log_relative() > -jnp.inf),
            with_past(cloud),
            cloud.past,
            key,
            resampler=resampler,
            trigger=ESS(int(resamples)),
        )
        info = outcome.detail
        return cls(outcome.belief._replace(past=info.aux), info.selection.ancestors, outcome.fault)

    def joined(
        self,
        outcome: StepResult[Cloud, StepInfo],
        row: Row,
        resampled: tuple[Array, Weights] | None,
    ) -> StepResult[Cloud, StepInfo]:
        """Combine this and the filter's step that followed it into one result.

        `resampled` holds whether this step resampled, and on which weights. It is None if
        resampling was left to the filter's step.
        """
        info, selection, past = outcome.detail, outcome.detail.selection, self.cloud.past
        past = past._replace(earlier=take(past.earlier, selection.ancestors))
        if resampled is not None:
            info = info._replace(
                selection=selection._replace(ancestors=self.ancestors),
                resampled=resampled[0],
                first_stage=resampled[1],
            )
        return StepResult(
            outcome.belief._replace(past=past.followed_by(row, selection.parents)),
            outcome.increment,
            fault_if(self.fault != Fault.NONE, self.fault, outcome.fault),
            info,
        )
