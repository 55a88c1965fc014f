"""The particle step: resample if need be, move, and weigh."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from motes.engine.feynman_kac import FeynmanKac, Selection
from motes.engine.scan import Outcome
from motes.engine.status import Fault, fault_if
from motes.engine.weights import Cloud, Weights, combine
from motes.kernels.ancestors import take
from motes.kernels.keys import Stream, derive, offset, per_particle
from motes.resamplers.base import Resampler
from motes.runtime.branching import seldom


class Trigger(eqx.Module):
    """A rule for when to resample."""

    @abc.abstractmethod
    def never_fires(self) -> bool: ...

    @abc.abstractmethod
    def is_due(self, weights: Weights) -> Bool[ArrayLike, ""]:
        """Whether to resample on these weights."""


class Passage(NamedTuple):
    """How one cloud led to the next. What no caller reads is never computed."""

    selection: Selection
    steering: Weights
    """The weights that resampling used, or would have used."""
    resampled: Bool[ArrayLike, ""]
    noise: Float[Array, "particles noise"] | None
    weighed: Weights
    """The new weights, whatever a filter goes on to do to them."""
    notes: PyTree = None


def particle_step(
    feynman_kac: FeynmanKac,
    cloud: Cloud,
    row: PyTree,
    key: PRNGKeyArray,
    *,
    resampler: Resampler,
    trigger: Trigger,
    may_resample: Bool[ArrayLike, ""] = True,
    size: int | None = None,
) -> Outcome[Cloud, Passage]:
    """Advance a cloud by one step, with a key from `derive`.

    Weights are carried between resamplings, so the product of the increments is an unbiased
    estimate of the normalising constant at any threshold. A new `size` forces a resampling.
    """
    old_size = len(cloud.weights.log)
    size = size or old_size
    log_weights = cloud.weights.log_relative()
    boost = feynman_kac.look_ahead(derive(key, Stream.LOOKAHEAD), cloud, row)
    steering = cloud.weights
    if boost is not None:
        steering = Weights.of(combine(log_weights, boost, jnp.ones(old_size, bool)))

    def resample() -> Selection:
        if size == old_size:
            chosen = feynman_kac.resample(resampler, offset(key, size), cloud, steering, row)
        else:
            ancestors = resampler.choose(offset(key, size), steering.normalized() * size, size)
            chosen = Selection(take(cloud.particles, ancestors), jnp.zeros(size), ancestors)
        if boost is None:
            return chosen
        return chosen._replace(log_weights=steering.log_mean() - take(boost, chosen.ancestors))

    def carry_over() -> Selection:
        return Selection(cloud.particles, cloud.weights.log_relative(), lax.iota(jnp.int32, size))

    if size != old_size:
        due, selection = True, resample()
    elif trigger.never_fires():
        due, selection = False, carry_over()
    else:
        due = jnp.logical_and(trigger.is_due(steering), may_resample)
        if boost is not None:
            due &= steering.fault() == Fault.NONE
        selection = seldom(due, resample, carry_over)

    move = feynman_kac.move(per_particle(key, size), selection.parents, row)
    weights = Weights.of(combine(selection.log_weights, move.log_potentials, move.sound))
    fault = weights.fault(move.blame)
    if boost is not None:
        # A model's NaN spoils the look-ahead too, and is the better thing to name.
        spoilt = (steering.fault() > Fault.COLLAPSE) & (fault <= Fault.COLLAPSE)
        fault = fault_if(spoilt, Fault.LOOKAHEAD, fault)
    passage = Passage(selection, steering, due, move.noise, weights, move.notes)
    cloud = cloud._replace(particles=move.particles, weights=weights)
    return Outcome(cloud, weights.log_mean(), fault, passage)
