"""Covariances as `root @ diag(weights) @ root.T`, which allows singular ones.

A Cholesky factor does not exist for a singular covariance, and its derivative is infinite near one.
These factorisations take no square root, and skip a direction that has no variance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from motes.numerics.small import apply, total

# Up to this size the elimination is written out, so that it fuses and costs no loop.
_UNROLLED = 4
_PIVOT_SLACK = 0.2137
# A difference within so many roundings of its terms is taken to be 0.
_CANCELS = 8


class Factor(NamedTuple):
    """The covariance of `root @ noise`, for independent noise with variances `weights`."""

    root: Float[Array, "size sources"]
    weights: Float[Array, " sources"]

    def variances(self) -> Float[Array, " size"]:
        return total(self.root**2 * self.weights, axis=1)

    def columns(self) -> Float[Array, "size sources"]:
        """The root for noise of unit variance."""
        return self.root * safe_sqrt(self.weights)

    def widened(self, sources: int) -> "Factor":
        """The same covariance, with idle sources added to make up this many."""
        extra = sources - len(self.weights)
        return Factor(jnp.pad(self.root, ((0, 0), (0, extra))), jnp.pad(self.weights, (0, extra)))


def side_by_side(*factors: Factor) -> Factor:
    """The sum of covariances."""
    roots, weights = zip(*factors, strict=True)
    return Factor(jnp.hstack(roots), jnp.hstack(weights))


def safe_sqrt(variances: Array) -> Array:
    """The square root, with a derivative of 0 rather than infinity at 0."""
    return jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))


def is_usable(variances: Array) -> Array:
    """Which variances are far enough from underflow to divide by."""
    return variances > jnp.finfo(variances.dtype).tiny ** 0.8


def rounding(dtype: DTypeLike, count: float) -> float:
    """So many roundings. float64 has digits to spare, and allows for a thousand times as many."""
    return count * float(jnp.finfo(dtype).eps) * (1000 if jnp.finfo(dtype).bits == 64 else 1)


def _ratios(column: Array, pivot: Array) -> Array:
    usable = is_usable(pivot)
    # Scaled first, because the derivative of a quotient squares the divisor, which may underflow.
    scale = 1 / lax.stop_gradient(jnp.where(usable, pivot, 1))
    return jnp.where(usable, column * scale / jnp.where(usable, pivot * scale, 1), 0)


def _multipliers(column: Array, pivot: Array, index: Array, pending: Array) -> Array:
    """A column of the root: 1 at the pivot, and a ratio for each row that is still pending."""
    ratios = jnp.where(pending, _ratios(column, pivot), 0)
    return jnp.where(jnp.arange(len(column)) == index, 1, ratios)


def _next_row(turn: Array, variances: Array, pending: Array, ordered: int) -> tuple[Array, Array]:
    """The row to eliminate, and those then left.

    After the first `ordered` rows, a large variance goes first. A zero pivot then comes only when
    nothing is left, so no derivative of a covariance is lost by skipping it. It is the first that
    is near the largest, so that rounding does not decide between equal ones.
    """
    index = turn
    if ordered < len(pending) - 1:
        largest = jnp.max(jnp.where(pending, variances, -jnp.inf))
        is_large = pending & ~(variances < largest - _PIVOT_SLACK * jnp.abs(largest))
        index = jnp.where(turn < ordered, turn, jnp.argmax(is_large).astype(turn.dtype))
    return index, pending & (jnp.arange(len(pending)) != index)


def cancelled(values: Array, sizes: Array) -> Array:
    """The values, with exactly 0 wherever only the rounding of terms of these sizes is left."""
    is_rounding = jnp.abs(values) <= rounding(values.dtype, _CANCELS) * sizes
    return values - lax.stop_gradient(jnp.where(is_rounding, values, 0))


def decompose(covariance: Float[Array, "size size"], *, triangular: bool = True) -> Factor:
    """A square factor, unit lower triangular if asked. NaN weights mean it was no covariance."""
    size = len(covariance)
    diagonal = jnp.abs(lax.stop_gradient(jnp.diagonal(covariance)))
    epsilon = jnp.finfo(covariance.dtype).eps

    def eliminate(carry: tuple[Array, Array, Array], turn: Array) -> tuple[tuple, tuple]:
        rest, mixing, pending = carry
        index, left = _next_row(turn, jnp.diagonal(rest), pending, size if triangular else 0)
        # What is left of each row is a combination of the original ones, and so is its rounding.
        # That moves a pivot of zero to either side; only a clearly negative one is a mistake.
        extent = total(mixing**2 * diagonal, axis=1)
        column, pivot = rest[:, index], rest[index, index]
        vanishes = pivot <= 2 * size * epsilon * extent[index]
        slack = 4 * jnp.sqrt(size * epsilon * extent) * jnp.sqrt(extent[index])
        is_wrong = vanishes & jnp.any(pending & (jnp.abs(column) > slack))
        pivot = jnp.where(vanishes, pivot - lax.stop_gradient(pivot), pivot)
        multipliers = _multipliers(column, pivot, index, left)
        rest = rest - pivot * jnp.outer(multipliers, multipliers)
        mixing = mixing - jnp.outer(lax.stop_gradient(multipliers), mixing[index])
        return (rest, mixing, left), (multipliers, jnp.where(is_wrong, jnp.nan, pivot))

    identity = jnp.eye(size, dtype=covariance.dtype)
    start = ((covariance + covariance.T) / 2, identity, jnp.ones(size, bool))
    _, (columns, pivots) = lax.scan(eliminate, start, jnp.arange(size), unroll=size <= _UNROLLED)
    scales = jnp.sqrt(jnp.sqrt(epsilon) * diagonal)
    symmetric = jnp.all(jnp.abs(covariance - covariance.T) <= jnp.outer(scales, scales))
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


def orthogonalize(factor: Factor, ordered: int = 0) -> Factor:
    """A square factor of the same covariance, unit lower triangular in its first `ordered` rows."""
    return gram_schmidt(factor, ordered)[0]


class Rounding(NamedTuple):
    """What it takes to tell a factor's rows that others determine from those that are small."""

    sizes: Float[Array, "size sources"]
    """The size of the terms that were added up to give each entry of the root."""
    floors: Float[Array, " size"]
    """A row whose variance falls below this has none."""


def gram_schmidt(
    factor: Factor, ordered: int = 0, *, turns: int | None = None, noise: Rounding | None = None
) -> tuple[Factor, Float[Array, "turns sources"]]:
    """`orthogonalize`, and the new sources of noise as combinations of the old.

    This is weighted Gram-Schmidt (Thornton and Bierman 1977), which never forms the covariance.
    Each weight is the variance of one entry given those eliminated before it, and keeps its
    precision beside others that are far larger. `turns` stops it after so many columns. With
    `noise`, each row is orthogonalised twice, and one that those before it determine gets a weight
    of exactly 0.
    """
    size, weights = len(factor.root), factor.weights
    turns = size if turns is None else turns

    def eliminate(carry: tuple[Array, ...], turn: Array) -> tuple[tuple, Array]:
        rest, pending, basis, pivots = carry
        index, left = _next_row(turn, Factor(rest, weights).variances(), pending, ordered)
        row = rest[index]
        if noise is not None:
            # Rounding leaves a little of each earlier source, which a second pass removes.
            again = _ratios(apply(basis, row * weights), pivots)
            row -= lax.stop_gradient(apply(basis.T, again))
            row = jnp.where((total(row**2 * weights) < noise.floors[index]) & (weights > 0), 0, row)
        column, pivot = total(rest * (row * weights), axis=1), total(row * (row * weights))
        multipliers = _multipliers(column, pivot, index, left)
        new = rest - jnp.outer(multipliers, row)
        if noise is not None:
            new = cancelled(new, jnp.maximum(noise.sizes, jnp.abs(rest)))
        return (new, left, basis.at[turn].set(row), pivots.at[turn].set(pivot)), multipliers

    blank = jnp.zeros((turns, len(weights)), jnp.result_type(*factor))
    start = (factor.root, jnp.ones(size, bool), blank, jnp.zeros(turns, blank.dtype))
    (*_, basis, pivots), columns = lax.scan(
        eliminate, start, jnp.arange(turns), unroll=turns <= _UNROLLED
    )
    return Factor(columns.T, pivots), basis


def project(factor: Factor, basis: Array, pivots: Array) -> tuple[Array, Factor]:
    """Regress each row on the sources that `gram_schmidt` gave: the slopes, and what is left."""

    def eliminate(rest: Array, source: tuple[Array, Array]) -> tuple[Array, Array]:
        row, pivot = source
        slopes = _ratios(total(rest * (row * factor.weights), axis=1), pivot)
        return cancelled(rest - jnp.outer(slopes, row), jnp.abs(rest)), slopes

    rest, slopes = lax.scan(eliminate, factor.root, (basis, pivots), unroll=len(basis) <= _UNROLLED)
    return slopes.T, Factor(rest, factor.weights)
