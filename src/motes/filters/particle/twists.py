"""Quadratic twists of a normal transition, and their fit by least squares (Heng et al. 2020).

With u the state standardised by the cloud's weighted mean and standard deviation, and r^i the
regression targets:

    log ψ(x) = b'u - u'A u / 2
    (A, b)   = argmin sum_i W^i (log ψ(x^i) + c - r^i)^2

The constant c cancels in the filter, and is dropped. If u = u_0 + J z for the transition's standard
normal noise z, then with s = J'(b - A u_0) and P = I + J'A J:

    z ~ N(P^{-1} s, P^{-1})                                         the twisted transition
    log E ψ = b'u_0 - u_0'A u_0 / 2 + s'P^{-1} s / 2 - log det(P) / 2

Unlike in the paper, the regression is weighted, by tempered smoothing weights, so that it fits
where the smoothed state lies. Negative eigenvalues of A are set to 0. With few particles, A is
diagonal.
"""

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

# The regression weights are raised to the largest of these powers whose ESS is at least this
# fraction of the usable particles.
_POWERS = np.append(4.0 ** -np.arange(12), 0)
_ESS_FRACTION = 0.5
_RIDGE = 30  # In units of machine epsilon. It guards against collinear entries of the state.


class Twist(NamedTuple):
    """The exponential of `linear @ u - u @ quadratic @ u / 2`, for u the standardised state."""

    centre: Float[Array, " size"]
    inverse_scale: Float[Array, " size"]
    linear: Float[Array, " size"]
    quadratic: Float[Array, "size size"]

    @classmethod
    def flat(cls, size: int) -> "Twist":
        zeros = jnp.zeros(size)
        return cls(zeros, zeros, zeros, jnp.zeros((size, size)))

    def guide(self, context: ProposalContext) -> tuple[Guide, Scalar]:
        """The twisted law of the noise, and the logarithm of the twist's expectation."""

        def standardized(noise: Array) -> tuple[Array, Array]:
            u = (flatten(context.state(noise)) - self.centre) * self.inverse_scale
            return u, u

        zeros = jnp.zeros(context.law.noise_size())
        jacobian, u = jax.jacfwd(standardized, has_aux=True)(zeros)
        quadratic_u = apply(self.quadratic, u)
        slope = apply(jacobian.T, self.linear - quadratic_u)
        curvature = product(jacobian.T, product(self.quadratic, jacobian))
        guide = Guide.from_precision(zeros, slope, jnp.eye(len(zeros)) + curvature).or_standard()
        log_twist = total(u * (self.linear - quadratic_u / 2))
        return guide, log_twist + total(slope * guide.mean) / 2 + guide.log_det


def fewest_particles(size: int) -> int:
    """Twice the number of coefficients of a twist with no cross terms."""
    return 2 * (2 * size + 1)


def _quadratic_terms(count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices (j, k) of the regressors u_j u_k: only squares, if the particles are too few."""
    if count >= (size + 1) * (size + 2):
        rows, columns = np.triu_indices(size)
        return rows, columns
    return np.arange(size), np.arange(size)


def _tempered_weights(log_weights: Array) -> Array:
    relative = log_weights - jnp.max(log_weights)
    powers = jnp.asarray(_POWERS.tolist(), relative.dtype)
    tempered = jnp.where(relative > -jnp.inf, jnp.exp(powers[:, None] * relative), 0)
    ess = tempered.sum(1) ** 2 / (tempered**2).sum(1)
    weights = tempered[jnp.argmax(ess >= _ESS_FRACTION * ess[-1])]
    return weights / weights.sum()


def fit(states: Float[Array, "particles size"], targets: Array, log_weights: Array) -> Twist:
    """The concave twist whose logarithm is nearest the targets, or a flat one if none is found."""
    count, size = states.shape
    usable = jnp.isfinite(targets) & jnp.isfinite(states).all(1) & jnp.isfinite(log_weights)
    weights = _tempered_weights(jnp.where(usable, log_weights, -jnp.inf))

    def centred(values: Array) -> tuple[Array, Array]:
        values = jnp.where(weights > 0, values, 0)
        anchor = values[jnp.argmax(weights)]
        mean = anchor + jnp.sum(weights * (values - anchor))
        return mean, jnp.where(weights > 0, values - mean, 0)

    # Standardise the states.
    centre, deviations = jax.vmap(centred, 1, (0, 1))(states)
    scale = jnp.sqrt(jnp.sum(weights[:, None] * deviations**2, 0))
    inverse_scale = jnp.where(scale > 0, 1 / scale, 0)
    u, (rows, columns) = deviations * inverse_scale, _quadratic_terms(count, size)
    products = jax.vmap(lambda column: centred(column)[1], 1, 1)(u[:, rows] * u[:, columns])
    # Solve the normal equations. All terms are centred, so there is no intercept.
    features = jnp.hstack([u, products])
    weighted = features.T * weights
    gram = product(weighted, features)
    gram += _RIDGE * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram))
    coefficients = jnp.linalg.solve(gram, apply(weighted, centred(targets)[1]))

    upper = jnp.zeros((size, size)).at[rows, columns].set(-coefficients[size:])
    # A convex direction could make the twisted transition improper.
    eigenvalues, eigenvectors = jnp.linalg.eigh(upper + upper.T)
    quadratic = product(eigenvectors * jnp.maximum(eigenvalues, 0), eigenvectors.T)
    twist = Twist(centre, inverse_scale, coefficients[:size], (quadratic + quadratic.T) / 2)
    return select(all_of(map(jnp.isfinite, twist)), twist, Twist.flat(size))
