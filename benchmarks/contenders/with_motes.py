"""motes, through its public interface, on a model written as a user would write it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import motes
from examples.volatility import Volatility


def build(
    parameters: list[float], returns: np.ndarray, num_particles: int, adaptive: bool
) -> Callable[[int], float]:
    algorithm = motes.ParticleFilter(num_particles, ess_threshold=0.5 if adaptive else 1.0)

    @jax.jit
    def run(model: Volatility, ys: jax.Array, seed: int) -> jax.Array:
        return motes.log_likelihood(model, ys, algorithm, key=jax.random.key(seed))

    model, ys = Volatility(*parameters), jnp.array(returns)
    return lambda seed: float(run(model, ys, seed))
