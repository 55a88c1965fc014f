"""The gradients that change the resampling."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import motes
from motes import distributions as dist
from motes.engine.weights import Cloud, Weights
from motes.gradients import Continuous, OptimalTransport, Soft
from motes.resamplers import Systematic
from tests import oracles
from tests.models import Autoregression, Chain, Vector, series, variant
from tests.oracles import assert_mean, differences, flat, replicate, rows

Y, POINT = series(12, gaps=[0, 5, 6]), [0.8, 0.6, 0.9]
SCORE = differences(lambda *p: oracles.autoregression(Y, *p).llf, POINT)


def runs_of(gradient, size, runs, **options):
    algorithm, both = (
        motes.ParticleFilter(size, **options),
        jax.value_and_grad(motes.log_likelihood),
    )
    values, scores = replicate(
        lambda key: both(Autoregression(), Y, algorithm, key=key, gradient=gradient), runs
    )
    return np.exp(values - oracles.autoregression(Y).llf), rows(scores)


def test_soft_resampling_to_even_weights_gives_the_score():
    ratios, scores = runs_of(Soft(0), 2000, 400, ess_threshold=1)
    assert_mean(ratios, 1, error_below=0.02)
    assert_mean(scores, SCORE, error_below=0.06)


@pytest.mark.slow
def test_soft_resampling_keeps_the_likelihood_and_trades_bias():
    bias = {}
    for alpha in (0, 0.5, 1):
        ratios, scores = runs_of(Soft(alpha), 2000, 400, ess_threshold=1)
        assert_mean(ratios, 1, error_below=0.02)
        bias[alpha] = np.linalg.norm(scores.mean(0) - SCORE)
    assert bias[0] < bias[0.5] < bias[1]


@pytest.mark.slow
def test_the_bias_of_transport_falls_with_epsilon():
    ratios, scores = runs_of(OptimalTransport(0.1), 80, 400)
    assert_mean(ratios, 1, error_below=0.05)
    assert_mean(
        scores, SCORE, error_below=0.1, slack=4 * len(Y) / 80
    )  # Any filter's bias at this N.
    blurred = runs_of(OptimalTransport(2.0), 80, 100)[1]
    assert np.linalg.norm(blurred.mean(0) - SCORE) > 2 * np.linalg.norm(scores.mean(0) - SCORE)


def test_a_sharp_transport_plan_is_the_linear_programme(key, float64):
    random = np.random.default_rng(0)
    points, weights = random.normal(size=(6, 2)), random.dirichlet(np.ones(6))
    scaled = points / points.std(0)
    costs = np.square(scaled[:, None] - scaled).sum(2)
    margins = np.vstack([np.kron(np.eye(6), np.ones(6)), np.kron(np.ones(6), np.eye(6))])
    plan = optimize.linprog(costs.ravel(), A_eq=margins, b_eq=np.r_[np.ones(6), 6 * weights]).x
    cloud = Cloud(jnp.array(points), Weights.of(jnp.log(weights)))
    found = OptimalTransport(0.005).resample(Systematic(), key, cloud)
    np.testing.assert_allclose(found.parents, plan.reshape(6, 6) @ points, atol=0.01)


def test_continuous_resampling_inverts_the_interpolated_distribution(key):
    points, weights = np.array([3.0, 0.0, 1.0, 7.0]), np.array([0.3, 0.1, 0.4, 0.2])
    cloud = Cloud(jnp.array(points), Weights.of(jnp.log(weights)))
    drawn = replicate(lambda key: Continuous().resample(Systematic(), key, cloud).parents, 5000)
    levels = np.linspace(0.02, 0.98, 25)
    expected = np.interp(levels, [0.05, 0.3, 0.65, 0.9], [0, 1, 3, 7])
    np.testing.assert_allclose(np.quantile(drawn, levels), expected, atol=0.06)


@pytest.mark.slow_but("Continuous()")
@pytest.mark.parametrize("gradient", [Continuous(), OptimalTransport()], ids=repr)
def test_the_likelihood_is_continuous_and_the_gradient_is_its_slope(gradient, key, float64):
    def value(rho):
        algorithm = motes.ParticleFilter(40, ess_threshold=1)
        return motes.log_likelihood(Autoregression(rho), Y, algorithm, key=key, gradient=gradient)

    grid = np.linspace(0.5, 0.8, 601)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(grid)
    np.testing.assert_allclose(np.diff(values), (slopes[1:] + slopes[:-1]) / 2 * 5e-4, atol=5e-4)
    assert values[-1] - values[0] == pytest.approx(np.trapezoid(slopes, grid), abs=2e-3)


class Guess(eqx.Module):
    pull: jax.Array

    def __call__(self, model, x, y, step):
        return dist.Normal(0.8 * x + self.pull * (y - 0.8 * x), 0.3)


@pytest.mark.slow
def test_a_proposal_is_trained_towards_the_optimal_one_or_refused(key):
    def value(guess, key, gradient):
        algorithm = motes.ParticleFilter(4, proposal=motes.proposals.Custom(guess))
        return motes.log_likelihood(
            Autoregression(0.8, 0.6, 0.3), Y, algorithm, key=key, gradient=gradient
        )

    def slope(pull):
        return replicate(lambda key: jax.grad(value)(Guess(pull), key, Soft(1.0)).pull, 200).mean()

    assert slope(jnp.array(0.5)) > 0 > slope(jnp.array(1.1))  # The optimal pull is 0.8.
    with pytest.raises(TypeError, match=r"cannot train.*Soft"):
        jax.grad(value)(Guess(jnp.array(0.5)), key, None)


@pytest.mark.slow
def test_a_model_that_is_undefined_where_nothing_is_observed(key):
    model = variant(
        transition=lambda self, x, step: dist.Normal(
            self.rho * x, self.tau * step.index / step.index
        ),
        observation=lambda self, x, step: dist.Normal(x, self.sigma / jnp.sqrt(step.inputs)),
    )
    data, score = motes.Data(Y, inputs=1.0 * ~np.isnan(Y)), jax.grad(motes.log_likelihood)
    found, expected = (
        flat(score(one, data, key=key, gradient=Soft())) for one in (model, Autoregression())
    )
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.slow
def test_the_mode_search_is_taken_as_given():
    model = variant(observation=lambda self, x, step: dist.Poisson(self.sigma * jnp.exp(x)))
    y, algorithm = (
        np.array([3, 0, np.nan, 5]),
        motes.ParticleFilter(1000, ess_threshold=0, proposal=motes.proposals.Laplace()),
    )

    def exact(rho, tau, sigma):
        pmf = oracles.stats.poisson.pmf
        return oracles.autoregressive(
            lambda x: pmf(y[:, None], sigma * np.exp(x)), rho, tau
        ).log_likelihood

    score = jax.grad(motes.log_likelihood)
    found = replicate(lambda key: score(model, y, algorithm, key=key, gradient=Soft()), 100)
    assert_mean(rows(found), differences(exact, POINT), error_below=0.06)


def test_refusals(key):
    def value(gradient, algorithm=None, model=None, y=Y):
        return motes.log_likelihood(
            model or Autoregression(), y, algorithm, key=key, gradient=gradient
        )

    with pytest.raises(TypeError, match=r"one number.*OptimalTransport"):
        value(Continuous(), model=Vector(), y=np.zeros((3, 3)))
    with pytest.raises(TypeError, match="integer leaves"):
        value(OptimalTransport(), model=Chain())
    with pytest.raises(ValueError, match="`moves` sets the odds"):
        jax.grad(lambda model: value(Soft(), model=model))(Chain())
    with pytest.raises(TypeError, match="needs a ParticleFilter"):
        value(Soft(), motes.TwoStageFilter(10))
    with pytest.raises(ValueError, match="`resampler`"):
        value(OptimalTransport(), motes.ParticleFilter(10, resampler=motes.resamplers.SSP()))
    with pytest.raises(ValueError, match="`ess_threshold`"):
        value(Continuous(), motes.ParticleFilter(10, ess_threshold=0.2))
    with pytest.raises(TypeError, match="only with the bootstrap"):
        value(Continuous(), motes.ParticleFilter(10, proposal=motes.proposals.Laplace()))
    with pytest.raises(ValueError, match="`epsilon`"):
        OptimalTransport(0)
    with pytest.raises(TypeError, match=r"no second derivative.*observed_information"):
        jax.hessian(lambda rho: value(Soft(), model=Autoregression(rho)))(0.5)


def test_soft_resampling_is_unbiased_across_a_missing_row_with_two_particles():
    y, algorithm = np.array([2.0, np.nan, 2.0]), motes.ParticleFilter(2, ess_threshold=1)
    values = replicate(
        lambda key: motes.log_likelihood(
            Autoregression(), y, algorithm, key=key, gradient=Soft(0.3)
        ),
        400_000,
    )
    assert_mean(np.exp(values - oracles.autoregression(y).llf), 1, error_below=0.004)
