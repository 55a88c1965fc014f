"""One stage, as a Feynman-Kac model for the particle step."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int32, PRNGKeyArray, PyTree

from motes.annealing.schedules import Schedule, Scores
from motes.distributions.base import Scalar
from motes.engine.feynman_kac import FeynmanKac, Move
from motes.engine.scan import Outcome
from motes.engine.status import Fault
from motes.engine.step import Passage, particle_step
from motes.engine.weights import Cloud, Weights
from motes.kernels.ancestors import take
from motes.resamplers.base import Resampler
from motes.triggers import ESS


class Renewed(NamedTuple):
    """Particles that follow the present target."""

    particles: PyTree
    scores: Scores
    sound: Bool[Array, " particles"]
    blame: Int32[ArrayLike, ""] = Fault.TRANSITION
    notes: PyTree = None


Renew = Callable[[PRNGKeyArray, PyTree], Renewed]
"""Given a key and a parent for each particle."""


def chain_places(size: int, num_chains: int) -> tuple[np.ndarray, np.ndarray]:
    """For each particle of a waste-free cloud, its chain and its place along it."""
    chains = np.arange(size) * num_chains // size
    return chains, np.arange(size) - np.searchsorted(chains, chains)


@final
class _Stage(FeynmanKac):
    schedule: Schedule
    renew: Renew = eqx.field(static=True)
    log_weights: Scores
    num_chains: int | None = eqx.field(static=True)

    def choose(
        self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud, weights: Weights, row: Scalar
    ) -> Array:
        if (count := self.num_chains) is None:
            return super().choose(resampler, key, cloud, weights, row)
        founders = resampler.choose(key, weights.normalized() * count, count)
        return take(founders, chain_places(len(weights.log), count)[0])

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Scalar) -> Move:
        new = self.renew(keys, parents)
        level = self.schedule.following(row, self.log_weights, new.scores)
        potentials = self.schedule.log_ratio(row, level, new.scores)
        return Move(new.particles, potentials, new.sound, new.blame, notes=(level, new.notes))


def stage(
    schedule: Schedule,
    level: Scalar,
    cloud: Cloud,
    renew: Renew,
    key: PRNGKeyArray,
    resampler: Resampler,
    *,
    resamples: bool = True,
    num_chains: int | None = None,
) -> Outcome[Cloud, Passage]:
    """Resample, renew, and weigh up to the next level. The notes are that level, and `renew`'s.

    With `num_chains`, only so many are resampled, and each is the parent of a whole chain.
    """
    log_weights = jnp.zeros_like(cloud.weights.log) if resamples else cloud.weights.log_relative()
    kernel, trigger = _Stage(schedule, renew, log_weights, num_chains), ESS(int(resamples))
    return particle_step(kernel, cloud, level, key, resampler=resampler, trigger=trigger)
