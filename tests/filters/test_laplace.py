"""The Laplace approximation at the mode of a path, its smoother, and the twists that it gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import motes
from examples import volatility
from motes import distributions as dist
from tests import models, oracles

LAPLACE = motes.LaplaceFilter()


def test_a_linear_model_is_exact(key):
    model, y = models.Vector(), models.vector_series()
    exact = oracles.vector(y, model.a, model.q, model.c, model.r)
    method = motes.smoothers.BackwardSampling(4000)
    smoothed = motes.smooth(model, y, LAPLACE, key=key, method=method)
    np.testing.assert_allclose(smoothed.log_likelihood, exact.llf, rtol=1e-5)
    np.testing.assert_allclose(
        (smoothed.mean, smoothed.variance), oracles.smoothed(exact), atol=1e-5
    )
    products = jnp.einsum("pti,ptj->pij", smoothed.paths[:, 1:], smoothed.paths[:, :-1])
    oracles.assert_mean(products, oracles.lagged_products(exact), error_below=0.06)


@pytest.mark.slow
def test_the_filter_is_causal_resumes_and_takes_a_stack():
    model, y = models.Autoregression(), models.series(gaps=(0, 8, 19))
    exact = oracles.autoregression(y)
    first = motes.filter(model, y[:9], LAPLACE)
    second = motes.filter(model, y[9:], LAPLACE, state=first.state)
    np.testing.assert_allclose(np.r_[first.mean, second.mean], exact.filtered_state[0], atol=1e-5)
    np.testing.assert_allclose(second.log_likelihood, exact.llf, rtol=1e-5)
    values = jax.vmap(lambda one: motes.log_likelihood(model, one, LAPLACE))(
        motes.Data.stack([y, y[:6]])
    )
    np.testing.assert_allclose(values, [exact.llf, oracles.autoregression(y[:6]).llf], rtol=1e-5)


class Bent(models.Autoregression):
    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.rho * x + jnp.sin(x) / 2, self.tau)

    def observation(self, x, step):
        return dist.StudentT(4, x, self.sigma)


def dense(y, rho, tau, sigma):
    """Laplace's approximation to `Bent`, from the whole Hessian in float64."""

    def terms(x):
        errors, slopes = x[1:] - rho * x[:-1] - np.sin(x[:-1]) / 2, rho + np.cos(x[:-1]) / 2
        value = stats.norm.logpdf(x[0]) + stats.norm.logpdf(errors, 0, tau).sum()
        gradient = np.r_[errors * slopes / tau**2, 0] - np.r_[x[0], errors / tau**2]
        gradient += np.nan_to_num(5 * (y - x) / (4 * sigma**2 + (y - x) ** 2))
        return value + np.nansum(stats.t.logpdf(y, 4, x, sigma)), gradient

    x = optimize.minimize(lambda x: [-part for part in terms(x)], np.nan_to_num(y), jac=True).x
    x = optimize.root(lambda x: terms(x)[1], x, tol=1e-13).x
    hessian = oracles.differences(lambda x: terms(x)[1], [x])
    return (
        terms(x)[0] - np.linalg.slogdet(-hessian / (2 * np.pi))[1] / 2,
        x,
        np.linalg.inv(-hessian),
    )


@pytest.mark.slow
def test_a_nonlinear_model_with_an_outlier_has_the_dense_approximation():
    y, point = models.series(10, gaps=(3,)) + 8 * (np.arange(10) == 6), (0.3, 0.6, 0.9)
    value, mode, covariance = dense(y, *point)
    smoothed = motes.smooth(Bent(*point), y, LAPLACE)
    np.testing.assert_allclose(smoothed.log_likelihood, value, rtol=1e-5)
    np.testing.assert_allclose(
        (smoothed.mean, smoothed.variance), (mode, np.diag(covariance)), atol=1e-4
    )

    def slopes(*at):
        return oracles.differences(lambda *moved: dense(y, *moved)[0], at, 1e-3)

    def ours(at):
        return motes.log_likelihood(Bent(*at), y, LAPLACE)

    np.testing.assert_allclose(jax.grad(ours)(jnp.array(point)), slopes(*point), atol=2e-3)
    exact = oracles.differences(slopes, point, 1e-2)
    np.testing.assert_allclose(jax.hessian(ours)(jnp.array(point)), exact, atol=0.05, rtol=0.01)


def dense_volatility(model, y):
    """Laplace's approximation by Newton's method on the whole precision matrix."""
    mu, phi, sigma, n = float(model.mu), float(model.phi), float(model.sigma), len(y)
    diagonal, beside = np.r_[1, np.full(n - 2, 1 + phi**2), 1], np.eye(n, k=1) + np.eye(n, k=-1)
    prior, x = (np.diag(diagonal) - phi * beside) / sigma**2, np.zeros(n)
    for _ in range(20):
        curvature = y**2 * np.exp(-x) / 2
        x += np.linalg.solve(prior + np.diag(curvature), curvature - 0.5 - prior @ (x - mu))
    ratio = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(prior + np.diag(curvature))[1]
    return stats.norm.logpdf(y, 0, np.exp(x / 2)).sum() + (ratio - (x - mu) @ prior @ (x - mu)) / 2


@pytest.mark.slow_but("twists")
@pytest.mark.parametrize("what", ["value", "twists"])
def test_stochastic_volatility_against_quadrature(what):
    returns, model = (
        volatility.load_returns()[:1000],
        volatility.Volatility(-0.1956, 0.9836, 0.1834),
    )
    exact = oracles.volatility(model, returns)
    if what == "value":
        approximation = dense_volatility(model, np.asarray(returns, float))  # 0.21 below exact
        np.testing.assert_allclose(
            motes.log_likelihood(model, returns, LAPLACE), approximation, atol=0.005
        )
        return
    algorithm = motes.ControlledFilter(32, num_iterations=0)
    values = oracles.replicate(
        lambda key: motes.log_likelihood(model, returns, algorithm, key=key), 200
    )
    oracles.assert_mean(np.exp(values - exact), 1, error_below=0.015)


@pytest.mark.slow
def test_large_counts_from_a_far_start_and_a_model_with_no_mode():
    counting = models.variant(observation=lambda _, x, step: dist.Poisson(jnp.exp(x)))
    y = np.array([3000, 2500, 0, 4000])
    exact = oracles.autoregressive(lambda x: stats.poisson.pmf(y[:2, None] // 10, np.exp(x)))
    np.testing.assert_allclose(
        motes.log_likelihood(counting, y[:2] // 10, LAPLACE), exact.log_likelihood, atol=0.01
    )
    assert np.isfinite(motes.log_likelihood(counting, y, LAPLACE))
    bounded = models.variant(observation=lambda _, x, step: dist.Uniform(x - 1, x + 1))
    with pytest.raises(TypeError, match="moves an edge of its support"):
        motes.log_likelihood(bounded, np.array([0.0, 0.5]), LAPLACE)
    clipped = models.variant(observation=lambda _, x, step: dist.Poisson(jnp.maximum(x - 1, 0)))
    with pytest.raises(motes.ModelError, match="found no mode"):
        motes.log_likelihood(clipped, np.array([0, 2]), LAPLACE)
    with pytest.raises(TypeError, match="LaplaceFilter needs normal noise"):
        motes.log_likelihood(models.SimulatedAutoregression(), y, LAPLACE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observation", "y", "refits"),
    [
        (lambda x: dist.Poisson(jnp.exp(4 + x)), [60, 40, 90, 70], False),
        (lambda x: dist.Poisson(jnp.exp(4 * x)), [0, 0, 1, 0], True),
        (lambda x: dist.Normal(x**2, 0.3), [1.0, 2.0, 1.5, 1.0], True),
    ],
    ids=["large counts", "skewed", "two modes"],
)
def test_the_default_refits_the_twists_only_where_they_fall_short(observation, y, refits, key):
    model = models.variant(observation=lambda _, x, step: observation(x))
    default, plain = (
        motes.log_likelihood(model, np.array(y), motes.ControlledFilter(**options), key=key)
        for options in ({}, dict(num_iterations=0))
    )
    assert (abs(default - plain) > 1e-4) == refits


class Heading(motes.Model):
    def initial(self, step):
        return dist.Normal(2.8, 0.2)

    def transition(self, x, step):
        return dist.WrappedNormal(x, 0.2)

    def observation(self, x, step):
        return dist.WrappedNormal(x, 0.1)


def test_an_angle_is_followed_round_the_circle():
    y = 2.8 + 0.25 * np.arange(30) + 0.1 * np.random.default_rng(0).normal(size=30)
    exact = oracles.kalman(y, a=1, q=0.04, c=1, r=0.01, mean=[2.8], covariance=[[0.04]])
    found = motes.log_likelihood(Heading(), np.angle(np.exp(1j * y)), LAPLACE)
    np.testing.assert_allclose(found, exact.llf, atol=1e-3)


class Pendulum(motes.Model):
    def initial(self, step):
        return dist.Normal(jnp.array([1.5, 0.0]), 0.3)

    def transition(self, x, step):
        velocity = x[1] - 0.98 * jnp.sin(x[0])
        return dist.Normal(jnp.array([x[0] + 0.1 * velocity, velocity]), jnp.array([0, 0.2]))

    def observation(self, x, step):
        return dist.Normal(jnp.sin(x[0]), 0.1)


@pytest.mark.slow
def test_the_mode_is_found_when_the_path_with_no_noise_falls_out_of_phase(key):
    for seed in range(4):
        y = motes.simulate(Pendulum(), 200, key=jax.random.key(seed)).observations
        near = motes.log_likelihood(Pendulum(), y, motes.ParticleFilter(100_000), key=key)
        # A mode that slips by a swing is hundreds lower.
        assert abs(motes.log_likelihood(Pendulum(), y, LAPLACE) - near) < 1
