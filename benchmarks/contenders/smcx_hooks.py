"""A faster schedule and a better move for `smcx.temper`, through the callbacks that it accepts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from scipy.optimize import brentq

from benchmarks.contenders import logistic


def next_temperature(
    ess: float, temperature: float, log_weights: jax.Array, log_likelihoods: jax.Array
) -> float:
    """The library's own rule, without the sixty trips to the device that its bisection makes."""
    values = np.asarray(log_likelihoods, float)
    values -= values.max()

    def excess(next_: float) -> float:
        weights = np.exp((next_ - temperature) * values)
        return weights.mean() ** 2 / np.mean(weights**2) - ess

    return 1.0 if excess(1.0) >= 0 else brentq(excess, temperature, 1.0, rtol=1e-4)


class State(NamedTuple):
    position: jax.Array
    log_density: jax.Array


class Info(NamedTuple):
    acceptance_rate: jax.Array


@custom_vmap
def _cloud_normal(position: jax.Array) -> logistic.Normal:
    """A callback sees one particle, but under `vmap` its batching rule sees the whole cloud."""
    return logistic.fit_normal(position[None], jnp.ones(1))


@_cloud_normal.def_vmap
def _fit_batch(size: int, batched: list[bool], cloud: jax.Array) -> tuple:
    normal = logistic.fit_normal(cloud, jnp.full(size, 1 / size))
    return normal, jax.tree.map(lambda _: False, normal)


def _start(position: jax.Array, target: Callable) -> State:
    return State(position, target(position))


def _independent(key: jax.Array, state: State, target: Callable) -> tuple[State, Info]:
    normal, keys = _cloud_normal(state.position), jax.random.split(key)
    proposed = _start(normal.sample(keys[0]), target)
    new, old = (one.log_density - normal.log_density(one.position) for one in (proposed, state))
    accept = jnp.log(jax.random.uniform(keys[1])) < new - old
    state = jax.tree.map(lambda a, b: jnp.where(accept, a, b), proposed, state)
    return state, Info(accept.astype(float))


MOVES = {
    "random walk": {},
    "independent": {"mutation_init_fn": _start, "mutation_step_fn": _independent},
}
