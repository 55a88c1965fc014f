"""The results of Stata, KFAS and Kim and Nelson's GAUSS programs, as statsmodels ships them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import macrodata
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.tests.results import results_kalman_filter, results_sarimax

import motes
from tests import oracles
from tests.smoothers.linear import Linear, from_statsmodels, root_of

KALMAN, FOLDER = motes.KalmanFilter(), Path(results_sarimax.__file__).parent
AIRLINE = results_sarimax.air2_stationary
single = pytest.mark.slow_but("float32")


def airline(y, **options):
    values = np.r_[AIRLINE["params_ma"], AIRLINE["params_seasonal_ma"], AIRLINE["params_variance"]]
    return SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), **options), values


@single
def test_the_airline_model_fills_a_gap(precision):
    y = np.log(AIRLINE["data"])
    gapped = np.where((np.arange(144) >= 60) & (np.arange(144) < 72), np.nan, y)
    for series in (gapped, y):
        peer, values = airline(series)
        model, _ = from_statsmodels(peer.smooth(values))
        exact = airline(series, use_exact_diffuse=True)[0].smooth(values).smoother_results
        found = motes.smooth(model, series, KALMAN)
        np.testing.assert_allclose(found.mean @ model.c[0], exact.smoothed_forecasts[0], atol=2e-4)
    np.testing.assert_allclose(found.mean @ model.c[0], y, atol=1e-5)


@pytest.mark.slow
def test_statas_likelihoods(precision):
    options = {"simple_differencing": True, "hamilton_representation": True}
    peer, values = airline(np.log(AIRLINE["data"]), **options)
    found = motes.log_likelihood(*from_statsmodels(peer.filter(values)), KALMAN)
    assert found == pytest.approx(AIRLINE["loglike"], abs=2e-4)

    true = results_sarimax.wpi1_stationary
    drift = (1 - true["params_ar"][0]) * true["params_mean"][0]
    values = np.r_[drift, true["params_ar"], true["params_ma"], true["params_variance"]]
    result = SARIMAX(true["data"], order=(1, 1, 1), trend="c", **options).filter(values)
    model, y = from_statsmodels(result)
    found = motes.log_likelihood(model, y - result.filter_results.obs_intercept.T, KALMAN)
    assert found == pytest.approx(true["loglike"], abs=2e-4)


@single
def test_statas_states_of_an_autoregression(precision):
    stata = pd.read_csv(FOLDER / "results_wpi1_ar3_stata.csv")
    peer = SARIMAX(
        stata["wpi"], order=(3, 1, 0), simple_differencing=True, hamilton_representation=True
    )
    model, y = from_statsmodels(peer.filter([0.5270715, 0.0952613, 0.2580355, 0.5307459]))
    for verb, columns in ((motes.filter, "sf1 sf2 sf3"), (motes.smooth, "sm1 sm2 sm3")):
        np.testing.assert_allclose(
            verb(model, y, KALMAN).mean, stata[columns.split()][1:], atol=1e-4
        )


def assert_smooths_as_statsmodels(model, y):
    a, q, c, r, p = (np.array(one, float) for one in (model.a, model.q, model.c, model.r, model.p))
    exact = oracles.kalman(y, a=a, q=q @ q.T, c=c, r=r @ r.T, mean=0 * a[0], covariance=p @ p.T)
    found = motes.smooth(model, y, KALMAN)
    np.testing.assert_allclose(found.mean, oracles.smoothed(exact)[0], atol=1e-4)


@single
def test_clarks_trend_and_cycle(precision):
    true = results_kalman_filter.uc_uni
    trend, cycle, slope, *phi = true["parameters"]
    a = np.array([[1, 0, 0, 1], [0, *phi, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    model = Linear(a, np.diag([trend, cycle, 0, slope]), [[1, 1, 0, 0]], [[0]], 10 * a)
    y, start = np.log(true["data"]), true["start"]
    found = motes.filter(model, y, KALMAN)
    assert found.log_likelihood_increments[start:].sum() == pytest.approx(true["loglike"], abs=5e-3)
    np.testing.assert_allclose(found.mean[start:, [0, 1, 3]], true["states"], atol=1.5e-4)
    assert_smooths_as_statsmodels(model, y)


@pytest.mark.slow
def test_clarks_model_with_unemployment(precision):
    true = results_kalman_filter.uc_bi
    trend, cycle, slope, natural, error, first, second, *loadings = true["parameters"]
    a = np.zeros((6, 6))
    a[[0, 0, 1, 1, 2, 3, 4, 5], [0, 4, 1, 2, 1, 2, 4, 5]] = 1, 1, first, second, 1, 1, 1, 1
    q, c = np.diag([trend, cycle, 0, 0, slope, natural]), [[1, 1, 0, 0, 0, 0], [0, *loadings, 0, 1]]
    model, data = Linear(a, q, c, np.diag([0, error]), 10 * a), np.array(true["data"])[4:]
    found = motes.filter(model, y := np.c_[np.log(data[:, 0]), data[:, 1] / 100], KALMAN)
    assert found.log_likelihood == pytest.approx(true["loglike"], abs=0.015)
    np.testing.assert_allclose(
        found.mean[true["start"] :, [0, 1, 4, 5]], true["states"], atol=1.5e-4
    )
    assert_smooths_as_statsmodels(model, y)


def growth():
    return macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]].to_numpy()


def assert_as_kfas(model, y, name, tolerance):
    kfas = pd.read_csv(FOLDER / name)
    states = kfas[["alphahat1", "alphahat2", "alphahat3"]]
    found = motes.smooth(model, y, KALMAN)
    np.testing.assert_allclose(found.mean, states, atol=tolerance)
    predicted = motes.filter(model, y, KALMAN).mean @ model.a.T
    np.testing.assert_allclose(predicted, kfas[["a1", "a2", "a3"]], atol=tolerance)
    return found


@pytest.mark.slow
def test_kfas_with_missing_entries(precision):
    y, one = np.diff(growth(), axis=0), np.eye(3)
    y[:50, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, 0] = y[119:130, 2] = np.nan
    assert_as_kfas(Linear(one, one, one, one, 1e3 * one), y, "results_smoothing_R.csv", 1e-4)


@single
def test_kfas_on_a_vector_autoregression(precision):
    a = [
        [-0.1119908792, 0.8441841604, 0.0238725303],
        [0.2629347724, 0.4996718412, -0.0173023305],
        [-3.2192369082, 4.1536028244, 0.4514379215],
    ]
    q = 1e-10 * np.array(
        [[640649, 388496, 2148769], [388496, 572802, 15550], [2148769, 15550, 17088585]]
    )
    model = Linear(a, root_of(q), np.eye(3), np.diag(np.diag(q) ** 0.5), 1e3 * np.eye(3))
    found = assert_as_kfas(
        model, np.diff(np.log(growth()), axis=0), "results_smoothing2_R.csv", 1e-6
    )
    assert found.log_likelihood == pytest.approx(1695.34872, abs=1e-3)
