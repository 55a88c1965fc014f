"""pypomp, through its jitted functional interface, with the vectorised simulator it advises on CPU.

It has no rule based on the effective sample size, so it resamples at every step in both columns.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.special import expit, logit
from jax.scipy.stats import beta, norm
from jax.tree_util import Partial
from pypomp import functional, proposals
from pypomp.core.model_mechanics import vectorized

from benchmarks.contenders import plain_jax, replicated, volatility_prior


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


def _structure(named: dict, returns: np.ndarray, **options: object) -> object:
    return pypomp.Pomp(
        ys=pd.DataFrame({"y": returns}, index=np.arange(1.0, len(returns) + 1)),
        theta=pypomp.PompParameters(named),
        statenames=["x"],
        t0=0.0,
        rinit=_initial,
        rproc=_transition,
        dmeas=_observation,
        nstep=1,
        **options,
    ).to_struct()


def _other_structure(model: str, named: dict, data: np.ndarray) -> object:
    """pypomp holds each entry of a state, and of an observation, under a name of its own."""
    shape, first, following, log_density = plain_jax.functions(model, None)
    states, seen = ([f"{stem}{place}" for place in range(data[0].size)] for stem in "xy")

    def joined(parts: dict, names: list[str]) -> jax.Array:
        return jnp.stack([parts[name] for name in names], -1) if shape else parts[names[0]]

    def parted(x: jax.Array) -> dict:
        return dict(zip(states, jnp.moveaxis(x, -1, 0) if shape else [x], strict=True))

    def initial(theta_: dict, key: jax.Array, covars: dict, t0: float) -> dict:
        return parted(first(jax.random.normal(key, shape)))

    @vectorized
    def transition(
        X_: dict, theta_: dict, key: jax.Array, covars: dict, t: float, dt: float
    ) -> dict:
        x = jnp.asarray(joined(X_, states))
        return parted(following(x, jax.random.normal(key, x.shape)))

    def observation(Y_: dict, X_: dict, theta_: dict, covars: dict, t: float) -> jax.Array:
        return log_density(joined(Y_, seen), joined(X_, states))

    ys = pd.DataFrame(data.astype(float), np.arange(1.0, len(data) + 1), seen)
    options = {"rinit": initial, "rproc": transition, "dmeas": observation, "nstep": 1}
    theta = pypomp.PompParameters(named)
    return pypomp.Pomp(ys=ys, theta=theta, statenames=states, t0=0.0, **options).to_struct()


def _likelihood(
    parameters: list[float],
    returns: np.ndarray,
    num_particles: int,
    adaptive: bool,
    model: str = "",
) -> Partial:
    named = dict(zip(("mu", "phi", "sigma"), parameters, strict=True))
    structure = _other_structure(model, named, returns) if model else _structure(named, returns)

    @jax.jit
    def run(theta: jax.Array, seed: int) -> jax.Array:
        keys = jax.random.key(seed).reshape(1, 1)
        return functional.pfilter(structure, theta, num_particles, keys)["logLik"][0, 0]

    return Partial(run, jnp.array([[named[name] for name in structure.param_names]]))


build, build_batch = replicated.builders(_likelihood)


def _to_free(theta: dict) -> dict:
    return {"mu": theta["mu"], "phi": logit(theta["phi"]), "sigma": jnp.log(theta["sigma"])}


def _from_free(theta: dict) -> dict:
    return {"mu": theta["mu"], "phi": expit(theta["phi"]), "sigma": jnp.exp(theta["sigma"])}


def _log_prior(theta_: dict) -> jax.Array:
    """On the natural scale, since pypomp adds the Jacobian itself."""
    log_sigma = jnp.log(theta_["sigma"])
    return (
        norm.logpdf(theta_["mu"], *volatility_prior.MU)
        + beta.logpdf(theta_["phi"], *volatility_prior.PHI)
        + norm.logpdf(log_sigma, *volatility_prior.SIGMA)
        - log_sigma
    )


def build_pmmh(
    start: list[float],
    returns: np.ndarray,
    num_particles: int,
    num_chains: int,
    num_warmup: int,
    num_samples: int,
    covariance: list | None = None,
) -> Callable[[int], list]:
    names = volatility_prior.NAMES
    named = dict(zip(names, start, strict=True))
    structure = _structure(named, returns, par_trans=pypomp.ParTrans(_to_free, _from_free))
    if covariance is None:
        # By default it learns no shape before 200 acceptances, long after a short warm-up.
        wait = max(num_warmup // 5, 10)
        steps = dict.fromkeys(names, volatility_prior.FIRST_STEP)
        proposal = proposals.MVNRWAdaptive(steps, scale_start=wait, shape_start=wait)
    else:
        proposal = proposals.MVNRWFull(np.array(covariance), list(names))

    @jax.jit
    def run(thetas: jax.Array, seed: int) -> jax.Array:
        keys = jax.random.split(jax.random.key(seed), num_chains)
        sizes = num_particles, num_warmup + num_samples
        traces = functional.pmcmc(structure, thetas, proposal, *sizes, keys, dprior=_log_prior)[2]
        return jnp.stack([traces[:, -num_samples:, structure.param_names.index(n)] for n in names])

    thetas = jnp.array([[named[name] for name in structure.param_names]] * num_chains)
    return lambda seed: run(thetas, seed).tolist()
