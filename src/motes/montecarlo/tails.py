"""Whether the mean of some terms, and its standard error, can be trusted."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax, nn
from jaxtyping import Array, Bool, Float

# From this Pareto shape on, the variance is infinite.
HEAVY = 0.5
HANDFUL = 10
_SHORTEST_TAIL = 5
# Under an infinite variance the sum of squares is the work of a few terms, however many there are.
_ENOUGH_SQUARES = 20
# Smaller terms, relative to the largest, would overflow the fit in float32.
_NEGLIGIBLE = 1e-30


class Tail(NamedTuple):
    """Of a set of non-negative terms."""

    shape: Float[Array, "..."]
    """Pareto k: `-inf` if the largest terms are all equal, and NaN if too few stand out to fit."""
    heavy: Bool[Array, "..."]
    carriers: Float[Array, "..."]
    """The effective number of terms."""

    @classmethod
    def of(cls, terms: Float[Array, " draws"]) -> "Tail":
        """From terms whose largest is near 1, with the tail length of Vehtari et al. (2024)."""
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
        # Bounded terms that span many magnitudes also fit a large shape. They give themselves away
        # by crowding at their bound, or by sharing the variance among many.
        crowded = excess[min(_SHORTEST_TAIL, length) - 1] > 0.9 * excess[0]
        spread = jnp.abs(terms - terms.mean())
        shared = _effective_number((spread / spread.max()) ** 2) > _ENOUGH_SQUARES
        # A standard error of the fit to spare, up to the 0.7 at which Vehtari et al. give up.
        limit = min(HEAVY + (1 + HEAVY) / math.sqrt(length), 0.7)
        return cls(shape, (shape > limit) & ~crowded & ~shared, _effective_number(terms))


def _effective_number(terms: Array) -> Array:
    return jnp.where(terms.max() > 0, terms.sum() ** 2 / jnp.sum(terms**2), 0)


def _pareto_shape(excess: Float[Array, " tail"], count: Array) -> Float[Array, ""]:
    """The estimate of Zhang and Stephens (2009), from `count` falling excesses and then zeros."""
    points = 30 + math.isqrt(len(excess))
    quartile = excess[count - (count + 2) // 4]
    spacing = 1 - jnp.sqrt(points / (jnp.arange(points, dtype=excess.dtype) + 0.5))
    grid = 1 / excess[0] + spacing / (3 * quartile)

    def shape_at(theta: Array) -> Array:
        return jnp.log1p(-theta[..., None] * excess).sum(-1) / count

    shapes = shape_at(grid)
    # Equal excesses can put a point of the grid at 0, where the law is exponential.
    rates = jnp.where(shapes == 0, count / excess.sum(), -grid / shapes)
    theta = jnp.sum(grid * nn.softmax(count * (jnp.log(rates) - shapes - 1)))
    # The prior of Vehtari et al. is worth ten terms at a shape of one half.
    return (count * shape_at(theta) + 10 * 0.5) / (count + 10)
