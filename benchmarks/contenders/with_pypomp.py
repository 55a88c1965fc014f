"""pypomp, through its jitted functional interface, with the vectorised simulator it advises on CPU.

It has no rule based on the effective sample size, so it resamples at every step in both columns.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.stats import norm
from pypomp import functional
from pypomp.core.model_mechanics import vectorized


# pypomp passes these arguments by name, and wants all of them.
def _initial(theta_: dict, key: jax.Array, covars: dict, t0: float) -> dict:
    spread = theta_["sigma"] / jnp.sqrt(1 - theta_["phi"] ** 2)
    return {"x": theta_["mu"] + spread * jax.random.normal(key)}


@vectorized
def _transition(X_: dict, theta_: dict, key: jax.Array, covars: dict, t: float, dt: float) -> dict:
    x, mu = jnp.asarray(X_["x"]), theta_["mu"]
    return {"x": mu + theta_["phi"] * (x - mu) + theta_["sigma"] * jax.random.normal(key, x.shape)}


def _observation(Y_: dict, X_: dict, theta_: dict, covars: dict, t: float) -> jax.Array:
    return norm.logpdf(Y_["y"], 0.0, jnp.exp(X_["x"] / 2))


def build(
    parameters: list[float], returns: np.ndarray, num_particles: int, adaptive: bool
) -> Callable[[int], float]:
    named = dict(zip(("mu", "phi", "sigma"), parameters, strict=True))
    structure = pypomp.Pomp(
        ys=pd.DataFrame({"y": returns}, index=np.arange(1.0, len(returns) + 1)),
        theta=pypomp.PompParameters(named),
        statenames=["x"],
        t0=0.0,
        rinit=_initial,
        rproc=_transition,
        dmeas=_observation,
        nstep=1,
    ).to_struct()

    @jax.jit
    def run(theta: jax.Array, seed: int) -> jax.Array:
        keys = jax.random.key(seed).reshape(1, 1)
        return functional.pfilter(structure, theta, num_particles, keys)["logLik"][0, 0]

    theta = jnp.array([[named[name] for name in structure.param_names]])
    return lambda seed: float(run(theta, seed))
