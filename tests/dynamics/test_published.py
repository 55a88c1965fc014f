"""The blowflies and London's measles, against their published likelihoods."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

from examples import blowflies, cholera, london
from motes import distributions as dist
from tests.dynamics.test_outbreaks import assert_published


@pytest.mark.slow
def test_nicholsons_blowflies(reference, key):
    found = cholera.evaluate(*blowflies.build(reference("blowflies")), key, 12, 10_000)
    # At pomp's estimates, five runs of 10,000 particles with a standard deviation of 0.8 each.
    assert_published(found, -1465.7, 0.8 / 5**0.5, most=0.4)


@pytest.mark.slow
def test_london_measles(reference, key):
    frames = reference("spatial/measles_cases"), reference("spatial/measles_demography")
    found = cholera.evaluate(*london.build(*frames), key, 12, 10_000)
    # He, Ionides and King (2010) give the value and its error.
    assert_published(found, -3804.9, 0.16, most=0.6)


def test_the_blowflies_start_from_their_first_fortnight():
    days = np.arange(0, 30, 2)
    frame = pd.DataFrame({"day": days, "count": 100 + 10 * days})
    model, data = blowflies.build(frame[::-1])
    np.testing.assert_array_equal(model.first_counts, 100 + 10 * np.arange(15))
    np.testing.assert_array_equal(data.observations, frame["count"][8:])
    assert data.start == 14
    with pytest.raises(ValueError, match="has no day"):
        blowflies.build(frame.assign(day=frame["day"].where(days > 0)))


def rounded_normal(y, mean, scale):
    """The log-probability in float64, where the plain difference serves in the lower tail."""
    upper = (np.where(y == 0, -mean, -np.abs(y - mean)) + 0.5) / scale
    lower = np.where(y == 0, -np.inf, upper - 1 / scale)
    return np.log(special.ndtr(upper) - special.ndtr(lower) + 1e-300)


def test_a_rounded_normal_report_and_its_slope_are_right_in_the_tails():
    means = np.array([5e-6, 0.5, 3, 30, 300, 3000, 1e6])[:, None]
    scales = np.sqrt(means * (0.512 + 0.116**2 * means))
    distances = np.array([-9, -6, -1, 0, 0.3, 2, 6, 12, 30, 100, 1e4])
    y = np.clip(np.round(means + distances * scales), 0, 1e7)
    y, means, scales = (one.ravel() for one in np.broadcast_arrays(y, means, scales))

    def log_prob(log_scale, mean, y):
        law = dist.Rounded(dist.Normal(mean, jax.numpy.exp(log_scale)), low=0)
        return jax.numpy.logaddexp(law.log_prob(y), np.log(1e-300))  # The paper's floor.

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_prob)))(np.log(scales), means, y)
    ends = [rounded_normal(y, means, scales * np.exp(move)) for move in (1e-4, -1e-4)]
    np.testing.assert_allclose(values, rounded_normal(y, means, scales), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(slopes, (ends[0] - ends[1]) / 2e-4, rtol=0.01, atol=1e-3)
