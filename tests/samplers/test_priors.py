"""A prior's density on the unconstrained scale, against SciPy and the slope of the map."""

import jax
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import special, stats

import motes
from motes import distributions as dist
from motes.priors.scales import Prior
from tests.oracles import assert_mean

LAWS = {
    "exponential": (lambda: dist.Exponential(2.0), stats.expon(0, 0.5)),
    "half-normal": (lambda: dist.HalfNormal(20.0), stats.halfnorm(0, 20)),
    "truncated": (
        lambda: dist.Truncated(dist.Normal(0, 2), -1, 3),
        stats.truncnorm(-0.5, 1.5, 0, 2),
    ),
    "above": (lambda: dist.Truncated(dist.Normal(0, 9), 9), stats.truncnorm(1, np.inf, 0, 9)),
    "below": (lambda: dist.Truncated(dist.Normal(0, 9), high=0), stats.truncnorm(-np.inf, 0, 0, 9)),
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
    np.testing.assert_allclose(densities, exact.logpdf(values) + np.log(abs(slopes)), 1e-4, 1e-4)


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
@pytest.mark.parametrize("name", ["inverse gamma", "log-normal", "truncated", "above", "below"])
def test_draws_follow_the_law(name, key):
    make, exact = LAWS[name]
    prior = Prior(make(), "prior", True)
    draw = jax.jit(jax.vmap(lambda key: prior.value(prior.draw(key)[0])))
    assert stats.kstest(draw(jax.random.split(key, 20_000)), exact.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_dirichlet_prior_on_each_row_gives_its_conjugate_posterior(key):
    class Shares(motes.Model):
        rows: jax.Array = motes.param(motes.Simplex())

        def initial(self, step):
            return dist.Categorical(probs=np.ones(1))

        def transition(self, x, step):
            return self.initial(step)

        def observation(self, x, step):
            return dist.Multinomial(np.array([10, 4]), self.rows)

    counts, prior = np.array([[[7, 3, 0], [1, 1, 2]]] * 2), np.array([0.5, 1, 3])
    model, method = Shares(np.full((2, 3), 1 / 3)), motes.samplers.PMMH(4000)
    found = motes.posterior(
        model,
        {"rows": dist.Dirichlet(prior)},
        counts,
        motes.FiniteStateFilter(),
        key=key,
        method=method,
    )
    batches = np.reshape(found.samples["rows"], (40, -1, 2, 3)).mean(1)
    shapes = prior + counts.sum(0)
    assert_mean(batches, shapes / shapes.sum(1, keepdims=True), error_below=0.005)
