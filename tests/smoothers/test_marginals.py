"""`smooth` with a particle filter, against RTS, enumeration and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import motes
from benchmarks.timing import working_bytes
from examples.volatility import Volatility
from motes import distributions as dist
from motes.smoothers import (
    BackwardSampling,
    FFBSm,
    FixedLag,
    Genealogy,
    PaRIS,
    TwoFilter,
    backward_kernel,
    history,
)
from tests import oracles, outside
from tests.models import (
    Autoregression,
    Chain,
    SimulatedAutoregression,
    Twice,
    Vector,
    series,
    twice_series,
    variant,
    vector_series,
)
from tests.oracles import assert_mean, columns, replicate

N, RUNS = 400, 200
BIAS = 4 / N
FILTER = motes.ParticleFilter(N, ess_threshold=0.7)
METHODS = {
    "genealogy": Genealogy(),
    "fixed lag": FixedLag(50),
    "metropolis": BackwardSampling(),
    "exact draws": BackwardSampling(150, exact=True),
    "ffbsm": FFBSm(),
    "two-filter": TwoFilter(),
    "outside": outside.GumbelPaths(150),
}
every_method = pytest.mark.parametrize("name", METHODS)


def runs_of(model, data, method, algorithm=FILTER, runs=RUNS):
    return replicate(lambda key: motes.smooth(model, data, algorithm, key=key, method=method), runs)


def assert_smooths(runs, mean, variance, error_below=0.01):
    assert runs.status.ok.all()
    assert_mean(columns(runs.mean), mean, error_below=error_below, slack=BIAS)
    assert_mean(columns(runs.variance), variance, error_below=error_below, slack=BIAS)


@pytest.mark.slow_but("metropolis", "genealogy", "fixed lag", "two-filter")
@every_method
def test_rts_with_missing_rows(name):
    y = twice_series()
    runs = runs_of(Twice(), y, METHODS[name])
    assert_smooths(runs, *oracles.smoothed(oracles.twice(y)))
    assert (runs.paths is None) == (name in ("fixed lag", "ffbsm", "two-filter"))


@pytest.mark.slow
@every_method
def test_forward_backward_in_float64(name, float64):
    y, model = series(7, gaps=[2]), Chain()
    paths, chances = oracles.smoothed_chain(y, np.array(model.moves), model.means)
    mean = (chances @ paths)[:, None]
    runs = runs_of(model, y, METHODS[name])
    assert runs.mean.dtype == np.float64
    assert_smooths(runs, mean, mean * (1 - mean))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "algorithm"),
    [
        ("metropolis", motes.TwoStageFilter(N)),
        ("ffbsm", motes.ControlledFilter(N)),
        ("exact draws", motes.QuasiParticleFilter(N)),
        ("two-filter", motes.ParticleFilter(N, proposal=motes.proposals.Laplace())),
    ],
)
def test_with_other_filters(name, algorithm):
    y = twice_series()
    runs = runs_of(Twice(), y, METHODS[name], algorithm, 100)
    assert_smooths(runs, *oracles.smoothed(oracles.twice(y)))


@pytest.mark.slow
def test_paths_have_the_joint_law_of_a_vector_state():
    y, model = vector_series(), Vector()
    exact = oracles.vector(y, *jax.tree.leaves(model))
    runs = runs_of(model, y, None, motes.ParticleFilter(2000), 100)
    assert runs.paths.shape == (100, 2000, 15, 2)
    assert_smooths(runs, *oracles.smoothed(exact))
    products = np.einsum("rdti,rdtj->rij", runs.paths[:, :, 1:], runs.paths[:, :, :-1]) / 2000
    assert_mean(products, oracles.lagged_products(exact), error_below=0.03, slack=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 2])
def test_a_fixed_lag_sees_only_that_far(lag):
    y = series(8, gaps=[3])
    upto = [oracles.smoothed(oracles.autoregression(y[: t + lag + 1])) for t in range(8)]
    mean, variance = (np.array([one[side][t] for t, one in enumerate(upto)]) for side in (0, 1))
    assert_smooths(runs_of(Autoregression(), y, FixedLag(lag)), mean, variance)


@pytest.mark.slow
def test_backward_paths_do_not_coalesce(key):
    def distinct(method):
        found = motes.smooth(Autoregression(), series(300), FILTER, key=key, method=method)
        return len(np.unique(found.paths[:, 0]))

    assert distinct(Genealogy()) < 10
    assert distinct(BackwardSampling()) > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "size", "runs"),
    [
        (Genealogy(), 20_000, 20),
        (FixedLag(100), 2000, 20),
        (BackwardSampling(), 4000, 20),
        (BackwardSampling(200, exact=True), 2000, 10),
        (FFBSm(), 1000, 10),
        (TwoFilter(), 1000, 6),
    ],
    ids=lambda value: type(value).__name__,
)
def test_pound_dollar(reference, method, size, runs):
    y, model = reference("pound_dollar")["ret_demeaned"], Volatility(-0.869798, 0.97779, 0.15850)
    found = [
        motes.smooth(model, y, motes.ParticleFilter(size), key=key, method=method)
        for key in jax.random.split(jax.random.key(0), runs)
    ]
    means, variances = np.array([(one.mean, one.variance) for one in found])[
        ..., [0, 472, 944]
    ].swapaxes(0, 1)
    assert_mean(means, [-0.2369, -1.2654, 0.1924], error_below=0.04)
    assert_mean(variances, np.square([0.4043, 0.3116, 0.3792]), error_below=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fixed lag", "metropolis", "two-filter"])
def test_padding_and_a_failure_change_nothing_else_in_a_batch(name, key):
    def smoothed(data):
        return motes.smooth(Autoregression(), data, FILTER, key=key, method=METHODS[name])

    batch = jax.vmap(smoothed)(motes.Data.stack([series(5), series(9), [0, 1e30]]))
    assert batch.status.ok.tolist() == [True, True, False]
    np.testing.assert_allclose(batch.mean[0], np.pad(smoothed(series(5)).mean, (0, 4)), atol=1e-5)


@pytest.mark.slow
def test_blocks_and_segments_change_nothing(key, monkeypatch):
    def means():
        jax.clear_caches()
        methods = (FFBSm(), TwoFilter(), BackwardSampling(exact=True))
        data, algorithm = motes.Data(series(11), start=-1), motes.ParticleFilter(53)
        return [
            motes.smooth(Autoregression(), data, algorithm, key=key, method=one).mean
            for one in methods
        ]

    whole = means()
    monkeypatch.setattr(history, "HISTORY_BUDGET", 1)
    monkeypatch.setattr(backward_kernel, "_BLOCK", 1)
    np.testing.assert_allclose(means(), whole, atol=1e-5)
    jax.clear_caches()


@pytest.mark.slow_but("FFBSm()")
@pytest.mark.parametrize("method", [FFBSm(), BackwardSampling(exact=True)], ids=repr)
def test_memory_is_not_quadratic(method, key):
    def mean(y):
        return motes.smooth(
            Autoregression(), y, motes.ParticleFilter(50_000), key=key, method=method
        ).mean

    assert working_bytes(jax.jit(mean).lower(series(5))) < 3e7


def deterministic_part(self, x, step):
    return dist.Joint((dist.Dirac(self.rho * x[0] + x[1]), dist.Normal(0.5 * x[1], self.tau)))


@pytest.mark.slow
def test_a_deterministic_part_is_right_by_default_and_refused_by_name(key):
    y = series(6)
    model = variant(
        initial=lambda self, step: dist.Joint((dist.Normal(0, 1), dist.Normal(0, 1))),
        transition=deterministic_part,
        observation=lambda self, x, step: dist.Normal(x[0], self.sigma),
    )
    matrices = {"a": [[0.8, 1], [0, 0.5]], "q": np.diag([0, 0.36]), "c": [1, 0], "r": 0.81}
    mean, variance = oracles.smoothed(
        oracles.kalman(y, **matrices, mean=[0, 0], covariance=np.eye(2))
    )
    assert_smooths(runs_of(model, y, None), mean, variance)
    exact = motes.smooth(model, y, motes.KalmanFilter())
    np.testing.assert_allclose(
        np.array([exact.mean, exact.variance]).swapaxes(1, 2), [mean, variance], atol=1e-5
    )
    for method in (BackwardSampling(), FFBSm(), TwoFilter()):
        for singular in (model, SimulatedAutoregression()):
            with pytest.raises(TypeError, match=r"deterministic part.*FixedLag"):
                motes.smooth(singular, y, key=key, method=method)


@pytest.mark.slow_but("ffbsm")
@pytest.mark.parametrize("name", ["metropolis", "exact draws", "ffbsm", "two-filter"])
def test_a_zero_scale_is_reported(name, key):
    model = variant(transition=lambda self, x, step: dist.Normal(self.rho * x, 0.0))
    with pytest.raises(motes.ModelError, match=r"step 3.*deterministic.*FixedLag"):
        motes.smooth(model, series(4), FILTER, key=key, method=METHODS[name])


def test_one_row_one_particle_and_the_table(key):
    dates = pd.date_range("2020-01-01", periods=1)
    found = motes.smooth(
        Autoregression(), pd.Series([1.0], dates), motes.ParticleFilter(1), key=key
    )
    assert found.paths.shape == (1, 1)
    assert found.to_frame().index.equals(dates)
    assert "Smoothed by BackwardSampling" in repr(found)


def test_refusals(key):
    def smooth(algorithm=None, method=None, model=None):
        return motes.smooth(model or Autoregression(), series(), algorithm, key=key, method=method)

    with pytest.raises(TypeError, match="smooth_sum"):
        smooth(method=PaRIS())
    with pytest.raises(ValueError, match="no use for FixedLag"):
        smooth(motes.KalmanFilter(), FixedLag(3))
    with pytest.raises(TypeError, match=r"no smoother.*ParticleFilter"):
        smooth(motes.BlockFilter(10))
    with pytest.raises(TypeError, match="is a class"):
        smooth(method=FFBSm)
    with pytest.raises(TypeError, match="`key`"):
        motes.smooth(Autoregression(), series(), motes.KalmanFilter(), method=BackwardSampling())
    with pytest.raises(ValueError, match="`num_moves`"):
        BackwardSampling(exact=True, num_moves=3)
    with pytest.raises(ValueError, match="`lag`"):
        FixedLag(-1)
    with pytest.raises(TypeError, match="would ignore resampling"):
        jax.grad(lambda model: jnp.sum(smooth(model=model).mean))(Autoregression())
