"""cuthbert, in a jitted scan of its own steps, because its `filter` stores every cloud."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import adaptive as adaptive_resampling
from cuthbertlib.resampling import systematic
from jax.scipy.stats import norm


def build(
    parameters: list[float], returns: np.ndarray, num_particles: int, adaptive: bool
) -> Callable[[int], float]:
    resample = systematic.resampling
    if adaptive:
        resample = adaptive_resampling.ess_decorator(resample, 0.5)

    @jax.jit
    def run(theta: jax.Array, ys: jax.Array, seed: int) -> jax.Array:
        mu, phi, sigma = theta
        method = build_filter(
            lambda key: mu + sigma / jnp.sqrt(1 - phi**2) * jax.random.normal(key),
            lambda key, x, y: mu + phi * (x - mu) + sigma * jax.random.normal(key),
            lambda previous, x, y: norm.logpdf(y, 0.0, jnp.exp(x / 2)),
            num_particles,
            resample,
        )
        keys = jax.random.split(jax.random.key(seed), len(ys) + 1)
        first = method.init_prepare(key=keys[0])._replace(model_inputs=ys[0])
        last, _ = jax.lax.scan(
            lambda state, row: (
                method.filter_combine(state, method.filter_prepare(row[0], key=row[1])),
                None,
            ),
            first,
            (ys, keys[1:]),
        )
        return last.log_normalizing_constant

    theta, ys = jnp.array(parameters), jnp.array(returns)
    return lambda seed: float(run(theta, ys, seed))
