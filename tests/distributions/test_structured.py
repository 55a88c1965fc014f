"""Vectors, categories and composed laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import motes
from motes import distributions as dist
from tests import models, oracles
from tests.oracles import assert_mean, differences, replicate

COVARIANCE = np.array([[2.0, 0.8, -0.3], [0.8, 1.0, 0.1], [-0.3, 0.1, 0.5]])


@pytest.mark.slow_but("float32")
def test_multivariate_normal(precision):
    mean, x = np.array([1.0, -1, 0]), np.array([0.3, 0.2, -1])
    law = dist.MultivariateNormal(mean, COVARIANCE)
    assert law.log_prob(x) == pytest.approx(stats.multivariate_normal(mean, COVARIANCE).logpdf(x))
    residuals = replicate(law.sample, 50_000) - mean
    assert_mean(residuals, 0, error_below=0.01)
    assert_mean(residuals[:, None] * residuals[..., None], COVARIANCE, error_below=0.02)


@pytest.mark.slow
def test_multivariate_normal_marginalises_exactly():
    law = dist.MultivariateNormal(jnp.zeros(2), jnp.array([[1, 0.8], [0.8, 1]]))
    assert law.observed_log_prob(jnp.array([np.nan, 1])) == pytest.approx(-1.418939)
    assert law.observed_log_prob(jnp.full(2, np.nan)) == 0
    assert np.isnan(law.log_prob(jnp.array([np.nan, 1])))


def test_singular_covariance_is_sampled_on_its_line():
    values = replicate(dist.MultivariateNormal(jnp.zeros(2), [[1, 2], [2, 4]]).sample, 5000)
    np.testing.assert_allclose(values[:, 1], 2 * values[:, 0], rtol=1e-6)
    assert_mean(values[:, 0] ** 2, 1, error_below=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["probs", "logits"])
def test_categories(kind):
    probs = np.array([0, 0.2, 0, 0.5, 0.3, 0])
    given = {kind: probs if kind == "probs" else jnp.log(probs) + 5}
    single, several = dist.Categorical(**given), dist.Multinomial(40, **given)
    assert_mean(np.eye(6)[replicate(single.sample, 20_000)], probs, error_below=0.004, slack=0)
    got = [single.log_prob(x) for x in (3, 3.0, 0, -1, 6, 1.5)]
    np.testing.assert_allclose(got, [np.log(0.5)] * 2 + [-np.inf] * 4, rtol=1e-6)

    counts = np.asarray(replicate(several.sample, 20_000))
    assert (counts.sum(1) == 40).all()
    assert_mean(counts, 40 * probs, error_below=0.03, slack=0)
    assert_mean((counts[:, 1] - 8) * (counts[:, 3] - 20), -4, error_below=0.1)
    exact = stats.multinomial(40, probs).logpmf(counts[0])
    assert several.log_prob(counts[0]) == pytest.approx(exact, rel=1e-5)
    assert several.log_prob(np.array([0, 1, 0, 1, 1, 0])) == -np.inf
    partly = several.observed_log_prob(np.array([0, 7, 0, np.nan, np.nan, 0]))
    assert partly == pytest.approx(stats.binom.logpmf(7, 40, 0.2), rel=1e-5)


def test_a_zero_probability_leaves_gradients_finite():
    slope = jax.grad(lambda p: dist.Categorical(probs=p).log_prob(1))(jnp.array([0.0, 0.5, 0.5]))
    np.testing.assert_allclose(slope, [-1, 1, -1])


@pytest.mark.slow
def test_joint_has_independent_parts_and_keeps_dtypes():
    law = dist.Joint({"a": (dist.Normal(0, 1), dist.Normal(0, 1)), "n": dist.Poisson(2.0)})
    values = replicate(law.sample, 10_000)
    assert values["n"].dtype == jnp.int32
    assert_mean(values["a"][0] * values["a"][1], 0, error_below=0.011)
    partly = law.observed_log_prob({"a": (jnp.nan, 1.0), "n": 3})
    assert partly == pytest.approx(stats.norm.logpdf(1) + stats.poisson.logpmf(3, 2))
    with pytest.raises(ValueError, match="same containers and names"):
        law.log_prob({"b": 1.0})


def test_mixture():
    law = dist.Mixture([dist.Normal(-2, 1), dist.Normal(3, 0.5)], probs=jnp.array([0.3, 0.7]))
    density = 0.3 * stats.norm.pdf(1, -2) + 0.7 * stats.norm.pdf(1, 3, 0.5)
    assert law.log_prob(1.0) == pytest.approx(np.log(density), rel=1e-5)

    def cdf(x):
        return 0.3 * stats.norm.cdf(x, -2) + 0.7 * stats.norm.cdf(x, 3, 0.5)

    assert stats.kstest(np.asarray(replicate(law.sample, 20_000)), cdf).pvalue > 1e-3


@pytest.mark.parametrize("zero", [0, 0.0])
def test_zero_inflation(zero):
    counts = dist.Mixture([dist.Dirac(zero), dist.Poisson(2.0)], probs=[0.25, 0.75])
    assert counts.log_prob(0) == pytest.approx(np.log(0.25 + 0.75 * np.exp(-2)))
    amounts = dist.Mixture([dist.Dirac(zero), dist.Gamma(1, 2)], probs=[0.25, 0.75])
    assert amounts.log_prob(0.0) == pytest.approx(np.log(0.25))
    assert amounts.log_prob(1.0) == pytest.approx(np.log(1.5) - 2)


def test_half_known_laws(key):
    pushed = dist.Pushforward(lambda noise: jnp.array([1, 2]) * jnp.exp(noise), dist.Normal(0, 1))
    assert_mean(jnp.log(replicate(pushed.sample, 5000)), np.log([1, 2]), error_below=0.02)
    assert dist.Density(lambda x: -x).log_prob(jnp.ones(3)) == -3
    assert dist.Dirac({"a": 2}).log_prob({"a": 3}) == -np.inf
    for law in (pushed, dist.Simulator(jax.random.normal)):
        with pytest.raises(TypeError, match="no density"):
            law.log_prob(0.0)
    with pytest.raises(TypeError, match="no sampler"):
        dist.Density(jnp.sin).sample(key)


@pytest.mark.slow_but("float32-1")
@pytest.mark.parametrize("rank", [1, 2, 6])
def test_low_rank_normal(rank, precision):
    random = np.random.default_rng(0)
    loc, x, factor = random.normal(size=5), random.normal(size=5), random.normal(size=(5, rank))
    variances, kept = np.geomspace(1e-3, 4, 5), np.array([True, False, True, True, False])

    def exact(scale, floor, kept):
        covariance = scale**2 * factor @ factor.T + np.diag(floor * variances)
        return stats.multivariate_normal(loc[kept], covariance[np.ix_(kept, kept)]).logpdf(x[kept])

    def ours(s, y):
        return dist.LowRankNormal(loc, s[0] * factor, s[1] * variances).observed_log_prob(y)

    fn = jax.jit(jax.value_and_grad(ours))
    for seen in (np.ones(5, bool), kept):
        value, slope = fn(jnp.ones(2), np.where(seen, x, np.nan))
        assert value == pytest.approx(exact(1, 1, seen), rel=1e-5)
        expected = differences(lambda *s, seen=seen: exact(*s, seen), (1, 1))
        np.testing.assert_allclose(slope, expected, rtol=1e-3)
    law = dist.LowRankNormal(loc, factor, variances)
    assert np.isnan(law.log_prob(np.where(kept, x, np.nan)))
    residuals = replicate(law.sample, 50_000) - loc
    covariance = factor @ factor.T + np.diag(variances)
    assert_mean(residuals[:, None] * residuals[..., None], covariance, error_below=0.1)


def test_low_rank_normal_refuses_shapes_and_shows_a_negative_variance(key):
    with pytest.raises(ValueError, match="n-by-k"):
        dist.LowRankNormal(jnp.zeros(3), jnp.ones((2, 3)), 1.0)
    law = dist.LowRankNormal(0.0, jnp.ones(2), jnp.array([1.0, -0.1]))
    assert np.isnan(law.log_prob(jnp.zeros(2)))
    assert np.isnan(law.sample(key)).any()


@pytest.mark.slow_but("float32-1")
@pytest.mark.parametrize("size", [1, 0.125, 2**18])
def test_dirichlet(size, precision):
    alpha = size * np.array([1.0, 2, 5, 8])
    x = np.array([1, 2, 5, 8]) / 16 + np.array([1, -1, 2, -2]) * 2.0 ** (-13 if size > 1 else -6)
    fn = jax.jit(jax.value_and_grad(lambda alpha, x: dist.Dirichlet(alpha).observed_log_prob(x)))
    value, slope = fn(alpha, x)
    assert value == pytest.approx(stats.dirichlet(alpha).logpdf(x), rel=1e-5, abs=1e-5)
    expected = special.digamma(alpha.sum()) - special.digamma(alpha) + np.log(x)
    np.testing.assert_allclose(slope, expected, rtol=1e-4, atol=1e-6)
    partly, slope = fn(alpha, np.where([0, 1, 1, 1], np.nan, x))
    assert partly == pytest.approx(stats.beta(size, 15 * size).logpdf(x[0]), rel=1e-5, abs=1e-5)
    assert np.isfinite(slope).all()
    assert fn(alpha, 1.01 * x)[0] == fn(alpha, np.array([-0.5, 0.5, 0.5, 0.5]))[0] == -np.inf
    assert np.isnan(fn(-alpha, x)[0])
    drawn = jax.value_and_grad(lambda alpha, key: dist.Dirichlet(alpha).sample(key)[2])
    values, slopes = replicate(lambda key: drawn(alpha, key), 20_000)
    assert (
        stats.kstest(np.asarray(values, float), stats.beta(5 * size, 11 * size).cdf).pvalue > 1e-4
    )
    assert_mean(slopes * alpha.sum(), np.eye(4)[2] - 5 / 16, error_below=0.01, slack=1e-3)


def test_the_kalman_filter_reads_a_low_rank_normal():
    def observation(self, x, step):
        return dist.LowRankNormal(x * jnp.array([1, 0.5]), jnp.array([0.5, -1]), 0.25)

    y, r = models.twice_series(), np.outer([0.5, -1], [0.5, -1]) + 0.25 * np.eye(2)
    exact = oracles.kalman(y, a=0.8, q=0.36, c=[[1], [0.5]], r=r, mean=0, covariance=1)
    got = motes.log_likelihood(models.variant(observation=observation), y, motes.KalmanFilter())
    assert got == pytest.approx(exact.llf, rel=1e-5)
