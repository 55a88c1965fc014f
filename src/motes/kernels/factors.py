"""Covariances as `root @ diag(weights) @ root.T`, which allows singular ones.

A Cholesky factor does not exist for a singular covariance, and its derivative is infinite near one.
These factorisations take no square root, and skip a direction that has no variance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

# Up to this size the elimination is written out, so that it fuses and costs no loop.
_UNROLLED = 4


class Factor(NamedTuple):
    """The covariance of `root @ noise`, for independent noise with variances `weights`."""

    root: Float[Array, "size sources"]
    weights: Float[Array, " sources"]

    def variances(self) -> Float[Array, " size"]:
        return jnp.sum(self.root**2 * self.weights, axis=1)


def _multipliers(column: Array, pivot: Array, index: Array) -> Array:
    rows = jnp.arange(len(column))
    usable = pivot != 0
    ratios = jnp.where(usable & (rows > index), column / jnp.where(usable, pivot, 1), 0)
    return jnp.where(rows == index, 1, ratios)


def decompose(covariance: Float[Array, "size size"]) -> Factor:
    """The unit lower triangular factor. The weights hold NaN unless the matrix is a covariance."""
    size = len(covariance)
    diagonal = jnp.diagonal(covariance)
    epsilon = jnp.finfo(covariance.dtype).eps
    # Rounding moves a pivot of zero to either side. Only a clearly negative one is a mistake.
    slack = jnp.sqrt(epsilon * jnp.abs(lax.stop_gradient(jnp.outer(diagonal, diagonal))))

    def eliminate(rest: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        column, pivot = rest[:, index], rest[index, index]
        vanishes = pivot <= size * epsilon * diagonal[index]
        stray = (jnp.arange(size) >= index) & (jnp.abs(column) > 4 * slack[index])
        pivot = jnp.where(vanishes, 0, pivot)
        multipliers = _multipliers(column, pivot, index)
        rest = rest - pivot * jnp.outer(multipliers, multipliers)
        return rest, (multipliers, jnp.where(vanishes & stray.any(), jnp.nan, pivot))

    _, (columns, pivots) = lax.scan(
        eliminate, (covariance + covariance.T) / 2, jnp.arange(size), unroll=size <= _UNROLLED
    )
    symmetric = jnp.all(jnp.abs(covariance - covariance.T) <= slack)
    return Factor(columns.T, jnp.where(symmetric, pivots, jnp.nan))


def invert(root: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The inverse of a unit lower triangular matrix."""
    identity = jnp.eye(len(root), dtype=root.dtype)
    if len(root) > _UNROLLED:
        return solve_triangular(root, identity, lower=True, unit_diagonal=True)
    rows: list[Array] = []
    for index, row in enumerate(identity):
        rows.append(row - sum(root[index, place] * done for place, done in enumerate(rows)))
    return jnp.stack(rows)


def triangularize(factor: Factor) -> Factor:
    """The unit lower triangular factor of the same covariance, which is never formed.

    This is weighted Gram-Schmidt (Thornton and Bierman 1977). Weight i is then the variance of
    entry i given those before it, and keeps its precision beside others 1e14 times as large.
    """
    size = len(factor.root)

    def eliminate(rest: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        column = jnp.sum(rest * (rest[index] * factor.weights), axis=1)
        multipliers = _multipliers(column, column[index], index)
        return rest - jnp.outer(multipliers, rest[index]), (multipliers, column[index])

    _, (columns, pivots) = lax.scan(
        eliminate, factor.root, jnp.arange(size), unroll=size <= _UNROLLED
    )
    return Factor(columns.T, pivots)
