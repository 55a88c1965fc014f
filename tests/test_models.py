"""The ready-made models, against their equations written out again."""

import jax
import numpy as np
import pytest
from scipy import stats

import motes
from motes import models
from tests import oracles
from tests.models import Vector, series, vector_series
from tests.oracles import assert_mean, replicate


@pytest.mark.slow
def test_linear_gaussian():
    y, matrices = vector_series(), jax.tree.leaves(Vector())
    model = models.LinearGaussian(*matrices, initial_mean=[0.5, -0.5])
    value = motes.log_likelihood(model, y, motes.KalmanFilter())
    assert value == pytest.approx(oracles.vector(y, *matrices).llf, rel=1e-5)
    assert models.LinearGaussian(0.9, np.eye(2), 1, 1).transition_matrix.shape == (2, 2)
    with pytest.raises(ValueError, match=r"`transition_covariance` has shape \(3, 3\)"):
        models.LinearGaussian(np.eye(2), np.eye(3), 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("leverage", [None, -0.7])
def test_stochastic_volatility(leverage):
    y, x, rho = series(10), np.linspace(-7, 7, 500), leverage or 0

    def moves(index):
        mean = -0.3 + 0.8 * (x + 0.3) + 0.6 * rho * y[index - 1] * np.exp(-x / 2)
        return stats.norm.pdf(x, mean[:, None], 0.6 * np.sqrt(1 - rho**2))

    seen = stats.norm.pdf(y[:, None], 0, np.exp(x / 2))
    exact = oracles.quadrature(x, stats.norm.pdf(x, -0.3, 1), moves, seen)
    model = models.StochasticVolatility(-0.3, 0.8, 0.6, leverage)
    runs = replicate(lambda key: motes.filter(model, y, key=key), 200)
    assert_mean(np.exp(runs.log_likelihood - exact.log_likelihood), 1, error_below=0.01)
    assert_mean(oracles.columns(runs.mean)[..., :1], exact.mean, error_below=0.005, slack=3e-3)


@pytest.mark.slow
def test_growth():
    y, x = np.array([0.3, 6.2, 0.1, 9.5, 11.0]), np.linspace(-40, 40, 1201)

    def moves(index):
        mean = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * index)
        return stats.norm.pdf(x, mean[:, None], 10**0.5)

    seen = stats.norm.pdf(y[:, None], x**2 / 20)
    exact = oracles.quadrature(x, stats.norm.pdf(x, 0, 2**0.5), moves, seen)
    algorithm = motes.ParticleFilter(10_000)
    runs = replicate(lambda key: motes.filter(models.Growth(), y, algorithm, key=key), 100)
    assert_mean(runs.mean, exact.mean[:, 0], error_below=0.15, slack=0.01)
    assert_mean(np.exp(runs.log_likelihood - exact.log_likelihood), 1, error_below=0.01)


def test_bearings_only(key):
    model = models.BearingsOnly(0.01, 0.02, [-3.0, 0.0, 0.0, 0.0], 0.1)
    observer = np.random.default_rng(0).normal(size=(2000, 2))
    data = motes.Data(np.full(2000, np.nan), 2.0 * np.arange(2000), inputs=observer)
    path = motes.simulate(model, data, key=key)
    place, speed = np.split(np.asarray(path.states, float), 2, 1)
    np.testing.assert_allclose(np.diff(place, axis=0), speed[1:] + speed[:-1], atol=1e-3)
    sights = np.angle(np.exp(1j * np.asarray(path.observations)) / ((place - observer) @ [1, 1j]))
    for noise in (np.diff(speed, axis=0).ravel(), sights):
        assert stats.kstest(noise / 0.02, "norm").pvalue > 1e-3


def test_hidden_markov():
    y, moves, means, scales = series(), np.array([[0.9, 0.1], [0.4, 0.6]]), [-1, 1], [0.5, 2]
    value = motes.log_likelihood(
        models.HiddenMarkov(moves, means, scales), y, motes.FiniteStateFilter()
    )
    seen = stats.norm.pdf(y[:, None], means, scales)
    assert value == pytest.approx(oracles.forward(np.full(2, 0.5), moves, seen), rel=1e-5)
    with pytest.raises(ValueError, match="one row for each regime"):
        motes.filter(models.HiddenMarkov(moves, [0, 1, 2], scales), y, motes.FiniteStateFilter())
