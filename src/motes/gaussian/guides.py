"""Normal approximations to the law of a transition's noise, given the observation that follows.

With x_t = F(x_{t-1}, z) and z standard normal in every model, a guide N(m, L L') approximates

    p(z | x_{t-1}, y_t) ∝ exp(-|z|^2 / 2) g(y_t | F(x_{t-1}, z))

in one of these ways (Doucet, Godsill and Andrieu 2000):

    exact          the Kalman update of z, if y_t is linear-Gaussian in z
    linearized     the Kalman update, after a Taylor expansion or an unscented transform around 0
    relinearized   the same, with the Taylor expansion at the mean of an earlier guide
    laplace        m is a mode, and L L' is the inverse of the negative Hessian of log p there
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions.base import Distribution, Scalar, all_of
from motes.gaussian.normal import Gaussian, Image, KalmanUpdate, flatten, unflatten
from motes.gaussian.reading import Linearization, Taylor, exact_image
from motes.numerics.factors import Factor, decompose, invert
from motes.numerics.small import apply, total
from motes.runtime.tracing import select

_MOST_ITERATIONS = 40
# The search stops once Newton's step is under a tenth of a standard deviation, and then takes it.
_SMALL_DECREMENT = 1e-2


class Guide(NamedTuple):
    """The normal law N(mean, root root') for the noise. `inverse` is the inverse of `root`."""

    mean: Float[Array, " noise"]
    root: Float[Array, "noise noise"]
    inverse: Float[Array, "noise noise"]
    log_det: Scalar
    """The logarithm of the determinant of `root`."""

    @classmethod
    def standard(cls, size: int) -> "Guide":
        return cls(jnp.zeros(size), jnp.eye(size), jnp.eye(size), jnp.zeros(()))

    @classmethod
    def from_covariance(cls, law: Gaussian) -> "Guide":
        """The guide that equals `law`, whose factor must be unit lower triangular."""
        root, scales = law.factor.root, jnp.sqrt(law.factor.weights)
        return cls(law.mean, root * scales, invert(root) / scales[:, None], total(jnp.log(scales)))

    @classmethod
    def from_precision(cls, point: Array, slope: Array, precision: Array) -> "Guide":
        """The guide from one Newton step, given the gradient and negative Hessian at `point`.

        It is not finite unless `precision` is positive definite.
        """
        root, weights = decompose(precision)
        scales = jnp.sqrt(weights)
        covariance_root = invert(root).T / scales
        mean = point + apply(covariance_root, apply(covariance_root.T, slope))
        return cls(mean, covariance_root, (root * scales).T, -total(jnp.log(scales)))

    def is_finite(self) -> Bool[Array, ""]:
        return all_of(map(jnp.isfinite, self))

    def or_standard(self, usable: Bool[Array, ""] | bool = True) -> "Guide":
        """This guide, or the standard normal if it is not finite or not `usable`."""
        return select(usable & self.is_finite(), self, Guide.standard(len(self.mean)))


class ProposalContext(NamedTuple):
    """The state and the observation's law for one particle, as functions of its noise z."""

    model: Model
    law: Distribution
    key: PRNGKeyArray
    """The key for any part of `law` that is not made from normals, which is the same for all z."""
    like: PyTree
    row: Row

    def state(self, noise: Array) -> PyTree:
        return laws.draw_state(self.law, self.key, self.like, noise).value

    def observation(self, noise: Array) -> Distribution:
        return laws.observation(self.model, self.state(noise), self.row.step)

    def log_likelihood(self, noise: Array) -> Scalar:
        return laws.log_observation(self.model, self.state(noise), self.row.y, self.row.step)

    def log_evidence(self, guide: Guide) -> Scalar:
        """log p(y_t | x_{t-1}), which is exact if the guide is the true posterior of z."""
        return self.log_likelihood(guide.mean) - total(guide.mean**2) / 2 + guide.log_det

    def _prior(self) -> Gaussian:
        size = self.law.noise_size()
        return Gaussian(jnp.zeros(size), Factor(jnp.eye(size), jnp.ones(size)))

    def _conditioned(self, image: Image) -> Guide:
        return Guide.from_covariance(KalmanUpdate.of(image, self.row.y, ordered=True).posterior())

    def exact(self) -> Guide | None:
        """The true posterior, if the observation is linear-Gaussian in the noise."""
        image = exact_image(self.observation, self._prior())
        return None if image is None else self._conditioned(image)

    def linearized(self, linearization: Linearization) -> Guide:
        return self._conditioned(linearization.image(self.observation, self._prior()))

    def relinearized(self, guide: Guide) -> Guide:
        """One more step of the iterated extended Kalman update (Bell and Cathey 1993)."""
        prior = self._prior()
        image = Taylor().image(self.observation, prior._replace(mean=guide.mean))
        at_mean, factor = image.value
        at_zero = flatten(at_mean) - apply(factor.root[:, : len(guide.mean)], guide.mean)
        value = Gaussian(unflatten(at_zero, at_mean), factor)
        return self._conditioned(Image(value, prior, image.periods))

    def laplace(self) -> Guide:
        """Laplace's approximation at a mode. It is not finite if no mode is found."""
        return find_mode(
            lambda noise: self.log_likelihood(noise) - total(noise**2) / 2, self.law.noise_size()
        )


class _NewtonState(NamedTuple):
    point: Array
    value: Scalar
    slope: Array
    precision: Array
    damping: Scalar
    trial: Array
    converged: Bool[Array, ""]


def find_mode(log_density: Callable[[Array], Scalar], size: int) -> Guide:
    """Laplace's approximation, by Newton's method from 0 with Levenberg's (1944) damping."""

    def slope_and_value(point: Array) -> tuple[Array, tuple[Array, Scalar]]:
        value, slope = jax.value_and_grad(log_density)(point)
        return slope, (slope, value)

    def iterate(carry: tuple[Array, _NewtonState]) -> tuple[Array, _NewtonState]:
        count, old = carry
        # Any guide is a valid one, so a gradient through the filter may take it as given.
        derivatives = jax.jacfwd(slope_and_value, has_aux=True)(old.trial)
        hessian, (slope, value) = lax.stop_gradient(derivatives)
        better = (value > old.value) & all_of(map(jnp.isfinite, (slope, hessian)))
        tried = (old.trial, value.astype(float), slope, -(hessian + hessian.T) / 2)
        point, value, slope, precision = select(better, tried, tuple(old[:4]))
        scale = jnp.sqrt(total(precision**2))
        damping = jnp.where(better, old.damping / 4, 4 * old.damping + scale)
        newton = Guide.from_precision(point, slope, precision)
        converged = total(slope * (newton.mean - point)) < _SMALL_DECREMENT
        # Damping beyond the largest eigenvalue makes an indefinite precision positive definite.
        damping = jnp.where(newton.is_finite(), damping, jnp.maximum(damping, 2 * scale))
        trial = Guide.from_precision(point, slope, precision + damping * jnp.eye(size)).mean
        new = _NewtonState(
            point, value, slope, precision, damping, trial, converged & newton.is_finite()
        )
        return count + 1, new

    origin, zero = jnp.zeros(size), jnp.zeros(())
    start = _NewtonState(
        origin, zero - jnp.inf, origin, jnp.eye(size), zero, origin, jnp.array(False)
    )
    _, end = lax.while_loop(
        lambda carry: (carry[0] < _MOST_ITERATIONS) & ~carry[1].converged,
        iterate,
        (jnp.int32(0), start),
    )
    point = jnp.where(end.converged & jnp.isfinite(end.value), end.point, jnp.nan)
    return Guide.from_precision(point, end.slope, end.precision)
