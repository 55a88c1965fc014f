"""The multivariate normal distributions."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from motes.distributions.base import Distribution, Draw, Scalar, as_float, is_observed, shape_error
from motes.distributions.marks import seamless
from motes.distributions.saddle_point import HALF_LOG_TWO_PI
from motes.numerics import draws
from motes.numerics.factors import Factor, decompose, gram_schmidt, invert, orthogonalize, safe_sqrt
from motes.numerics.small import apply, product, total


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


@final
class LowRankNormal(Distribution):
    """A normal vector with covariance `factor @ factor.T + diag(variances)`.

    It costs time linear in its size. With r = value - loc, F the factor and D the diagonal matrix,
    the Woodbury identity gives the density through the mean m of the factors given the value:

        P           = I + F' D⁻¹ F,        m = P⁻¹ F' D⁻¹ r
        -2 log p(r) = (r - F m)' D⁻¹ (r - F m) + m'm + log |P| + log |2π D|

    No terms of that sum cancel. A vector as `factor` is one column. A variance of 0 can be sampled,
    but has no density.
    """

    loc: Float[Array, " size"]
    factor: Float[Array, "size rank"]
    variances: Float[Array, " size"]

    def __init__(self, loc: ArrayLike, factor: ArrayLike, variances: ArrayLike) -> None:
        loc, factor, variances = map(as_float, (loc, factor, variances))
        rows = factor.shape[:1]
        if (
            factor.ndim not in (1, 2)
            or not factor.size
            or {loc.shape, variances.shape} - {(), rows}
        ):
            raise ValueError(
                f"LowRankNormal got `loc` of shape {loc.shape}, `factor` of shape {factor.shape} "
                f"and `variances` of shape {variances.shape}. Give an n-by-k matrix as `factor`, "
                "and scalars or vectors of length n as the others."
            )
        self.loc, self.variances = jnp.broadcast_to(loc, rows), jnp.broadcast_to(variances, rows)
        self.factor = factor.reshape(*rows, -1)

    def sources(self) -> Factor:
        """The covariance as that of the factors' noise, and then each entry's own."""
        size, rank = self.factor.shape
        own = jnp.where(self.variances >= 0, self.variances, jnp.nan)
        return Factor(jnp.hstack([self.factor, jnp.eye(size)]), jnp.append(jnp.ones(rank), own))

    def is_degenerate(self) -> Array:
        return jnp.any(self.variances == 0)

    def sample(self, key: PRNGKeyArray) -> Array:
        dtype = jnp.result_type(self.loc, self.factor, self.variances)
        return self.draw_with(key, draws.normal(key, (self.noise_size(),), dtype)).value

    def noise_size(self) -> int:
        return sum(self.factor.shape)

    @seamless
    def draw_with(self, key: PRNGKeyArray, noise: Array) -> Draw:
        shared, own = jnp.split(noise, [self.factor.shape[1]])
        value = self.loc + apply(self.factor, shared) + safe_sqrt(self.variances) * own
        return Draw(value, jnp.array(True), jnp.zeros(()))

    def log_prob(self, value: ArrayLike) -> Scalar:
        return self._log_density(as_float(value), leaves_out=False)

    def can_marginalize(self, value: ArrayLike) -> bool:
        return True

    def observed_log_prob(self, value: ArrayLike) -> Scalar:
        return self._log_density(as_float(value), leaves_out=True)

    @seamless
    def _log_density(self, value: Array, *, leaves_out: bool) -> Scalar:
        if value.shape[-1:] != self.loc.shape:
            raise shape_error(self, self.loc.shape, value)
        if value.ndim > 1:
            return jnp.sum(
                jax.vmap(lambda row: self._log_density(row, leaves_out=leaves_out))(value)
            )
        # A missing entry becomes an independent one of variance 1, observed at its mean.
        observed = is_observed(value) if leaves_out else jnp.ones(value.shape, bool)
        residual = jnp.where(observed, value - self.loc, 0)
        factor = jnp.where(observed[:, None], self.factor, 0)
        variances = jnp.where(observed, self.variances, 1)
        constant = observed.sum(dtype=residual.dtype) * HALF_LOG_TWO_PI
        return _log_kernel(residual, factor, variances) - constant


def _regression(residual: Array, factor: Array, precisions: Array) -> tuple[Array, Array, Array]:
    """The factors' conditional mean m; and L⁻¹ and d, where P = L diag(d) L'."""
    rank = factor.shape[1]
    if rank == 1:
        pivots = 1 + apply(factor.T**2, precisions)
        return (
            apply(factor.T, precisions * residual) / pivots,
            jnp.ones((1, 1), pivots.dtype),
            pivots,
        )
    # Forming P would square its condition number. The residual is eliminated as a last row.
    rows = jnp.hstack(
        [jnp.vstack([factor.T, residual]), jnp.eye(rank + 1, rank, dtype=factor.dtype)]
    )
    weights = jnp.append(precisions, jnp.ones(rank, precisions.dtype))
    (root, pivots), _ = gram_schmidt(Factor(rows, weights), rank + 1, turns=rank)
    inverse = invert(root[:rank])
    return apply(inverse.T, root[rank]), inverse, pivots


@jax.custom_jvp
def _log_kernel(residual: Array, factor: Array, variances: Array) -> Scalar:
    """The log-density of a `LowRankNormal`, but for its constant."""
    precisions = 1 / variances
    mean, _, pivots = _regression(residual, factor, precisions)
    squares = total((residual - apply(factor, mean)) ** 2 * precisions) + total(mean**2)
    return -(squares + total(jnp.log(variances)) + total(jnp.log(pivots))) / 2


@_log_kernel.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Scalar, Scalar]:
    # With a = Σ⁻¹ r, the slopes are -a in r, a m' - Σ⁻¹ F in F, and (a² - diag Σ⁻¹) / 2 in D.
    residual, factor, variances = primals
    precisions = 1 / variances
    mean, inverse, pivots = _regression(residual, factor, precisions)
    a, scaled = precisions * (residual - apply(factor, mean)), precisions[:, None] * factor
    solved = product(product(scaled, inverse.T) * (1 / pivots), inverse)
    slopes = (-a, jnp.outer(a, mean) - solved, (a**2 - precisions + total(solved * scaled, 1)) / 2)
    terms = (total(slope * tangent) for slope, tangent in zip(slopes, tangents, strict=True))
    return _log_kernel(*primals), sum(terms, jnp.zeros((), a.dtype))
