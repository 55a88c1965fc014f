"""The square-root and the localised ensemble filters, and the ensemble smoother."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from motes.runtime import lapack
from tests import models, oracles
from tests.filters.test_block import Independent, Y, kalman_sum


def test_the_taper_is_gaspari_and_cohns():
    # Equation 4.10 of Gaspari and Cohn (1999), in exact fractions.
    expected = [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0]
    np.testing.assert_allclose(motes.taper([0, 1, 2, 3, 4, 9], 2), expected, atol=1e-12)


class Still(motes.Model):
    """A state that never moves, so that the filter is exact for its first members' moments."""

    scale: jax.Array = motes.param(motes.Positive(), default=0.7)
    count: int = 3

    def initial(self, step):
        return dist.Normal(jnp.arange(3.0), 1.0)

    def transition(self, x, step):
        return dist.Dirac(x)

    def observation(self, x, step):
        return dist.Normal(jnp.tile(x + jnp.roll(x, 1) / 2, 3)[: self.count], self.scale)


@pytest.mark.slow_but("9-True", "2-False")
@pytest.mark.parametrize("is_local", [False, True])
@pytest.mark.parametrize("count", [2, 9])
def test_the_transform_is_the_kalman_update_of_the_members_moments(count, is_local, key):
    weights = np.ones((3, count)) if is_local else None
    algorithm = motes.EnsembleKalmanFilter(5, square_root=True, localization=weights)
    y = np.random.default_rng(0).normal(size=(4, count))
    y[0] = y[2, 1] = np.nan
    result = motes.filter(Still(count=count), y, algorithm, key=key, save="particles")
    members = np.array(result.particles, float)

    def exact(scale):
        c = np.tile(np.eye(3) + np.roll(np.eye(3), 1, 0) / 2, (3, 1))[:count]
        prior = {"mean": members[0].mean(0), "covariance": np.cov(members[0].T)}
        return oracles.kalman(
            y, a=np.eye(3), q=np.zeros((3, 3)), c=c, r=scale**2 * np.eye(count), **prior
        )

    np.testing.assert_allclose(result.log_likelihood, exact(0.7).llf, rtol=1e-5)
    np.testing.assert_allclose(result.mean, exact(0.7).filtered_state.T, atol=1e-5)
    np.testing.assert_allclose(
        np.cov(members[-1].T), exact(0.7).filtered_state_cov[..., -1], atol=1e-5
    )
    score = jax.grad(motes.log_likelihood)(Still(count=count), y, algorithm, key=key).scale
    np.testing.assert_allclose(
        score, oracles.differences(lambda s: exact(s).llf, [0.7])[0], rtol=1e-3
    )


@pytest.mark.slow_but("True")
@pytest.mark.parametrize("square_root", [False, True])
def test_independent_units_are_filtered_and_smoothed_apart(square_root):
    algorithm = motes.EnsembleKalmanFilter(1000, square_root=square_root, localization=np.eye(6))
    runs = oracles.replicate(lambda key: motes.smooth(Independent(), Y, algorithm, key=key), 32)
    exact = np.concatenate([oracles.smoothed(oracles.autoregression(own)) for own in Y.T], -1)
    oracles.assert_mean(runs.mean, exact[0], error_below=0.02, slack=3e-3)
    oracles.assert_mean(runs.variance, exact[1], error_below=0.01, slack=3e-3)
    oracles.assert_mean(
        runs.log_likelihood, kalman_sum(0.8, 0.6, 0.9, 0), error_below=0.1, slack=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("square_root", [False, True])
def test_the_smoother_with_correlated_noise_and_gaps(square_root):
    model, y = models.Vector(), models.vector_series()
    algorithm = motes.EnsembleKalmanFilter(2000, square_root=square_root)
    runs = oracles.replicate(lambda key: motes.smooth(model, y, algorithm, key=key), 32)
    exact = oracles.vector(y, model.a, model.q, model.c, model.r)
    oracles.assert_mean(runs.mean, oracles.smoothed(exact)[0], error_below=0.02, slack=3e-3)
    oracles.assert_mean(runs.variance, oracles.smoothed(exact)[1], error_below=0.01, slack=3e-3)
    oracles.assert_mean(runs.log_likelihood, exact.llf, error_below=0.05, slack=0.02)


@pytest.mark.slow_but("False")
@pytest.mark.parametrize("is_local", [False, True])
def test_many_precise_observations_keep_their_accuracy(is_local, key):
    model, weights = Still(scale=1e-3, count=9), np.ones((3, 9)) if is_local else None
    y = np.array(motes.simulate(model, 2, key=key).observations)
    y[0] = np.nan
    algorithm = motes.EnsembleKalmanFilter(6, square_root=True, localization=weights)
    result = motes.filter(model, y, algorithm, key=key, save="particles")
    members = np.array(result.particles[0], float)
    c = np.tile(np.eye(3) + np.roll(np.eye(3), 1, 0) / 2, (3, 1))
    prior = {"mean": members.mean(0), "covariance": np.cov(members.T)}
    exact = oracles.kalman(y, a=np.eye(3), q=np.zeros((3, 3)), c=c, r=1e-6 * np.eye(9), **prior)
    np.testing.assert_allclose(result.mean, exact.filtered_state.T, atol=1e-5)
    np.testing.assert_allclose(result.log_likelihood, exact.llf, atol=0.01)


class Ring(motes.Model):
    def initial(self, step):
        return dist.Normal(jnp.zeros(40), 1.0)

    def transition(self, x, step):
        return dist.Normal(0.7 * x + 0.14 * (jnp.roll(x, 1) + jnp.roll(x, -1)), 0.3)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


@pytest.mark.parametrize(("cores", "has_batches"), [(2, False), (64, True)])
def test_few_cores_factorise_one_matrix_at_a_time(cores, has_batches, key, monkeypatch):
    # Two batches at once deadlock jaxlib 0.10 on two cores.
    monkeypatch.setattr(lapack, "allowed_cores", lambda: cores)
    jax.clear_caches()
    algorithm = motes.EnsembleKalmanFilter(5, square_root=True, localization=np.ones((3, 2)))

    def score(y):
        return jax.grad(motes.log_likelihood)(Still(count=2), y, algorithm, key=key)

    text = jax.jit(jax.vmap(score)).lower(np.ones((2, 4, 2))).as_text()
    shapes = re.findall(r"custom_call @lapack_.* : \(tensor<(\w+)>", text)
    assert shapes
    assert any(shape.count("x") > 2 for shape in shapes) == has_batches


def test_the_local_smoother_beats_its_filter_with_few_more_members_than_neighbours(key):
    truth, gaps = motes.simulate(Ring(), 60, key=key), np.abs(np.arange(40)[:, None] - range(40))
    weights = motes.taper(np.minimum(gaps, 40 - gaps), 2)
    algorithm = motes.EnsembleKalmanFilter(10, square_root=True, localization=weights)
    filtered, smoothed = (
        np.mean((verb(Ring(), truth.observations, algorithm, key=key).mean - truth.states) ** 2)
        for verb in (motes.filter, motes.smooth)
    )
    assert smoothed < filtered


@pytest.mark.parametrize(
    ("model", "weights", "message"),
    [
        (Independent(), np.ones((6, 5)), "has shape .6, 5."),
        (Independent(), -np.eye(6), "weights from 0 to 1"),
        (models.Vector(), np.ones((2, 3)), "returns a MultivariateNormal"),
    ],
)
def test_a_localisation_that_does_not_fit_is_refused(model, weights, message, key):
    y = Y if isinstance(model, Independent) else Y[:, :3]
    with pytest.raises((TypeError, ValueError), match=message):
        motes.filter(model, y, motes.EnsembleKalmanFilter(9, localization=weights), key=key)
