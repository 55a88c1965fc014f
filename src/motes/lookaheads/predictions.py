"""Look-aheads that approximate p(y_t | x_{t-1}) for each parent (Pitt and Shephard 1999).

With x_t = F(x_{t-1}, z), and z standard normal:

    PredictedMean   η_t = g(y_t | F(x_{t-1}, 0))
    Predictive      η_t = g(y_t | F(x_{t-1}, m)) exp(-|m|^2 / 2) det L

Here m is the mode of p(z | x_{t-1}, y_t), and L L' is the inverse of the curvature there. The
second line is Laplace's approximation, and is exact if y_t is linear-Gaussian in z.
"""

import abc
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.dependence import varies
from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions.base import Scalar, all_of, is_observed
from motes.engine.weights import Cloud
from motes.gaussian.guides import ProposalContext
from motes.lookaheads.base import AuxiliaryWeights, Lookahead, defensive_mixture
from motes.numerics.keys import Stream, derive, per_particle
from motes.proposals.base import Proposal
from motes.proposals.noise import noise_size

_DRAWS_FOR_A_MEAN = 8


def context_of(model: Model, key: PRNGKeyArray, x: PyTree, row: Row) -> ProposalContext:
    return ProposalContext(model, laws.transition(model, x, row.step), key, x, row)


def has_other_noise(context: ProposalContext) -> bool:
    """Whether the state is random even once its normals are fixed."""
    zeros = jnp.zeros(context.law.noise_size())
    return varies(lambda key: context._replace(key=key).state(zeros), context.key)


def is_linear_gaussian(context: ProposalContext) -> bool:
    """Whether the observation is exactly normal, given the parent."""
    has_noise = context.law.noise_size() > 0
    return has_noise and context.exact() is not None and not has_other_noise(context)


class PerParticleLookahead(Lookahead):
    """A look-ahead that treats each parent separately, so that each may have its own model."""

    @abc.abstractmethod
    def log_predictive(self, model: Model, key: PRNGKeyArray, x: PyTree, row: Row) -> Scalar:
        """An approximation to log p(y_t | x_{t-1}) for the parent `x`."""

    @abc.abstractmethod
    def guarded(
        self,
        model: Model,
        key: PRNGKeyArray,
        cloud: Cloud,
        row: Row,
        log_predictives: AuxiliaryWeights,
    ) -> AuxiliaryWeights:
        """The auxiliary log-weights, from every parent's approximation and any safeguard."""

    def log_weights(
        self, model: Model, proposal: Proposal, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> AuxiliaryWeights:
        keys = per_particle(key, len(cloud.weights.log))
        log_predictives = jax.vmap(lambda key, x: self.log_predictive(model, key, x, row))(
            keys, cloud.particles
        )
        return self.guarded(model, key, cloud, row, log_predictives)


@final
class PredictedMean(PerParticleLookahead):
    """The observation's density at each particle's predicted state (Pitt and Shephard 1999).

    Normal noise is set to 0, and any other is averaged over eight draws. About a tenth of the
    offspring are chosen without the look-ahead. It suits a transition that is narrower than the
    observation; with a sharper observation it does worse than no look-ahead, so use `Predictive`.
    """

    def log_predictive(self, model: Model, key: PRNGKeyArray, x: PyTree, row: Row) -> Scalar:
        def average(leaf: Array) -> Array:
            mean = leaf.mean(0)
            return mean if eqx.is_inexact_array(leaf) else jnp.round(mean).astype(leaf.dtype)

        context = context_of(model, key, x, row)
        zeros = jnp.zeros(context.law.noise_size())
        if not has_other_noise(context):
            return context.log_likelihood(zeros)
        keys = per_particle(derive(key, Stream.PILOT), _DRAWS_FOR_A_MEAN)
        states = jax.vmap(lambda key: context._replace(key=key).state(zeros))(keys)
        return laws.log_observation(model, jax.tree.map(average, states), row.y, row.step)

    def guarded(
        self,
        model: Model,
        key: PRNGKeyArray,
        cloud: Cloud,
        row: Row,
        log_predictives: AuxiliaryWeights,
    ) -> AuxiliaryWeights:
        return defensive_mixture(log_predictives, cloud)


@final
class Predictive(PerParticleLookahead):
    """The density of the next observation given each particle, with the transition integrated out.

    It needs normal noise in `transition`. It is exact if the observation is linear-Gaussian in that
    noise, and an automatic proposal then leaves all weights equal. Otherwise it is Laplace's
    approximation, and about a tenth of the offspring are chosen without the look-ahead.
    """

    def log_predictive(self, model: Model, key: PRNGKeyArray, x: PyTree, row: Row) -> Scalar:
        noise_size(model, x, row.step, "Predictive()")
        context = context_of(model, key, x, row)
        return context.log_evidence((context.exact() or context.laplace()).or_standard())

    def guarded(
        self,
        model: Model,
        key: PRNGKeyArray,
        cloud: Cloud,
        row: Row,
        log_predictives: AuxiliaryWeights,
    ) -> AuxiliaryWeights:
        x = jax.tree.map(lambda leaf: leaf[0], cloud.particles)
        is_exact = is_linear_gaussian(context_of(model, key, x, row))
        return log_predictives if is_exact else defensive_mixture(log_predictives, cloud)


@final
class Custom(PerParticleLookahead):
    """A log-weight of your own for each parent.

    Args:
        fn: `fn(model, x, y, step)` gives one number for the state `x` before the observation `y`;
            the best is near the log-density of `y` given `x`. It is not used at a row with anything
            missing. A parent at `-inf` keeps a small chance, so that the filter stays unbiased.
    """

    fn: Callable[..., Any]

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = options.function(fn, "fn", "model", "x", "y", "step")

    def log_predictive(self, model: Model, key: PRNGKeyArray, x: PyTree, row: Row) -> Scalar:
        y = laws.conform(row.y, laws.observation(model, x, row.step).template())
        value = self.fn(model, x, y, row.step)
        if not (eqx.is_array_like(value) and jnp.size(value) == 1):
            got = f"shape {value.shape}" if eqx.is_array(value) else type(value).__name__
            raise TypeError(
                f"A custom look-ahead must return one log-weight, but returns {got}. Use a "
                "distribution's log_prob(y), or sum the entries."
            )
        return jnp.reshape(value, ())

    def guarded(
        self,
        model: Model,
        key: PRNGKeyArray,
        cloud: Cloud,
        row: Row,
        log_predictives: AuxiliaryWeights,
    ) -> AuxiliaryWeights:
        return jnp.where(all_of(map(is_observed, jax.tree.leaves(row.y))), log_predictives, 0)
