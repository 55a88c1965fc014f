"""What `save=` keeps, the variance from one run included."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from tests import oracles
from tests.models import Autoregression, Chain, Twice, series, twice_series, variant
from tests.oracles import replicate

LEVELS = (0.1, 0.5, 0.8)


@pytest.mark.slow_but("kalman")
@pytest.mark.parametrize(
    ("algorithm", "tolerance"),
    [
        (motes.KalmanFilter(), 1e-5),
        (motes.GaussianSumFilter(2), 1e-4),
        (motes.RaoBlackwellizedFilter(2), 1e-4),
        (motes.EnsembleKalmanFilter(50_000), 0.03),
        (motes.ParticleFilter(50_000, proposal=motes.proposals.Laplace()), 0.03),
    ],
    ids=["kalman", "sum", "rao-blackwellized", "ensemble", "guided"],
)
def test_quantiles_and_residuals_equal_kalman(algorithm, tolerance, key):
    y, save = twice_series(), motes.Save(quantiles=LEVELS, residuals=True)
    exact, got = oracles.twice(y), motes.filter(Twice(), y, algorithm, key=key, save=save)
    mean, variance = oracles.Exact.of(exact)[1:]
    quantiles = stats.norm.ppf(LEVELS, mean, np.sqrt(variance))
    np.testing.assert_allclose(got.quantiles, quantiles, atol=tolerance)
    predicted, spread = exact.predicted_state.T[:-1], exact.predicted_state_cov[0, 0, :-1, None]
    residuals = (y - predicted * [1, 0.5]) / np.sqrt(spread * [1, 0.25] + 0.81)
    np.testing.assert_allclose(got.residuals, residuals, atol=tolerance)
    assert got.to_frame().filter(like="residual").shape == (7, 2)


@pytest.mark.slow
def test_residuals_of_counts_are_standard_normal_only_under_the_true_model(key):
    model = variant(Chain, observation=lambda self, x, step: dist.Poisson(jnp.exp(self.means[x])))
    random, x, y = np.random.default_rng(0), 0, []
    for _ in range(1500):
        x = random.choice(2, p=[[0.8, 0.2], [0.3, 0.7]][x])
        y.append(random.poisson(np.exp([-0.5, 1.0][x])))
    right, wrong = (
        motes.filter(one, y, motes.FiniteStateFilter(), key=key, save="residuals").residuals
        for one in (model, type(model)(means=[0.2, 1.0]))
    )
    assert stats.kstest(right, "norm").pvalue > 1e-3 > stats.kstest(wrong, "norm").pvalue
    assert stats.pearsonr(right[1:], right[:-1]).pvalue > 1e-3


@pytest.mark.slow
def test_particles_ancestors_and_a_function_describe_one_cloud(key):
    model = variant(transition=lambda self, x, step: dist.Dirac(x + 1))
    save = motes.Save(particles=True, ancestors=True, fn=lambda x, weights: {"top": weights @ x})
    got = motes.filter(model, series(8), motes.ParticleFilter(50), key=key, save=save)
    parents = np.take_along_axis(np.asarray(got.particles[:-1]), np.asarray(got.ancestors[1:]), 1)
    np.testing.assert_array_equal(got.particles[1:], parents + 1)
    np.testing.assert_array_equal((got.ancestors[1:] != np.arange(50)).any(1), got.ess[:-1] < 25)
    for mean in (np.sum(np.exp(got.log_weights) * got.particles, 1), got.values["top"]):
        np.testing.assert_allclose(mean, got.mean, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "length"),
    [
        (motes.ParticleFilter(500), 20),
        (motes.ParticleFilter(200), 400),
        (motes.ParticleFilter(500, ess_threshold=1, resampler=motes.resamplers.Multinomial()), 60),
        (motes.ParticleFilter(500, lookahead=motes.lookaheads.Predictive()), 60),
        (motes.TwoStageFilter(250, 500, resampler=motes.resamplers.Multinomial()), 60),
    ],
    ids=["short", "long", "multinomial", "auxiliary", "two-stage"],
)
def test_the_variance_from_one_run_agrees_with_that_over_replicates(algorithm, length):
    y, save = series(length, gaps=[5]), "monte_carlo_variance"
    runs = replicate(
        lambda key: motes.filter(Autoregression(), y, algorithm, key=key, save=save), 1000
    )
    found = runs.monte_carlo_variance
    # A variance over 1,000 replicates is itself uncertain by 4.5%.
    assert found.log_likelihood.mean() == pytest.approx(float(runs.log_likelihood.var()), rel=0.2)
    assert found.log_likelihood.std() < 0.5 * found.log_likelihood.mean()
    ratios = found.mean.mean(0) / runs.mean.var(0)
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)
    # At an outlier, most runs draw none of the rare particles that make up the variance.
    assert np.mean(np.abs(ratios - 1) < 0.4) > 0.99


@pytest.mark.slow
def test_a_degenerate_run_does_not_claim_a_small_variance(key):
    model, algorithm = Autoregression(sigma=0.002), motes.ParticleFilter(100)
    with pytest.warns(motes.MonteCarloWarning, match="The filter has collapsed"):
        got = motes.filter(model, series(), algorithm, key=key, save="monte_carlo_variance")
    assert got.monte_carlo_variance.log_likelihood == np.inf
    assert got.monte_carlo_variance.mean[np.argmin(got.ess)] == np.inf


@pytest.mark.slow
def test_the_variance_from_one_run_resumes(key):
    y, save, algorithm = series(), "monte_carlo_variance", motes.ParticleFilter(100)
    whole, first = (
        motes.filter(Autoregression(), rows, algorithm, key=key, save=save) for rows in (y, y[:10])
    )
    rest = motes.filter(Autoregression(), y[10:], algorithm, state=first.state, save=save)
    expected = float(whole.monte_carlo_variance.log_likelihood)
    assert rest.monte_carlo_variance.log_likelihood == pytest.approx(expected, rel=1e-4)
    assert "Monte Carlo error" in repr(rest)


@pytest.mark.parametrize(
    ("algorithm", "save", "message"),
    [
        (motes.KalmanFilter(), "particles", "no particles to save"),
        (motes.KalmanFilter(), "monte_carlo_variance", "not random"),
        (motes.EnsembleKalmanFilter(), "ancestors", "does not resample"),
        (motes.QuasiParticleFilter(), "monte_carlo_variance", "several keys"),
        (motes.ParticleFilter(), "paths", "can name only"),
        (motes.ParticleFilter(), lambda x: x, r"function of \(particles, weights\)"),
    ],
)
def test_what_a_filter_cannot_save_is_refused(algorithm, save, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        motes.filter(Autoregression(), series(), algorithm, key=key, save=save)
