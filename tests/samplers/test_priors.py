"""A prior's density on the unconstrained scale, against SciPy and the slope of the map."""

import jax
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import special, stats

from motes import distributions as dist
from motes.tempering.priors import Prior

LAWS = {
    "gamma": (lambda: dist.Gamma(2.5, 3), stats.gamma(2.5, scale=1 / 3)),
    "inverse gamma": (lambda: dist.InverseGamma(2.5, 3), stats.invgamma(2.5, scale=3)),
    "log-normal": (lambda: dist.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "beta": (lambda: dist.Beta(0.5, 3), stats.beta(0.5, 3)),
    "uniform": (lambda: dist.Uniform(-2, 5), stats.uniform(-2, 7)),
    "numpyro gamma": (lambda: numpyro.Gamma(2.5, 3.0), stats.gamma(2.5, scale=1 / 3)),
    "numpyro inverse": (lambda: numpyro.InverseGamma(2.5, 3.0), stats.invgamma(2.5, scale=3)),
    "numpyro beta": (lambda: numpyro.Beta(0.5, 3.0), stats.beta(0.5, 3)),
    "numpyro half-cauchy": (lambda: numpyro.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
}


@jax.jit
def density(prior, free):
    return jax.vmap(prior.log_density)(free)


@pytest.mark.parametrize("name", LAWS)
def test_the_density_has_its_jacobian(name):
    make, exact = LAWS[name]
    prior = Prior(make(), "prior", True)
    values, slopes, densities = jax.jit(
        jax.vmap(lambda x: (*jax.value_and_grad(prior.value)(x), prior.log_density(x)))
    )(np.linspace(-4, 4, 16))
    np.testing.assert_allclose(densities, exact.logpdf(values) + np.log(slopes), 1e-4, 1e-4)


@pytest.mark.parametrize(("a", "b"), [(1, 1e6), (1e6, 1), (1e5, 2e5), (0.01, 0.01)])
def test_sharp_and_vague_laws_keep_their_precision(a, b):
    free = np.log(a / b) + np.linspace(-2, 2, 16) * np.hypot(a**-0.5 + 1 / a, b**-0.5 + 1 / b)
    logs = special.log_expit(free), special.log_expit(-free)
    exact = a * logs[0] + b * logs[1] - special.betaln(a, b)
    np.testing.assert_allclose(density(Prior(dist.Beta(a, b), "p", True), free), exact, 1e-4, 2e-3)
    free = np.log(a / b) + np.linspace(-2, 0.02, 16) * (a**-0.5 + 1 / a)
    exact = stats.loggamma.logpdf(free + np.log(b), a)
    np.testing.assert_allclose(density(Prior(dist.Gamma(a, b), "p", True), free), exact, 1e-4, 2e-3)


def test_an_angle_has_no_density_outside_its_one_turn():
    prior = Prior({"angle": dist.WrappedNormal(3.0, 1.0)}, "prior", True)
    free = np.linspace(-10, 10, 4001)
    assert np.exp(density(prior, {"angle": free})).sum() / 200 == pytest.approx(1, abs=0.005)


@pytest.mark.slow_but("log-normal")
@pytest.mark.parametrize("name", ["inverse gamma", "log-normal"])
def test_draws_follow_the_law(name, key):
    make, exact = LAWS[name]
    prior = Prior(make(), "prior", True)
    draw = jax.jit(jax.vmap(lambda key: prior.value(prior.draw(key)[0])))
    assert stats.kstest(draw(jax.random.split(key, 20_000)), exact.cdf).pvalue > 1e-3
