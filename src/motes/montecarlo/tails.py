"""The Pareto k diagnostic for a Monte Carlo mean (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

Of N terms, take the excesses e_i of the largest M = min(N / 5, 3 sqrt(N)) over the next. Fit a
generalised Pareto law to them, by the profile likelihood l on a grid (Zhang and Stephens 2009):

    k(θ) = mean_i log(1 - θ e_i),        l(θ) = M (log(-θ / k(θ)) - k(θ) - 1)
    θ*   = sum_j θ_j exp l(θ_j) / sum_j exp l(θ_j)
    k    = (M k(θ*) + 5) / (M + 10)

The terms have an infinite variance if k >= 1/2. The fit serves only as a diagnostic: no weight is
smoothed. Unlike in the paper, ties with the cutoff are left out of the tail, and terms that look
bounded are not called heavy-tailed whatever their k.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax, nn
from jaxtyping import Array, Bool, Float

# From this Pareto shape on, the variance is infinite.
HEAVY_SHAPE = 0.5
FEWEST_EFFECTIVE_TERMS = 10
_SHORTEST_TAIL = 5
# Under an infinite variance a few terms dominate the sum of squares, however many there are.
_ENOUGH_SQUARES = 20
# Smaller terms, relative to the largest, would overflow the fit in float32.
_NEGLIGIBLE = 1e-30


class Tail(NamedTuple):
    """Diagnostics of the upper tail of a set of non-negative terms."""

    shape: Float[Array, "..."]
    """Pareto k: `-inf` if the largest terms are all equal, and NaN if too few stand out to fit."""
    heavy: Bool[Array, "..."]
    effective_size: Float[Array, "..."]
    """The effective number of terms."""

    @classmethod
    def of(cls, terms: Float[Array, " draws"]) -> "Tail":
        """Fit the tail of terms that are scaled so that the largest is near 1."""
        terms = lax.stop_gradient(terms)
        length = math.ceil(min(len(terms) / 5, 3 * math.sqrt(len(terms))))
        largest = lax.top_k(terms, length + 1)[0]
        cutoff = jnp.maximum(largest[-1], _NEGLIGIBLE)
        excess = largest[:-1] - cutoff
        # Terms that differ from the cutoff by rounding alone are ties, and no part of the tail.
        excess = jnp.where(excess > math.sqrt(jnp.finfo(terms.dtype).eps) * cutoff, excess, 0)
        count = jnp.sum(excess > 0)
        shape = jnp.where(count < _SHORTEST_TAIL, jnp.nan, _pareto_shape(excess, count))
        shape = jnp.where(count == 0, -jnp.inf, shape)
        # Bounded terms that span many magnitudes also fit a large shape. They are recognised by
        # crowding at their bound, or by sharing the variance among many.
        crowded = excess[min(_SHORTEST_TAIL, length) - 1] > 0.9 * excess[0]
        deviations = jnp.abs(terms - terms.mean())
        shared = _effective_number((deviations / deviations.max()) ** 2) > _ENOUGH_SQUARES
        # The limit is 1/2 plus one standard error of the fit, and at most Vehtari et al.'s 0.7.
        limit = min(HEAVY_SHAPE + (1 + HEAVY_SHAPE) / math.sqrt(length), 0.7)
        return cls(shape, (shape > limit) & ~crowded & ~shared, _effective_number(terms))


def _effective_number(terms: Array) -> Array:
    return jnp.where(terms.max() > 0, terms.sum() ** 2 / jnp.sum(terms**2), 0)


def _pareto_shape(excess: Float[Array, " tail"], count: Array) -> Float[Array, ""]:
    """Estimate k from `count` excesses, which are in decreasing order and padded with zeros."""
    grid_size = 30 + math.isqrt(len(excess))
    quartile = excess[count - (count + 2) // 4]
    spacing = 1 - jnp.sqrt(grid_size / (jnp.arange(grid_size, dtype=excess.dtype) + 0.5))
    grid = 1 / excess[0] + spacing / (3 * quartile)

    def shape_at(theta: Array) -> Array:
        return jnp.log1p(-theta[..., None] * excess).sum(-1) / count

    shapes = shape_at(grid)
    # Equal excesses can put a point of the grid at 0, where the law is exponential.
    rates = jnp.where(shapes == 0, count / excess.sum(), -grid / shapes)
    theta = jnp.sum(grid * nn.softmax(count * (jnp.log(rates) - shapes - 1)))
    # The prior of Vehtari et al. is worth ten terms at a shape of one half.
    return (count * shape_at(theta) + 10 * 0.5) / (count + 10)
