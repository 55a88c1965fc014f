"""`smooth_sum` against exact sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from benchmarks.timing import working_bytes
from examples.volatility import Volatility
from motes import distributions as dist
from motes.smoothers import BackwardSampling, FFBSm, FixedLag, Genealogy, PaRIS
from tests import oracles, outside
from tests.models import (
    Autoregression,
    Chain,
    SimulatedAutoregression,
    Vector,
    series,
    variant,
    vector_series,
)
from tests.oracles import assert_mean, replicate

N, Y = 400, series(10, gaps=[0, 4])
FILTER = motes.ParticleFilter(N, ess_threshold=0.7)
METHODS = [Genealogy(), FixedLag(8), FFBSm(), PaRIS(), PaRIS(5), outside.AllPairs()]
every_method = pytest.mark.parametrize("method", METHODS, ids=repr)


def product(x_prev, x, y, step):
    return x_prev * x


def terms(x_prev, x, y, step):
    errors = jnp.where(jnp.isnan(y), 0, (y - x) ** 2)
    return {"product": x_prev * x, "rest": jnp.stack([errors, step.index])}


def exact_terms(y):
    exact = oracles.autoregression(y)
    mean, variance = (side[1:, 0] for side in oracles.smoothed(exact))
    errors = np.nansum((y[1:] - mean) ** 2 + variance)
    return [oracles.lagged_products(exact).item(), errors, sum(range(len(y)))]


RUNNING = np.array([exact_terms(Y[: t + 1]) for t in range(len(Y))])


def sums_of(fn, model, data, method, algorithm=FILTER, runs=300):
    return replicate(
        lambda key: motes.smooth_sum(fn, model, data, algorithm, key=key, method=method), runs
    )


@pytest.mark.slow_but("FFBSm()", "PaRIS(num_draws=2)")
@every_method
def test_running_sums_of_a_pytree(method):
    runs = sums_of(terms, Autoregression(), Y, method)
    assert_mean(oracles.columns(runs.running), RUNNING, error_below=0.04, slack=len(Y) / N)
    np.testing.assert_array_equal(runs.value["rest"], runs.running["rest"][:, -1])


@pytest.mark.slow
@every_method
def test_counts_of_moves_in_float64(method, float64):
    y, model = series(7, gaps=[2]), Chain()
    paths, chances = oracles.smoothed_chain(y, np.array(model.moves), model.means)
    expected = chances @ (paths[:, 1:] != paths[:, :-1]).sum(1)
    runs = sums_of(lambda x_prev, x, y, step: x_prev != x, model, y, method)
    assert_mean(runs.value, expected, error_below=0.01, slack=2 / N)
    exact = motes.smooth_sum(
        lambda x_prev, x, y, step: x_prev != x, model, y, motes.FiniteStateFilter()
    )
    assert exact.value == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        motes.QuasiParticleFilter(N),
        motes.ParticleFilter(
            N, proposal=motes.proposals.Laplace(), lookahead=motes.lookaheads.Predictive()
        ),
    ],
    ids=["quasi", "fully adapted"],
)
def test_paris_with_other_filters(algorithm):
    runs = sums_of(product, Autoregression(), Y, PaRIS(), algorithm)
    assert_mean(runs.value, RUNNING[-1, 0], error_below=0.04, slack=len(Y) / N)


@pytest.mark.slow
def test_the_kalman_filter_is_exact(precision):
    found = motes.smooth_sum(terms, Autoregression(), Y, motes.KalmanFilter())
    np.testing.assert_allclose(
        np.c_[found.running["product"], found.running["rest"]], RUNNING, atol=1e-5
    )
    y, model = vector_series(), Vector()
    found = motes.smooth_sum(lambda a, b, y, step: jnp.outer(b, a), model, y, motes.KalmanFilter())
    exact = oracles.lagged_products(oracles.vector(y, *jax.tree.leaves(model)))
    np.testing.assert_allclose(found.value, exact, atol=1e-5)


def test_a_start_adds_the_first_transition_and_padding_adds_nothing(key):
    batch = motes.Data.stack([motes.Data(one, start=-1) for one in (Y[1:], Y[1:5])])
    found = jax.vmap(
        lambda data: motes.smooth_sum(product, Autoregression(), data, motes.KalmanFilter())
    )(batch)
    np.testing.assert_allclose(found.value, RUNNING[[-1, 4], 0], rtol=1e-5)


@pytest.mark.slow
def test_a_simulator_is_summed_on_its_genealogy(key):
    runs = sums_of(product, SimulatedAutoregression(), Y, None)
    assert_mean(runs.value, RUNNING[-1, 0], error_below=0.04, slack=len(Y) / N)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "size", "runs"),
    [
        (Genealogy(), 20_000, 20),
        (FixedLag(100), 2000, 20),
        (FFBSm(), 2000, 10),
        (PaRIS(), 4000, 20),
    ],
    ids=lambda value: type(value).__name__,
)
def test_pound_dollar(reference, method, size, runs):
    y, model = reference("pound_dollar")["ret_demeaned"], Volatility(-0.869798, 0.97779, 0.15850)
    found = [
        motes.smooth_sum(
            product, model, y, motes.ParticleFilter(size), key=key, method=method
        ).value
        for key in jax.random.split(jax.random.key(0), runs)
    ]
    assert_mean(found, 1411.63, error_below=6)


@pytest.mark.slow
def test_a_long_sum_keeps_its_precision(key):
    y, algorithm = np.zeros(300_000), motes.ParticleFilter(8)
    found = motes.smooth_sum(lambda *_: 0.1, Autoregression(), y, algorithm, key=key)
    assert found.value == pytest.approx(0.1 * (len(y) - 1), rel=1e-6)


@pytest.mark.slow_but("Genealogy(num_paths=None)")
@pytest.mark.parametrize("method", METHODS[:4], ids=repr)
def test_memory_is_flat_in_time_and_not_quadratic(method, key):
    def memory(length):
        def value(y):
            algorithm = motes.ParticleFilter(50_000)
            return motes.smooth_sum(product, Autoregression(), y, algorithm, key=key, method=method)

        return working_bytes(jax.jit(value).lower(np.zeros(length)))

    assert memory(100_000) < 2e7


@pytest.mark.slow
def test_failures_and_refusals(key):
    def total(fn=product, algorithm=FILTER, method=None, model=None):
        return motes.smooth_sum(fn, model or Autoregression(), Y, algorithm, key=key, method=method)

    with pytest.raises(motes.ModelError, match=r"being summed gave NaN.*step 4.*isnan"):
        total(lambda x_prev, x, y, step: y - x)
    still = variant(transition=lambda self, x, step: dist.Normal(x, 0.0))
    for method in (PaRIS(), FFBSm()):
        with pytest.raises(motes.ModelError, match=r"step 1.*deterministic"):
            total(model=still, method=method)
    for fn in (
        lambda a, b, y, step: jnp.exp(b),
        lambda a, b, y, step: a * b**2,
        lambda a, b, y, step: b > 0,
    ):
        with pytest.raises(TypeError, match=r"quadratic.*ParticleFilter"):
            total(fn, motes.KalmanFilter())
    with pytest.raises(TypeError, match=r"steers by the whole series.*Laplace"):
        total(algorithm=motes.ControlledFilter())
    with pytest.raises(TypeError, match="PaRIS"):
        total(method=BackwardSampling())
    with pytest.raises(TypeError, match=r"function of \(x_prev, x, y, step\)"):
        total(lambda x_prev, x: x)
    with pytest.raises(TypeError, match="must be a number"):
        total(lambda *_: None)
