"""The Gaussian filters and their smoother, where covariances are singular or very wide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import motes
from motes import distributions as dist
from motes.smoothers import BackwardSampling, history
from tests import oracles
from tests.oracles import assert_mean
from tests.smoothers.linear import Linear, dense

KALMAN = motes.KalmanFilter()
SIZE, WIDTH, LENGTH = 3, 2, 10


def drawn(seed):
    """A model and a series from it. Its numbers are exact in float32, and so is any zero."""
    random = np.random.default_rng(seed)

    def entries(*shape):
        return np.round(16 * random.normal(size=shape)) / 16

    def of_any_rank(size):
        return entries(size, size) * (random.random(size) < 0.6) * (random.random((size, 1)) < 0.8)

    a = [entries(SIZE, SIZE) / 2, np.triu(np.ones((SIZE, SIZE))), np.roll(np.eye(SIZE), 1, 0)]
    a = a[random.integers(3)]
    p = [of_any_rank(SIZE), np.diag(2.0 ** random.choice([0, 10], SIZE)), 2.0**10 * np.eye(SIZE)]
    q, c, r, p = of_any_rank(SIZE), entries(WIDTH, SIZE), of_any_rank(WIDTH), p[random.integers(3)]
    x, rows = np.clip(p, -4, 4) @ entries(SIZE), []
    for _ in range(LENGTH):
        rows.append(c @ x + r @ entries(WIDTH))
        x = a @ x + q @ entries(SIZE)
    y = np.where(random.random((LENGTH, WIDTH)) < 0.25, np.nan, rows)
    return Linear(a, q, c, r, p), y


def assert_moments(found, mean, variance, tolerance):
    """Means within a share of a standard deviation, or else of their own size."""
    spread, scale = np.sqrt(np.maximum(variance, 0)), 1 + np.abs(mean).max()
    np.testing.assert_array_less(np.abs(found.mean - mean), tolerance * (spread + 0.05 * scale))
    errors = np.abs(np.sqrt(found.variance) - spread)
    np.testing.assert_array_less(errors, tolerance * (spread + 0.05 * scale))


@pytest.mark.parametrize("seeds", [range(40), range(40, 400)], ids=["some", "many"])
@pytest.mark.slow_but("float32-some", "float64-some")
def test_random_models_match_one_dense_solve(precision, seeds):
    """Where exact observations fix the whole path, rounding may grow until they seem to disagree.

    That has to be rare, and to come with the warning.
    """
    tolerance, warned = 2e-2 if precision == "float32" else 1e-7, []
    for seed in seeds:
        model, y = drawn(seed)
        try:
            exact, filtered = dense(model, y), motes.filter(model, y, KALMAN)
        except motes.CollapseWarning:
            assert sum(map(np.linalg.matrix_rank, (model.q, model.r))) < WIDTH, seed
            warned.append(seed)
            continue
        assert filtered.log_likelihood == pytest.approx(exact.log_likelihood, abs=tolerance), seed
        assert_moments(filtered, exact.filtered_mean, exact.filtered_variance, tolerance)
        assert_moments(motes.smooth(model, y, KALMAN), exact.mean, exact.variance, tolerance)
    assert len(warned) <= len(seeds) / 100, warned


def moving_average(length=100):
    shock = np.array([[1.0], [0.4]])
    model = Linear([[0, 1], [0, 0]], shock, [[1, 0]], [[0]], np.c_[shock, [0.4, 0]])
    noise = np.random.default_rng(0).normal(size=length + 1)
    return model, noise[1:] + 0.4 * noise[:-1]


def shocks_given(y):
    """The mean and covariance of the shocks e_{-1}, e_0, ... of that moving average."""
    mixing = np.eye(len(y), len(y) + 1, 1) + 0.4 * np.eye(len(y), len(y) + 1)
    gain = np.linalg.solve(mixing @ mixing.T, mixing).T
    return gain @ y, np.eye(len(y) + 1) - gain @ mixing


class Bent(Linear):
    """The same model, which no filter can tell to be linear."""

    def transition(self, x, step):
        return super().transition(x + 1e-20 * jnp.sin(x), step)


@pytest.mark.slow_but("float32-KalmanFilter")
@pytest.mark.parametrize(
    "algorithm",
    [
        KALMAN,
        motes.ExtendedKalmanFilter(),
        motes.UnscentedKalmanFilter(),
        motes.CubatureKalmanFilter(),
    ],
    ids=lambda one: type(one).__name__,
)
def test_a_moving_average_with_no_observation_noise(precision, algorithm, key):
    model, y = moving_average()
    model = model if algorithm is KALMAN else Bent(*jax.tree.leaves(model))
    mean, covariance = shocks_given(y)
    found = motes.smooth(model, y, algorithm, key=key, method=BackwardSampling(4000))
    assert found.variance[0, 1] / 0.4**2 == pytest.approx(0.1344, abs=1e-5)
    np.testing.assert_allclose(found.mean, np.c_[y, 0.4 * mean[1:]], atol=1e-5)
    np.testing.assert_allclose(found.paths[..., 0], np.tile(y, (4000, 1)), atol=1e-5)
    deviations = found.paths[:, :3, 1] / 0.4 - mean[1:4]
    products = deviations[:, :, None] * deviations[:, None]
    assert_mean(products, covariance[1:4, 1:4], error_below=0.004)


def test_a_running_sum_on_that_moving_average():
    model, y = moving_average(300)
    mean, covariance = shocks_given(y)
    found = motes.smooth_sum(lambda x_prev, x, y, step: x_prev[1] * x[1], model, y, KALMAN)
    exact = 0.4**2 * np.sum(mean[1:-1] * mean[2:] + np.diag(covariance, 1)[1:])
    assert found.value == pytest.approx(exact, abs=1e-3)


def seasonal(variance):
    a = linalg.block_diag([[1, 1], [0, 1]], np.vstack([-np.ones(11), np.eye(10, 11)]))
    q, c = np.eye(13, 3) * [0.03, 0.003, 0.01], np.eye(13)[[0]] + np.eye(13)[[2]]
    t = np.arange(60)
    y = 5 + 0.01 * t + 0.2 * np.sin(t * np.pi / 6) + 0.04 * np.random.default_rng(0).normal(size=60)
    return Linear(a, q, c, [[0.02]], variance**0.5 * np.eye(13)), y


def exactly_diffuse(model, y):
    found = oracles.KalmanSmoother(1, 13, initialization="diffuse", selection=np.eye(13))
    found.bind(np.array(y)[:, None])
    a, q, c, r = (np.array(one, float) for one in (model.a, model.q, model.c, model.r))
    found["transition"], found["state_cov"], found["design"], found["obs_cov"] = (
        a,
        q @ q.T,
        c,
        r @ r,
    )
    return oracles.smoothed(found.smooth())


@pytest.mark.slow_but("whole")
@pytest.mark.parametrize("budget", [history.HISTORY_BUDGET, 1], ids=["whole", "in segments"])
def test_a_wide_start_in_float32_is_as_good_as_an_exactly_diffuse_one(budget, monkeypatch):
    monkeypatch.setattr(history, "HISTORY_BUDGET", budget)
    model, y = seasonal(1e7)
    y = y[: 60 - (budget == 1)]  # Another shape is traced afresh.
    found, (mean, variance) = motes.smooth(model, y, KALMAN), exactly_diffuse(model, y)
    np.testing.assert_allclose(found.variance, variance, rtol=0.01)
    np.testing.assert_array_less(np.abs(found.mean - mean), 0.02 * np.sqrt(variance))


class Quarters(motes.Model):
    """Each row is a year: its four quarters and their total, all exact."""

    def initial(self, step):
        return dist.Normal(jnp.full(4, 25.0), 3.0)

    def transition(self, x, step):
        return dist.Normal(0.7 * x + 7.5, 3.0)

    def observation(self, x, step):
        return dist.Dirac(jnp.append(x, x.sum()))


def test_an_exact_total_adds_nothing_if_it_agrees_and_is_impossible_if_not(precision):
    quarters = np.round(np.random.default_rng(0).normal(25, 3, (6, 4)), 1)
    y = np.c_[quarters, quarters.sum(1)]
    errors = quarters - np.r_[np.full((1, 4), 25), 0.7 * quarters[:-1] + 7.5]
    exact = -np.sum(errors**2 / 9 + np.log(18 * np.pi)) / 2
    assert motes.log_likelihood(Quarters(), y, KALMAN) == pytest.approx(exact, abs=1e-4)
    y[3, 4] += 0.1
    with pytest.warns(
        motes.CollapseWarning, match="step 3.*disagrees.*mark it as missing"
    ) as caught:
        assert motes.log_likelihood(Quarters(), y, KALMAN) == -np.inf
    assert "particle" not in str(caught[0].message)
    y[3, 4] = np.nan
    assert motes.log_likelihood(Quarters(), y, KALMAN) == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
def test_a_total_that_earlier_rows_determine(precision):
    """The state is the last four quarters. Each row has the newest, and every fourth the total."""
    a, c = np.eye(4, k=-1) + 0.7 * np.diag([1, 0, 0, 0]), [[0.3, 0, 0, 0], [0.3] * 4]
    model = Linear(a, np.eye(4, 1), c, np.zeros((2, 1)), 100 * np.eye(4))
    quarters = np.random.default_rng(1).normal(size=12)
    y = np.c_[quarters, np.full(12, np.nan)]
    alone = dense(model, y).log_likelihood
    y[3::4, 1] = quarters.reshape(3, 4).sum(1)
    assert motes.log_likelihood(model, y, KALMAN) == pytest.approx(alone, abs=1e-4)


@pytest.mark.slow
def test_em_from_a_wide_start_in_float32():
    def fitted():
        a, c = [[1, 1], [0, 1]], [[1, 0]]
        model = motes.models.LinearGaussian(a, [1e-3, 1e-5], c, 1e-3, initial_covariance=1e7)
        fit = motes.fit(
            model,
            seasonal(1)[1],
            KALMAN,
            method=motes.estimators.EM(num_steps=5),
            fixed=("transition_matrix", "observation_matrix"),
            standard_errors=False,
        )
        return oracles.flat((fit.model.transition_covariance, fit.model.observation_covariance))

    single = fitted()
    with jax.enable_x64(True):
        np.testing.assert_allclose(single, fitted(), rtol=0.02, atol=2e-7)
