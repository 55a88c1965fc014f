"""One stage of an SMC sampler, as a Feynman-Kac model for the particle step.

The Markov kernel M_t is the rejuvenation at the present level λ. The potential is
G_t(x) = h_λ'(x) / h_λ(x), where the schedule chooses the next level λ' from the moved particles.

Waste-free SMC (Dau and Chopin 2022) resamples only M of the N particles, runs a chain of N / M
states from each, and keeps every state. Here M need not divide N: the lengths of the chains then
differ by one.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int32, PRNGKeyArray, PyTree

from motes.distributions.base import Scalar
from motes.engine.feynman_kac import BatchedFeynmanKac, Move, Selection
from motes.engine.scan import Run, StepResult
from motes.engine.status import Fault
from motes.engine.step import StepInfo, particle_step
from motes.engine.weights import Cloud, Weights
from motes.numerics.ancestors import take
from motes.resamplers import Systematic
from motes.resamplers.base import Resampler
from motes.tempering.schedules import Schedule, Scores
from motes.triggers import ESS

Aux = TypeVar("Aux")


class TemperingState(NamedTuple):
    """A cloud on its way through the levels, with log Z and the status so far."""

    run: Run[Cloud]
    level: Scalar
    num_stages: Int32[Array, ""]


class Rejuvenated(NamedTuple, Generic[Aux]):
    """Particles that follow the target at the present level, with their scores."""

    particles: PyTree
    scores: Scores
    valid: Bool[Array, " particles"]
    error_source: Int32[ArrayLike, ""] = Fault.TRANSITION
    aux: Aux | Any = None
    """What else the rejuvenation found, which `stage` passes on."""


Rejuvenate = Callable[[PRNGKeyArray, PyTree], Rejuvenated[Aux]]
"""A function that rejuvenates a cloud, given a key and a parent for each particle."""


def chain_places(size: int, num_chains: int) -> tuple[np.ndarray, np.ndarray]:
    """For each particle of a waste-free cloud, its chain and its index along that chain."""
    chains = np.arange(size) * num_chains // size
    return chains, np.arange(size) - np.searchsorted(chains, chains)


@final
class _Stage(BatchedFeynmanKac):
    schedule: Schedule
    rejuvenate: Rejuvenate = eqx.field(static=True)
    log_weights: Scores
    num_chains: int | None = eqx.field(static=True)
    jumps: ArrayLike = False
    copy: Callable[[PyTree, Array], PyTree] = eqx.field(static=True, default=take)

    def choose(
        self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud, weights: Weights, row: Scalar
    ) -> Array:
        if (count := self.num_chains) is None:
            return super().choose(resampler, key, cloud, weights, row)
        chain_ancestors = resampler.draw(key, weights.normalized() * count, count)
        return take(chain_ancestors, chain_places(len(weights.log), count)[0])

    def resample(
        self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud, weights: Weights, row: Scalar
    ) -> Selection:
        ancestors = self.choose(resampler, key, cloud, weights, row)
        parents = self.copy(cloud.particles, ancestors)
        return Selection(parents, jnp.zeros_like(weights.log), ancestors)

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Scalar) -> Move:
        new = self.rejuvenate(keys, parents)
        new_level = self.schedule.next_level(row, self.log_weights, new.scores)
        new_level = jnp.where(self.jumps, self.schedule.last(), new_level)
        log_potentials = self.schedule.log_ratio(row, new_level, new.scores)
        return Move(
            new.particles, log_potentials, new.valid, new.error_source, aux=(new_level, new.aux)
        )


def stage(
    state: TemperingState,
    schedule: Schedule,
    rejuvenate: Rejuvenate[Aux],
    key: PRNGKeyArray,
    *,
    index: ArrayLike,
    max_stages: int,
    resampler: Resampler | None = None,
    resamples: bool = True,
    num_chains: int | None = None,
    jumps: ArrayLike = False,
    copy: Callable[[PyTree, Array], PyTree] = take,
) -> tuple[TemperingState, StepResult[Cloud, StepInfo], Aux]:
    """Resample, rejuvenate, and reweight to the next level, or to the last if `jumps` is true.

    With `num_chains`, only so many are resampled, and each is the parent of a whole chain. A fault
    is reported at `index`. It is a fault to be short of the last level after `max_stages`.
    `copy(particles, ancestors)` gives the parents.
    """
    cloud, count = state.run.belief, state.num_stages + 1
    log_weights = jnp.zeros_like(cloud.weights.log) if resamples else cloud.weights.log_relative()
    feynman_kac = _Stage(schedule, rejuvenate, log_weights, num_chains, jumps, copy)
    resampler, trigger = resampler or Systematic(), ESS(int(resamples))
    result = particle_step(
        feynman_kac, cloud, state.level, key, resampler=resampler, trigger=trigger
    )
    level, aux = result.detail.aux
    is_unfinished = (count >= max_stages) & (level < schedule.last())
    run = state.run.after(result, index).failed_if(is_unfinished, Fault.UNFINISHED, index)
    return TemperingState(run, level, count), result, aux
