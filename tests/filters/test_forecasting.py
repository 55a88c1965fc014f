import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from tests import oracles
from tests.models import Autoregression, Chain, series, switching, variant
from tests.oracles import assert_mean

DRAWS = 50_000


@pytest.mark.slow_but("particle")
@pytest.mark.parametrize(
    "algorithm", [motes.KalmanFilter(), motes.ParticleFilter(DRAWS)], ids=["kalman", "particle"]
)
def test_quantiles_equal_kalman_predictions(algorithm, key):
    y, model = series(), Autoregression()
    state = motes.filter(model, y, algorithm, key=key).state
    got = motes.forecast(model, state, 3, key=key, num_samples=DRAWS)
    _, mean, variance = oracles.Exact.of(oracles.autoregression(np.r_[y, [np.nan] * 3]))
    assert got.states.shape == got.observations.shape == (DRAWS, 3)
    for ours, noise in zip(got.quantiles, (0, 0.81), strict=True):
        expected = stats.norm.ppf(got.levels, mean[-3:], np.sqrt(variance[-3:] + noise))
        np.testing.assert_allclose(ours, expected, atol=0.06)
    assert got.to_frame().shape == (3, 6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "algorithm", "oracle"),
    [
        (Chain, motes.FiniteStateFilter(), oracles.enumerated_chain),
        (switching, motes.RaoBlackwellizedFilter(DRAWS), oracles.enumerated_switching),
    ],
    ids=["finite", "rao-blackwellized"],
)
def test_regimes_under_jit_and_vmap(make, algorithm, oracle):
    y, model = series(4), make()

    def means(key):
        state = motes.filter(model, y, algorithm, key=key).state
        return jax.tree.map(lambda x: x.mean(0), motes.forecast(model, state, 2, key=key).states)

    exact = oracle(np.r_[y, np.nan, np.nan], *map(np.asarray, jax.tree.leaves(model)))
    assert_mean(oracles.columns(oracles.replicate(means, 20)), exact.mean[-2:], error_below=0.02)


CLOCK = variant(
    initial=lambda self, step: dist.Dirac(0.0),
    transition=lambda self, x, step: dist.Dirac(x + step.dt * step.inputs),
)


@pytest.mark.slow
def test_times_and_inputs_carry_on(key):
    days = pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-10", "2020-01-11", "2020-01-15"])
    past = motes.Data(np.zeros(3), days[:3], inputs=np.ones(3))
    state = motes.filter(CLOCK, past, motes.KalmanFilter()).state
    future = {"observations": np.full(2, np.nan), "inputs": np.array([1.0, 10.0])}
    dated = motes.forecast(CLOCK, state, motes.Data(**future, times=days[3:]), key=key)
    np.testing.assert_allclose(dated.states[0], [10, 50])
    assert list(dated.to_frame().index) == list(days[3:])
    spaced = motes.forecast(CLOCK, state, motes.Data(**future), key=key)
    np.testing.assert_allclose(spaced.states[0], [16, 86])
    with pytest.raises(ValueError, match="was given inputs"):
        motes.forecast(CLOCK, state, 2, key=key)


def test_another_model_or_a_result_in_place_of_a_state_is_refused(key):
    result = motes.filter(Autoregression(), series(), motes.KalmanFilter())
    with pytest.raises(ValueError, match="Pass the model that was filtered"):
        motes.forecast(switching(), result.state, 2, key=key)
    with pytest.raises(TypeError, match=r"result's `\.state`"):
        motes.forecast(Autoregression(), result, 2, key=key)
