"""The backward kernel of a Gaussian filter, in standardised coordinates.

A Gaussian filter holds x_t = m_t + L_t z_t, with z_t standard normal. Its step is an orthogonal
transformation, from z_{t-1} and the noise of the two laws to the innovations e_t, the new z_t, and
a remainder r_t that nothing later depends on. The first rows of its transpose give

    z_{t-1} = A_t e_t + B_t z_t + C_t r_t,        A A' + B B' + C C' = I

This is the square-root form of the Bryson-Frazier smoother (Park and Kailath 1995). No covariance
is inverted or subtracted, and B has a norm of at most 1. So rounding never grows on the way back,
even where a prediction is singular, an observation is exact or the initial law is diffuse.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from motes.gaussian.normal import Gaussian, KalmanUpdate, flatten, unflatten
from motes.numerics.factors import Factor, is_usable, orthogonalize, project, side_by_side
from motes.numerics.small import apply, product

Noise = Float[Array, " size"]


def _scales(variances: Array) -> Array:
    """The standard deviations that scale z. Any scales would serve, so they need no derivative."""
    return lax.stop_gradient(jnp.sqrt(jnp.where(is_usable(variances), variances, 0)))


def _inverses(scales: Array) -> Array:
    return jnp.where(scales > 0, 1 / jnp.where(scales > 0, scales, 1), 0)


def noise_of(belief: Gaussian) -> Gaussian:
    """The law of z under the belief itself: standard normal, with the belief's derivatives."""
    variances = belief.factor.weights
    inverses = _inverses(_scales(variances))
    ones = jnp.where(inverses > 0, variances * inverses**2, 1)
    return Gaussian(jnp.zeros_like(ones), Factor(jnp.eye(len(ones)), ones))


def state_at(belief: Gaussian, z: Noise) -> PyTree:
    """The state m + L z."""
    root, variances = belief.factor
    return unflatten(flatten(belief.mean) + apply(root, _scales(variances) * z), belief.mean)


def state_under(belief: Gaussian, noise: Gaussian) -> Gaussian:
    """The law of m + L z, for this law of z."""
    root, variances = belief.factor
    propagated = product(root * _scales(variances), noise.factor.root)
    return Gaussian(state_at(belief, noise.mean), Factor(propagated, noise.factor.weights))


class BackwardKernel(NamedTuple):
    """z_{t-1} given z_t is normal, with the mean `offset + gain @ z_t`."""

    offset: Noise
    gain: Float[Array, "size size"]
    factor: Factor

    @classmethod
    def of(cls, before: Gaussian, update: KalmanUpdate) -> "BackwardKernel":
        """The kernel of the step from `before`, whose sources come first in those of `update`."""
        weights, count = update.image.value.factor.weights, len(update.y)
        inverses = _inverses(_scales(before.factor.weights))
        earlier = Factor(jnp.diag(inverses), before.factor.weights).widened(len(weights)).root
        slopes, rest = project(Factor(earlier, weights), update.basis, update.joint.weights)
        # An entry of z whose source has no variance in the belief stays standard normal.
        unused = Factor(jnp.eye(len(inverses)), (inverses == 0).astype(weights.dtype))
        return cls(
            apply(slopes[:, :count], update.innovations()),
            slopes[:, count:] * _scales(update.joint.weights[count:]),
            orthogonalize(side_by_side(rest, unused)),
        )

    def given(self, z: Noise) -> Gaussian:
        return Gaussian(self.offset + apply(self.gain, z), self.factor)

    def over(self, noise: Gaussian) -> Gaussian:
        """The law of z_{t-1} when z_t has the law `noise`, whose sources come first."""
        propagated = Factor(product(self.gain, noise.factor.root), noise.factor.weights)
        return Gaussian(self.given(noise.mean).mean, side_by_side(propagated, self.factor))
