"""The particle step: resample if need be, move, and weigh."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from motes.engine.feynman_kac import BatchedFeynmanKac, Selection
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.weights import Cloud, Weights, combine
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive, offset, per_particle
from motes.resamplers.base import Resampler
from motes.runtime.branching import batched_cond


class Trigger(eqx.Module):
    """A rule for when to resample."""

    @abc.abstractmethod
    def never_fires(self) -> bool: ...

    @abc.abstractmethod
    def is_due(self, weights: Weights) -> Bool[ArrayLike, ""]:
        """Whether to resample on these weights."""


class StepInfo(NamedTuple):
    """How one cloud led to the next. What no caller reads is never computed."""

    selection: Selection
    first_stage: Weights
    """The weights that resampling used, or would have used."""
    resampled: Bool[ArrayLike, ""]
    noise: Float[Array, "particles noise"] | None
    weighed: Weights
    """The new weights, whatever a filter goes on to do to them."""
    notes: PyTree = None


def particle_step(
    feynman_kac: BatchedFeynmanKac,
    cloud: Cloud,
    row: PyTree,
    key: PRNGKeyArray,
    *,
    resampler: Resampler,
    trigger: Trigger,
    may_resample: Bool[ArrayLike, ""] = True,
    size: int | None = None,
) -> StepResult[Cloud, StepInfo]:
    """Advance a cloud by one step, with a key from `derive`.

    Weights are carried between resamplings, so the product of the increments is an unbiased
    estimate of the normalising constant at any threshold. A new `size` forces a resampling.
    """
    old_size = len(cloud.weights.log)
    size = size or old_size
    log_weights = cloud.weights.log_relative()
    log_auxiliary = feynman_kac.look_ahead(derive(key, Stream.LOOKAHEAD), cloud, row)
    first_stage = cloud.weights
    if log_auxiliary is not None:
        first_stage = Weights.of(combine(log_weights, log_auxiliary, jnp.ones(old_size, bool)))

    def resample() -> Selection:
        if size == old_size:
            chosen = feynman_kac.resample(resampler, offset(key, size), cloud, first_stage, row)
        else:
            ancestors = resampler.choose(offset(key, size), first_stage.normalized() * size, size)
            chosen = Selection(take(cloud.particles, ancestors), jnp.zeros(size), ancestors)
        if log_auxiliary is None:
            return chosen
        return chosen._replace(
            log_weights=first_stage.log_mean() - take(log_auxiliary, chosen.ancestors)
        )

    def carry_over() -> Selection:
        return Selection(cloud.particles, cloud.weights.log_relative(), lax.iota(jnp.int32, size))

    if size != old_size:
        due, selection = True, resample()
    elif trigger.never_fires():
        due, selection = False, carry_over()
    else:
        due = jnp.logical_and(trigger.is_due(first_stage), may_resample)
        if log_auxiliary is not None:
            due &= first_stage.fault() == Fault.NONE
        selection = batched_cond(due, resample, carry_over)

    move = feynman_kac.move(per_particle(key, size), selection.parents, row)
    weights = Weights.of(combine(selection.log_weights, move.log_potentials, move.valid))
    fault = weights.fault(move.error_source)
    if log_auxiliary is not None:
        # A model's NaN spoils the look-ahead too, and is the better thing to name.
        is_nan = (first_stage.fault() > Fault.COLLAPSE) & (fault <= Fault.COLLAPSE)
        fault = fault_if(is_nan, Fault.LOOKAHEAD, fault)
    info = StepInfo(selection, first_stage, due, move.noise, weights, move.notes)
    cloud = cloud._replace(particles=move.particles, weights=weights)
    return StepResult(cloud, weights.log_mean(), fault, info)
