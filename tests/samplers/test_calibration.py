"""What PMMH, particle Gibbs and SMC² must all do."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statsmodels.datasets import nile

import motes
from motes import distributions as dist
from motes.samplers import PMMH, SMC2, ParticleGibbs
from tests import models
from tests.samplers.conjugate import assert_near


class River(motes.Model):
    drift: jax.Array = motes.param(motes.Positive())
    noise: jax.Array = motes.param(motes.Positive())

    def initial(self, step):
        return dist.Normal(1000.0, 200.0)

    def transition(self, x, step):
        return dist.Normal(x, self.drift)

    def observation(self, x, step):
        return dist.Normal(x, self.noise)


@pytest.mark.slow_but("PMMH")
@pytest.mark.parametrize(
    ("method", "size"),
    [(None, 200), (ParticleGibbs(), 32), (SMC2(2000), 128), (PMMH(move=motes.mcmc.MALA()), None)],
    ids=["PMMH", "Gibbs", "SMC2", "MALA"],
)
def test_the_nile_posterior_with_nothing_tuned_from_values_far_off(method, size, key):
    prior = {"drift": dist.Uniform(0, 150), "noise": dist.Uniform(50, 250)}
    flow, pf = nile.load_pandas().data["volume"], size and motes.ParticleFilter(size)
    result = motes.posterior(River(1.0, 1.0), prior, flow, pf, key=key, method=method)
    assert_near(result.samples, {"drift": 44.55, "noise": 122.13}, {"drift": 16.5, "noise": 12.86})
    if isinstance(method, SMC2):
        assert abs(result.log_evidence + 642.322) < 0.3
    else:
        assert result.log_evidence is None
        assert result.samples["drift"].shape == (4, 1000)


class HalfNormal(eqx.Module):
    """With `dropped`, the density on the log scale is what it would be with no Jacobian."""

    dropped: jax.Array

    def sample(self, key):
        return jnp.abs(jax.random.normal(key)) * 1.5

    def log_prob(self, value):
        return -((value / 1.5) ** 2) / 2 - self.dropped * jnp.log(value)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        PMMH(19, 1, num_warmup=120, thin=8),
        ParticleGibbs(19, 1, num_warmup=80, thin=8),
        SMC2(76, ess_threshold=0.8, num_moves=4),
        PMMH(19, 1, num_warmup=120, thin=8, move=motes.mcmc.MALA()),
    ],
    ids=["PMMH", "ParticleGibbs", "SMC2", "MALA"],
)
def test_simulation_based_calibration_which_fails_without_the_jacobian(method):
    random, count, length = np.random.default_rng(0), 400, 4
    rho, sigma = random.uniform(-1, 1, count), 1.5 * np.abs(random.normal(size=count))
    x, rows = random.normal(size=count) / np.sqrt(1 - rho**2), []
    for _ in range(length):
        rows.append(x + sigma * random.normal(size=count))
        x = rho * x + random.normal(size=count)

    @jax.jit
    @jax.vmap
    def draws(y, dropped, key):
        prior = {"rho": dist.Uniform(-1, 1), "sigma": HalfNormal(dropped)}
        model, pf = models.Autoregression(tau=1.0), motes.ParticleFilter(32)
        result = motes.posterior(model, prior, y, pf, key=key, method=method)
        return jax.tree.map(lambda x: x[0, :: x.shape[1] // 19], result.samples)

    def chance(dropped, name, truth):
        ranks = np.sum(found[dropped][name] < truth[:, None], 1)
        return stats.chisquare(np.bincount(ranks // 4, minlength=5)).pvalue

    keys = jax.random.split(jax.random.key(0), count)
    found = [draws(jnp.array(rows).T, jnp.full(count, dropped), keys) for dropped in (0.0, 1.0)]
    assert chance(0, "rho", rho) > 1e-3
    assert chance(0, "sigma", sigma) > 1e-3
    assert chance(1, "sigma", sigma) < 1e-6
