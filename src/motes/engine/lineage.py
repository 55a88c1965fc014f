"""The Monte Carlo variance of a particle filter, estimated from its genealogy in one run.

A family is the set of particles with one Eve index, that is, one ancestor in a starting generation.
Families err almost independently, so their squared errors sum to the variance (Chan and Lai 2013;
Lee and Whiteley 2018). Let S_k be the sum of W^i over family k, and m the filter mean:

    Var(m)     ≈ sum_k [sum_{i in k} W^i (x^i - m)]^2 / (1 - sum_k S_k^2)
    e_k        = the sum of the changes that reweighting has made to S_k
    Var(log Z) ≈ the sum, over the intervals between resamplings, of
                 (the increase in sum_k e_k^2) / (1 - c)

Here c is sum_k S_k^2 at the start of the interval. The papers assume multinomial resampling. Here
e_k leaves out the changes that resampling makes to S_k, so that any scheme and trigger may be used.

Families die out, so the starting generation moves forward, as in Olsson and Douc (2019). In place
of their fixed lag, two generations are kept. The older is in use, and the younger replaces it once
the younger has thinned to about sqrt(N) families.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, PyTree

from motes import accelerator
from motes.distributions.base import Scalar
from motes.engine.scan import Run
from motes.engine.step import StepInfo
from motes.engine.weights import Cloud, Weights
from motes.numerics.ancestors import take
from motes.runtime.tracing import select

# The limit on c. With fewer than 2 effective families, their spread says nothing.
_MAX_COALESCENCE = 0.5
# Once one particle has nearly all the weight, the error may be of any size.
_MIN_ESS = 1.1


class MonteCarloVariance(NamedTuple):
    """The variance of a filter's estimates over keys. It is infinite where one run cannot tell."""

    log_likelihood: Scalar
    mean: PyTree


class _Families(NamedTuple):
    """The particles, grouped by their ancestor in one starting generation."""

    eve_indices: Int32[Array, " particles"]
    """The Eve index of each particle."""
    offsets: Float[Array, " families"]
    """e_k - S_k for each family, which reweighting does not change."""
    coalescence: Scalar
    """c, the probability that two particles were of one family just after the last resampling."""
    squares: Scalar
    """The sum of e_k^2 at that time."""

    @classmethod
    def fresh(cls, size: int, most: int) -> "_Families":
        weight = jnp.full((), 1 / size)
        offsets = jnp.where(jnp.arange(most) < size, -weight, 0)
        return cls(lax.iota(jnp.int32, size), offsets, weight, jnp.zeros(()))

    def totals(self, values: Array) -> Array:
        """The sum of `values` over the particles of each family."""
        zeros = jnp.zeros_like(values, shape=(len(self.offsets), *values.shape[1:]))
        families = zeros.at[self.eve_indices]
        return accelerator.run(lambda: families.add(values, mode="promise_in_bounds"))

    def errors(self, weights: Weights) -> Array:
        return self.offsets + self.totals(weights.normalized())

    def growth(self, weights: Weights) -> Scalar:
        """The variance of log Z added since the last resampling.

        The errors sum to 0, which costs one family's worth of variance. The divisor restores it.
        """
        added = (jnp.sum(self.errors(weights) ** 2) - self.squares) / (1 - self.coalescence)
        return jnp.where(weights.ess() < _MIN_ESS, jnp.inf, added)

    def resampled(self, first_stage: Weights, ancestors: Array) -> "_Families":
        errors = self.errors(first_stage)
        offspring = self._replace(eve_indices=take(self.eve_indices, ancestors))
        family_weights = offspring.totals(jnp.full(len(ancestors), 1 / len(ancestors)))
        return _Families(
            offspring.eve_indices,
            errors - family_weights,
            jnp.sum(family_weights**2),
            jnp.sum(errors**2),
        )


class Lineage(NamedTuple):
    """The part of the genealogy that a run carries to estimate its own variance."""

    older: _Families
    younger: _Families
    past_variance: Scalar
    """The variance of the log-likelihood up to the last resampling."""

    @classmethod
    def fresh(cls, size: int, most: int | None = None) -> "Lineage":
        """The lineage of a new cloud, which may grow to `most` particles."""
        families = _Families.fresh(size, most or size)
        return cls(families, families, jnp.zeros(()))

    def after(self, info: StepInfo, cloud: Cloud) -> "Lineage":
        """The lineage of the cloud that this step led to."""
        if isinstance(info.resampled, bool):
            lineage = self._resampled(info) if info.resampled else self
        else:
            lineage = lax.cond(info.resampled, lambda: self._resampled(info), lambda: self)
        if cloud.weights is info.new_weights:
            return lineage
        # The filter changed the weights after the step. Like resampling, that is left out of e_k.
        change = cloud.weights.normalized() - info.new_weights.normalized()
        generations = (
            families._replace(offsets=families.offsets - families.totals(change))
            for families in lineage[:2]
        )
        return Lineage(*generations, past_variance=lineage.past_variance)

    def _resampled(self, info: StepInfo) -> "Lineage":
        first_stage, ancestors = info.first_stage, info.selection.ancestors
        older, younger = (families.resampled(first_stage, ancestors) for families in self[:2])
        fresh = _Families.fresh(len(ancestors), len(older.offsets))
        is_thinned = younger.coalescence > 1 / math.sqrt(len(ancestors))
        older, younger = select(is_thinned, (younger, fresh), (older, younger))
        older = select(older.coalescence > _MAX_COALESCENCE, fresh, older)
        return Lineage(older, younger, self.past_variance + self.older.growth(first_stage))

    def of_log_likelihood(self, run: Run[Cloud]) -> Scalar:
        """The variance of log Z, or NaN for a run that failed."""
        variance = jnp.maximum(self.past_variance + self.older.growth(run.belief.weights), 0)
        return jnp.where(run.status.ok, variance, jnp.nan)

    def of_mean(self, cloud: Cloud, mean: PyTree) -> PyTree:
        """The variance of each entry of the filter mean."""
        coalescence = jnp.sum(self.older.totals(cloud.weights.normalized()) ** 2)

        def of_leaf(values: Array, centre: Array) -> Array:
            weights = cloud.weights.normalized().reshape(-1, *[1] * centre.ndim)
            errors = self.older.totals(jnp.where(weights > 0, weights * (values - centre), 0))
            variance = jnp.sum(errors**2, 0) / (1 - coalescence)
            return jnp.where(coalescence * _MIN_ESS > 1, jnp.inf, variance)

        return jax.tree.map(of_leaf, cloud.centres(), mean)
