"""Resample-move (Gilks and Berzuini 2001): a step with no potential, ahead of a filter's own."""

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
from motes.filters.particle.windows import Pairs, Past, paired, stirred
from motes.mcmc.window import Window
from motes.numerics.ancestors import take
from motes.resamplers.base import Resampler
from motes.triggers import ESS


@final
class _Renewing(BatchedFeynmanKac):
    window: Window
    model: Model
    is_alive: ArrayLike

    def move(self, keys: PRNGKeyArray, parents: Pairs, row: Past) -> Move:
        new = stirred(self.window, self.model, keys, parents, row, is_alive=self.is_alive)
        return Move(new.particles, jnp.zeros(len(keys)), new.valid, Fault.MOVE, notes=new.past)


class Renewal(NamedTuple):
    """A cloud that is ready for its next row."""

    cloud: Cloud
    ancestors: Int32[Array, " particles"]
    fault: Int32[Array, ""]

    @classmethod
    def skipped(cls, cloud: Cloud) -> "Renewal":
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
    ) -> "Renewal":
        outcome = particle_step(
            _Renewing(window, model, resamples or cloud.weights.log_relative() > -jnp.inf),
            paired(cloud),
            cloud.past,
            key,
            resampler=resampler,
            trigger=ESS(int(resamples)),
        )
        info = outcome.detail
        return cls(
            outcome.belief._replace(past=info.notes), info.selection.ancestors, outcome.fault
        )

    def joined(
        self,
        outcome: StepResult[Cloud, StepInfo],
        row: Row,
        resampled: tuple[Array, Weights] | None,
    ) -> StepResult[Cloud, StepInfo]:
        """This and the filter's step from it, as one. Say whether and on what this resampled."""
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
