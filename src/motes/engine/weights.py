"""A cloud of weighted particles, and what can be read from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray, PyTree

from motes.engine.status import Fault, fault_if
from motes.numerics.ancestors import take
from motes.numerics.small import alike
from motes.resamplers import Multinomial


class Weights(NamedTuple):
    """Unnormalised weights with their sums, which are each taken once.

    Weights that cannot be normalised read as equal, so that a failed run goes on without NaN.
    """

    log: Float[Array, " particles"]
    scaled: Float[Array, " particles"]
    """Over the largest."""
    peak: Float[Array, ""]
    total: Float[Array, ""]
    squares: Float[Array, ""]

    @classmethod
    def of(cls, log: Float[Array, " particles"]) -> "Weights":
        peak = jnp.max(log)
        scaled = jnp.where(_is_usable(peak), jnp.exp(log - peak), 1)
        return cls(log, scaled, peak, jnp.sum(scaled), jnp.sum(scaled * scaled))

    @classmethod
    def equal(cls, size: int) -> "Weights":
        count = jnp.asarray(size, float)
        return cls(jnp.zeros(size), jnp.ones(size), jnp.zeros(()), count, count)

    def fault(self, error_source: ArrayLike = Fault.TRANSITION) -> Int32[Array, ""]:
        """What `combine` found, read from the largest log-weight."""
        fault = fault_if(~_is_usable(self.peak), Fault.OBSERVATION)
        fault = fault_if(self.peak == jnp.inf, error_source, fault)
        return fault_if(self.peak == -jnp.inf, Fault.COLLAPSE, fault)

    def log_mean(self) -> Float[Array, ""]:
        # Subtracting a rounded log(N) instead would add the same error at every step.
        return self.peak + jnp.log(self.total / len(self.log))

    def log_relative(self) -> Float[Array, " particles"]:
        """The logarithm of each weight over their mean."""
        relative = (self.log - self.peak) - jnp.log(self.total / float(len(self.log)))
        return jnp.where(_is_usable(self.peak), relative, 0)

    def log_normalized(self) -> Float[Array, " particles"]:
        return self.log_relative() - jnp.log(len(self.log))

    def normalized(self) -> Float[Array, " particles"]:
        return self.scaled / self.total

    def expected_offspring(self) -> Float[Array, " particles"]:
        return self.scaled * (len(self.log) / self.total)

    def ess(self) -> Float[Array, ""]:
        """The effective sample size (Kong, Liu and Wong 1994)."""
        return self.total**2 / self.squares


def _is_usable(peak: Array) -> Bool[Array, ""]:
    return jnp.abs(peak) < jnp.finfo(peak.dtype).max


def combine(log_prior: Array, log_potentials: Array, valid: Bool[Array, " particles"]) -> Array:
    """New log-weights, in which a faulty particle has a mark that no true log-weight reaches.

    The maximum, which normalising needs anyway, then finds any fault with no pass of its own.
    A particle whose weight was already zero is out of the filter, and what it does is no fault.
    """
    dtype = log_prior.dtype
    log_weights = log_prior + log_potentials.astype(dtype)
    log_weights = jnp.where(log_potentials < jnp.inf, log_weights, jnp.finfo(dtype).max)
    return jnp.where(log_prior == -jnp.inf, -jnp.inf, jnp.where(valid, log_weights, jnp.inf))


class Cloud(NamedTuple):
    """Particles, along the first axis of each leaf, and their weights."""

    particles: PyTree
    weights: Weights
    owed: Float[Array, ""] | None = None
    """Log-likelihood that was found at rows with nothing observed, and is not yet counted."""
    past: PyTree = None
    """Earlier states and their rows, for a filter that moves them."""

    def centres(self) -> PyTree:
        """The mean of the state that each particle stands for."""
        return self.particles

    def moments(self) -> tuple[PyTree, PyTree]:
        """The weighted mean and variance of each entry of the state."""
        leaves, structure = jax.tree.flatten(self.particles)
        weights, pairs = self.weights.normalized(), {}
        for places in alike(leaves):
            if len(places) == 1:
                pairs[places[0]] = _moments(leaves[places[0]], weights)
            else:
                found = _moments(jnp.stack([leaves[place] for place in places], 1), weights)
                pairs |= zip(places, zip(*map(jnp.unstack, found), strict=True), strict=True)
        sides = zip(*(pairs[place] for place in range(len(leaves))), strict=True)
        means, variances = map(structure.unflatten, sides)
        return means, variances

    def quantiles(self, levels: tuple[float, ...]) -> PyTree:
        """Of each entry of the state, with the levels along the first axis."""
        weights = self.weights.normalized()
        return jax.tree.map(lambda leaf: weighted_quantiles(leaf, weights, levels), self.particles)

    def draw(self, key: PRNGKeyArray, count: int) -> PyTree:
        """Independent states."""
        chosen = Multinomial().choose(key, self.weights.normalized() * count, count)
        return take(self.particles, chosen)


def weighted_quantiles(values: Array, weights: Array, levels: tuple[float, ...]) -> Array:
    """The least values at which the weights reach each level."""
    order = jnp.argsort(values, 0)
    reached = jnp.cumsum(weights[order], 0)
    places = jnp.stack([jnp.sum(reached < level * reached[-1], 0) for level in levels])
    return jnp.take_along_axis(values, jnp.take_along_axis(order, places, 0), 0)


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    counted = (weights > 0) & ~jnp.isnan(values)
    # Measured from a first estimate, so that a spread of 1 survives around 1e6 in float32.
    centre = jnp.sum(jnp.where(counted, weights * values, 0), 0)
    distance = jnp.where(counted & (values != centre), values - centre, 0)
    shift = jnp.sum(weights * distance, 0)
    variance = jnp.maximum(jnp.sum(weights * distance**2, 0) - shift**2, 0)
    return jnp.where(jnp.isfinite(centre), centre + shift, centre), variance
