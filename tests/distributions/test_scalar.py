"""The entrywise distributions, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from motes import distributions as dist
from tests.oracles import differences, flat


def by_logits(total, logit):
    return dist.Binomial(total, logits=logit)


def bernoulli_by_logits(logit):
    return dist.Bernoulli(logits=logit)


REFERENCES = {
    dist.HalfNormal: lambda scale: stats.halfnorm(0, scale),
    dist.Exponential: lambda rate: stats.expon(0, 1 / rate),
    dist.Bernoulli: stats.bernoulli,
    bernoulli_by_logits: lambda logit: stats.bernoulli(special.expit(logit)),
    dist.BetaBinomial: lambda total, a, b: stats.betabinom(round(float(total)), a, b),
    dist.Normal: stats.norm,
    dist.LogNormal: lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)),
    dist.StudentT: stats.t,
    dist.Uniform: lambda low, high: stats.uniform(low, high - low),
    dist.Gamma: lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    dist.InverseGamma: lambda shape, scale: stats.invgamma(shape, scale=scale),
    dist.Beta: stats.beta,
    dist.Poisson: stats.poisson,
    dist.Binomial: lambda total, p: stats.binom(round(float(total)), p),
    by_logits: lambda total, logit: stats.binom(round(float(total)), special.expit(logit)),
    dist.NegativeBinomial: lambda mean, size: stats.nbinom(size, size / (size + mean)),
}
SETTINGS = {
    dist.HalfNormal: [(2,)],
    dist.Exponential: [(0.5,), (300,)],
    dist.Bernoulli: [(0.25,), (0.875,)],
    bernoulli_by_logits: [(1.5,)],
    dist.BetaBinomial: [(12, 2, 3), (40, 0.5, 0.25), (3000, 2e4, 5e4)],
    dist.Normal: [(1, 2), (-3, 0.125)],
    dist.LogNormal: [(0.5, 0.75)],
    dist.StudentT: [(3, 1, 2), (0.5, 0, 1), (1e7, 0, 1)],
    dist.Uniform: [(-1, 3)],
    dist.Gamma: [(2.5, 2), (1, 3), (0.25, 1), (1e5, 4)],
    dist.InverseGamma: [(3, 2), (1e5, 2e5)],
    dist.Beta: [(2, 5), (1, 3), (0.5, 0.75), (3, 1), (2e4, 1e4)],
    dist.Poisson: [(3.5,), (0.015625,), (9.875,), (10,), (250,), (1e7,)],
    dist.Binomial: [(12, 0.25), (1, 0.5), (20, 0.5), (45, 0.875), (1e8, 2**-20), (1e7, 0.25)],
    by_logits: [(30, -1.5)],
    dist.NegativeBinomial: [(4, 2), (100, 0.5), (20, 1e6)],
}
every_family = pytest.mark.parametrize("family", SETTINGS, ids=lambda family: family.__name__)


def log_density(law, x):
    with np.errstate(all="ignore"):
        return law.logpmf(x) if hasattr(law.dist, "logpmf") else law.logpdf(x)


@every_family
def test_log_prob_within_at_and_beyond_the_edges(family, precision):
    ours = jax.jit(jax.vmap(lambda setting, x: family(*setting).log_prob(x), (None, 0)))
    for setting in SETTINGS[family]:
        law = REFERENCES[family](*setting)
        x = np.float32([*law.ppf([1e-4, 0.1, 0.5, 0.8, 0.999]), -1, 0, 0.5, 1, 3]).astype(float)
        tolerance = 3e-5 if precision == "float32" else 1e-7
        got = ours(jnp.array(setting, float), x)
        np.testing.assert_allclose(got, log_density(law, x), rtol=tolerance, atol=tolerance)


@pytest.mark.slow_but("float64-InverseGamma", "float32-Normal")
@every_family
def test_draws_follow_the_law(family, key, precision):
    draw = jax.jit(jax.vmap(lambda setting, key: family(*setting).sample(key), (None, 0)))
    for setting in SETTINGS[family]:
        law = REFERENCES[family](*setting)
        values = np.asarray(draw(jnp.array(setting, float), jax.random.split(key, 100_000)))
        assert values.dtype.kind == ("i" if hasattr(law.dist, "logpmf") else "f")
        cuts = np.unique(law.ppf(np.r_[0.001, np.linspace(0.025, 0.975, 39), 0.999]))
        chances = np.diff(np.r_[0, law.cdf(cuts), 1])
        counts = np.bincount(np.searchsorted(cuts, values), minlength=len(chances))
        assert counts[chances == 0].sum() == 0
        test = stats.chisquare(counts[chances > 0], chances[chances > 0] * len(values))
        assert test.pvalue > 1e-4, setting


@pytest.mark.slow_but("Normal", "LogNormal")
@every_family
def test_gradient_of_log_prob(family, float64):
    setting = SETTINGS[family][0]
    x = REFERENCES[family](*setting).ppf(0.7)
    got = jax.jit(jax.grad(lambda s: family(*s).log_prob(x)))(jnp.array(setting, float))
    expected = differences(lambda *s: log_density(REFERENCES[family](*s), x), setting)
    skip = family in (dist.Binomial, by_logits, dist.BetaBinomial)
    np.testing.assert_allclose(got[skip:], expected[skip:], rtol=1e-6, atol=1e-8)


@pytest.mark.slow_but("Normal", "LogNormal")
@every_family
def test_missing_entries_are_left_out_with_finite_gradients(family):
    setting = SETTINGS[family][0]
    x = REFERENCES[family](*setting).ppf(0.7)
    fn = jax.jit(jax.value_and_grad(lambda s, y: family(*s).observed_log_prob(y)))
    value, slope = fn(jnp.array(setting, float), jnp.array([x, np.nan, x]))
    assert value == pytest.approx(2 * log_density(REFERENCES[family](*setting), x), rel=1e-5)
    assert np.isfinite(slope).all()
    assert not flat(fn(jnp.array(setting, float), jnp.full(3, np.nan))).any()


@pytest.mark.slow_but("nan-Normal", "nan-LogNormal")
@every_family
@pytest.mark.parametrize("bad", [np.nan, -2.0])
def test_bad_parameters_show(family, bad, key):
    setting = list(SETTINGS[family][0])
    setting[0 if family is by_logits else -1] = np.nan if family is bernoulli_by_logits else bad
    density, drawn = jax.jit(lambda s: (family(*s).log_prob(1.0), family(*s).draw(key)))(setting)
    assert np.isnan(density)
    assert np.isnan(drawn.value) or not drawn.valid


@pytest.mark.parametrize(
    ("law", "x", "expected"),
    [
        (lambda: dist.Poisson(1e7), 1e7, -8.977986),
        (lambda: dist.Poisson(0), 1, -np.inf),
        (lambda: dist.Binomial(5, 1.0), 5, 0),
        (lambda: dist.Binomial(5, 1.0), 4, -np.inf),
        (lambda: dist.Binomial(5, 0.5), 6, -np.inf),
        (lambda: dist.Binomial(3, logits=-200.0), 2, np.log(3) - 400),
        (lambda: dist.Binomial(3, logits=np.inf), 3, 0),
        (lambda: dist.NegativeBinomial(3.0, np.inf), 2, stats.poisson.logpmf(2, 3)),
        (lambda: dist.StudentT(np.inf, 0, 1), 2, stats.norm.logpdf(2)),
        (lambda: dist.StudentT(3, 0, 1), 1e30, stats.t.logpdf(1e30, 3)),
        (lambda: dist.Normal(0, 1), 50, -1250.918939),
        (lambda: dist.Normal(0, 0), 1, -np.inf),
        (lambda: dist.Normal(jnp.zeros(2), 1), np.zeros(2), -1.837877),
        (lambda: dist.Gamma(2, 1e-30), 1e-30, np.log(1e-90)),
    ],
)
def test_extreme_values_in_float32(law, x, expected):
    assert jax.jit(lambda: law().log_prob(x))() == pytest.approx(expected, rel=2e-6, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "setting", "slope"),
    [
        (dist.Poisson, [0.0], [-1]),
        (lambda p: dist.Binomial(0, p), [0.3], [0]),
        (lambda p: dist.Binomial(4, p), [0.0], [-4]),
        (dist.NegativeBinomial, [0.0, 2.0], [-1, 0]),
    ],
)
def test_a_certain_zero_has_the_right_gradient(family, setting, slope, key):
    value, got = jax.jit(jax.value_and_grad(lambda s: family(*s).log_prob(0)))(setting)
    np.testing.assert_allclose([value, *got], [0, *slope], atol=1e-6)
    assert family(*setting).sample(key) == 0


@pytest.mark.slow
def test_large_counts_keep_their_units_digit(key):
    assert dist.Binomial(100_000_001, 1.0).sample(key) == 100_000_001
    assert (dist.Poisson(jnp.full(1000, 1e9)).sample(key) % 2).mean() == pytest.approx(
        0.5, abs=0.07
    )
    assert not dist.Poisson(1e10).draw(key).valid


@pytest.mark.slow
def test_continuous_draws_are_differentiable(key):
    def mean(shape):
        return dist.Gamma(jnp.full(20_000, shape), 2.0).sample(key).mean()

    assert jax.grad(mean)(3.0) == pytest.approx(0.5, abs=0.01)


def test_nothing_is_broadcast_silently():
    with pytest.raises(ValueError, match=r"shape \(3,\), but got one of shape \(\)"):
        dist.Normal(jnp.zeros(3), 1).log_prob(0.0)
    with pytest.raises(ValueError, match="shapes"):
        dist.Normal(jnp.zeros(3), jnp.ones(2))
    with pytest.raises(TypeError, match="exactly one"):
        dist.Binomial(3, probs=0.5, logits=0.0)


@pytest.mark.slow_but("1.9", "2.1")
@pytest.mark.parametrize("scale", [0.3, 1.9, 2.1, 6.0])
def test_wrapped_normal_is_the_sum_over_turns(scale, key):
    law, x = dist.WrappedNormal(3.0, scale), np.linspace(-np.pi, np.pi, 21)
    turns = x + 2 * np.pi * np.arange(-20, 21)[:, None]
    expected = special.logsumexp(stats.norm.logpdf(turns, 3, scale), 0)
    np.testing.assert_allclose(jax.vmap(law.log_prob)(x), expected, rtol=2e-5, atol=2e-5)
    values = np.sort(jax.vmap(law.sample)(jax.random.split(key, 100_000)))
    below = stats.norm.cdf(turns, 3, scale).sum(0)
    np.testing.assert_allclose(np.searchsorted(values, x) / 100_000, below - below[0], atol=0.007)
