"""RTS and forward-backward, against statsmodels, filterpy and enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy import stats

import motes
from motes import distributions as dist
from motes.smoothers import BackwardSampling
from tests import oracles
from tests.models import Autoregression, Chain, Level, Vector, series, variant, vector_series
from tests.oracles import assert_mean

KALMAN = motes.KalmanFilter()


@pytest.mark.slow_but("float32-KalmanFilter()")
@pytest.mark.parametrize(
    "algorithm", [KALMAN, motes.ExtendedKalmanFilter(), motes.UnscentedKalmanFilter()], ids=repr
)
def test_a_linear_model_with_gaps(algorithm, precision):
    y, model = vector_series(), Vector()
    exact = oracles.vector(y, *jax.tree.leaves(model))
    found = motes.smooth(model, y, algorithm)
    tolerance = 1e-5 if precision == "float32" else 1e-12
    np.testing.assert_allclose(
        [found.mean, found.variance], oracles.smoothed(exact), atol=tolerance
    )


@pytest.mark.slow
def test_a_diffuse_start_in_float32(reference):
    y = reference("nile")["volume"]
    exact = oracles.kalman(y, a=1, q=1469.1, c=1, r=15099, mean=0, covariance=1e7)
    found = motes.smooth(Level(1469.1, 15099), y, KALMAN)
    np.testing.assert_allclose(
        [found.mean, found.variance], np.squeeze(oracles.smoothed(exact)), rtol=1e-5
    )


@pytest.mark.slow
def test_a_known_start_with_noise_of_low_rank():
    a, spread = np.array([[0.9, 0.3, 0], [0.1, 0.7, 0.2], [0.3, 0, 0.5]]), np.array([0.3, 0.7, 1.1])
    model = variant(
        initial=lambda self, step: dist.Dirac(jnp.array([1.0, -2.0, 3.0])),
        transition=lambda self, x, step: dist.Pushforward(
            lambda e: a @ x + e * spread, dist.Normal(0, 1)
        ),
        observation=lambda self, x, step: dist.Normal(x[0], 1.0),
    )
    y, start = series(8), {"mean": [1, -2, 3], "covariance": np.zeros((3, 3))}
    exact = oracles.kalman(y, a=a, q=np.outer(spread, spread), c=[1, 0, 0], r=1, **start)
    found = motes.smooth(model, y, KALMAN)
    np.testing.assert_allclose([found.mean, found.variance], oracles.smoothed(exact), atol=1e-3)


@pytest.mark.slow
def test_nonlinear_models(float64):
    def moved(x):
        return 0.5 * x + np.sin(x)

    model = variant(transition=lambda self, x, step: dist.Normal(0.5 * x + jnp.sin(x), self.tau))
    y, algorithm = series(10), motes.UnscentedKalmanFilter(1, 2, 1)
    filtered = motes.filter(model, y, algorithm)
    peer = UnscentedKalmanFilter(
        1, 1, 1, None, lambda x, dt: moved(x), MerweScaledSigmaPoints(1, 1, 2, 1)
    )
    peer.Q = np.array([[0.36]])
    mean, variance, _ = peer.rts_smoother(
        np.array(filtered.mean)[:, None], np.array(filtered.variance)[:, None, None]
    )
    found = motes.smooth(model, y, algorithm)
    np.testing.assert_allclose([found.mean, found.variance], [mean.ravel(), variance.ravel()])

    filtered = motes.filter(model, y, motes.ExtendedKalmanFilter())
    mean, variance = np.array(filtered.mean), np.array(filtered.variance)
    for t in reversed(range(9)):
        slope = 0.5 + np.cos(mean[t])
        predicted = slope**2 * variance[t] + 0.36
        gain = variance[t] * slope / predicted
        mean[t] += gain * (mean[t + 1] - moved(mean[t]))
        variance[t] += gain**2 * (variance[t + 1] - predicted)
    found = motes.smooth(model, y, motes.ExtendedKalmanFilter())
    np.testing.assert_allclose([found.mean, found.variance], [mean, variance])


@pytest.mark.slow
def test_gaussian_paths_have_the_joint_law(key):
    y, model = vector_series(), Vector()
    exact = oracles.vector(y, *jax.tree.leaves(model))
    paths = motes.smooth(model, y, KALMAN, key=key, method=BackwardSampling(20_000)).paths
    assert_mean(paths, oracles.smoothed(exact)[0], error_below=0.01)
    products = np.einsum("dti,dtj->dij", paths[:, 1:], paths[:, :-1])
    assert_mean(products, oracles.lagged_products(exact), error_below=0.05)


def test_forward_backward_and_its_paths(key):
    y, model = series(5, gaps=[2]), Chain()
    paths, chances = oracles.smoothed_chain(y, np.array(model.moves), model.means)
    method = BackwardSampling(50_000)
    found = motes.smooth(model, y, motes.FiniteStateFilter(), key=key, method=method)
    np.testing.assert_allclose(
        found.probabilities, np.c_[chances @ (1 - paths), chances @ paths], atol=1e-6
    )
    np.testing.assert_allclose(found.mean, chances @ paths, atol=1e-6)
    counts = (np.array(found.paths)[:, None] == paths).all(2).sum(0)
    assert stats.chisquare(counts, 50_000 * chances).pvalue > 1e-3


def test_a_chain_with_impossible_moves():
    y, model = series(6), Chain(((1.0, 0.0), (0.3, 0.7)))
    assert not motes.smooth(model, y, motes.FiniteStateFilter()).mean.any()


@pytest.mark.slow
def test_under_vmap_and_grad():
    y = series(8, gaps=[3])

    def total(point):
        return motes.smooth(Autoregression(*point), y, KALMAN).mean.sum()

    def exact(*point):
        return oracles.smoothed(oracles.autoregression(y, *point))[0].sum()

    points = np.array([[0.8, 0.6, 0.9], [0.2, 1.5, 0.4]])
    expected = [oracles.differences(exact, point) for point in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(total)))(points), expected, atol=1e-4)
