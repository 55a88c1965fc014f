"""The warning that float32 rounds the data too coarsely, and its two remedies."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import motes
from motes import distributions as dist
from tests import oracles
from tests.models import variant

KALMAN = motes.KalmanFilter()


class Position(motes.Model):
    origin: jax.Array
    noise: jax.Array = motes.param(motes.Positive())

    def initial(self, step):
        return dist.Normal(self.origin, self.noise)

    def transition(self, x, step):
        return dist.Normal(x, self.noise)

    def observation(self, x, step):
        return dist.Normal(x, self.noise)


def walk(origin, noise):
    steps = noise * np.random.default_rng(0).normal(size=(2, 60))
    return Position(np.array(origin), noise), origin + steps[0].cumsum() + steps[1]


@pytest.mark.parametrize(("origin", "noise"), [(5.4e6, 0.02), (1e9, 10.0)])
def test_observations_far_from_zero(origin, noise):
    model, y = walk(origin, noise)
    with pytest.warns(RuntimeWarning, match="rivals the noise.*float64.*centre") as caught:
        motes.log_likelihood(model, y, KALMAN)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    v = noise**2
    exact = oracles.kalman(y - origin, a=1, q=v, c=1, r=v, mean=0, covariance=v).llf
    with warnings.catch_warnings(action="error"):
        assert motes.log_likelihood(*walk(0.0, noise), KALMAN) == pytest.approx(exact, abs=1e-3)
        with jax.enable_x64(True):
            assert motes.log_likelihood(*walk(origin, noise), KALMAN) == pytest.approx(exact)


def test_large_data_with_noise_to_match_are_quiet():
    with warnings.catch_warnings(action="error"):
        motes.log_likelihood(*walk(1e9, 1e4), KALMAN)


@pytest.mark.parametrize("form", [np.asarray, list, jnp.asarray, pd.Series, motes.Data])
def test_a_traced_model_is_warned_of_data_that_are_known(form):
    def trace(origin, noise, num_rows=60):
        model, y = walk(origin, noise)
        data = form(y[:num_rows])
        jax.eval_shape(lambda model: motes.log_likelihood(model, data, KALMAN), model)

    for noise in (0.02, 1.0):  # Rounding leaves nothing of the first, and a little of the second.
        with pytest.warns(RuntimeWarning, match="rivals the noise"):
            trace(5.4e6, noise)
    with warnings.catch_warnings(action="error"):
        trace(5.4e6, 100.0)
        trace(5.4e6, 100.0, num_rows=2)


@pytest.mark.slow
def test_check_and_each_verb_say_it_once(key):
    model, y = walk(5.4e6, 0.02)
    panel = motes.Panel([y - 5.4e6, y])
    for call in (
        lambda: motes.filter(model, y, key=key),
        lambda: motes.smooth(model, y, KALMAN),
        lambda: motes.fit(model, y, KALMAN, standard_errors=False),
        lambda: motes.log_likelihood(model, panel, KALMAN),
        lambda: jax.jit(lambda model: motes.log_likelihood(model, y, KALMAN))(model),
    ):
        with pytest.warns(RuntimeWarning, match="rivals the noise") as caught:
            call()
        assert len(caught) == 1
    with pytest.warns(RuntimeWarning, match="rivals the noise"):
        assert "rounding" in [problem.kind for problem in motes.check(model, y).problems]


@pytest.mark.parametrize(
    "times",
    [1.7e9 + np.arange(240), pd.date_range("2024-03-01", periods=240, freq="min")],
    ids=["seconds", "minutes"],
)
def test_times_far_from_zero_warn_only_if_the_model_reads_them(times, key):
    data = motes.Data(np.zeros(240), times)
    clocked = variant(observation=lambda self, x, step: dist.Dirac(step.time))
    with pytest.warns(RuntimeWarning, match=r"`step\.time`.*float64.*centre"):
        motes.simulate(clocked, data, key=key)
    with pytest.warns(RuntimeWarning, match=r"`step\.time`"):
        jax.eval_shape(lambda: motes.simulate(clocked, motes.Data(np.zeros(240), times), key=key))
    with warnings.catch_warnings(action="error"):
        centred = motes.Data(np.zeros(240), times - times[0])
        assert len(jnp.unique(motes.simulate(clocked, centred, key=key).observations)) == 240
        motes.simulate(variant(observation=lambda _, x, step: dist.Dirac(step.dt)), data, key=key)
