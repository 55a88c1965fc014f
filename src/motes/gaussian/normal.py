"""A normal law over a pytree, and its Kalman update in factored form (Thornton and Bierman 1977).

Weighted Gram-Schmidt factors the joint covariance of an observation y and a state x as L D L', with
D diagonal, the rows of y first, and L_yy unit lower triangular:

    L          = [[L_yy, 0], [L_xy, L_xx]]
    e          = L_yy^{-1} (y - E[y])          independent innovations, with variances D_y
    E[x | y]   = E[x] + L_xy e
    Cov[x | y] = L_xx D_x L_xx'
    log p(y)   = sum_k log N(e_k; 0, D_{y,k})

This equals Kalman's (1960) update, but no covariance is formed or subtracted, so none can turn
indefinite in float32 and any may be singular. In this package the `point` is x, the `value` is y,
and a source is one of the independent scalar noises that the columns of a factor multiply.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from motes.core import laws
from motes.distributions.base import Scalar, all_of, is_observed
from motes.distributions.continuous import wrap
from motes.distributions.saddle_point import HALF_LOG_TWO_PI
from motes.numerics import draws
from motes.numerics.factors import Factor, Rounding, gram_schmidt, invert, rounding, safe_sqrt
from motes.numerics.keys import per_particle
from motes.numerics.small import apply, product, total

Periods = Float[Array, " size"] | None
"""For each entry its period if it is an angle, and otherwise 0. None if there are no angles."""

# A standard deviation, or an innovation, counts as zero if it is within this many rounding errors
# of the terms that were summed to give it.
_SCALE_TOLERANCE, _ERROR_TOLERANCE = 3, 64


def flatten(tree: PyTree) -> Float[Array, " size"]:
    leaves = [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0)


def unflatten(vector: Array, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    ends = list(itertools.accumulate((leaf.size for leaf in leaves), initial=0))
    return structure.unflatten(
        vector[begin:end].reshape(leaf.shape)
        for leaf, begin, end in zip(leaves, ends, ends[1:], strict=False)
    )


def wrapped(difference: Array, periods: Periods) -> Array:
    """A difference, taken the short way round in each angle."""
    if periods is None:
        return difference
    return jnp.where(periods > 0, wrap(difference, jnp.where(periods > 0, periods, 1)), difference)


class Gaussian(NamedTuple):
    """A normal law. The factor's rows follow the flattened entries of the mean."""

    mean: PyTree
    factor: Factor

    def is_finite(self) -> Bool[Array, ""]:
        return all_of(map(jnp.isfinite, jax.tree.leaves(self)))

    def moments(self) -> tuple[PyTree, PyTree]:
        return self.mean, unflatten(self.factor.variances(), self.mean)

    def quantiles(self, levels: tuple[float, ...]) -> PyTree:
        """The quantiles of each entry, with the levels along the first axis."""

        def at(point: Array) -> PyTree:
            return jax.tree.map(lambda m, v: m + point * jnp.sqrt(v), *self.moments())

        return jax.vmap(at)(ndtri(jnp.array(levels)))

    def sample(self, key: PRNGKeyArray) -> PyTree:
        """Draw one value. An integer leaf has no variance, and stays as it is."""
        noise = draws.normal(key, self.factor.weights.shape, self.factor.weights.dtype)
        shift = unflatten(apply(self.factor.columns(), noise), self.mean)
        return jax.tree.map(jnp.add, self.mean, laws.cast(shift, self.mean))

    def draw(self, key: PRNGKeyArray, count: int) -> PyTree:
        """Draw independent values, with a key from `derive`."""
        return jax.vmap(self.sample)(per_particle(key, count))


class Image(NamedTuple):
    """The joint normal law of a point x, and of a value y that is drawn given x."""

    value: Gaussian
    point: Gaussian
    """The law of x. Its sources of noise are the first sources of `value`."""
    periods: Periods = None
    slope: Float[Array, "count size"] | None = None
    """The Jacobian of E[y | x], if the law of y was computed from it."""

    def sizes(self) -> Gaussian:
        """The mean and factor of y if none of their terms cancelled: the scale of its rounding."""
        mean, (root, weights) = jnp.abs(flatten(self.value.mean)), self.value.factor
        if self.slope is None:
            return Gaussian(mean, Factor(jnp.abs(root), weights))
        slope, inner = jnp.abs(self.slope), jnp.abs(self.point.factor.widened(len(weights)).root)
        mean += apply(slope, jnp.abs(flatten(self.point.mean)))
        return Gaussian(mean, Factor(jnp.maximum(jnp.abs(root), product(slope, inner)), weights))

    def is_exact(self, observed: Bool[Array, " count"]) -> Bool[Array, ""]:
        """Whether some combination of these entries has no noise, given the point."""
        first = len(self.point.factor.weights)
        root, weights = (part[..., first:] for part in self.value.factor)
        acts = observed[:, None] & (root != 0) & (weights > 0)
        return (acts.any(0).sum() < observed.sum()) | (observed & ~acts.any(1)).any()


class KalmanUpdate(NamedTuple):
    """The Kalman update of a point x by an observation y, held as the joint factor L D L'.

    An entry with no noise of its own may be determined by the point and the entries before it. It
    then adds 0 to the log-likelihood if it agrees with them, and makes that `-inf` if not.
    """

    image: Image
    y: Float[Array, " count"]
    joint: Factor
    basis: Any = None
    """The sources of `joint`, as combinations of those of the image."""

    @classmethod
    def of(
        cls, image: Image, y: PyTree, *, ordered: bool = False, gain_only: bool = False
    ) -> "KalmanUpdate":
        """Condition on what is not NaN in `y`. `ordered` gives a triangular posterior factor."""
        y = flatten(laws.conform(y, image.value.mean))
        y_root, weights = image.value.factor
        x_root = image.point.factor.widened(len(weights)).root
        # A missing entry has no variance and no residual, so the elimination passes it over.
        root = jnp.vstack([jnp.where(is_observed(y)[:, None], y_root, 0), x_root])
        num_ordered = len(root) if ordered or gain_only else len(y)
        noise = None if ordered else lax.stop_gradient(_rounding(image, is_observed(y), x_root))
        turns = len(y) if gain_only else None
        return cls(
            image, y, *gram_schmidt(Factor(root, weights), num_ordered, turns=turns, noise=noise)
        )

    def _residual(self, predicted: PyTree) -> Array:
        residual = jnp.where(is_observed(self.y), self.y - flatten(predicted), 0)
        return wrapped(residual, self.image.periods)

    def _innovations(self, predicted: PyTree) -> Array:
        count = len(self.y)
        return apply(invert(self.joint.root[:count, :count]), self._residual(predicted))

    def innovations(self) -> Float[Array, " count"]:
        """The innovations e: each entry's prediction error, given the entries before it."""
        return self._innovations(self.image.value.mean)

    def corrected(self, point: PyTree, predicted: PyTree) -> PyTree:
        """`point + K (y - predicted)`, where K is the Kalman gain."""
        count = len(self.y)
        shift = apply(self.joint.root[count:, :count], self._innovations(predicted))
        return unflatten(flatten(point) + shift, point)

    def posterior(self) -> Gaussian:
        count, (root, weights) = len(self.y), self.joint
        mean = self.corrected(self.image.point.mean, self.image.value.mean)
        return Gaussian(mean, Factor(root[count:, count:], weights[count:]))

    def log_evidence(self) -> Scalar:
        """log p(y), over the entries that are observed."""
        count, observed, innovations = len(self.y), is_observed(self.y), self.innovations()
        is_redundant = self.joint.weights[:count] == 0
        variances = jnp.where(observed & ~is_redundant, self.joint.weights[:count], 1)
        terms = -0.5 * (innovations**2 / variances + jnp.log(variances)) - HALF_LOG_TWO_PI
        sizes = jnp.where(observed, jnp.abs(self.y) + self.image.sizes().mean, 0)
        sizes = apply(jnp.abs(invert(self.joint.root[:count, :count])), sizes)
        redundant_terms = jnp.where(
            jnp.abs(innovations) > rounding(innovations.dtype, _ERROR_TOLERANCE) * sizes,
            -jnp.inf,
            0,
        )
        terms = jnp.where(is_redundant & jnp.isfinite(innovations), redundant_terms, terms)
        return total(jnp.where(observed, terms, 0))

    def standardized(self) -> Float[Array, " count"]:
        """Each entry's residual over its predicted standard deviation; NaN where it is missing."""
        value = self.image.value
        ratios = self._residual(value.mean) / jnp.sqrt(value.factor.variances())
        return jnp.where(is_observed(self.y), ratios, jnp.nan)


def _rounding(image: Image, observed: Array, x_root: Array) -> Rounding:
    means, sizes = image.sizes()
    scales = total(sizes.root * safe_sqrt(sizes.weights), axis=1) + means
    floors = jnp.where(
        image.is_exact(observed), (rounding(scales.dtype, _SCALE_TOLERANCE) * scales) ** 2, 0
    )
    return Rounding(jnp.vstack([sizes.root, jnp.abs(x_root)]), jnp.pad(floors, (0, len(x_root))))
