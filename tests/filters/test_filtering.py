"""What holds for `filter` and `log_likelihood` with any algorithm."""

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import motes
from benchmarks.timing import working_bytes
from motes import distributions as dist
from tests.models import Autoregression, series, variant
from tests.oracles import flat

ALGORITHMS = [motes.ParticleFilter(100), motes.KalmanFilter()]
every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS, ids=["particle", "kalman"])
TIMED = variant(transition=lambda self, x, step: dist.Normal(self.rho**step.dt * x, self.tau))


@pytest.mark.slow_but("particle")
@every_algorithm
def test_pieces_equal_the_whole(algorithm, key):
    y, times = series(12, gaps=[4]), 1e9 + np.cumsum(np.arange(12) % 3 + 0.5)
    whole = motes.filter(TIMED, motes.Data(y, times), algorithm, key=key)
    piece, means = motes.filter(TIMED, motes.Data(y[:4], times[:4]), algorithm, key=key), []
    for rows in (slice(4, 8), slice(8, 12)):
        piece = motes.filter(TIMED, motes.Data(y[rows], times[rows]), algorithm, state=piece.state)
        means.append(piece.mean)
    np.testing.assert_allclose(np.concatenate(means), whole.mean[4:], atol=1e-5)
    assert piece.log_likelihood == pytest.approx(whole.log_likelihood)
    with pytest.raises(ValueError, match="only newer rows"):
        motes.filter(TIMED, motes.Data(y[:4], times[:4]), algorithm, state=piece.state)
    with pytest.raises(ValueError, match="`state` comes from another"):
        motes.filter(TIMED, y, motes.ParticleFilter(7), state=piece.state)


@pytest.mark.slow
@every_algorithm
def test_padding_changes_no_value_and_no_gradient(algorithm, key):
    members = [series(5), series(12, seed=1)]
    fn = jax.jit(jax.value_and_grad(lambda m, y: motes.log_likelihood(m, y, algorithm, key=key)))
    stack = motes.Data.stack(members)
    batch = jax.vmap(fn, (None, 0))(Autoregression(), stack)
    for place, y in enumerate(members):
        got = jax.tree.map(lambda leaf, place=place: leaf[place], batch)
        np.testing.assert_allclose(flat(got), flat(fn(Autoregression(), y)), rtol=1e-4, atol=1e-4)
    with pytest.raises(ValueError, match="stack of series"):
        motes.filter(Autoregression(), stack, algorithm, key=key)


@pytest.mark.slow_but("particle")
@every_algorithm
def test_filter_and_log_likelihood_agree_under_jit_and_vmap(algorithm, key):
    y, rhos = series(), np.float32([0.2, 0.8])
    bare = [motes.log_likelihood(Autoregression(rho), y, algorithm, key=key) for rho in rhos]
    batch = jax.jit(jax.vmap(lambda rho: motes.filter(Autoregression(rho), y, algorithm, key=key)))
    np.testing.assert_allclose(batch(rhos).log_likelihood, bare, rtol=1e-5)
    assert "batched" in repr(batch(rhos))


@pytest.mark.slow
@every_algorithm
def test_new_values_keys_and_dates_trace_nothing(algorithm):
    traces = []

    class Counted(Autoregression):
        def observation(self, x, step):
            traces.append(x)
            return super().observation(x, step)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def outer(model, data, key):
        return motes.log_likelihood(model, data, algorithm, key=key)

    def everything(model, seed):
        y = pd.Series(series(seed=seed), pd.date_range(f"200{seed}", periods=20))
        key = jax.random.key(seed)
        motes.simulate(model, 5, key=key)
        motes.filter(model, y, algorithm, key=key)
        jax.grad(motes.log_likelihood)(model, y, algorithm, key=key)
        outer(model, motes.Data(y), key)
        return len(traces)

    chex.clear_trace_counter()
    assert everything(Counted(), 0) == everything(
        Counted(0, np.float64(1), jax.numpy.array(2.0)), 1
    )


@pytest.mark.slow_but("kalman")
@every_algorithm
def test_log_likelihood_holds_nothing_that_grows_with_time(algorithm, key):
    def working_memory(length):
        data = motes.Data(np.zeros(length), np.arange(length))
        fn = jax.jit(lambda data: motes.log_likelihood(TIMED, data, algorithm, key=key))
        return working_bytes(fn.lower(data))

    assert working_memory(500_000) < working_memory(500) + 1000
