"""The logistic regression that every JAX library is given, and the normal that moves are fitted to.

Each row of the design is multiplied by its response, -1 or 1, so the response is not passed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular


def log_likelihood(design: jax.Array, beta: jax.Array) -> jax.Array:
    z = beta @ design.T
    return jnp.sum(jnp.minimum(z, 0) - jnp.log1p(jnp.exp(-jnp.abs(z))))


def log_prior(scale: float, beta: jax.Array) -> jax.Array:
    """Up to a constant, which tempering from the prior does not need."""
    return -jnp.sum((beta / scale) ** 2) / 2


class Normal(NamedTuple):
    mean: jax.Array
    factor: jax.Array
    whitener: jax.Array

    def sample(self, key: jax.Array) -> jax.Array:
        return self.mean + jax.random.normal(key, self.mean.shape) @ self.factor.T

    def log_density(self, beta: jax.Array) -> jax.Array:
        """Up to a constant."""
        return -jnp.sum(((beta - self.mean) @ self.whitener.T) ** 2) / 2


def fit_normal(cloud: jax.Array, weights: jax.Array) -> Normal:
    mean = weights @ cloud
    factor = jnp.linalg.cholesky((weights * (cloud - mean).T) @ (cloud - mean))
    return Normal(mean, factor, solve_triangular(factor, jnp.eye(len(mean)), lower=True))
