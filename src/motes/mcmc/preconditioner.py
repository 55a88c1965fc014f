"""A kernel's approximation to its target: a mean, a covariance and the weight of the tails.

From the covariance D R D of about n independent draws in d dimensions, where D holds the standard
deviations and R the correlations, the fit is

    L L^T = D ((1 - s) R + s I) D,    s = min(d / n, 1)^4

The shrinkage s keeps the fit positive definite when the draws are too few to span the space. A
kernel proposes in the standardised coordinates z = L^-1 (x - mean).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from motes.distributions.base import Scalar
from motes.mcmc.positions import Vector
from motes.numerics.small import product, total

MOST_DENSE = 256
"""Beyond this many entries, only their variances are fitted."""

# An integer on which all draws agree must still get proposals of its neighbours.
_LEAST_INTEGER_VARIANCE = 0.1
_DEFAULT_DF = 8.0


def _matvec(matrix: Array, vector: Vector) -> Vector:
    return matrix * vector if matrix.ndim == 1 else product(matrix, vector[:, None])[:, 0]


class Preconditioner(NamedTuple):
    """A law with covariance `root @ root.T`. A vector stands for a diagonal matrix."""

    mean: Vector
    root: Array
    inverse: Array
    """The inverse of `root`."""
    df: Scalar
    """The degrees of freedom of a Student t law whose tails are as heavy as the target's."""
    population: Float[Array, "draws size"] | None = None
    """Particles from other folds of a cloud, if there is one, for differential evolution."""

    @classmethod
    def diagonal(cls, mean: Vector, scales: Vector) -> "Preconditioner":
        return cls(mean, scales, 1 / scales, jnp.full((), _DEFAULT_DF, float))

    @classmethod
    def standard(cls, size: int) -> "Preconditioner":
        return cls.diagonal(jnp.zeros(size), jnp.ones(size))

    @classmethod
    def fitted(
        cls, mean: Vector, covariance: Array, count: ArrayLike, whole: np.ndarray
    ) -> "Preconditioner":
        """A fit to the moments of about `count` independent draws, however few or degenerate."""
        size = len(mean)
        variances = covariance if covariance.ndim == 1 else jnp.diagonal(covariance)
        variances = jnp.where(whole, jnp.maximum(variances, _LEAST_INTEGER_VARIANCE), variances)
        is_usable = (variances > 0) & (variances < jnp.inf)
        mean, variances = jnp.nan_to_num(mean), jnp.where(is_usable, variances, 1)
        # XLA would divide by a root in one way for one device, and in another for several.
        scales, inverse_scales = jnp.sqrt(variances), lax.rsqrt(variances)
        if covariance.ndim == 1:
            return cls(mean, scales, inverse_scales, jnp.full((), _DEFAULT_DF, float))
        # Correlations shrink only as the draws become too few to span the space. Any more shrinkage
        # would blur a narrow ridge.
        shrinkage = jnp.minimum(size / jnp.asarray(count), 1) ** 4
        shrinkage = jnp.maximum(shrinkage, 4 * size * jnp.finfo(mean.dtype).eps)
        identity = jnp.eye(size)
        correlations = (1 - shrinkage) * covariance * inverse_scales * inverse_scales[:, None]
        root = jnp.linalg.cholesky(jnp.where(identity == 1, 1, correlations))
        root = jnp.where(jnp.isfinite(root).all(), root, identity)
        inverse = solve_triangular(root, identity, lower=True) * inverse_scales
        return cls(mean, scales[:, None] * root, inverse, jnp.full((), _DEFAULT_DF, float))

    def unstandardized(self, noise: Vector) -> Vector:
        """L times `noise`: a step with this covariance, from standard normal noise."""
        return _matvec(self.root, noise)

    def standardized(self, step: Vector) -> Vector:
        """The inverse of `unstandardized`."""
        return _matvec(self.inverse, step)

    def pulled_back(self, gradient: Vector) -> Vector:
        """L^T times a gradient: the same gradient in the standardised coordinates."""
        return _matvec(self.root.T, gradient)

    def scales(self) -> Vector:
        return self.root if self.root.ndim == 1 else jnp.sqrt(total(self.root**2, 1))

    def log_volume(self) -> Scalar:
        return jnp.sum(jnp.log(self.root if self.root.ndim == 1 else jnp.diagonal(self.root)))

    def part(self, entries: np.ndarray) -> "Preconditioner":
        """The marginal law of some entries, without their correlations."""
        return Preconditioner.diagonal(self.mean[entries], self.scales()[entries])

    def given(self, known: Vector | None) -> "Preconditioner":
        """The law of the later entries given these first ones, by linear regression."""
        if known is None or not len(known):
            return self
        head, tail = slice(len(known)), slice(len(known), None)
        if self.root.ndim == 1:
            return self._replace(
                mean=self.mean[tail], root=self.root[tail], inverse=self.inverse[tail]
            )
        coefficients = product(self.root[tail, head], self.inverse[head, head])
        mean = self.mean[tail] + _matvec(coefficients, known - self.mean[head])
        return self._replace(
            mean=mean, root=self.root[tail, tail], inverse=self.inverse[tail, tail]
        )


def second_moments(weights: Float[Array, " draws"], distances: Float[Array, "draws size"]) -> Array:
    """The weighted sum of outer products, or of squares if there are too many entries."""
    distances = jnp.where(weights[:, None] > 0, distances, 0)
    if distances.shape[1] > MOST_DENSE:
        return jnp.sum(weights[:, None] * distances * distances, 0)
    return product((weights[:, None] * distances).T, distances)
