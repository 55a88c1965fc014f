"""Scores of forecasts, backtests, many simulations, and the names of columns in results."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from tests import models, oracles

KALMAN, MODEL = motes.KalmanFilter(), models.Autoregression()
Y = models.series(12, gaps=(4,))


def closed_forms(origin, row):
    """The scores of a normal forecast (Gneiting and Raftery 2007), by statsmodels' filter."""
    exact = oracles.autoregression(np.where(np.arange(len(Y)) <= origin, Y, np.nan))
    spread = np.sqrt(exact.predicted_state_cov[0, 0, row] + 0.81)
    z = (Y[row] - exact.predicted_state[0, row]) / spread
    crps = spread * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return stats.norm.logpdf(z) - np.log(spread), crps, stats.norm.cdf(z)


def assert_scores(runs, expected, slack):
    for found, exact in zip((runs.log_score, runs.crps, runs.pit), expected, strict=True):
        assert (np.isnan(found) == np.isnan(exact)).all()
        oracles.assert_mean(
            np.nan_to_num(found), np.nan_to_num(exact), error_below=0.01, slack=slack
        )


@pytest.mark.slow_but("kalman", "bootstrap")
@pytest.mark.parametrize(
    "algorithm",
    [
        KALMAN,
        motes.ParticleFilter(2000),
        motes.ParticleFilter(2000, lookahead=motes.lookaheads.PredictedMean()),
        motes.ParticleFilter(2000, lookahead=motes.lookaheads.MultiStep(2)),
        motes.ControlledFilter(2000),
        motes.TwoStageFilter(2000),
        motes.EnsembleKalmanFilter(2000),
        motes.RaoBlackwellizedFilter(4),
        motes.GaussianSumFilter(2),
    ],
    ids=[
        "kalman",
        "bootstrap",
        "auxiliary",
        "multi-step",
        "controlled",
        "two-stage",
        "ensemble",
        "rao-blackwellized",
        "sum",
    ],
)
def test_a_backtest_has_the_closed_forms(algorithm):
    def run(key):
        return motes.backtest(MODEL, Y, algorithm, key=key, horizons=(3, 1), num_samples=2000)

    expected = [
        [closed_forms(row - h, row) if row >= h else [np.nan] * 3 for row in range(12)]
        for h in (3, 1)
    ]
    runs = oracles.replicate(run, 32)
    assert_scores(runs, np.moveaxis(expected, 2, 0), 2e-3)
    if algorithm is KALMAN:
        np.testing.assert_allclose(runs.log_score[0], np.array(expected)[..., 0], rtol=1e-5)


def test_one_forecast_has_the_closed_forms():
    state = motes.filter(MODEL, Y[:3], KALMAN).state
    runs = oracles.replicate(
        lambda key: motes.forecast(MODEL, state, 4, key=key, num_samples=2000).score(Y[3:7]), 32
    )
    assert_scores(runs, np.transpose([closed_forms(2, row) for row in range(3, 7)]), 1e-3)


def test_the_pit_of_counts_is_uniform_only_under_the_true_model(key):
    def counting(factor):
        return models.variant(observation=lambda _, x, step: dist.Poisson(factor * jnp.exp(x / 2)))

    random, x, y = np.random.default_rng(0), 0, []
    for _ in range(1500):
        x = 0.8 * x + 0.6 * random.normal()
        y.append(random.poisson(0.7 * np.exp(x / 2)))
    true, false = (motes.backtest(counting(factor), y, key=key) for factor in (0.7, 1.4))
    assert stats.kstest(true.pit[0, 1:], "uniform").pvalue > 1e-3
    assert stats.kstest(false.pit[0, 1:], "uniform").pvalue < 1e-6
    assert true.crps[0, 1:].mean() < false.crps[0, 1:].mean()
    increments = motes.filter(counting(0.7), y, key=key).log_likelihood_increments
    np.testing.assert_allclose(true.log_score[0, 1:].sum(), increments[1:].sum(), rtol=2e-3)


def test_a_log_score_that_rests_on_one_draw_warns(key):
    forecast = motes.forecast(MODEL, motes.filter(MODEL, Y, KALMAN).state, 2, key=key)
    with pytest.warns(motes.MonteCarloWarning, match="1 of the log scores, the first in row 1"):
        forecast.score([0.0, 60.0])
    with pytest.warns(motes.MonteCarloWarning, match="the first in row 2"):
        motes.backtest(MODEL, [0.0, 0.0, 60.0], key=key)


def test_bad_calls_are_refused_and_a_loaded_forecast_says_what_it_lacks(key, tmp_path):
    days = pd.Series(Y, pd.date_range("2024-01-01", periods=12))
    forecast = motes.forecast(MODEL, motes.filter(MODEL, days[:6], KALMAN).state, 3, key=key)
    with pytest.raises(ValueError, match="has 2 rows"):
        forecast.score(days[6:8])
    with pytest.raises(ValueError, match="Row 0 of `observed` is not at the time"):
        forecast.score(days[5:8])
    for horizons in (0, (), (1, 1), 12):
        with pytest.raises(ValueError, match="horizons"):
            motes.backtest(MODEL, Y, key=key, horizons=horizons)
    scores = forecast.score(days[6:9])
    motes.save(tmp_path / "both.motes", (forecast, scores))
    loaded, kept = motes.load(tmp_path / "both.motes")
    pd.testing.assert_frame_equal(kept.to_frame(), scores.to_frame())
    with pytest.warns(RuntimeWarning, match="lost its model"):
        np.testing.assert_array_equal(loaded.score(days[6:9]).crps, scores.crps)


def test_many_simulations_have_the_stationary_law(key):
    paths = jax.jit(lambda key: motes.simulate(MODEL, 5, key=key, num_samples=20_000))(key)
    y = paths.observations
    oracles.assert_mean(y * y[:, :1], 0.8 ** np.arange(5) + 0.81 * np.eye(5)[0], error_below=0.02)
    np.testing.assert_allclose(paths.to_frame()["state 95%"], stats.norm.ppf(0.95), atol=0.07)
    rarely = models.variant(observation=lambda _, x, step: dist.Normal(x, 3 - x))
    with pytest.raises(motes.ModelError, match="`observation` gave NaN"):
        motes.simulate(rarely, 5, key=key, num_samples=5000)


def test_the_names_of_columns_survive_and_are_matched(key):
    frame, model = pd.DataFrame(models.twice_series(), columns=["near", "far"]), models.Twice()
    filtered = motes.filter(model, frame[:4], KALMAN, save="residuals")
    forecast = motes.forecast(model, filtered.state, 3, key=key, quantiles=0.5)
    pairs = [
        (filtered, "residual[1]", "far residual"),
        (forecast, "observation 50%[1]", "far 50%"),
        (motes.simulate(model, frame, key=key), "observation[1]", "far"),
        (motes.simulate(MODEL, frame["near"], key=key), "observation", "near"),
    ]
    for result, place, name in pairs:
        np.testing.assert_array_equal(result.to_frame()[name], result.to_frame()[place])
        assert name in repr(result)
        assert place not in repr(result)
    scores = forecast.score(frame[4:][["far", "near"]])
    np.testing.assert_array_equal(scores.crps, forecast.score(frame[4:].to_numpy()).crps)
    assert np.isnan(scores.to_frame()["near crps"][4])
    assert "far, horizon 2" in repr(motes.backtest(model, frame, KALMAN, key=key, horizons=2))


def test_a_wide_result_prints_within_a_screen(key):
    wide = models.variant(observation=lambda _, x, step: dist.Normal(jnp.full(300, x), 1.0))
    result = motes.simulate(wide, 50, key=key)
    lines = repr(result).splitlines()
    assert max(map(len, lines)) <= 100
    assert len(lines) <= 12
    assert "observation[299]" in lines[1]
    assert "of 301 columns" in lines[-1]
    assert result.to_frame().shape == (50, 301)
