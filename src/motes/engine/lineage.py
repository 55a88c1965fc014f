"""The Monte Carlo variance of a particle filter, from its own genealogy.

Particles with different founders err almost independently, so the squared errors of whole families
sum to the variance (Chan and Lai 2013; Lee and Whiteley 2018). A family's error in the
log-likelihood is what its share has gained by weighting. What it gains by resampling is left out,
so this holds for any scheme and trigger.

Families die out, so founders are renewed (Olsson and Douc 2019). Two sets are kept: the older is in
use, and gives way when the younger has thinned to a number of families of order sqrt(N).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, PyTree

from motes.distributions.base import Scalar
from motes.engine.scan import Run
from motes.engine.step import StepInfo
from motes.engine.weights import Cloud, Weights
from motes.numerics.ancestors import take
from motes.runtime.tracing import select

# With fewer families than 2, their spread says nothing.
_MOST_CROWDED = 0.5
# Once one particle has nearly all the weight, the error may be of any size.
_LEAST_ESS = 1.1


class MonteCarloVariance(NamedTuple):
    """How much a filter's estimates would vary over keys. Infinite where one run cannot tell."""

    log_likelihood: Scalar
    mean: PyTree


class _Families(NamedTuple):
    founders: Int32[Array, " particles"]
    offsets: Float[Array, " families"]
    """Each family's error, less its present share."""
    crowding: Scalar
    """The chance that two particles were of one family, just after the last resampling."""
    squares: Scalar
    """The sum of squared errors at that time."""

    @classmethod
    def fresh(cls, size: int, most: int) -> "_Families":
        share = jnp.full((), 1 / size)
        offsets = jnp.where(jnp.arange(most) < size, -share, 0)
        return cls(lax.iota(jnp.int32, size), offsets, share, jnp.zeros(()))

    def totals(self, values: Array) -> Array:
        zeros = jnp.zeros_like(values, shape=(len(self.offsets), *values.shape[1:]))
        return zeros.at[self.founders].add(values, mode="promise_in_bounds")

    def errors(self, weights: Weights) -> Array:
        return self.offsets + self.totals(weights.normalized())

    def growth(self, weights: Weights) -> Scalar:
        """The variance added since the last resampling. Centring took one family's worth of it."""
        added = (jnp.sum(self.errors(weights) ** 2) - self.squares) / (1 - self.crowding)
        return jnp.where(weights.ess() < _LEAST_ESS, jnp.inf, added)

    def resampled(self, first_stage: Weights, ancestors: Array) -> "_Families":
        errors, moved = (
            self.errors(first_stage),
            self._replace(founders=take(self.founders, ancestors)),
        )
        shares = moved.totals(jnp.full(len(ancestors), 1 / len(ancestors)))
        return _Families(moved.founders, errors - shares, jnp.sum(shares**2), jnp.sum(errors**2))


class Lineage(NamedTuple):
    """What a run must carry to estimate its own variance."""

    older: _Families
    younger: _Families
    settled: Scalar
    """The variance of the log-likelihood up to the last resampling."""

    @classmethod
    def fresh(cls, size: int, most: int | None = None) -> "Lineage":
        """Of a cloud that may grow to `most` particles."""
        families = _Families.fresh(size, most or size)
        return cls(families, families, jnp.zeros(()))

    def after(self, info: StepInfo, cloud: Cloud) -> "Lineage":
        """The lineage of the cloud that this step led to."""
        if isinstance(info.resampled, bool):
            lineage = self._resampled(info) if info.resampled else self
        else:
            lineage = lax.cond(info.resampled, lambda: self._resampled(info), lambda: self)
        if cloud.weights is info.weighed:
            return lineage
        luck = cloud.weights.normalized() - info.weighed.normalized()
        sets = (one._replace(offsets=one.offsets - one.totals(luck)) for one in lineage[:2])
        return Lineage(*sets, settled=lineage.settled)

    def _resampled(self, info: StepInfo) -> "Lineage":
        first_stage, ancestors = info.first_stage, info.selection.ancestors
        older, younger = (one.resampled(first_stage, ancestors) for one in self[:2])
        fresh = _Families.fresh(len(ancestors), len(older.offsets))
        renews = younger.crowding > 1 / math.sqrt(len(ancestors))
        older, younger = select(renews, (younger, fresh), (older, younger))
        older = select(older.crowding > _MOST_CROWDED, fresh, older)
        return Lineage(older, younger, self.settled + self.older.growth(first_stage))

    def of_log_likelihood(self, run: Run[Cloud]) -> Scalar:
        """NaN for a run that failed."""
        variance = jnp.maximum(self.settled + self.older.growth(run.belief.weights), 0)
        return jnp.where(run.status.ok, variance, jnp.nan)

    def of_mean(self, cloud: Cloud, mean: PyTree) -> PyTree:
        crowding = jnp.sum(self.older.totals(cloud.weights.normalized()) ** 2)

        def of_leaf(values: Array, centre: Array) -> Array:
            weights = cloud.weights.normalized().reshape(-1, *[1] * centre.ndim)
            errors = self.older.totals(jnp.where(weights > 0, weights * (values - centre), 0))
            variance = jnp.sum(errors**2, 0) / (1 - crowding)
            return jnp.where(crowding * _LEAST_ESS > 1, jnp.inf, variance)

        return jax.tree.map(of_leaf, cloud.centres(), mean)
