import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from tests import oracles
from tests.models import Autoregression, Level, Vector, series, variant, vector_series
from tests.oracles import differences, flat

KALMAN = motes.KalmanFilter()


def test_nile(reference, precision):
    value = motes.log_likelihood(Level(1469.1, 15099), reference("nile")["volume"], KALMAN)
    assert value == pytest.approx(-641.585578, abs=1e-4 if precision == "float32" else 1e-6)


@pytest.mark.slow_but("float32")
def test_vector_model_with_gaps_equals_statsmodels(precision):
    y, model = vector_series(), Vector()
    exact, got = oracles.vector(y, *jax.tree.leaves(model)), motes.filter(model, y, KALMAN)
    close = {"atol": 1e-5 if precision == "float32" else 1e-12, "rtol": 0}
    np.testing.assert_allclose(got.log_likelihood_increments, exact.llf_obs, **close)
    np.testing.assert_allclose(got.mean, exact.filtered_state.T, **close)
    np.testing.assert_allclose(got.variance, np.diagonal(exact.filtered_state_cov), **close)


@pytest.mark.slow
def test_score_with_gaps():
    y, model = vector_series(), Vector()
    expected = differences(lambda *p: oracles.vector(y, *p).llf, jax.tree.leaves(model))
    got = jax.jit(jax.grad(motes.log_likelihood))(model, y, KALMAN)
    np.testing.assert_allclose(flat(got), expected, atol=1e-4)


@pytest.mark.slow
def test_hessian_under_vmap(float64):
    y, points = series(gaps=[0, 7]), np.array([[0.8, 0.6, 0.9], [0.1, 1.0, 0.5]])
    hessian = jax.hessian(lambda p: motes.log_likelihood(Autoregression(*p), y, KALMAN))
    for point, got in zip(points, jax.vmap(hessian)(points), strict=True):
        expected = differences(
            lambda *p: differences(lambda *q: oracles.autoregression(y, *q).llf, p), point, 1e-4
        )
        np.testing.assert_allclose(got, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_diffuse_trend_with_a_noiseless_level_in_float32():
    model = variant(
        initial=lambda self, step: dist.Joint((dist.Normal(0, 1e4), dist.Normal(0, 1e4))),
        transition=lambda self, x, step: dist.Joint(
            (dist.Dirac(x[0] + x[1]), dist.Normal(x[1], self.tau))
        ),
        observation=lambda self, x, step: dist.Normal(x[0], self.sigma),
    )

    def exact(tau, sigma):
        matrices = {"a": [[1, 1], [0, 1]], "q": np.diag([0, tau**2]), "c": [1, 0], "r": sigma**2}
        return oracles.kalman(series(), **matrices, mean=[0, 0], covariance=1e8 * np.eye(2)).llf

    value, score = jax.value_and_grad(motes.log_likelihood)(model, series(), KALMAN)
    assert value == pytest.approx(exact(0.6, 0.9), abs=1e-4)
    np.testing.assert_allclose(flat(score)[1:], differences(exact, [0.6, 0.9], 1e-3), atol=1e-3)


@pytest.mark.slow
def test_arma_with_low_rank_noise_and_exact_observations():
    model = variant(
        initial=lambda self, step: dist.Normal(jnp.zeros(2), 1.0),
        transition=lambda self, x, step: dist.Pushforward(
            lambda e: jnp.array([self.rho * x[0] + x[1] + e + 0.2, self.sigma * e]),
            dist.Normal(0, self.tau),
        ),
        observation=lambda self, x, step: dist.Dirac(x[0]),
    )
    y = series(gaps=[4])

    def exact(rho, tau, theta):
        matrices = {"a": [[rho, 1], [0, 0]], "q": tau**2 * np.outer([1, theta], [1, theta])}
        start = {"mean": [0, 0], "covariance": np.eye(2), "drift": [0.2, 0]}
        return oracles.kalman(y, **matrices, c=[1, 0], r=0, **start).llf

    value, score = jax.value_and_grad(motes.log_likelihood)(model, y, KALMAN)
    assert value == pytest.approx(exact(0.8, 0.6, 0.9), rel=1e-5)
    np.testing.assert_allclose(flat(score), differences(exact, [0.8, 0.6, 0.9]), rtol=1e-3)


def test_irregular_times_equal_a_finer_grid_with_gaps():
    def transition(self, x, step):
        decay = self.rho**step.dt
        return dist.Normal(decay * x, self.tau * jnp.sqrt((1 - decay**2) / (1 - self.rho**2)))

    y = series(gaps=[0, 1, 5, 6, 7, 12])
    times = np.flatnonzero(~np.isnan(y))
    data = motes.Data(y[times], times, start=0)
    value = motes.log_likelihood(variant(transition=transition), data, KALMAN)
    assert value == pytest.approx(oracles.autoregression(y).llf)


@pytest.mark.parametrize(
    ("method", "law", "message"),
    [
        ("transition", lambda x: dist.Normal(jnp.sin(x), 1), "mean of `transition` is not linear"),
        ("transition", lambda x: dist.Normal(jnp.clip(x, -1e9, 1e9), 1), "not linear"),
        ("transition", lambda x: dist.Normal(x + (x > 1e6), 1), "not linear"),
        ("transition", lambda x: dist.Normal(jnp.fmod(x, 1), 1), "not linear"),
        ("transition", lambda x: dist.Normal(jnp.floor(x), 1), "not linear"),
        ("transition", lambda x: dist.Normal(jax.lax.stop_gradient(x), 1), "not linear"),
        ("transition", lambda x: dist.Simulator(jax.random.normal), "returns a Simulator"),
        ("transition", lambda x: dist.Pushforward(jnp.exp, dist.Normal(0, 1)), "in the noise"),
        ("transition", lambda x: dist.Pushforward(lambda e: x * e, dist.Normal(0, 1)), "variance"),
        ("observation", lambda x: dist.Normal(0, jnp.exp(x)), "variance of `observation`"),
        ("observation", lambda x: dist.StudentT(5, x, 1), "`observation` returns a StudentT"),
    ],
)
def test_other_models_are_refused_while_tracing(method, law, message):
    model = variant(**{method: lambda self, x, step: law(x)})
    with pytest.raises(TypeError, match=f"{message}.*ParticleFilter"):
        jax.eval_shape(motes.log_likelihood, model, series(), KALMAN)


def test_a_linear_model_may_loop_and_branch():
    def transition(self, x, step):
        def substep(x, switch):
            return x * jnp.where(switch > 0, self.rho**0.5, 1), None

        mean, _ = jax.lax.scan(substep, x, jnp.array([1.0, -1, 1]))
        return dist.Normal(jax.lax.cond(step.index < 99, lambda: mean, lambda: -x), self.tau)

    value = motes.log_likelihood(variant(transition=transition), series(), KALMAN)
    assert value == pytest.approx(oracles.autoregression(series()).llf)


@pytest.mark.slow
def test_score_where_a_leading_variance_is_zero():
    def noise(theta):
        return jnp.outer(jnp.array([theta, 1]), jnp.array([theta, 1]))

    model = variant(
        initial=lambda self, step: dist.MultivariateNormal(jnp.zeros(2), noise(self.rho - 0.8)),
        transition=lambda self, x, step: dist.MultivariateNormal(
            jnp.array([0, x[0]]), noise(self.rho - 0.8)
        ),
        observation=lambda self, x, step: dist.Normal(x[1], 0.5),
    )

    def exact(theta):
        q = np.outer([theta, 1], [theta, 1])
        return oracles.kalman(
            series(), a=[[0, 0], [1, 0]], q=q, c=[0, 1], r=0.25, mean=[0, 0], covariance=q
        ).llf

    score = jax.grad(motes.log_likelihood)(model, series(), KALMAN)
    assert score.rho == pytest.approx(differences(exact, [0.0])[0], rel=1e-4)


@pytest.mark.slow
def test_score_as_a_noiseless_state_decays_to_nothing():
    model = variant(
        initial=lambda self, step: dist.Normal(0, 1),
        transition=lambda self, x, step: dist.Dirac(self.rho * x),
    )
    y = series(400)

    def exact(rho):
        return oracles.kalman(y, a=rho, q=0, c=1, r=0.81, mean=0, covariance=1).llf

    score = jax.grad(motes.log_likelihood)(model, y, KALMAN)
    assert score.rho == pytest.approx(differences(exact, [0.8])[0], rel=1e-3)
