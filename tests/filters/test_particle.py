import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from examples.volatility import Volatility
from motes import distributions as dist
from motes import resamplers
from motes.numerics import platform
from tests import oracles
from tests.models import (
    Autoregression,
    Chain,
    Polio,
    Vector,
    polio_data,
    series,
    variant,
    vector_series,
)
from tests.oracles import assert_mean, replicate

SETTINGS = [(resamplers.Systematic(), 0)] + [
    (getattr(resamplers, name)(), threshold)
    for name in resamplers.__all__
    if name != "Custom"
    for threshold in (0.7, 1)
]
every_setting = pytest.mark.parametrize(("resampler", "threshold"), SETTINGS, ids=str)


def likelihood_ratios(model, data, algorithm, exact, runs):
    values = replicate(lambda key: motes.log_likelihood(model, data, algorithm, key=key), runs)
    return np.exp(np.asarray(values, float) - exact)


def still(initial, observation):
    return variant(
        initial=lambda self, step: initial,
        transition=lambda self, x, step: dist.Dirac(x),
        observation=lambda self, x, step: observation(x),
    )


@pytest.mark.slow_but("Systematic()-0")
@every_setting
def test_unbiased_against_enumeration(resampler, threshold):
    model, y = Chain(), np.array([1.5, -1.0, 2.0, 0.3])
    exact = 0
    for path in np.ndindex(2, 2, 2, 2):
        chance = np.prod(np.asarray(model.moves)[(0, *path[:-1]), path])
        exact += chance * stats.norm.pdf(y, np.asarray(model.means)[list(path)]).prod()
    algorithm = motes.ParticleFilter(3, ess_threshold=threshold, resampler=resampler)
    assert_mean(
        likelihood_ratios(model, y, algorithm, np.log(exact), 200_000), 1, error_below=0.005
    )


@pytest.mark.slow_but("Systematic()-0")
@every_setting
def test_unbiased_against_kalman(resampler, threshold):
    y = series(6, gaps=[2])
    algorithm = motes.ParticleFilter(10, ess_threshold=threshold, resampler=resampler)
    ratios = likelihood_ratios(
        Autoregression(), y, algorithm, oracles.autoregression(y).llf, 50_000
    )
    assert_mean(ratios, 1, error_below=0.006)


@pytest.mark.slow
def test_vector_model_with_partly_missing_rows(precision):
    y, model = vector_series(), Vector()
    exact = oracles.vector(y, *jax.tree.leaves(model))
    runs = replicate(lambda key: motes.filter(model, y, motes.ParticleFilter(4000), key=key), 40)
    assert runs.mean.dtype == runs.log_likelihood.dtype == precision
    assert_mean(np.exp(runs.log_likelihood - exact.llf), 1, error_below=0.03)
    assert_mean(runs.mean, exact.filtered_state.T, error_below=0.01)
    assert_mean(runs.variance, np.diagonal(exact.filtered_state_cov), error_below=0.01)
    assert not runs.log_likelihood_increments[:, 4].any()
    np.testing.assert_allclose(
        runs.log_likelihood_increments.sum(1), runs.log_likelihood, rtol=1e-6
    )


@pytest.mark.slow
def test_pytree_state_of_mixed_dtype():
    chain = Chain()
    model = variant(
        initial=lambda self, step: dist.Joint(
            {"regime": chain.initial(step), "x": Autoregression.initial(self, step)}
        ),
        transition=lambda self, s, step: dist.Joint(
            {"regime": chain.transition(s["regime"], step), "x": dist.Normal(0.8 * s["x"], 0.6)}
        ),
        observation=lambda self, s, step: dist.Joint(
            (chain.observation(s["regime"], step), dist.Normal(s["x"], 0.9))
        ),
    )
    first, second = series(seed=1), series(gaps=[5])
    exact = oracles.chain(first, chain.moves, chain.means) + oracles.autoregression(second).llf
    runs = replicate(lambda key: motes.filter(model, (first, second), key=key), 200)
    assert_mean(np.exp(runs.log_likelihood - exact), 1, error_below=0.03)
    assert runs.mean["regime"].shape == runs.mean["x"].shape == (200, 20)


def test_pound_dollar(reference):
    y, model = reference("pound_dollar")["ret_demeaned"], Volatility(-0.869798, 0.97779, 0.15850)
    assert oracles.volatility(model, y) == pytest.approx(-918.7325, abs=1e-3)
    runs = replicate(lambda key: motes.filter(model, y, motes.ParticleFilter(5000), key=key), 40)
    assert_mean(np.exp(runs.log_likelihood + 918.7325), 1, error_below=0.06)
    assert_mean(runs.mean[:, [0, 472, 944]], [-1.0479, -1.2529, 0.1924], error_below=0.003)


@pytest.mark.slow
def test_polio(reference):
    model = Polio([0.244, -3.82, 0.162, -0.478, 0.413, -0.0109], 0.665, 0.519)
    data, algorithm = polio_data(reference("polio")), motes.ParticleFilter(5000)
    assert_mean(likelihood_ratios(model, data, algorithm, -248.255, 100), 1, error_below=0.03)


def test_weights_are_carried_between_resamplings():
    model = still(
        dist.Categorical(probs=[0.5, 0.5]),
        lambda x: dist.Density(lambda y: jnp.log(jnp.array([0.9, 0.1]))[x]),
    )
    algorithm = motes.ParticleFilter(2, ess_threshold=0)
    runs = replicate(lambda key: motes.filter(model, [0.0, 0.0], algorithm, key=key), 20)
    differ = np.asarray(runs.variance[:, 0] > 0)
    assert differ.any()
    np.testing.assert_allclose(np.exp(runs.log_likelihood[differ]), 0.41, rtol=1e-6)
    # The last step has not resampled, and its mean is the weighted one.
    np.testing.assert_allclose(runs.mean[differ, 1], 0.01 / 0.82, rtol=1e-5)
    np.testing.assert_allclose(runs.ess[differ, 0], 1 / 0.82, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "y", "expected"),
    [
        (lambda x: dist.Normal(x, 1), [50.0], -1250.918939),
        (lambda x: dist.Normal(x + jnp.zeros(2), 1), [[0.0, 0.0]], -1.837877),
        (
            lambda x: dist.MultivariateNormal(x + jnp.zeros(2), [[1, 0.8], [0.8, 1]]),
            [[np.nan, 1.0]],
            -1.418939,
        ),
    ],
)
def test_one_row_and_one_particle(law, y, expected, key):
    for algorithm in (motes.ParticleFilter(1), motes.ParticleFilter(50), motes.KalmanFilter()):
        value = motes.log_likelihood(still(dist.Dirac(0.0), law), y, algorithm, key=key)
        assert value == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_million_steps_in_float32(key):
    # Every particle has the same weight, so there is no Monte Carlo error to hide behind.
    y = np.random.default_rng(0).normal(size=1_000_000).astype("f4")
    model = variant(observation=lambda self, x, step: dist.Normal(0.0, 1.0))
    value = motes.log_likelihood(model, y, motes.ParticleFilter(3), key=key)
    assert value == pytest.approx(stats.norm.logpdf(y.astype(float)).sum(), rel=2e-7)


def test_variance_survives_far_from_zero_in_float32(key):
    model = still(dist.Normal(1e6, 1), lambda x: dist.Normal(x, 100))
    result = motes.filter(model, [1e6, 1e6], motes.ParticleFilter(100_000), key=key)
    np.testing.assert_allclose(result.variance, 1, atol=0.02)
    np.testing.assert_allclose(result.mean, 1e6, atol=0.07, rtol=0)


def test_an_integer_start_is_promoted(key):
    whole, real = (variant(initial=lambda *_, x=x: dist.Dirac(x)) for x in (1, 1.0))
    results = [motes.filter(model, series(), key=key) for model in (whole, real)]
    np.testing.assert_array_equal(results[0].mean, results[1].mean)


@pytest.mark.slow
def test_the_accelerator_kernels_give_the_same_filter(key):
    expected = motes.filter(Autoregression(), series(), key=key)
    with platform.forced("accelerator"):
        got = motes.filter(Autoregression(), series(), key=key)
    np.testing.assert_allclose(got.mean, expected.mean, atol=1e-3)


def test_it_lowers_for_cuda(key):
    def score(model, y, key):
        return jax.tree.leaves(jax.grad(motes.log_likelihood)(model, y, key=key))

    exported = jax.jit(score).trace(Autoregression(), series(), key)
    assert "callback" not in exported.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_particles": 0}, "`num_particles` must be at least 1"),
        ({"num_particles": 1e3}, "`num_particles` must be an integer"),
        ({"ess_threshold": 500}, "`ess_threshold` must be a fraction"),
        ({"resampler": "systematic"}, r"motes.resamplers.Systematic\(\)"),
        ({"resampler": resamplers.SSP}, r"Call it, as in SSP\(\)"),
        ({"proposal": resamplers.SSP()}, r"motes.proposals.Bootstrap\(\)"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        motes.ParticleFilter(**options)
