"""A user's own resampling, with and without derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import gradients, native, resamplers
from tests import oracles
from tests.models import Autoregression, Chain, series
from tests.oracles import assert_mean, differences, replicate, rows

Y = series(12, gaps=[0, 5, 6])
EXACT = oracles.autoregression(Y).llf


def by_inversion(key, log_weights, num_samples):
    reached = jnp.cumsum(jnp.exp(log_weights))
    points = (jnp.arange(num_samples) + jax.random.uniform(key)) / (num_samples + 1e-4)
    return jnp.searchsorted(reached / reached[-1], points, side="right")


def keeping_derivatives(key, particles, log_weights):
    ancestors = by_inversion(key, jax.lax.stop_gradient(log_weights), len(log_weights))
    chosen = log_weights[ancestors]
    return particles[ancestors], chosen - jax.lax.stop_gradient(chosen) - np.log(len(chosen))


def custom(fn, size=200):
    return motes.ParticleFilter(size, resampler=resamplers.Custom(fn))


def test_a_custom_resampler_leaves_the_likelihood_unbiased():
    def value(key):
        return motes.log_likelihood(Autoregression(), Y, custom(by_inversion), key=key)

    assert_mean(np.exp(replicate(value, 400) - EXACT), 1, error_below=0.02)
    on_xla = motes.check(Autoregression(), Y).obstacles
    assert tuple(native.obstacles(jax.make_jaxpr(value)(jax.random.key(0)))) == on_xla


@pytest.mark.slow
def test_a_custom_resampler_serves_fit_smooth_and_posterior(key):
    pf, y = custom(by_inversion, 1000), series(60)
    fit = motes.fit(Autoregression(), y, pf, key=key, fixed=("rho", "sigma"))
    grid = np.linspace(0.2, 1.5, 131)
    values = np.array([oracles.autoregression(y, tau=tau).llf for tau in grid])
    assert oracles.autoregression(y, tau=float(fit.model.tau)).llf > values.max() - 0.1
    smoothed = motes.smooth(Autoregression(), y, pf, key=key).mean
    assert np.abs(smoothed - oracles.autoregression(y).smoothed_state[0]).mean() < 0.05
    prior = {"tau": motes.distributions.Uniform(0.2, 1.5)}
    draws = motes.posterior(Autoregression(), prior, y, custom(by_inversion), key=key).samples
    expected = np.average(grid, weights=np.exp(values - values.max()))
    assert draws["tau"].mean() == pytest.approx(expected, abs=0.03)


def test_a_resampling_that_keeps_derivatives_gives_the_score():
    pf, gradient = motes.ParticleFilter(2000), gradients.Custom(keeping_derivatives)
    both = jax.value_and_grad(motes.log_likelihood)
    values, scores = replicate(
        lambda key: both(Autoregression(), Y, pf, key=key, gradient=gradient), 200
    )
    assert_mean(np.exp(values - EXACT), 1, error_below=0.01)
    score = differences(lambda *p: oracles.autoregression(Y, *p).llf, [0.8, 0.6, 0.9])
    assert_mean(rows(scores), score, error_below=0.06)


@pytest.mark.slow
def test_the_arrays_of_a_resampling_have_derivatives(key):
    class Shifted(eqx.Module):
        shift: jax.Array

        def __call__(self, key, particles, log_weights):
            return particles + self.shift, log_weights

    def value(shift):
        pf, gradient = motes.ParticleFilter(50, ess_threshold=1), gradients.Custom(Shifted(shift))
        return motes.log_likelihood(Autoregression(), Y, pf, key=key, gradient=gradient)

    slope = (value(jnp.array(0.11)) - value(jnp.array(0.09))) / 0.02
    assert jax.grad(value)(jnp.array(0.1)) == pytest.approx(float(slope), rel=0.01)


@pytest.mark.slow_but("past the end")
@pytest.mark.parametrize("index", [200, -1], ids=["past the end", "negative"])
def test_an_index_out_of_range_is_an_error(index, key):
    def careless(key, log_weights, num_samples):
        return by_inversion(key, log_weights, num_samples).at[7].set(index)

    with pytest.raises(motes.ModelError, match="custom resampling gave"):
        motes.filter(Autoregression(), Y, custom(careless), key=key)
    with pytest.raises(ValueError, match="out of range"):
        resamplers.Custom(careless)(key, jnp.zeros(200), 200)


@pytest.mark.slow
def test_other_faults_of_a_custom_resampling_are_named(key):
    def run(fn, model=None):
        model = model or Autoregression()
        return motes.log_likelihood(model, Y, key=key, gradient=gradients.Custom(fn))

    with pytest.raises(ValueError, match="weight is zero"):
        resamplers.Custom(lambda key, _, n: jnp.zeros(n, int))(key, jnp.array([-np.inf, 0]), 2)
    with pytest.raises(TypeError, match="vector of 200 integers"):
        motes.filter(Autoregression(), Y, custom(lambda key, weights, _: weights), key=key)
    with pytest.raises(motes.ModelError, match="custom resampling gave NaN"):
        run(lambda key, x, log_weights: (x, jnp.log(log_weights)))
    with pytest.raises(TypeError, match="Return both"):
        run(lambda key, x, log_weights: x)
    with pytest.raises(TypeError, match="holds integers"):
        run(lambda key, x, log_weights: (x / 2, log_weights), Chain())
