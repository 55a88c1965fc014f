"""The quasi-Monte Carlo and controlled filters."""

import jax
import numpy as np
import pytest

import motes
from motes import distributions as dist
from tests import oracles
from tests.models import Autoregression, Polio, Vector, polio_data, series, variant, vector_series
from tests.oracles import assert_mean, replicate


def values(model, data, algorithm, count=200):
    found = replicate(lambda key: motes.log_likelihood(model, data, algorithm, key=key), count)
    return np.asarray(found, float)


@pytest.mark.slow
def test_quasi_monte_carlo_is_unbiased_when_tiny_and_converges_faster_than_one_over_n():
    model, y = Autoregression(), series(6)
    exact = oracles.autoregression(y).llf
    tiny = values(model, y, motes.QuasiParticleFilter(6), 50_000)
    assert_mean(np.exp(tiny - exact), 1, error_below=0.006)
    large = values(model, y, motes.QuasiParticleFilter(1536))
    assert np.mean((large - exact) ** 2) < tiny.var() / 256**1.4


@pytest.mark.slow
def test_quasi_monte_carlo_gains_in_two_dimensions():
    y, model = vector_series(), Vector()
    quasi = values(model, y, motes.QuasiParticleFilter(1024))
    exact = oracles.vector(y, *jax.tree.leaves(model)).llf
    assert_mean(np.exp(quasi - exact), 1, error_below=0.01)
    assert quasi.var() < values(model, y, motes.ParticleFilter(1024)).var() / 4


@pytest.mark.slow
def test_quasi_pieces_equal_the_whole_when_the_start_has_more_noise(key):
    model = variant(
        initial=lambda self, step: dist.Pushforward(sum, dist.Normal(np.zeros(2), 0.7)),
        observation=lambda self, x, step: dist.StudentT(4, x, 0.5),
    )
    y, algorithm = series(6), motes.QuasiParticleFilter(16, proposal=motes.proposals.Laplace())
    whole, first = (motes.filter(model, rows, algorithm, key=key) for rows in (y, y[:3]))
    rest = motes.filter(model, y[3:], algorithm, state=first.state)
    np.testing.assert_allclose(rest.mean, whole.mean[3:], atol=1e-4)


@pytest.mark.slow
def test_control_is_exact_on_a_linear_model():
    y, model = vector_series(), Vector()
    exact = oracles.vector(y, *jax.tree.leaves(model)).llf
    np.testing.assert_allclose(values(model, y, motes.ControlledFilter(), 10), exact, atol=2e-3)


@pytest.mark.slow
def test_control_on_polio(reference):
    frame = reference("polio")
    model = Polio([0.244, -3.82, 0.162, -0.478, 0.413, -0.0109], 0.665, 0.519)
    controlled = values(model, polio_data(frame), motes.ControlledFilter(128))
    assert_mean(np.exp(controlled - oracles.polio(model, frame)), 1, error_below=0.01)
    assert (
        controlled.var() < values(model, polio_data(frame), motes.ParticleFilter(128)).var() / 100
    )


def test_control_needs_particles_enough_for_its_regression(key):
    with pytest.raises(ValueError, match="at least 10 of them"):
        motes.filter(Vector(), vector_series(), motes.ControlledFilter(8), key=key)
