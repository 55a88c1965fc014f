"""Bearings and headings near plus or minus pi."""

import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from tests import oracles
from tests.models import variant

EKF, UKF = motes.ExtendedKalmanFilter(), motes.UnscentedKalmanFilter()
SUM, ENSEMBLE = motes.GaussianSumFilter(4), motes.EnsembleKalmanFilter(2000)

# A point due west, so that a small step to the north or south crosses the cut.
NORTH = np.array([0.02, -0.03, 0.01, -0.01, 0.03, -0.02])
BEARINGS = np.arctan2(NORTH, -1)
EXACT = oracles.kalman(NORTH, a=1, q=0.02**2, c=1, r=0.02**2, mean=0, covariance=0.03**2)
NOISE = {"loc": 0.0, "scale": 0.02}
LAWS = {
    "declared": lambda x: dist.WrappedNormal(jnp.arctan2(x, -1), 0.02),
    "plain": lambda x: dist.Normal(jnp.arctan2(x, -1), 0.02),
    "degrees": lambda x: dist.Normal(jnp.degrees(jnp.arctan2(x, -1)), np.degrees(0.02)),
    "complex": lambda x: dist.Normal(jnp.angle(1j * x - 1), 0.02),
    "modulo": lambda x: dist.Normal((jnp.arctan2(x, -1) + np.pi) % (2 * np.pi) - np.pi, 0.02),
    "added": lambda x: dist.Pushforward(lambda e: jnp.arctan2(x, -1) + e, dist.Normal(**NOISE)),
    "within": lambda x: dist.Pushforward(lambda e: jnp.arctan2(x + e, -1), dist.Normal(**NOISE)),
}


@pytest.mark.slow_but("ExtendedKalmanFilter-declared", "ExtendedKalmanFilter-plain")
@pytest.mark.parametrize(
    ("algorithm", "law"),
    [
        *((EKF, law) for law in LAWS),
        (UKF, "within"),
        (motes.CubatureKalmanFilter(), "declared"),
        (SUM, "plain"),
        (ENSEMBLE, "added"),
        (motes.ParticleFilter(2000, proposal=motes.proposals.Unscented()), "declared"),
    ],
    ids=lambda one: one if isinstance(one, str) else type(one).__name__,
)
def test_the_residual_wraps(algorithm, law, key):
    model = variant(
        initial=lambda self, step: dist.Normal(0.0, 0.03),
        transition=lambda self, x, step: dist.Normal(x, 0.02),
        observation=lambda self, x, step: LAWS[law](x),
    )
    unit = np.degrees(1) if law == "degrees" else 1
    got = motes.filter(model, unit * BEARINGS, algorithm, key=key)
    np.testing.assert_allclose(got.mean, EXACT.filtered_state[0], atol=2e-3)
    assert got.log_likelihood == pytest.approx(EXACT.llf - 6 * np.log(unit), abs=0.25)


@pytest.mark.slow
def test_a_bearing_of_a_sampled_position_wraps(key):
    model = variant(
        initial=lambda self, step: dist.Joint((dist.Normal(0.0, 0.03), dist.Normal(**NOISE))),
        transition=lambda self, x, step: dist.Joint((dist.Dirac(sum(x)), dist.Normal(**NOISE))),
        observation=lambda self, x, step: LAWS["declared"](x[0]),
    )
    value = motes.log_likelihood(model, BEARINGS, motes.RaoBlackwellizedFilter(5000), key=key)
    assert value == pytest.approx(EXACT.llf, abs=0.25)


@pytest.mark.slow_but("unscented")
@pytest.mark.parametrize("algorithm", [UKF, SUM, ENSEMBLE], ids=["unscented", "sum", "ensemble"])
def test_a_state_that_is_an_angle(algorithm, key):
    model = variant(
        initial=lambda self, step: dist.WrappedNormal(np.pi, 0.03),
        transition=lambda self, x, step: dist.WrappedNormal(x, 0.02),
        observation=lambda self, x, step: dist.WrappedNormal(x, 0.02),
    )
    got = motes.filter(model, BEARINGS, algorithm, key=key)
    np.testing.assert_allclose(np.sin(got.mean), EXACT.filtered_state[0], atol=2e-3)
    np.testing.assert_allclose(got.variance, EXACT.filtered_state_cov[0, 0], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fn", [lambda x, arctan: jnp.tan(arctan(x)), lambda x, arctan: x + 0.1 * arctan(x)]
)
def test_a_function_of_an_angle_is_no_angle(fn):
    def means(arctan):
        model = variant(observation=lambda self, x, step: dist.Normal(fn(x, arctan), 1.0))
        return motes.filter(model, [9.0, -4.0], EKF).mean

    np.testing.assert_allclose(means(lambda x: jnp.arctan2(x, 1.0)), means(jnp.arctan), rtol=1e-4)
