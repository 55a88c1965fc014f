"""The multivariate normal distribution."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from motes.distributions.base import Distribution, Draw, Scalar, as_float, is_observed, shape_error
from motes.distributions.marks import seamless
from motes.distributions.saddle_point import HALF_LOG_TWO_PI
from motes.numerics import draws
from motes.numerics.factors import Factor, decompose, invert, orthogonalize


class MultivariateNormal(Distribution):
    """A normal vector. A singular covariance can be sampled, but has no density."""

    loc: Float[Array, " size"] = eqx.field(converter=as_float)
    covariance: Float[Array, "size size"] = eqx.field(converter=as_float)

    def __check_init__(self) -> None:
        shape = self.covariance.shape
        if len(shape) != 2 or shape[0] != shape[1] or self.loc.shape not in ((), shape[:1]):
            raise ValueError(
                f"MultivariateNormal got `loc` of shape {self.loc.shape} and `covariance` of "
                f"shape {shape}. Give a vector of length n and an n-by-n matrix, or use Normal "
                "for independent entries."
            )

    def factor(self, observed: Array | None = None, *, triangular: bool = True) -> Factor:
        """Of the covariance, in which an entry that is not `observed` is independent."""
        covariance = self.covariance
        if observed is not None:
            identity = jnp.eye(len(covariance), dtype=bool)
            covariance = jnp.where(jnp.outer(observed, observed), covariance, identity)
        return decompose(covariance, triangular=triangular)

    def is_degenerate(self) -> Array:
        return jnp.any(self.factor().weights == 0)

    def sample(self, key: PRNGKeyArray) -> Array:
        dtype = jnp.result_type(self.loc, self.covariance)
        return self.draw_with(key, draws.normal(key, (self.noise_size(),), dtype)).value

    def noise_size(self) -> int:
        return len(self.covariance)

    @seamless
    def draw_with(self, key: PRNGKeyArray, noise: Array) -> Draw:
        value = self.loc + self.factor().columns() @ noise
        return Draw(value, jnp.array(True), jnp.zeros(()))

    def log_prob(self, value: ArrayLike) -> Scalar:
        # No mask here: one that came from the particle would factor the covariance once for each.
        return jnp.sum(self._log_conditionals(self._checked(value) - self.loc))

    def can_marginalize(self, value: ArrayLike) -> bool:
        return True

    def observed_log_prob(self, value: ArrayLike) -> Scalar:
        value = self._checked(value)
        if value.ndim > 1:
            return jnp.sum(jax.vmap(self.observed_log_prob)(value))
        # A missing entry becomes an independent one, observed at its mean and left out of the sum.
        observed = is_observed(value)
        terms = self._log_conditionals(jnp.where(observed, value - self.loc, 0), observed)
        return jnp.sum(jnp.where(observed, terms, 0))

    def _checked(self, value: ArrayLike) -> Array:
        value = as_float(value)
        if value.shape[-1:] != self.covariance.shape[:1]:
            raise shape_error(self, self.covariance.shape[:1], value)
        return value

    @seamless
    def _log_conditionals(self, residual: Array, observed: Array | None = None) -> Array:
        """The log-density of each entry, given those before it."""
        root, variances = self.factor(observed)
        innovations = residual @ invert(root).T
        return -0.5 * (innovations**2 / variances + jnp.log(variances)) - HALF_LOG_TWO_PI


@final
class ScaledNormal(MultivariateNormal):
    """Another library's `loc + scale @ noise`. Its covariance would round a small pivot away."""

    scale: Float[Array, "size size"]

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.loc, self.scale = as_float(loc), as_float(scale)
        self.covariance = jnp.matmul(self.scale, self.scale.T, precision="highest")

    def factor(self, observed: Array | None = None, *, triangular: bool = True) -> Factor:
        size = len(self.scale)
        factor = Factor(self.scale, jnp.ones(size, self.scale.dtype))
        if observed is not None:
            root = jnp.hstack([jnp.where(observed[:, None], self.scale, 0), jnp.diag(~observed)])
            factor = Factor(root, jnp.ones(2 * size, self.scale.dtype))
        return orthogonalize(factor, size) if triangular else factor
