"""With noise of rank one, the defaults take the methods that need no transition density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from tests import oracles
from tests.models import series

LOAD, Y = np.array([0.3, 0.7]), series(8)
FILTER = motes.ParticleFilter(4000)


class RankOne(motes.Model):
    rho: jax.Array = motes.param(default=0.8)

    def initial(self, step):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, step):
        return dist.MultivariateNormal(self.rho * x, np.outer(LOAD, LOAD))

    def observation(self, x, step):
        return dist.Normal(x.sum(), 0.9)


def exact(rho=0.8):
    noise, identity = np.outer(LOAD, LOAD), np.eye(2)
    return oracles.kalman(
        Y, a=rho * identity, q=noise, c=[1, 1], r=0.81, mean=[0, 0], covariance=identity
    )


def repeated(fn):
    """The results of separate calls, each of which sees concrete values."""
    return np.stack([fn(key) for key in jax.random.split(jax.random.key(0), 16)])


def test_smooth():
    means = repeated(lambda key: motes.smooth(RankOne(), Y, FILTER, key=key).mean)
    oracles.assert_mean(means, exact().smoothed_state.T, error_below=0.02)


@pytest.mark.slow
def test_smooth_sum():
    def state(x_prev, x, y, step):
        return x

    sums = repeated(lambda key: motes.smooth_sum(state, RankOne(), Y, FILTER, key=key).value)
    oracles.assert_mean(sums, exact().smoothed_state.T[1:].sum(0), error_below=0.05)


@pytest.mark.slow
def test_gradient():
    slopes = repeated(lambda key: jax.grad(motes.log_likelihood)(RankOne(), Y, FILTER, key=key).rho)
    truth = (exact(0.8001).llf_obs.sum() - exact(0.7999).llf_obs.sum()) / 0.0002
    oracles.assert_mean(slopes, truth, error_below=0.1)
