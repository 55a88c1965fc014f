"""Exact gamma draws (Marsaglia and Tsang 2000), with derivatives in the shape."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from motes.distributions.marks import seamless
from motes.numerics import draws
from motes.numerics.keys import Words
from motes.numerics.rejection import REJECTED, entrywise, until_accepted

# Of log1p(t) from its fourth power on, over t ** 4.
_LOG_TAIL = tuple((-1) ** (power + 1) / power for power in range(18, 3, -1))
# A counter that no attempt reaches.
_BOOST = 1 << 20
# Its annotations show an argument that its decorator supplies.
_slope_in_shape = cast(Callable[[Array, Array], Array], lax.random_gamma_grad)


def _try_gamma(words: Words, shape: Array) -> Array:
    normal, uniform = draws.normal_and_uniform(words, shape.dtype)
    centre = shape - 1 / 3
    t = normal / 3 * lax.rsqrt(centre)
    # The paper's test, with the terms that cancel for a large shape taken out.
    direct = jnp.log(1 + t) - t * (1 - t * (1 / 2 - t / 3))
    tail = jnp.where(jnp.abs(t) < 0.1, t**4 * draws.horner(_LOG_TAIL, t), direct)
    return jnp.where((t > -1) & (jnp.log(uniform) < 3 * (centre * tail)), t, REJECTED)


@entrywise
def _from_one(seeds: Words, shape: Array) -> Array:
    t = until_accepted(_try_gamma, seeds, shape, jnp.full_like(shape, REJECTED))
    return jnp.log1p(-1 / 3 / shape) + 3 * jnp.log1p(t)


@jax.custom_jvp
def _differentiable(log_ratio: Array, shape: Array) -> Array:
    return log_ratio


@_differentiable.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The draw keeps its quantile as the shape moves (Figurnov, Mohamed and Mnih 2018).
    log_ratio, shape = primals
    value = shape * jnp.exp(log_ratio)
    return log_ratio, (_slope_in_shape(shape, value) / value - 1 / shape) * tangents[1]


def log_over_mean(key: PRNGKeyArray, shape: Array) -> Array:
    """The logarithm of a gamma draw over its mean, for shapes that are positive and finite."""
    seeds, wide = draws.words(key, shape.shape), draws.widened(shape)
    # Below 1, a draw for the shape plus 1 is shrunk by a power of a uniform.
    is_small = wide < 1
    raised, small = jnp.where(is_small, wide + 1, wide), jnp.where(is_small, wide, 1)
    log_ratio = _differentiable(_from_one(seeds, lax.stop_gradient(raised)), raised)
    shrink = (
        jnp.log1p(small) - jnp.log(small) - draws.exponential(seeds, _BOOST, wide.dtype) / small
    )
    return (log_ratio + jnp.where(is_small, shrink, 0)).astype(shape.dtype)


@seamless
def log_gamma(key: PRNGKeyArray, shape: Array) -> Array:
    """The logarithm of a gamma draw of rate 1, which is arbitrary where the shape is invalid."""
    safe = jnp.where((shape > 0) & (shape < jnp.inf), shape, 1)
    return jnp.log(safe) + log_over_mean(key, safe)
