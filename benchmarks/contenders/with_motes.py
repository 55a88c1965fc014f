"""motes, through its public interface, on a model written as a user would write it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import motes
from benchmarks.contenders import logistic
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


def build_smoother(
    parameters: list[float], returns: np.ndarray, num_particles: int, task: str
) -> Callable[[int], float]:
    algorithm, smoothers = motes.ParticleFilter(num_particles), motes.smoothers

    @jax.jit
    def run(model: Volatility, ys: jax.Array, seed: int) -> jax.Array:
        key = jax.random.key(seed)
        if task in ("FFBSm", "PaRIS"):
            method = smoothers.FFBSm() if task == "FFBSm" else smoothers.PaRIS(2)
            return motes.smooth_sum(product, model, ys, algorithm, key=key, method=method).value
        method = smoothers.BackwardSampling(exact=task == "exact")
        paths = motes.smooth(model, ys, algorithm, key=key, method=method).paths
        return jnp.sum(paths[:, :-1] * paths[:, 1:]) / num_particles

    model, ys = Volatility(*parameters), jnp.array(returns)
    return lambda seed: float(run(model, ys, seed))


def product(x_prev: jax.Array, x: jax.Array, y: jax.Array, step: object) -> jax.Array:
    return x_prev * x


def build_sampler(
    scale: float, design: np.ndarray, num_particles: int, bridge: bool = True, **options: object
) -> Callable[[int], float]:
    @jax.jit
    def run(design: jax.Array, seed: int) -> jax.Array:
        posterior = motes.temper(
            {"beta": motes.distributions.Normal(jnp.zeros(design.shape[1]), scale)},
            lambda theta: logistic.log_likelihood(design, theta["beta"]),
            num_particles=num_particles,
            key=jax.random.key(seed),
            **options,
        )
        return posterior.log_evidence if bridge else jnp.nansum(posterior.stages.log_increment)

    rows = jnp.array(design)
    return lambda seed: float(run(rows, seed))
