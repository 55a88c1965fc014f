"""Each model as functions of one particle, for the peers that take those."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm, poisson

from benchmarks.contenders.other_models import BLUR, COUPLING, MEMORY, NOISE, SPREAD, WIDTH


class Functions(NamedTuple):
    shape: tuple[int, ...]
    first: Callable
    """Of standard normals."""
    following: Callable
    """Of the state, and standard normals."""
    log_density: Callable
    """Of the observation, and the state."""


def functions(model: str, theta: jax.Array) -> Functions:
    if model == "counts":
        return Functions(
            (),
            lambda w: SPREAD * w,
            lambda x, w: MEMORY * x + NOISE * w,
            lambda y, x: poisson.logpmf(y, jnp.exp(1 + x)),
        )
    if model == "wide":
        return Functions(
            (WIDTH,),
            lambda w: SPREAD * w,
            lambda x, w: x @ COUPLING.T + NOISE * w,
            lambda y, x: norm.logpdf(y, x, BLUR).sum(-1),
        )
    mu, phi, sigma = theta
    return Functions(
        (),
        lambda w: mu + sigma / jnp.sqrt(1 - phi**2) * w,
        lambda x, w: mu + phi * (x - mu) + sigma * w,
        lambda y, x: norm.logpdf(y, 0.0, jnp.exp(x / 2)),
    )
