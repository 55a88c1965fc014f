"""The sufficient statistics and the M-step of v = B u + N(0, S), which several models share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from motes.numerics.factors import decompose, invert
from motes.numerics.small import apply, product


def _solved(matrix: Array, right: Array) -> Array:
    """`right` times the inverse of a positive definite matrix."""
    root, variances = decompose(matrix)
    inverse = invert(root)
    return product(product(right, inverse.T) / variances, inverse)


class Regression(NamedTuple):
    """Weighted products of the inputs u, and of the residuals r under the B of the time.

    Products of v itself would cancel in float32 once the data are far from 0.
    """

    weight: Array
    slope: Array
    inputs: Array
    cross: Array
    residuals: Array

    @classmethod
    def of(cls, u: Array, v: Array, slope: Array, weight: ArrayLike = 1.0) -> "Regression":
        return cls._of_residuals(u, v - apply(slope, u), slope, weight)

    @classmethod
    def _of_residuals(cls, u: Array, r: Array, slope: Array, weight: ArrayLike) -> "Regression":
        products = (jnp.ones(()), slope, jnp.outer(u, u), jnp.outer(r, u), jnp.outer(r, r))
        return cls(*(jnp.asarray(weight) * one for one in products))

    @classmethod
    def with_gaps(cls, u: Array, v: Array, slope: Array, covariance: Array) -> "Regression":
        """Missing outputs are averaged over their law given the rest, at the present B and S."""
        seen = ~jnp.isnan(v)
        known = jnp.where(jnp.outer(seen, seen), covariance, jnp.eye(len(v)))
        gain, r = _solved(known, covariance * seen), jnp.where(seen, v - apply(slope, u), 0)
        found = cls._of_residuals(u, jnp.where(seen, r, apply(gain, r)), slope, seen.any())
        doubt = jnp.outer(~seen, ~seen) * (covariance - product(gain, covariance))
        return found._replace(residuals=found.residuals + seen.any() * doubt)

    def maximum(self, slope: Array, covariance: Array, holds_slope: bool) -> tuple[Array, Array]:
        """The best B and S, or the present ones if nothing has been seen."""
        change = 0 * slope if holds_slope else _solved(self.inputs, self.cross)
        squares = self.residuals - product(change, self.cross.T)
        best = (self.slope / self.weight + change, (squares + squares.T) / (2 * self.weight))
        has_data = self.weight > 0
        return jnp.where(has_data, best[0], slope), jnp.where(has_data, best[1], covariance)
