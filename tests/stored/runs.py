"""The samplers and other long runs that wrote the stored checkpoints. These calls must stay."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import motes
from motes import distributions as dist
from motes import mcmc, rare, samplers
from tests.stored.contents import PRIOR, Level

Y = np.array([0.3, -0.6, 1.1, 0.9, 2.4, 4.2, 3.1, 3.9, 1.8, 2.2, 0.4, 1.5])


class Run(NamedTuple):
    call: Callable
    """It takes `key` and `checkpoint`."""
    record: Callable
    """This gives numbers from the result, in the order in which the run produced them."""
    estimate: Callable
    """This gives one number from the result."""
    exact: float
    """The true value of that number."""


def _mean_variance():
    """The posterior mean of the variance, from the joint normal law of `Y` on a grid."""
    grid, rows = np.linspace(0.02, 20, 500), np.arange(len(Y))
    covariances = (1 + one * np.minimum.outer(rows, rows) + np.eye(len(Y)) for one in grid)
    likelihoods = [stats.multivariate_normal.pdf(Y, cov=one) for one in covariances]
    return np.average(grid, weights=likelihoods * stats.invgamma.pdf(grid, 3, scale=2))


MEAN_VARIANCE = _mean_variance()


def statistics(x_prev, x, y, step):
    return (0, 0) if x_prev is None else (1, (x - x_prev) ** 2)


def draw(key, model, sums):
    count, squares = sums
    return {"variance": dist.InverseGamma(3 + count / 2, 2 + squares / 2).sample(key)}


def posterior(method, num_particles):
    algorithm = motes.ParticleFilter(num_particles)
    return functools.partial(motes.posterior, Level(0.5), PRIOR, Y, algorithm, method=method)


def chains(method):
    return Run(
        posterior(method, 50),
        lambda result: result.samples["variance"][0],
        lambda result: result.samples["variance"].mean(),
        MEAN_VARIANCE,
    )


def cloud(method, num_particles):
    return Run(
        posterior(method, num_particles),
        lambda result: result.history.mean["variance"],
        lambda result: result.history.mean["variance"][-1],
        MEAN_VARIANCE,
    )


def log_likelihood(values):
    return dist.Normal(values["mean"], 0.1).log_prob(3.0)


def normals(*, key, **options):
    return motes.batch(jax.random.normal, chunk_size=50, **options)(jax.random.split(key, 200))


RUNS = {
    "pmmh": chains(samplers.PMMH(150, 2, num_warmup=50)),
    "particle_gibbs": chains(samplers.ParticleGibbs(150, 2, num_warmup=50, paths=False)),
    "smc2": cloud(samplers.SMC2(50), 10),
    "liu_west": cloud(samplers.LiuWest(), 200),
    "particle_learning": cloud(samplers.ParticleLearning(statistics, draw), 200),
    "practical_filter": cloud(samplers.PracticalFilter(statistics, draw, 5), 50),
    "temper": Run(
        functools.partial(
            motes.temper,
            {"mean": dist.Normal(0.0, 10.0)},
            log_likelihood,
            num_particles=200,
            max_stages=20,
        ),
        lambda result: result.stages.level,
        lambda result: result.log_evidence,
        stats.norm.logpdf(3.0, 0.0, np.hypot(10.0, 0.1)),
    ),
    "sample": Run(
        functools.partial(
            mcmc.sample,
            log_likelihood,
            {"mean": 2.0},
            num_samples=300,
            num_chains=2,
            num_warmup=100,
        ),
        lambda result: result.samples["mean"][0],
        lambda result: result.samples["mean"].mean(),
        3.0,
    ),
    "splitting": Run(
        functools.partial(
            rare.splitting, dist.Normal(0.0, 1.0), jnp.abs, 3.0, num_particles=300, max_stages=20
        ),
        lambda result: result.stages.level,
        lambda result: result.log_probability,
        np.log(2 * stats.norm.sf(3.0)),
    ),
    "batch": Run(normals, lambda result: result, lambda result: result.mean(), 0.0),
}
WITH_WARM_UP = ("pmmh", "particle_gibbs", "sample")
