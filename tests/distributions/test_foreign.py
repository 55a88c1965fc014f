import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from distreqx import distributions as distreqx
from scipy import stats

import motes
from motes import distributions as dist
from motes.distributions.adapters import adopt
from tests import oracles
from tests.models import series, variant

STILL = {"initial": lambda self, step: dist.Dirac(0.0), "transition": lambda _, x, s: dist.Dirac(x)}


@pytest.mark.parametrize("library", [numpyro, distreqx], ids=["numpyro", "distreqx"])
def test_normal_laws_serve_both_filters(library):
    model = variant(
        transition=lambda self, x, step: library.Normal(self.rho * x, self.tau),
        observation=lambda self, x, step: library.Normal(x, self.sigma),
    )
    y = series(gaps=[3])
    exact = oracles.autoregression(y).llf
    assert motes.log_likelihood(model, y, motes.KalmanFilter()) == pytest.approx(exact)
    values = oracles.replicate(lambda key: motes.log_likelihood(model, y, key=key), 50)
    oracles.assert_mean(np.exp(values - exact), 1, error_below=0.03)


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


def test_a_triangular_factor_with_a_small_pivot_keeps_its_density():
    scale = np.array([[10.0, 0, 0], [10.0, 1e-3, 0], [1.0, 0.5, 2.0]])
    value = scale @ [0.3, -1.0, 0.7]
    law = adopt(numpyro.MultivariateNormal(jnp.zeros(3), scale_tril=jnp.asarray(scale)), "")
    exact = stats.norm.logpdf([0.3, -1.0, 0.7]) - np.log(np.diag(scale))
    assert law.log_prob(value) == pytest.approx(exact.sum(), abs=2e-3)
    assert law.observed_log_prob(value * [1, 1, np.nan]) == pytest.approx(exact[:2].sum(), abs=2e-3)


def test_a_masked_entry_counts_for_nothing_wherever_it_lies():
    def log_prob(rate, expands):
        law = numpyro.Exponential(jnp.full(2, rate)).mask(jnp.array([True, False]))
        law = law.expand([1, 2]) if expands else law.to_event(1)
        return adopt(law, "").log_prob(jnp.array([1.5, -1.0]).reshape(law.shape()))

    for expands in (False, True):
        found = jax.value_and_grad(log_prob)(2.0, expands)
        np.testing.assert_allclose(found, [np.log(2) - 3, 1 / 2 - 1.5], rtol=1e-6)


def test_a_point_mass_keeps_its_weight():
    def log_prob(weight):
        return adopt(numpyro.Delta(2.0, log_density=weight), "").log_prob(2.0)

    assert log_prob(-1.5) == jax.jit(log_prob)(-1.5) == -1.5
    assert isinstance(adopt(numpyro.Delta(2.0), ""), dist.Dirac)


class AsInDistrax:
    def __init__(self, loc):
        self.loc = loc

    def sample(self, *, seed, sample_shape=()):
        return self.loc + 0.6 * jax.random.normal(seed, sample_shape)

    def log_prob(self, value):
        return jax.scipy.stats.norm.logpdf(value, self.loc, 0.6)


class AsInTFP(AsInDistrax):
    def sample(self, sample_shape=(), seed=None, name="sample"):
        return super().sample(seed=seed, sample_shape=sample_shape)


class Overriding(dist.Normal):
    """It ignores its scale."""

    def sample(self, key):
        return AsInDistrax(self.loc).sample(seed=key)

    def log_prob(self, value):
        return AsInDistrax(self.loc).log_prob(value)


@pytest.mark.parametrize(
    "law", [AsInDistrax, AsInTFP, lambda x: Overriding(x, 9.0)], ids=["distrax", "TFP", "subclass"]
)
@pytest.mark.slow_but("TFP")
def test_other_forms_of_a_law_are_used_as_written(law):
    model = variant(
        transition=lambda self, x, step: law(self.rho * x), observation=lambda _, x, step: law(x)
    )
    y = series(6)
    values = oracles.replicate(lambda key: motes.log_likelihood(model, y, key=key), 100)
    exact = oracles.autoregression(y, sigma=0.6).llf
    oracles.assert_mean(np.exp(values - exact), 1, error_below=0.02)
