"""smcx, jitted and with no stored history."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import smcx
from jax.scipy.stats import norm


def build(
    parameters: list[float], returns: np.ndarray, num_particles: int, adaptive: bool
) -> Callable[[int], float]:
    @jax.jit
    def run(theta: jax.Array, ys: jax.Array, seed: int) -> jax.Array:
        mu, phi, sigma = theta
        return smcx.bootstrap_filter(
            jax.random.key(seed),
            lambda key, n: mu + sigma / jnp.sqrt(1 - phi**2) * jax.random.normal(key, (n, 1)),
            lambda key, x: mu + phi * (x - mu) + sigma * jax.random.normal(key, (1,)),
            lambda y, x: norm.logpdf(y[0], 0.0, jnp.exp(x[0] / 2)),
            ys,
            num_particles,
            resampling_threshold=0.5 if adaptive else 1.1,
            store_history=False,
        ).marginal_loglik

    theta, ys = jnp.array(parameters), jnp.array(returns)
    return lambda seed: float(run(theta, ys, seed))
