"""The Feynman-Kac model that an algorithm gives to the particle step.

Markov kernels M_t and potentials G_t define a sequence of targets and their normalising constants
(Del Moral 2004; Chopin and Papaspiliopoulos 2020):

    Q_t(dx_{0:t}) = (1 / Z_t) prod_{s <= t} M_s(x_{s-1}, dx_s) G_s(x_{s-1}, x_s)

One method, `move`, both draws from M_t and evaluates G_t, because the two often share work.
A guided filter overrides `move`, an auxiliary filter `look_ahead`, and a conditional one `move`
and `choose`. A tempered algorithm passes its temperatures as the `row`.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray, PyTree

from motes.core import laws
from motes.engine.status import Fault
from motes.engine.weights import Cloud, Weights
from motes.numerics.ancestors import take
from motes.resamplers.base import Resampler
from motes.runtime.branching import batched_cond


class Move(NamedTuple):
    """The particles drawn from M_t, with log G_t for each."""

    particles: PyTree
    log_potentials: Float[Array, " particles"]
    valid: Bool[Array, " particles"]
    """False for a particle that could not be drawn properly."""
    error_source: Int32[ArrayLike, ""] = Fault.TRANSITION
    """The fault to report for such a particle."""
    noise: Float[Array, "particles noise"] | None = None
    """The normals that the model's sampler maps to the particles, if a proposal chose them."""
    aux: PyTree = None
    """Any extra output of the move, such as a temperature, for the caller of the step."""

    @classmethod
    def of(cls, particles: PyTree, log_potentials: Float[Array, " particles"]) -> "Move":
        """The move to these particles. One that holds NaN is reported as an error."""
        valid = jax.vmap(laws.is_valid)(particles)
        if jnp.shape(log_potentials) != valid.shape:
            raise ValueError(
                f"`log_potentials` has shape {jnp.shape(log_potentials)}, for {len(valid):,} "
                "particles. Give one number for each, as jax.vmap does."
            )
        return cls(particles, log_potentials, valid, Fault.PROPOSAL)


class Selection(NamedTuple):
    """The cloud between resampling and moving. Particle i of the next cloud comes from parent i."""

    parents: PyTree
    log_weights: Float[Array, " particles"]
    """The carried log-weights. The weights average 1, or do in expectation after a look-ahead."""
    ancestors: Int32[Array, " particles"]
    """The index a_t^i of each parent in the previous cloud."""


class BatchedFeynmanKac(eqx.Module):
    """A Markov kernel and a potential. Methods see the whole cloud, with a key per particle."""

    @abc.abstractmethod
    def move(self, keys: PRNGKeyArray, parents: PyTree, row: PyTree) -> Move:
        """Draw each particle from M_t given its parent, and evaluate log G_t."""

    def look_ahead(
        self, key: PRNGKeyArray, cloud: Cloud, row: PyTree
    ) -> Float[Array, " particles"] | None:
        """The auxiliary log-weights log η_t for this row, if any. The step corrects for them."""
        return None

    def choose(
        self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud, weights: Weights, row: PyTree
    ) -> Int32[Array, " particles"]:
        """Draw the ancestor indices, in a step that resamples on `weights`."""
        return resampler.draw(key, weights.expected_offspring(), len(weights.log))

    def resample(
        self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud, weights: Weights, row: PyTree
    ) -> Selection:
        """Copy the ancestors from `choose`. Differentiable resampling overrides this."""
        ancestors = self.choose(resampler, key, cloud, weights, row)
        return Selection(take(cloud.particles, ancestors), jnp.zeros_like(weights.log), ancestors)

    def may_fail(self, resampler: Resampler) -> bool:
        """Whether `resample` can fail, which it shows by giving -1 for every ancestor."""
        return resampler.may_fail

    def cond(
        self, is_due: Array, resample: Callable[[], Selection], carry_over: Callable[[], Selection]
    ) -> Selection:
        """Take one of the two. In a batch, only the members that are due pay for resampling."""
        return batched_cond(is_due, resample, carry_over)
