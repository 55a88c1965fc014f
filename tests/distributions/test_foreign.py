import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from distreqx import distributions as distreqx
from scipy import stats

import motes
from motes import distributions as dist
from tests import oracles
from tests.models import series, variant

STILL = {"initial": lambda self, step: dist.Dirac(0.0), "transition": lambda _, x, s: dist.Dirac(x)}


@pytest.mark.parametrize("library", [numpyro, distreqx], ids=["numpyro", "distreqx"])
def test_normal_laws_serve_both_filters(library, key):
    model = variant(
        transition=lambda self, x, step: library.Normal(self.rho * x, self.tau),
        observation=lambda self, x, step: library.Normal(x, self.sigma),
    )
    y = series(gaps=[3])
    exact = oracles.autoregression(y).llf
    assert motes.log_likelihood(model, y, motes.KalmanFilter()) == pytest.approx(exact)
    assert motes.log_likelihood(model, y, key=key) == pytest.approx(exact, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (lambda rate: numpyro.Exponential(jnp.full(2, rate)), stats.expon(scale=1 / 0.9).logpdf),
        (lambda rate: numpyro.Poisson(rate).expand([2]).to_event(1), stats.poisson(0.9).logpmf),
        (
            lambda rate: distreqx.Logistic(jnp.zeros(2), jnp.full(2, rate)),
            stats.logistic(0, 0.9).logpdf,
        ),
    ],
)
def test_entries_are_summed_and_missing_ones_left_out(law, reference, key):
    model = variant(**STILL, observation=lambda self, x, step: law(self.sigma))
    y = np.array([[1, 2], [np.nan, 3], [np.nan, np.nan]])
    value, slope = jax.value_and_grad(motes.log_likelihood)(
        model, y, motes.ParticleFilter(2), key=key
    )
    assert value == pytest.approx(reference([1, 2, 3]).sum(), rel=1e-5)
    assert np.isfinite(slope.sigma)


def test_a_value_off_the_support_is_impossible(key):
    model = variant(
        **STILL, observation=lambda self, x, step: numpyro.Exponential(1.0, validate_args=False)
    )
    with pytest.warns(motes.CollapseWarning, match="step 1"):
        motes.log_likelihood(model, [1.0, -1.0], motes.ParticleFilter(2), key=key)


def test_a_class_of_the_users_own(key):
    class Laplace:
        def __init__(self, scale):
            self.scale = scale

        def log_prob(self, y):
            return -jnp.abs(y) / self.scale - jnp.log(2 * self.scale)

    model = variant(**STILL, observation=lambda self, x, step: Laplace(self.sigma))
    value = motes.log_likelihood(model, [1.0, None], motes.ParticleFilter(2), key=key)
    assert value == pytest.approx(stats.laplace.logpdf(1, 0, 0.9))


@pytest.mark.slow
def test_edges_of_foreign_laws():
    assert dist.Joint([distreqx.Bernoulli(logits=jnp.array(0.5))]).log_prob([2]) == -np.inf

    def hurdle(scale):
        return dist.Mixture([dist.Dirac(0), numpyro.LogNormal(0, scale)]).log_prob(0.0)

    np.testing.assert_allclose(jax.value_and_grad(hurdle)(1.0), [np.log(0.5), 0], rtol=1e-6)
