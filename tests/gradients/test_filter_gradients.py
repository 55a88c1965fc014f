"""Derivatives of a filter's results, and of the likelihood of further rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from motes.gradients import MOP, Backward, OptimalTransport, Soft
from tests import oracles
from tests.models import Autoregression, Chain, series, variant
from tests.oracles import assert_mean, differences, replicate, rows

Y, POINT, PF = series(10, gaps=[0, 5]), [0.8, 0.6, 0.9], motes.ParticleFilter(2000)


def test_a_loss_on_the_means_and_variances_has_kalmans_gradient():
    def loss(model, key):
        result = motes.filter(model, Y, PF, key=key, gradient=MOP())
        return jnp.sum((result.mean - 1) ** 2 + result.variance)

    def exact(*point):
        found = oracles.autoregression(Y, *point)
        return np.sum((found.filtered_state - 1) ** 2 + found.filtered_state_cov[0])

    slopes = replicate(lambda key: jax.grad(loss)(Autoregression(), key), 500)
    assert_mean(rows(slopes), differences(exact, POINT), error_below=0.15)


@pytest.mark.slow
def test_discrete_draws_pass_on_the_derivative_of_their_odds():
    y = series(6)

    def chance(model, key):
        return motes.filter(model, y, PF, key=key, gradient=MOP()).mean[jnp.array([0, -1])].sum()

    def exact(moves):
        moves, found = moves / moves.sum(1, keepdims=True), []
        for value in y:
            law = (found[-1] @ moves if found else moves[0]) * stats.norm.pdf(value, [-0.5, 1])
            found.append(law / law.sum())
        return found[0][1] + found[-1][1]

    slopes = replicate(lambda key: jax.grad(chance)(Chain(), key).moves, 200)
    assert_mean(rows(slopes), differences(exact, [Chain().moves]), error_below=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [MOP(1.0), MOP(0.5), Soft(), OptimalTransport()], ids=repr)
def test_the_likelihood_has_the_value_and_the_score_of_log_likelihood(gradient, key):
    def of_filter(*arguments, **options):
        return motes.filter(*arguments, **options).log_likelihood_increments.sum()

    pf = motes.ParticleFilter(60)
    found, expected = (
        jax.value_and_grad(fn)(Autoregression(), Y, pf, key=key, gradient=gradient)
        for fn in (of_filter, motes.log_likelihood)
    )
    np.testing.assert_allclose(oracles.flat(found), oracles.flat(expected), rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_a_controller_is_differentiated_within_a_scan():
    model = variant(transition=lambda self, x, step: dist.Normal(0.8 * x + step.inputs, 0.6))
    y = jnp.asarray(series(6))

    def cost(gain, key):
        def run(y, push, **options):
            data = motes.Data(y[None], inputs=push[None])
            return motes.filter(model, data, PF, gradient=MOP(), **options)

        def visit(state, y):
            result = run(y, -gain * jnp.exp(state.log_weights) @ state.particles, state=state)
            return result.state, result.mean[0] ** 2

        return jax.lax.scan(visit, run(y[0], jnp.zeros(()), key=key).state, y[1:])[1].sum()

    def exact(gain):
        mean, variance, squares = 0.0, 1.0, []
        for index, value in enumerate(np.asarray(y, float)):
            if index:
                mean, variance = (0.8 - gain) * mean, 0.64 * variance + 0.36
            share = variance / (variance + 0.81)
            mean, variance = mean + share * (value - mean), (1 - share) * variance
            squares.append(mean**2)
        return sum(squares[1:])

    slopes = replicate(lambda key: jax.grad(cost)(0.3, key), 200)
    assert_mean(slopes, differences(exact, [0.3])[0], error_below=0.02)


def later_rows(*point):
    """The log-likelihood of the rows from the fifth on, given the filter's law at `POINT`."""
    before = oracles.autoregression(Y[:4])
    mean, variance = before.filtered_state[0, -1], before.filtered_state_cov[0, 0, -1]
    rho, tau, sigma = point
    first = dict(mean=rho * mean, covariance=rho**2 * variance + tau**2)
    return oracles.kalman(Y[4:], a=rho, q=tau**2, c=1, r=sigma**2, **first).llf


@pytest.mark.slow_but("Backward")
@pytest.mark.parametrize(
    ("algorithm", "gradient"),
    [(PF, None), (PF, MOP()), (motes.KalmanFilter(), None)],
    ids=["Backward", "MOP", "Kalman"],
)
def test_further_rows_have_the_truncated_score(algorithm, gradient):
    def both(key):
        state = motes.filter(Autoregression(), Y[:4], algorithm, key=key).state
        fn = jax.value_and_grad(motes.log_likelihood)
        return fn(Autoregression(), Y[4:], algorithm, state=state, gradient=gradient)

    expected = [later_rows(*POINT), *differences(later_rows, POINT)]
    assert_mean(rows(replicate(both, 100)), expected, error_below=0.04, slack=2e-3)


def test_a_state_shows_its_cloud(key):
    def run(key):
        return motes.filter(
            Autoregression(), Y, motes.ParticleFilter(30), key=key, save="particles"
        )

    results = jax.vmap(run)(jax.random.split(key, 2))
    np.testing.assert_array_equal(results.state.particles, results.particles[:, -1])
    np.testing.assert_allclose(results.state.log_weights, results.log_weights[:, -1], atol=1e-5)
    with pytest.raises(AttributeError, match="normal laws"):
        _ = motes.filter(Autoregression(), Y, motes.KalmanFilter()).state.particles


def test_a_derivative_that_would_be_wrong_is_refused(key):
    def mean(model, **options):
        return motes.filter(model, Y, PF, key=key, **options).mean.sum()

    def in_pieces(model):
        state = motes.filter(model, Y[:4], PF, key=key, gradient=MOP()).state
        return motes.log_likelihood(model, Y[4:], PF, state=state)

    with pytest.raises(TypeError, match=r"score alone.*MOP"):
        mean(Autoregression(), gradient=Backward())
    with pytest.raises(ValueError, match="`quantiles` has no right derivative"):
        mean(Autoregression(), gradient=MOP(), save="quantiles")
    with pytest.raises(ValueError, match="no single ancestor"):
        mean(Autoregression(), gradient=OptimalTransport(), save="ancestors")
    with pytest.raises(ValueError, match="odds of a discrete draw"):
        jax.eval_shape(jax.grad(lambda model: mean(model, gradient=Soft())), Chain())
    with pytest.raises(TypeError, match=r"stop_gradient\(state\)"):
        jax.eval_shape(jax.grad(in_pieces), Autoregression())


def test_a_batch_of_filters_is_differentiated_from_outside(key):
    def loss(model, y):
        result = motes.filter(model, y, motes.ParticleFilter(20), key=key, gradient=MOP())
        return jnp.sum(result.mean**2)

    ys, model = 2 * jax.random.normal(key, (2, 6)), Autoregression()
    found = jax.grad(lambda model: jax.vmap(loss, (None, 0))(model, ys).sum())(model)
    expected = sum(jax.grad(loss)(model, y).rho for y in ys)
    np.testing.assert_allclose(found.rho, expected, rtol=1e-4)
