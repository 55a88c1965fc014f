"""What each figure draws, read back from its axes."""

import datetime
import importlib.util
import io

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import dates
from scipy import stats

import motes
from motes import distributions as dist
from motes import plot
from tests.models import Autoregression, Twice, series, twice_series
from tests.stored.contents import Level, Y, fit

KALMAN, PF = motes.KalmanFilter(), motes.ParticleFilter(100)
DAYS = pd.date_range("2024-03-29", periods=3, name="day")


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.savefig(io.BytesIO())
    plt.close("all")


def band(ax):
    """The lower and upper edges of the last one."""
    corners = pd.DataFrame(ax.collections[-1].get_paths()[0].vertices).groupby(0)[1]
    return np.array([corners.min(), corners.max()])


class Pair(Level):
    def initial(self, step):
        return dist.Joint({"level": dist.Normal(0.0, 1.0), "b": dist.Uniform(np.zeros(2), 1.0)})

    def transition(self, x, step):
        return self.initial(step)

    def observation(self, x, step):
        return dist.Normal(x["level"], 1.0)


def test_an_exact_filter_gets_a_normal_band_along_its_dates(ax):
    assert plot.states(motes.filter(Level(0.5), Y, KALMAN), level=0.8, ax=ax, color="red") is ax
    np.testing.assert_allclose(band(ax)[:, 0], stats.norm.interval(0.8, 0.15, 0.5**0.5), 1e-5)
    np.testing.assert_allclose(ax.lines[0].get_xydata()[:, 0], dates.date2num(Y.index))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.lines[0].get_color()) == ("day", "state", "red")


@pytest.mark.slow
def test_bands_join_quantiles_where_there_are_any(ax, key):
    pf = motes.ParticleFilter(4000)
    filtered = motes.filter(Pair(1.0), Y, pf, key=key, save="quantiles")
    forecast = motes.forecast(Pair(1.0), filtered.state, 3, key=key, num_samples=4000)
    for result in (filtered, forecast, motes.smooth(Pair(1.0), Y, pf, key=key)):
        ax.clear()
        plot.states(result, "b[1]", ax=ax)
        # A normal band would run from 0.025 to 0.975.
        np.testing.assert_allclose(band(ax).mean(1), [0.05, 0.95], atol=0.012)
    assert ax.get_ylabel() == "b[1]"
    ax.clear()
    plot.observations(forecast, times=[7, 8, 9], ax=ax)
    np.testing.assert_allclose(band(ax).mean(1), stats.norm.interval(0.9, 0, 2**0.5), atol=0.12)
    assert ax.lines[-1].get_xdata().tolist() == [7, 8, 9]
    with pytest.raises(ValueError, match=r"one of 'b\[0\]', 'b\[1\]', 'level'"):
        plot.states(filtered)


LABELLED = {
    "periods": (pd.Series([1.0, 2, 3], DAYS.to_period("D")), dates.date2num(DAYS)),
    "polars": (pl.DataFrame({"day": list(DAYS.date), "y": [1.0, 2, 3]}), dates.date2num(DAYS)),
    "numpy dates": (motes.Data([1.0, 2, 3], DAYS.to_numpy()), dates.date2num(DAYS)),
    "python dates": (
        motes.Data([1.0, 2, 3], [datetime.date(1970, 1, day) for day in (2, 3, 5)]),
        [1, 2, 4],
    ),
    "numbers": (motes.Data([1.0, 2, 3], [0.5, 2, 7]), [0.5, 2, 7]),
    "text": (pd.Series([1.0, 2, 3], ["a", "b", "c"]), [0, 1, 2]),
    "none": (np.array([1.0, 2, 3]), [0, 1, 2]),
}


@pytest.mark.slow_but("periods", "polars")
@pytest.mark.parametrize("name", LABELLED)
def test_rows_are_placed_by_their_labels(name, ax):
    data, places = LABELLED[name]
    model = motes.models.LinearGaussian(1.0, 1.0, 1.0, 1.0)
    data = motes.Data.from_frame(data, observations="y", time="day") if name == "polars" else data
    plot.increments(motes.filter(model, data, KALMAN), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata()[:, 0], places)
    if name == "text":
        assert ax.xaxis.get_major_formatter()(1, 0) == "b"


@pytest.mark.slow
def test_the_genealogy_holds_each_ancestor_of_a_last_particle_once(ax, key):
    result = motes.filter(Level(0.5), Y, PF, key=key, save=("particles", "ancestors"))
    particles, ancestors, steps = np.array(result.particles), np.array(result.ancestors), set()
    for child in range(100):
        for row in range(5, 0, -1):
            steps.add((particles[row - 1, ancestors[row, child]], particles[row, child]))
            child = ancestors[row, child]
    drawn = plot.genealogy(result, ax=ax).lines[-1].get_ydata().reshape(-1, 3)[:, :2]
    assert sorted(map(tuple, drawn)) == sorted(steps)
    assert len(steps) < 400
    np.testing.assert_array_equal(plot.ess(result).lines[0].get_ydata(), result.ess)


@pytest.mark.slow
def test_a_trace_and_a_profile_mark_the_estimate_and_its_interval(ax, key):
    found = fit(starts={"variance": [0.5, 3.0]}, key=key)
    *starts, best, estimate = plot.trace(found, "variance", ax=ax).lines
    np.testing.assert_allclose([line.get_ydata()[0] for line in starts], [0.5, 3], 1e-5)
    np.testing.assert_allclose(estimate.get_ydata(), found.model.variance)
    np.testing.assert_array_equal(best.get_ydata(), found.trace.parameters["variance"])
    assert plot.trace(found).get_ylabel() == "log-likelihood"

    profile = motes.profile(found, Y, KALMAN, parameter="variance", values=[1, 0.01, 0.3, 20, 5])
    line, _, cut, *ends = plot.profile(profile).lines
    np.testing.assert_allclose(line.get_xdata(), [0.01, 0.3, 1, 5, 20])
    np.testing.assert_allclose(cut.get_ydata(), found.log_likelihood - 1.9207, atol=1e-3)
    np.testing.assert_allclose([end.get_xdata()[0] for end in ends], profile.confidence_interval())


@pytest.mark.slow
def test_a_posterior_has_a_density_and_an_interval_for_each_entry(ax, key):
    target = dist.Joint({"b": dist.Normal(np.array([0.0, 5.0]), 1.0), "n": dist.Poisson(3.0)})
    chains = motes.mcmc.sample(target, target, key=key, num_samples=5000, thin=5)
    assert [one.get_xlabel() for one in plot.posterior(chains)] == ["b[0]", "b[1]", "n"]
    assert len(plot.posterior(chains, "b")) == 2
    (panel,) = plot.posterior(chains, "b[1]", ax=ax)
    grid, density = panel.lines[0].get_xydata().T
    np.testing.assert_allclose(density, stats.norm.pdf(grid, 5), atol=0.03)
    inside = panel.collections[0].get_paths()[0].vertices[:, 0]
    np.testing.assert_allclose([inside.min(), inside.max()], stats.norm.interval(0.9, 5), atol=0.15)
    counts, shares = plot.posterior(chains, "n")[0].lines[0].get_xydata().T
    np.testing.assert_allclose(shares, stats.poisson.pmf(counts, 3), atol=0.02)


def test_mistakes_name_their_remedy(monkeypatch):
    result = motes.filter(Level(0.5), Y, KALMAN)
    with pytest.raises(TypeError, match=r"result of motes\.fit, not a FilterResult"):
        plot.trace(result)
    with pytest.raises(ValueError, match="no particles"):
        plot.ess(result)
    with pytest.raises(ValueError, match="save="):
        plot.genealogy(result)
    with pytest.raises(ValueError, match="Take one member"):
        plot.states(jax.tree.map(lambda leaf: leaf[None], result))
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        plot.states(result, ax=[1, 2])
    with pytest.raises(ValueError, match="pass `times=`"):
        plot.states(motes.filter(Level(0.5), Y.to_numpy(), KALMAN), ax=plot.states(result))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"motes\[plot\]"):
        plot.states(result)


def test_a_forecast_follows_its_history_under_the_name_of_its_column(ax, key):
    months = pd.date_range("2024-01-01", periods=7, freq="MS")
    frame, model = pd.DataFrame(twice_series(), months, ["near", "far"]), Twice()
    forecast = motes.forecast(model, motes.filter(model, frame[:4], KALMAN).state, 3, key=key)
    swapped = frame[["far", "near"]]
    plot.observations(forecast, "far", history=swapped[:4], ax=ax, num_paths=2)
    history, mean, _, second = ax.lines
    np.testing.assert_allclose(history.get_ydata(), frame["far"][:4], rtol=1e-6)
    np.testing.assert_allclose(mean.get_ydata(), forecast.observations[..., 1].mean(0), atol=1e-5)
    np.testing.assert_allclose(second.get_ydata(), forecast.observations[1, :, 1])
    assert list(mean.get_xdata()) == list(months[4:])
    assert ax.get_ylabel() == "far"
    with pytest.raises(ValueError, match="pass earlier ones as `history`"):
        plot.observations(forecast, "observation[1]", data=frame, ax=ax)


def test_data_against_simulations(ax, key):
    y = pd.Series([0.5, np.nan, -1.0], DAYS, name="depth")
    paths = motes.simulate(Autoregression(), 3, key=key, num_samples=5000)
    plot.observations(paths, data=y, ax=ax)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), y)
    np.testing.assert_allclose(band(ax)[1], stats.norm.ppf(0.95) * 1.81**0.5, atol=0.15)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", "depth")


def test_calibration_counts_the_pit_of_one_horizon(ax, key):
    scores = motes.backtest(Autoregression(), series(12), KALMAN, key=key, horizons=(1, 2))
    plot.calibration(scores, horizon=2, bins=4, ax=ax)
    heights = [bar.get_height() for bar in ax.containers[0]]
    np.testing.assert_allclose(heights, np.histogram(scores.pit[1, 2:], 4, (0, 1))[0] * 4 / 10)
    with pytest.raises(ValueError, match="`horizon` is 3"):
        plot.calibration(scores, horizon=3, ax=ax)
