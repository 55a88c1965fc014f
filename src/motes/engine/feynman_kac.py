"""What a particle algorithm hands to the engine (Del Moral 2004; Chopin and Papaspiliopoulos 2020).

A guided filter overrides `move`, an auxiliary filter `look_ahead`, and a conditional one `move`
and `choose`. A tempered algorithm passes its temperatures as the `row`.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray, PyTree

from motes.engine.status import Fault
from motes.engine.weights import Cloud, Weights
from motes.numerics.ancestors import take
from motes.resamplers.base import Resampler


class Move(NamedTuple):
    """Particles after a step of the Markov kernel."""

    particles: PyTree
    log_potentials: Float[Array, " particles"]
    valid: Bool[Array, " particles"]
    """False for a particle that could not be drawn properly."""
    error_source: Int32[ArrayLike, ""] = Fault.TRANSITION
    """The fault to report for such a particle."""
    noise: Float[Array, "particles noise"] | None = None
    """The normals from which the model's own sampler gives the particles, if they were chosen."""
    notes: PyTree = None
    """What else the move found, such as a temperature, for the caller of the step."""


class Selection(NamedTuple):
    """The cloud between resampling and moving. Particle i of the next cloud comes from parent i."""

    parents: PyTree
    log_weights: Float[Array, " particles"]
    """Scaled so that the weights average 1: in expectation, after a look-ahead."""
    ancestors: Int32[Array, " particles"]
    """Where each parent stood in the cloud before."""


class BatchedFeynmanKac(eqx.Module):
    """A Markov kernel and a potential. Methods see the whole cloud, with a key per particle."""

    @abc.abstractmethod
    def move(self, keys: PRNGKeyArray, parents: PyTree, row: PyTree) -> Move:
        """Draw each particle from its parent, and weigh it."""

    def look_ahead(
        self, key: PRNGKeyArray, cloud: Cloud, row: PyTree
    ) -> Float[Array, " particles"] | None:
        """Log-weights that steer resampling towards this row. The step corrects for them."""
        return None

    def choose(
        self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud, weights: Weights, row: PyTree
    ) -> Int32[Array, " particles"]:
        """The ancestors, in a step that resamples on `weights`."""
        return resampler.choose(key, weights.expected_offspring(), len(weights.log))

    def resample(
        self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud, weights: Weights, row: PyTree
    ) -> Selection:
        """The parents in such a step: copies of those ancestors, unless it is differentiable."""
        ancestors = self.choose(resampler, key, cloud, weights, row)
        return Selection(take(cloud.particles, ancestors), jnp.zeros_like(weights.log), ancestors)
