"""One step of sequential Monte Carlo: resample, propagate, reweight (Del Moral 2004).

With M_t the Markov kernel, G_t the potential, and η_t the auxiliary weight of Pitt and Shephard
(1999), which is 1 without a look-ahead:

    First stage   V^i ∝ W_{t-1}^i η_t(x_{t-1}^i)
    Resample      if the trigger fires on V:  a_t^i ~ V,  u^i = C / η_t(x_{t-1}^{a_t^i})
                  otherwise:                  a_t^i = i,  u^i = N W_{t-1}^i
    Propagate     x_t^i ~ M_t(x_{t-1}^{a_t^i}, .)
    Reweight      w_t^i = u^i G_t(x_{t-1}^{a_t^i}, x_t^i),    W_t^i = w_t^i / sum_j w_t^j
                  Z_t   = Z_{t-1} (1/N) sum_i w_t^i

Here C = sum_j W_{t-1}^j η_t(x_{t-1}^j), and u is the weight that a particle carries into the move.
Because u carries the old weights through a step that does not resample, Z_t is unbiased for the
normalising constant at any threshold.

Pitt and Shephard resample at every step, and again after reweighting. Here the trigger decides, and
there is no second resampling, which would only add variance (Olsson, Moulines and Douc 2007).
"""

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


class Trigger(eqx.Module):
    """A rule for when to resample."""

    def never_fires(self) -> bool:
        return False

    @abc.abstractmethod
    def is_due(self, weights: Weights) -> Bool[ArrayLike, ""]:
        """Whether to resample on these weights."""


class StepInfo(NamedTuple):
    """How one cloud led to the next. Under `jit`, a field that no caller reads is not computed."""

    selection: Selection
    first_stage: Weights
    """The first-stage weights V, which resampling used or would have used."""
    resampled: Bool[ArrayLike, ""]
    noise: Float[Array, "particles noise"] | None
    new_weights: Weights
    """The weights w_t as this step left them, before any change that a filter goes on to make."""
    aux: PyTree = None
    """The extra output of the move, passed on unchanged."""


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
    """Advance a cloud from t - 1 to t, with a key from `derive`.

    The increment of the result is log(Z_t / Z_{t-1}). A new `size` forces a resampling.
    """
    old_size = len(cloud.weights.log)
    size = size or old_size

    # First stage: V ∝ W η.
    log_previous = cloud.weights.log_relative()
    log_auxiliary = feynman_kac.look_ahead(derive(key, Stream.LOOKAHEAD), cloud, row)
    first_stage = cloud.weights
    if log_auxiliary is not None:
        first_stage = Weights.of(combine(log_previous, log_auxiliary, jnp.ones(old_size, bool)))

    # Resample: choose the ancestors a and the carried weights u.
    def resample() -> Selection:
        # The particles use the first `size` offsets of the key, so resampling takes the next.
        if size == old_size:
            drawn = feynman_kac.resample(resampler, offset(key, size), cloud, first_stage, row)
        else:
            ancestors = resampler.draw(offset(key, size), first_stage.normalized() * size, size)
            drawn = Selection(take(cloud.particles, ancestors), jnp.zeros(size), ancestors)
        if log_auxiliary is None:
            return drawn
        # u = C / η at the ancestor, which undoes the look-ahead.
        log_u = first_stage.log_mean() - take(log_auxiliary, drawn.ancestors)
        return drawn._replace(log_weights=drawn.log_weights + log_u)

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
        selection = feynman_kac.cond(due, resample, carry_over)

    # Propagate: draw from M_t, and evaluate G_t.
    move = feynman_kac.move(per_particle(key, size), selection.parents, row)

    # Reweight: w = u G.
    weights = Weights.of(combine(selection.log_weights, move.log_potentials, move.valid))
    fault = weights.fault(move.error_source)
    if log_auxiliary is not None:
        # A NaN from the model reaches the look-ahead too, so the model's error is reported first.
        lookahead_failed = (first_stage.fault() > Fault.COLLAPSE) & (fault <= Fault.COLLAPSE)
        fault = fault_if(lookahead_failed, Fault.LOOKAHEAD, fault)
    if feynman_kac.may_fail(resampler):
        fault = fault_if(selection.ancestors[0] < 0, Fault.RESAMPLING, fault)
    info = StepInfo(selection, first_stage, due, move.noise, weights, move.aux)
    cloud = cloud._replace(particles=move.particles, weights=weights)
    return StepResult(cloud, weights.log_mean(), fault, info)
