"""A quadratic model of the log-likelihood, by regression on runs of the filter near a point.

In coordinates x in which a standard error is about 1 long, the model is

    l(x)       = a + g'x - x'K x / 2
    grad l(x)  = g - K x

Runs come in antithetic pairs, at z + u and z - u. With scores, half a pair's difference is -K u and
its mean is g - K z, so each score informs both K and g (compare Salimans and Knowles 2013). Along
each principal axis i of the scores' noise, whose variance there is s_i, row i of K minimises

    sum_n w_n (d_ni + K_i u_n)^2 / s_i  +  P |K_i - K0_i|^2,       d_n the half difference

and the two estimates of each K_ij are averaged by their precisions. With values alone, a, g and K
are the coefficients of a linear regression with Student-t errors.

A pair's weight w_n is in proportion to its particles, and falls steeply with its distance. The last
estimate K0 is a weak prior, which holds the directions that no pair has yet explored.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from motes.distributions.base import Scalar
from motes.estimators.objective import Evaluations

Matrix = Float[Array, "size size"]
Vector = Float[Array, " size"]

_TINY = 1e-12
# At a distance d, the model's gradient is taken to be wrong by this many times d^2.
_SKEW = 0.3
# A pair whose score deviates this many times more than the median of its round is an outlier.
_OUTLIER = 5.0
_STUDENT_DF, _REWEIGHTINGS = 4.0, 3


class Runs(NamedTuple):
    """The latest rounds of runs, newest first. Some pairs of each round have u = 0."""

    points: Float[Array, "rounds pairs 2 size"]
    values: Float[Array, "rounds pairs 2"]
    scores: Float[Array, "rounds pairs 2 scores"]
    ok: Bool[Array, "rounds pairs"]
    num_particles: Float[Array, " rounds"]

    def after(self, points: Array, evaluations: Evaluations, num_particles: Array) -> "Runs":
        """These runs with a new round, and without the oldest."""
        ok = evaluations.ok.reshape(-1, 2).all(1)
        kept = jnp.repeat(ok, 2)
        parts = (
            points,
            jnp.where(kept, evaluations.values, 0),
            jnp.where(kept[:, None], evaluations.scores, 0),
        )
        paired = [one.reshape(len(ok), 2, *one.shape[1:]) for one in parts]
        newest = Runs._make([*paired, ok, num_particles])
        return jax.tree.map(lambda rest, new: jnp.roll(rest, 1, 0).at[0].set(new), self, newest)

    @property
    def offsets(self) -> Float[Array, "rounds pairs size"]:
        return _half_difference(self.points)

    def weights(self) -> Float[Array, "rounds pairs"]:
        """Each pair's weight for its distance from 0. It is 0 if the filter failed."""
        size = self.points.shape[-1]
        distance = 2 * _square(self.points.mean(2)) + _square(self.offsets) / 8
        ratio = distance / (size + 2)
        return jnp.where(self.ok & (ratio < 3), 1 / (1 + ratio**4), 0)

    def precisions(self) -> Float[Array, "rounds 1"]:
        """Each round's particles, as a share of those of the newest."""
        return self.num_particles[:, None] / self.num_particles[0]

    def value_variance(self) -> Scalar:
        """The variance of one log-likelihood, from the pairs whose two runs are at one point.

        Smaller filters count little, since theirs may be more than in proportion.
        """
        weights = self.weights() * (_square(self.offsets) == 0) * self.precisions() ** 2
        return _mean(2 * _half_difference(self.values) ** 2 * self.precisions(), weights)


class Quadratic(NamedTuple):
    """The fitted model at x = 0."""

    height: Scalar
    gradient: Vector
    gradient_covariance: Matrix
    information: Matrix
    errors: Callable[[Matrix], Vector]
    """Gives the standard error of v'K v, for each column v."""
    best_width: Scalar
    """The size of the entries of u at which the model's misfit would equal the filter's noise."""


def from_scores(runs: Runs, prior: Matrix) -> Quadratic:
    size, z, u = len(prior), runs.points.mean(2), runs.offsets
    means, differences = runs.scores.mean(2), _half_difference(runs.scores)
    near, precisions, is_central = runs.weights(), runs.precisions(), _square(u) == 0

    marked = jnp.where(runs.ok[..., None], means, jnp.nan)
    squared_deviations = _square(marked - jnp.nanmedian(marked, 1, keepdims=True))
    usual = _OUTLIER**2 * jnp.nanmedian(squared_deviations, 1, keepdims=True) + 1
    kept = jnp.where(runs.ok, jnp.minimum(usual / squared_deviations, 1) ** 2, 0)
    weights = near * kept * precisions

    # Within a round the pairs' means scatter by the noise, and by the third derivative.
    deviations = means - _mean(means, kept[..., None], 1)[:, None]
    freedom = jnp.sum(weights * jnp.maximum(1 - 1 / (kept.sum(1, keepdims=True) + _TINY), 0))
    scatter = _shrunk(_outer(deviations, deviations, weights * precisions), freedom)
    pure = _mean(_square(differences) * precisions, weights * is_central)
    pure_share = jnp.clip(pure / jnp.trace(scatter), 1e-2, 1)
    best_width = (_mean(_square(u) ** 2, weights) * pure_share / (1.001 - pure_share)) ** 0.25

    # The less noise there is, the sooner the misfit of a distant pair outweighs it.
    misfit = _square(z) * u.shape[1] * _SKEW**2 / jnp.trace(scatter)
    for_gradient, weights = weights / (1 + misfit * _square(z)), weights / (1 + misfit * _square(u))
    gram, rounds_worth = _outer(u, u, weights), jnp.sum(_square(u[0]))
    information = _information(gram, -_outer(differences, u, weights), scatter, prior, rounds_worth)
    leverage = jnp.linalg.inv(gram + 1e-4 * rounds_worth / size * jnp.eye(size))
    # The third derivative cancels in a difference, so the residuals are the better guide to the
    # error of K, once there are enough of them.
    residuals, spare = differences + u @ information, jnp.maximum(weights.sum() - size, 0)
    noise = _outer(residuals, residuals, weights * precisions) * (spare > 0) + 3 * scatter
    noise /= spare + 3

    # The score's bias changes with the number of particles, so only the present number counts.
    weights = for_gradient * (precisions == 1)
    gradients, shares = means + z @ information, weights / (weights.sum() + _TINY)
    gradient, centroid = (jnp.einsum("rp,rpi->i", shares, one) for one in (gradients, z))
    # As far as the pairs at the centre show the third derivative in that mean, they take its place.
    central = weights * is_central / (jnp.sum(weights * is_central) + _TINY)
    excess = jnp.einsum("rp,rpi->i", central, gradients) - gradient
    overall, at_centre = jnp.sum(shares**2), pure_share * jnp.sum(central**2)
    doubt = 2 * jnp.maximum(at_centre, overall) * jnp.diagonal(scatter)
    trust = jnp.clip(1 - doubt / (excess**2 + _TINY), 0, 1) * central.any()
    covariance = (overall + jnp.mean(trust**2) * (at_centre - overall)) * scatter
    covariance += centroid @ leverage @ centroid * noise

    def errors(axes: Matrix) -> Vector:
        return jnp.sqrt(along(noise, axes) * along(leverage, axes))

    height = _mean(runs.values[0].mean(1), runs.ok[0] * is_central[0])
    slopes = gradient + trust * excess, covariance
    return Quadratic(height, *slopes, information, errors, best_width / size**0.5)


def _shrunk(products: Matrix, freedom: Scalar) -> Matrix:
    """A covariance from its sum of products. From few terms it is shrunk towards its diagonal."""
    size, covariance = len(products), products / (freedom + _TINY)
    diagonal = jnp.diagonal(covariance) + 1e-3 * jnp.trace(covariance) / size + _TINY
    return (freedom * covariance + size * jnp.diag(diagonal)) / (freedom + size)


def _information(
    gram: Matrix, moments: Matrix, noise: Matrix, prior: Matrix, most: Scalar
) -> Matrix:
    """K from the normal equations K gram = moments, with a prior of at most this weight."""
    (spreads, axes), (variances, rows) = jnp.linalg.eigh(gram), jnp.linalg.eigh(noise)
    variances = jnp.maximum(variances, 1e-5 * variances[-1])
    strengths = jnp.clip(len(prior) * variances, 1e-7 * most, most)[:, None]
    excess = rows.T @ (moments - prior @ gram) @ axes / (jnp.maximum(spreads, 0) + strengths)
    # Entry (i, j) is measured twice, with the noise of row i and with that of row j.
    weighted = excess @ axes.T @ rows * variances
    return prior + rows @ ((weighted + weighted.T) / (variances[:, None] + variances)) @ rows.T


def from_values(runs: Runs, prior: Matrix, rounding: Scalar) -> Quadratic:
    size = len(prior)
    x = runs.points.reshape(-1, size)
    least = runs.value_variance() + rounding**2
    misfit = _SKEW**2 * _square(runs.points.mean(2)) ** 3 / 2
    near = jnp.repeat((runs.weights() * (runs.precisions() == 1) / (1 + misfit / least)).ravel(), 2)
    level = _mean(runs.values[0].mean(1), runs.ok[0] * (_square(runs.offsets[0]) == 0))
    heights = runs.values.ravel() - level + along(prior, x.T) / 2
    terms = jnp.hstack([jnp.ones((len(x), 1)), x, _products(x)])
    ridge = jnp.where(jnp.arange(terms.shape[1]) > size, size * jnp.minimum(least, 4), 0) + 1e-6

    def fitted(weights: Array) -> tuple[Array, Array, Scalar]:
        gram = _outer(terms, terms, weights)
        inverse = jnp.linalg.inv(gram + jnp.diag(ridge))
        coefficients = inverse @ (terms.T @ (weights * heights))
        misfit = (heights - terms @ coefficients) ** 2
        freedom = jnp.maximum(near.sum() - jnp.sum(inverse * gram), 0)
        return coefficients, misfit, (jnp.sum(weights * misfit) + 4 * least) / (freedom + 4)

    weights = near
    for _ in range(_REWEIGHTINGS):
        _, misfit, variance = fitted(weights)
        weights = near * jnp.minimum((_STUDENT_DF + 1) / (_STUDENT_DF + misfit / variance), 1)
    coefficients, _, variance = fitted(weights)
    covariance = variance * jnp.linalg.inv(_outer(terms, terms, weights) + jnp.diag(1e-2 * ridge))
    linear, quadratic = slice(1, size + 1), slice(size + 1, None)
    lower = jnp.zeros((size, size)).at[np.tril_indices(size)].set(coefficients[quadratic])

    def errors(axes: Matrix) -> Vector:
        return jnp.sqrt(along(covariance[quadratic, quadratic], 2 * _products(axes.T).T))

    slopes = coefficients[linear], covariance[linear, linear]
    information = prior - lower - lower.T
    # The misfit of the third derivative has a variance that grows as the sixth power of the width.
    misfit = jnp.maximum(variance - least, _TINY) / _mean(_square(x) ** 3, weights) * size**3
    best_width = jnp.minimum(least**0.25, (2 * least / misfit) ** (1 / 6))
    return Quadratic(level + coefficients[0], *slopes, information, errors, best_width)


def score_bias(runs: Runs) -> tuple[Vector, Vector]:
    """What differences of the values add to the scores, and the variance of each entry of that.

    Half the difference of a pair's values is u' grad l(z), whatever the scores say.
    """
    u, weights = runs.offsets, runs.weights() * (runs.precisions() == 1)
    excess = _half_difference(runs.values) - jnp.sum(u * runs.scores.mean(2), -1)
    size = u.shape[-1]
    inverse = jnp.linalg.inv(_outer(u, u, weights) + 1e-3 * jnp.eye(size))
    bias = inverse @ jnp.einsum("rp,rpi->i", weights * excess, u)
    misfit = jnp.sum(weights * (excess - u @ bias) ** 2) + 2 * runs.value_variance()
    return bias, misfit / (jnp.maximum(weights.sum() - size, 0) + 4) * jnp.diagonal(inverse)


def _half_difference(pairs: Array) -> Array:
    return (pairs[:, :, 0] - pairs[:, :, 1]) / 2


def _square(vectors: Array) -> Array:
    return jnp.sum(vectors**2, -1)


def _mean(values: Array, weights: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    total = jnp.sum(jnp.where(weights > 0, weights * values, 0), axis)
    return total / jnp.maximum(jnp.sum(weights, axis), _TINY)


def _outer(left: Array, right: Array, weights: Array) -> Array:
    """The weighted sum of outer products of the last axes."""
    left, right = (one.reshape(weights.size, -1) for one in (left, right))
    return (left * weights.reshape(-1, 1)).T @ right


def along(matrix: Array, axes: Array) -> Array:
    """The quadratic form of a matrix at each column of `axes`."""
    return jnp.sum(axes * (matrix @ axes), 0)


def _products(x: Array) -> Array:
    rows, columns = np.tril_indices(x.shape[1])
    return x[:, rows] * x[:, columns]
