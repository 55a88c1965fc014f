"""A normal law over a pytree, and its update by an observation."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from motes.core import laws
from motes.distributions.base import Scalar, all_of, is_observed
from motes.distributions.continuous import wrap
from motes.distributions.saddle_point import HALF_LOG_TWO_PI
from motes.kernels import draws
from motes.kernels.factors import Factor, invert, orthogonalize
from motes.kernels.keys import per_particle
from motes.kernels.small import apply, total

Periods = Float[Array, " size"] | None
"""For each entry its period if it is an angle, and otherwise 0. None if there are no angles."""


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
        """Of each entry, with the levels along the first axis."""

        def at(point: Array) -> PyTree:
            return jax.tree.map(lambda m, v: m + point * jnp.sqrt(v), *self.moments())

        return jax.vmap(at)(ndtri(jnp.array(levels)))

    def sample(self, key: PRNGKeyArray) -> PyTree:
        """One value. An integer leaf has no variance, and stays as it is."""
        noise = draws.normal(key, self.factor.weights.shape, self.factor.weights.dtype)
        shift = unflatten(apply(self.factor.columns(), noise), self.mean)
        return jax.tree.map(jnp.add, self.mean, laws.cast(shift, self.mean))

    def draw(self, key: PRNGKeyArray, count: int) -> PyTree:
        """Independent values, from a derived key."""
        return jax.vmap(self.sample)(per_particle(key, count))


class Image(NamedTuple):
    """The normal law of a value, jointly with the point that it was drawn from."""

    value: Gaussian
    point: Gaussian
    """Its sources of noise are the first of the value's."""
    periods: Periods = None


class Update(NamedTuple):
    """The joint covariance of an observation and a point, eliminated in that order."""

    image: Image
    y: Float[Array, " count"]
    joint: Factor

    @classmethod
    def of(
        cls, image: Image, y: PyTree, *, ordered: bool = False, gain_only: bool = False
    ) -> "Update":
        """Condition on what is not NaN in `y`. `ordered` gives a triangular posterior factor."""
        y = flatten(laws.conform(y, image.value.mean))
        seen, weights = image.value.factor
        hidden = image.point.factor.widened(len(weights)).root
        # A missing entry has no variance and no residual, so the elimination passes it over.
        root = jnp.vstack([jnp.where(is_observed(y)[:, None], seen, 0), hidden])
        in_order = len(root) if ordered or gain_only else len(y)
        joint = orthogonalize(Factor(root, weights), in_order, turns=len(y) if gain_only else None)
        return cls(image, y, joint)

    def _residual(self, predicted: PyTree) -> Array:
        residual = jnp.where(is_observed(self.y), self.y - flatten(predicted), 0)
        return wrapped(residual, self.image.periods)

    def _innovations(self, predicted: PyTree) -> Array:
        count = len(self.y)
        return apply(invert(self.joint.root[:count, :count]), self._residual(predicted))

    def corrected(self, point: PyTree, predicted: PyTree) -> PyTree:
        """A point, moved by the gain times the error in what it predicted."""
        count = len(self.y)
        shift = apply(self.joint.root[count:, :count], self._innovations(predicted))
        return unflatten(flatten(point) + shift, point)

    def posterior(self) -> Gaussian:
        count, (root, weights) = len(self.y), self.joint
        mean = self.corrected(self.image.point.mean, self.image.value.mean)
        return Gaussian(mean, Factor(root[count:, count:], weights[count:]))

    def log_evidence(self) -> Scalar:
        observed, residual = is_observed(self.y), self._innovations(self.image.value.mean)
        spread = jnp.where(observed, self.joint.weights[: len(self.y)], 1)
        terms = -0.5 * (residual**2 / spread + jnp.log(spread)) - HALF_LOG_TWO_PI
        terms = jnp.where(spread == 0, jnp.where(residual == 0, jnp.inf, -jnp.inf), terms)
        return total(jnp.where(observed, terms, 0))

    def standardized(self) -> Float[Array, " count"]:
        """Each entry's residual over its predicted standard deviation; NaN where it is missing."""
        value = self.image.value
        ratios = self._residual(value.mean) / jnp.sqrt(value.factor.variances())
        return jnp.where(is_observed(self.y), ratios, jnp.nan)
