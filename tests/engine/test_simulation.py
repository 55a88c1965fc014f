import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from tests.models import Autoregression, variant
from tests.oracles import assert_mean, replicate


def test_paths_have_the_models_covariance():
    paths = replicate(lambda key: motes.simulate(Autoregression(), 3, key=key), 40_000)
    both = np.hstack([paths.states, paths.observations])
    states = 0.8 ** np.abs(np.arange(3)[:, None] - np.arange(3))
    expected = np.block([[states, states], [states, states + 0.81 * np.eye(3)]])
    assert_mean(both[:, None] * both[..., None], expected, error_below=0.015)


@pytest.mark.parametrize(("start", "clock", "count"), [(None, [1, 3, 7], 0), (-2, [1, 3, 7], 1)])
def test_start_adds_one_transition(start, clock, count, key):
    model = variant(
        initial=lambda self, step: dist.Dirac({"clock": step.time, "count": 0}),
        transition=lambda self, x, step: dist.Dirac(
            {"clock": x["clock"] + step.dt, "count": x["count"] + 1}
        ),
        observation=lambda self, x, step: dist.Dirac(step.inputs * step.index),
    )
    data = motes.Data([None] * 3, times=[1, 3, 7], inputs=[5, 6, 7], start=start)
    path = motes.simulate(model, data, key=key)
    assert path.states["clock"].tolist() == clock
    assert path.states["count"].tolist() == [count, count + 1, count + 2]
    assert path.states["count"].dtype == jnp.int32
    assert path.observations.tolist() == [0, 6, 14]


@pytest.mark.slow
def test_nan_is_reported(key):
    model = variant(observation=lambda self, x, step: dist.Poisson(2.0 - step.index))
    with pytest.raises(motes.ModelError, match=r"`observation`.*step 3"):
        motes.simulate(model, 6, key=key)
    assert jax.jit(lambda: motes.simulate(model, 6, key=key))().status.step == 3


def test_bad_requests(key):
    with pytest.raises(ValueError, match="at least 1"):
        motes.simulate(Autoregression(), 0, key=key)
    with pytest.raises(TypeError, match=r"`observation` must be sampled.*Simulator"):
        motes.simulate(variant(observation=lambda *_: dist.Density(jnp.sin)), 3, key=key)


@pytest.mark.slow
def test_a_filter_with_the_same_key_does_not_know_the_path(key):
    path = motes.simulate(Autoregression(), 5, key=key)
    found = motes.filter(Autoregression(), path.observations, key=key, save="particles")
    assert not np.isin(path.states, found.particles).any()
