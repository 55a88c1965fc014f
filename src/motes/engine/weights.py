"""A cloud of weighted particles, and its summaries."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray, PyTree

from motes.engine.status import Fault, fault_if
from motes.numerics.ancestors import take
from motes.numerics.small import alike
from motes.resamplers import Multinomial


class Weights(NamedTuple):
    """Unnormalised weights w^i, with their maximum and sums, which are each computed once.

    Weights that cannot be normalised count as equal, so that a failed run goes on without NaN.
    """

    log: Float[Array, " particles"]
    scaled: Float[Array, " particles"]
    """Each weight divided by the largest."""
    log_max: Float[Array, ""]
    """The largest log-weight."""
    total: Float[Array, ""]
    """The sum of `scaled`."""
    squares: Float[Array, ""]
    """The sum of the squares of `scaled`."""

    @classmethod
    def of(cls, log: Float[Array, " particles"]) -> "Weights":
        log_max = jnp.max(log)
        scaled = jnp.where(_is_usable(log_max), jnp.exp(log - log_max), 1)
        return cls(log, scaled, log_max, jnp.sum(scaled), jnp.sum(scaled * scaled))

    @classmethod
    def equal(cls, size: int) -> "Weights":
        count = jnp.asarray(size, float)
        return cls(jnp.zeros(size), jnp.ones(size), jnp.zeros(()), count, count)

    def fault(self, error_source: ArrayLike = Fault.TRANSITION) -> Int32[Array, ""]:
        """The fault that `combine` marked, or a collapse, read from the largest log-weight."""
        fault = fault_if(~_is_usable(self.log_max), Fault.OBSERVATION)
        fault = fault_if(self.log_max == jnp.inf, error_source, fault)
        return fault_if(self.log_max == -jnp.inf, Fault.COLLAPSE, fault)

    def log_mean(self) -> Float[Array, ""]:
        # Subtracting a rounded log(N) instead would add the same error at every step.
        return self.log_max + jnp.log(self.total / len(self.log))

    def log_relative(self) -> Float[Array, " particles"]:
        """The logarithm of each weight divided by the mean weight: log(N W^i)."""
        relative = (self.log - self.log_max) - jnp.log(self.total / float(len(self.log)))
        return jnp.where(_is_usable(self.log_max), relative, 0)

    def log_normalized(self) -> Float[Array, " particles"]:
        return self.log_relative() - jnp.log(len(self.log))

    def normalized(self) -> Float[Array, " particles"]:
        return self.scaled / self.total

    def expected_offspring(self) -> Float[Array, " particles"]:
        return self.scaled * (len(self.log) / self.total)

    def ess(self) -> Float[Array, ""]:
        """The effective sample size, 1 / sum_i (W^i)^2 (Kong, Liu and Wong 1994)."""
        return self.total**2 / self.squares


def _is_usable(log_max: Array) -> Bool[Array, ""]:
    return jnp.abs(log_max) < jnp.finfo(log_max.dtype).max


def combine(log_prior: Array, log_potentials: Array, valid: Bool[Array, " particles"]) -> Array:
    """Add log-potentials to log-weights, and mark each faulty particle with a reserved value.

    An invalid particle gets `+inf`, and a potential of NaN or `+inf` gives the largest float. The
    maximum, which normalising needs anyway, then finds any fault with no pass of its own.
    A particle whose weight was already zero keeps that weight, and cannot cause a fault.
    """
    dtype = log_prior.dtype
    log_weights = log_prior + log_potentials.astype(dtype)
    log_weights = jnp.where(log_potentials < jnp.inf, log_weights, jnp.finfo(dtype).max)
    return jnp.where(log_prior == -jnp.inf, -jnp.inf, jnp.where(valid, log_weights, jnp.inf))


class Cloud(NamedTuple):
    """Particles, along the first axis of each leaf, and their weights."""

    particles: PyTree
    weights: Weights
    deferred: Float[Array, ""] | None = None
    """Increments from rows with nothing observed, which count at the next observed row."""
    past: PyTree = None
    """Earlier states and their rows, for a filter that moves them."""

    @classmethod
    def of(cls, particles: PyTree, log_weights: Float[Array, " particles"]) -> "Cloud":
        """The cloud with these log-weights, which need not be normalised."""
        return cls(particles, Weights.of(jnp.asarray(log_weights, float)))

    def centres(self) -> PyTree:
        """The mean of the state that each particle stands for."""
        return self.particles

    def moments(self) -> tuple[PyTree, PyTree]:
        """The weighted mean and variance of each entry of the state."""
        leaves, structure = jax.tree.flatten(self.particles)
        weights, pairs = self.weights.normalized(), {}
        for indices in alike(leaves):
            if len(indices) == 1:
                pairs[indices[0]] = _moments(leaves[indices[0]], weights)
            else:
                stacked = _moments(jnp.stack([leaves[index] for index in indices], 1), weights)
                pairs |= zip(indices, zip(*map(jnp.unstack, stacked), strict=True), strict=True)
        sides = zip(*(pairs[index] for index in range(len(leaves))), strict=True)
        means, variances = map(structure.unflatten, sides)
        return means, variances

    def quantiles(self, levels: tuple[float, ...]) -> PyTree:
        """The weighted quantiles of each entry of the state, with levels along the first axis."""
        weights = self.weights.normalized()
        return jax.tree.map(lambda leaf: weighted_quantiles(leaf, weights, levels), self.particles)

    def draw(self, key: PRNGKeyArray, count: int) -> PyTree:
        """Draw independent states in proportion to the weights."""
        chosen = Multinomial().choose(key, self.weights.normalized() * count, count)
        return take(self.particles, chosen)


def weighted_quantiles(values: Array, weights: Array, levels: tuple[float, ...]) -> Array:
    """For each level, the least value at which the cumulative weight reaches it."""
    order = jnp.argsort(values, 0)
    cumulative = jnp.cumsum(weights[order], 0)
    ranks = jnp.stack([jnp.sum(cumulative < level * cumulative[-1], 0) for level in levels])
    return jnp.take_along_axis(values, jnp.take_along_axis(order, ranks, 0), 0)


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    counted = (weights > 0) & ~jnp.isnan(values)
    # Distances are taken from a first estimate of the mean, so that float32 can still measure a
    # standard deviation of 1 around 1e6.
    centre = jnp.sum(jnp.where(counted, weights * values, 0), 0)
    distance = jnp.where(counted & (jnp.isfinite(centre) | (values != centre)), values - centre, 0)
    shift = jnp.sum(weights * distance, 0)
    variance = jnp.maximum(jnp.sum(weights * distance**2, 0) - shift**2, 0)
    return jnp.where(jnp.isfinite(centre), centre + shift, centre), variance
