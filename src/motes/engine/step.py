"""The particle step: resample if need be, move, and weigh."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray, PyTree

from motes.engine.feynman_kac import FeynmanKac
from motes.engine.scan import Outcome
from motes.engine.status import Fault, fault_if
from motes.engine.weights import Cloud, Weights, combine
from motes.kernels.ancestors import take
from motes.kernels.keys import offset, per_particle
from motes.resamplers.base import Resampler


class Selection(NamedTuple):
    """The cloud between resampling and moving. Particle i of the next cloud comes from parent i."""

    parents: PyTree
    log_weights: Float[Array, " particles"]
    """Scaled so that the weights average 1: in expectation, after a look-ahead."""
    ancestors: Int32[Array, " particles"]
    """Where each parent stood in the cloud before."""


def particle_step(
    feynman_kac: FeynmanKac,
    cloud: Cloud,
    row: PyTree,
    key: PRNGKeyArray,
    *,
    resampler: Resampler,
    ess_threshold: float,
    may_resample: Bool[ArrayLike, ""] = True,
) -> Outcome[Cloud, Selection]:
    """Advance a cloud by one step, with a key from `derive`.

    Weights are carried between resamplings, so the product of the increments is an unbiased
    estimate of the normalising constant at any threshold.
    """
    size = len(cloud.weights.log)
    log_weights = cloud.weights.log_relative()
    boost = feynman_kac.look_ahead(cloud.particles, row)
    steering = cloud.weights
    if boost is not None:
        steering = Weights.of(combine(log_weights, boost, jnp.ones(size, bool)))

    def resample() -> Selection:
        ancestors = feynman_kac.choose(resampler, offset(key, size), cloud, steering, row)
        correction = jnp.zeros_like(log_weights)
        if boost is not None:
            correction = steering.log_mean() - take(boost, ancestors)
        return Selection(take(cloud.particles, ancestors), correction, ancestors)

    def carry_over() -> Selection:
        return Selection(cloud.particles, cloud.weights.log_relative(), lax.iota(jnp.int32, size))

    if ess_threshold == 0:
        selection = carry_over()
    else:
        due = may_resample
        if ess_threshold < 1:
            due = due & (steering.ess() < ess_threshold * size)
        if boost is not None:
            due = due & (steering.fault() == Fault.NONE)
        selection = lax.cond(due, resample, carry_over)

    move = feynman_kac.move(per_particle(key, size), selection.parents, row)
    weights = Weights.of(combine(selection.log_weights, move.log_potentials, move.sound))
    fault = weights.fault()
    if boost is not None:
        fault = fault_if(steering.fault() == Fault.OBSERVATION, Fault.OBSERVATION, fault)
    return Outcome(Cloud(move.particles, weights), weights.log_mean(), fault, selection)
