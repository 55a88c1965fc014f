"""Quadratic twists of a normal transition, and their fit to a cloud by least squares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from motes.distributions.base import Scalar, all_of
from motes.gaussian.guides import Guide, ProposalContext
from motes.gaussian.normal import flatten
from motes.numerics.small import apply, product, total
from motes.runtime.tracing import select

# The fit is weighted towards where the smoothed state lies, by the largest of these powers of the
# weights that leaves this share of the particles effective.
_POWERS = np.append(4.0 ** -np.arange(12), 0)
_EFFECTIVE_SHARE = 0.5
_RIDGE = 30  # Times the precision, for entries of the state that move together.


class Twist(NamedTuple):
    """The exponential of `linear @ u - u @ quadratic @ u / 2`, for u the standardised state."""

    centre: Float[Array, " size"]
    sharpness: Float[Array, " size"]
    linear: Float[Array, " size"]
    quadratic: Float[Array, "size size"]

    @classmethod
    def flat(cls, size: int) -> "Twist":
        zeros = jnp.zeros(size)
        return cls(zeros, zeros, zeros, jnp.zeros((size, size)))

    def guide(self, context: ProposalContext) -> tuple[Guide, Scalar]:
        """The twisted law of the noise, and the logarithm of the twist's expectation."""

        def standardized(noise: Array) -> tuple[Array, Array]:
            u = (flatten(context.state(noise)) - self.centre) * self.sharpness
            return u, u

        zeros = jnp.zeros(context.law.noise_size())
        jacobian, u = jax.jacfwd(standardized, has_aux=True)(zeros)
        bent = apply(self.quadratic, u)
        slope = apply(jacobian.T, self.linear - bent)
        curvature = product(jacobian.T, product(self.quadratic, jacobian))
        guide = Guide.from_precision(zeros, slope, jnp.eye(len(zeros)) + curvature).or_standard()
        height = total(u * (self.linear - bent / 2))
        return guide, height + total(slope * guide.mean) / 2 + guide.log_volume


def fewest_particles(size: int) -> int:
    """Twice the coefficients of a twist with no cross terms."""
    return 2 * (2 * size + 1)


def _pairs(count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The products to regress on: all of them, if there are particles enough."""
    if count >= (size + 1) * (size + 2):
        rows, columns = np.triu_indices(size)
        return rows, columns
    return np.arange(size), np.arange(size)


def _tempered(log_weights: Array) -> Array:
    relative = log_weights - jnp.max(log_weights)
    powers = jnp.asarray(_POWERS.tolist(), relative.dtype)
    ladder = jnp.where(relative > -jnp.inf, jnp.exp(powers[:, None] * relative), 0)
    effective = ladder.sum(1) ** 2 / (ladder**2).sum(1)
    weights = ladder[jnp.argmax(effective >= _EFFECTIVE_SHARE * effective[-1])]
    return weights / weights.sum()


def fit(states: Float[Array, "particles size"], targets: Array, log_weights: Array) -> Twist:
    """The concave twist whose logarithm is nearest the targets, or a flat one if none is found."""
    count, size = states.shape
    usable = jnp.isfinite(targets) & jnp.isfinite(states).all(1) & jnp.isfinite(log_weights)
    weights = _tempered(jnp.where(usable, log_weights, -jnp.inf))

    def centred(values: Array) -> tuple[Array, Array]:
        values = jnp.where(weights > 0, values, 0)
        anchor = values[jnp.argmax(weights)]
        mean = anchor + jnp.sum(weights * (values - anchor))
        return mean, jnp.where(weights > 0, values - mean, 0)

    centre, gaps = jax.vmap(centred, 1, (0, 1))(states)
    spread = jnp.sqrt(jnp.sum(weights[:, None] * gaps**2, 0))
    sharpness = jnp.where(spread > 0, 1 / spread, 0)
    u, (rows, columns) = gaps * sharpness, _pairs(count, size)
    products = jax.vmap(lambda column: centred(column)[1], 1, 1)(u[:, rows] * u[:, columns])
    features = jnp.hstack([u, products])
    weighted = features.T * weights
    gram = product(weighted, features)
    gram += _RIDGE * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram))
    coefficients = jnp.linalg.solve(gram, apply(weighted, centred(targets)[1]))

    upper = jnp.zeros((size, size)).at[rows, columns].set(-coefficients[size:])
    # A convex direction could make the twisted transition improper.
    values, vectors = jnp.linalg.eigh(upper + upper.T)
    quadratic = product(vectors * jnp.maximum(values, 0), vectors.T)
    twist = Twist(centre, sharpness, coefficients[:size], (quadratic + quadratic.T) / 2)
    return select(all_of(map(jnp.isfinite, twist)), twist, Twist.flat(size))
