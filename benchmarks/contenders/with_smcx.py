"""smcx, jitted where it can be and with no stored history."""

import functools
import importlib
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import smcx
from jax.tree_util import Partial

from benchmarks.contenders import logistic, plain_jax, replicated, smcx_hooks, volatility_prior


def _likelihood(
    parameters: list[float],
    returns: np.ndarray,
    num_particles: int,
    adaptive: bool,
    model: str = "",
) -> Partial:
    @jax.jit
    def run(theta: jax.Array, ys: jax.Array, seed: int) -> jax.Array:
        shape, first, following, log_density = plain_jax.functions(model, theta)
        return smcx.bootstrap_filter(
            jax.random.key(seed),
            lambda key, n: first(jax.random.normal(key, (n, *(shape or (1,))))),
            lambda key, x: following(x, jax.random.normal(key, x.shape)),
            lambda y, x: log_density(y.reshape(shape), x.reshape(shape)),
            ys,
            num_particles,
            resampling_threshold=0.5 if adaptive else 1.1,
            store_history=False,
        ).marginal_loglik

    return Partial(run, jnp.array(parameters), jnp.array(returns))


build, build_batch = replicated.builders(_likelihood)


def build_sampler(
    scale: float,
    design: np.ndarray,
    num_particles: int,
    move: str = "random walk",
    moves: int = 5,
    ess: float = 0.5,
) -> Callable[[int], float]:
    """`smcx.temper` is a loop on the host, so each piece that it calls is jitted instead."""
    shape = (num_particles, design.shape[1])
    draw = jax.jit(lambda key: scale * jax.random.normal(key, shape))
    log_prior = jax.jit(functools.partial(logistic.log_prior, scale))
    log_likelihood = functools.partial(jax.jit(logistic.log_likelihood), jnp.array(design))
    options = {
        "num_mcmc_steps": moves,
        "resampling_fn": jax.jit(smcx.systematic, static_argnums=2),
        "schedule_fn": functools.partial(smcx_hooks.next_temperature, ess),
        **smcx_hooks.MOVES[move],
    }
    sweeps = {}

    # smcx jits a new closure on every call, and so compiles every time. Hand it the first again.
    def jit_once(sweep: Callable) -> Callable:
        return sweeps.setdefault(sweep.__name__, jax.jit(sweep))

    def run(seed: int) -> float:
        with mock.patch("smcx.tempering.jit", jit_once):
            model = (lambda key, _: draw(key)), log_prior, log_likelihood
            posterior = smcx.temper(jax.random.key(seed), *model, num_particles, **options)
        return float(posterior.marginal_loglik)

    return run


def _initial(key: jax.Array, size: int, free: jax.Array) -> jax.Array:
    mu, phi, sigma = volatility_prior.constrain(free, jnp)
    return mu + sigma / jnp.sqrt(1 - phi**2) * jax.random.normal(key, (size, 1))


def _transition(key: jax.Array, x: jax.Array, free: jax.Array) -> jax.Array:
    mu, phi, sigma = volatility_prior.constrain(free, jnp)
    return mu + phi * (x - mu) + sigma * jax.random.normal(key, (1,))


def _observation(y: jax.Array, x: jax.Array, free: jax.Array) -> jax.Array:
    return -(x[0] + y[0] ** 2 * jnp.exp(-x[0]) + jnp.log(2 * jnp.pi)) / 2


def build_smc2(
    start: list[float], returns: np.ndarray, num_particles: int, num_theta: int, moves: int
) -> Callable[[int], dict]:
    """`smcx.smc2` is a loop on the host too, and gets the same help as `smcx.temper`."""
    module, kernels = importlib.import_module("smcx.smc2"), {}
    # It calls these at every step, and would dispatch them one operation at a time.
    eager = "_add_log_expansion", "_normalize_outer", "_compensated_log_ratio", "compute_ess"
    patches = {name: jax.jit(getattr(module, name)) for name in eager}
    patches["jit"] = lambda kernel: kernels.setdefault(kernel.__name__, jax.jit(kernel))
    # It takes a row at every step, which costs far less from a NumPy array than from a JAX one.
    patches["_canonicalize_emissions"] = lambda ys: np.asarray(ys)[:, None]
    log_prior = jax.jit(functools.partial(volatility_prior.log_density, xp=jnp))
    problem = log_prior, _initial, _transition, _observation, jnp.array(returns)
    options = {
        "ess_threshold": 0.5,
        "num_pmmh_steps": moves,
        "resampling_fn": jax.jit(smcx.systematic, static_argnums=2),
        "store_history": False,
    }

    def run(seed: int) -> dict:
        def draw(key: jax.Array, size: int) -> jax.Array:
            return jnp.array(volatility_prior.sample(np.random.default_rng(seed), size))

        with mock.patch.multiple(module, **patches):
            key = jax.random.key(seed)
            result = smcx.smc2(key, draw, *problem, num_theta, num_particles, **options)
        weights = jnp.exp(result.filtered_log_weights[-1])
        return volatility_prior.summarise(
            result.filtered_params[-1], weights, result.marginal_loglik
        )

    return run
