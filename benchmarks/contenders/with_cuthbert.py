"""cuthbert, jitted. Its likelihood is a scan of its steps, as `filter` stores every cloud."""

import functools
from collections.abc import Callable

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.inference import Filter
from cuthbert.smc import backward_sampler
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import adaptive as adaptive_resampling
from cuthbertlib.resampling import systematic
from cuthbertlib.smc.smoothing import exact_sampling, mcmc
from jax.scipy.stats import norm
from jax.tree_util import Partial

from benchmarks.contenders import plain_jax, replicated


def _filter(theta: jax.Array, num_particles: int, adaptive: bool, model: str = "") -> Filter:
    shape, first, following, log_density = plain_jax.functions(model, theta)
    resample = systematic.resampling
    return build_filter(
        lambda key: first(jax.random.normal(key, shape)),
        lambda key, x, y: following(x, jax.random.normal(key, shape)),
        lambda previous, x, y: log_density(y, x),
        num_particles,
        adaptive_resampling.ess_decorator(resample, 0.5) if adaptive else resample,
    )


def _likelihood(
    parameters: list[float],
    returns: np.ndarray,
    num_particles: int,
    adaptive: bool,
    model: str = "",
) -> Partial:
    @jax.jit
    def run(theta: jax.Array, ys: jax.Array, seed: int) -> jax.Array:
        method = _filter(theta, num_particles, adaptive, model)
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

    return Partial(run, jnp.array(parameters), jnp.array(returns))


build, build_batch = replicated.builders(_likelihood)


def build_smoother(
    parameters: list[float], returns: np.ndarray, num_particles: int, task: str
) -> Callable[[int], float]:
    draw = (
        exact_sampling.simulate if task == "exact" else functools.partial(mcmc.simulate, n_steps=1)
    )

    @jax.jit
    def run(theta: jax.Array, ys: jax.Array, seed: int) -> jax.Array:
        (mu, phi, sigma), keys = theta, jax.random.split(jax.random.key(seed), 3)
        method = _filter(theta, num_particles, adaptive=True)
        clouds = cuthbert.filter(method, ys, method.init_prepare(key=keys[0]), key=keys[1])
        # The observation's density is the same for every parent, so it is left out.
        smoother = backward_sampler.build_smoother(
            lambda previous, x, y: norm.logpdf(x, mu + phi * (previous - mu), sigma),
            draw,
            systematic.resampling,
            num_particles,
        )
        paths = cuthbert.smoother(smoother, clouds, key=keys[2]).particles[1:]
        return jnp.sum(paths[:-1] * paths[1:]) / num_particles

    theta, ys = jnp.array(parameters), jnp.array(returns)
    return lambda seed: float(run(theta, ys, seed))
