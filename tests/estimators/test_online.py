"""Online EM and recursive maximum likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from benchmarks.timing import working_bytes
from motes import distributions as dist
from motes.estimators import OnlineEM, RecursiveML
from motes.estimators.polyak_average import PolyakAverage
from motes.smoothers import FFBSm, FixedLag
from tests.models import Autoregression, Chain, SimulatedAutoregression, series, variant
from tests.oracles import flat

LONG, TRUTH, FILTER = series(50_000), [0.8, 0.6, 0.9], motes.ParticleFilter(200)
both = pytest.mark.parametrize("kind", [OnlineEM, RecursiveML])


@pytest.mark.slow_but("start0-OnlineEM", "start0-RecursiveML")
@both
@pytest.mark.parametrize("start", [(0.1, 0.1, 0.2), (-0.3, 2.0, 3.0)])
def test_the_truth_from_a_poor_start(kind, start, key):
    fit = motes.fit(Autoregression(*start), LONG, FILTER, key=key, method=kind())
    assert fit.converged
    np.testing.assert_allclose(flat(fit.model), TRUTH, atol=0.04)
    assert len(fit.trace.log_likelihood) == 250


@pytest.mark.slow
@both
@pytest.mark.parametrize("how", ["FFBSm", "Kalman"])
def test_other_smoothers_with_gaps_in_float64(kind, how, key, float64):
    y = np.where(np.arange(len(LONG)) % 7, LONG, np.nan)
    algorithm, smoother = (
        (motes.ParticleFilter(60), FFBSm()) if how == "FFBSm" else (motes.KalmanFilter(), None)
    )
    fit = motes.fit(Autoregression(0.1, 1, 2), y, algorithm, key=key, method=kind(smoother))
    np.testing.assert_allclose(flat(fit.model), TRUTH, atol=0.04)


@pytest.mark.slow
@both
def test_a_finite_chain(kind):
    random, x, rows = np.random.default_rng(0), 0, []
    for chance in random.random(30_000):
        x = int(chance < (0.1, 0.8)[x])
        rows.append((-1.0, 1.5)[x] + random.normal())
    fit = motes.fit(Chain(), np.array(rows), motes.FiniteStateFilter(), method=kind())
    np.testing.assert_allclose(flat(fit.model), [0.9, 0.1, 0.2, 0.8, -1, 1.5], atol=0.04)


@pytest.mark.slow
def test_a_closed_form_in_other_units(key):
    model = motes.models.LinearGaussian(0.1, 1e3, 1.0, 1e5, initial_covariance=1e4)
    fit = motes.fit(
        model, 100 * LONG, FILTER, key=key, method=OnlineEM(), fixed="observation_matrix"
    )
    scales = (
        np.sqrt(flat((fit.model.transition_covariance, fit.model.observation_covariance))) / 100
    )
    np.testing.assert_allclose([fit.model.transition_matrix.item(), *scales], TRUTH, atol=0.04)


@pytest.mark.slow
def test_the_correction_lowers_the_bias(key):
    y = LONG[:20_000]
    best = flat(motes.fit(Autoregression(), y, motes.KalmanFilter(), method=OnlineEM()).model)

    def error(corrects):
        method = OnlineEM(corrects_bias=corrects)
        fits = [
            motes.fit(Autoregression(), y, motes.ParticleFilter(60), key=own, method=method)
            for own in jax.random.split(key, 5)
        ]
        return np.linalg.norm(np.mean([flat(fit.model) for fit in fits], 0) - best)

    assert error(True) < error(False) / 2


@pytest.mark.slow
@both
def test_pieces_equal_the_whole_and_compile_nothing(kind, key, caplog):
    method, model, y = kind(burn_in=5), Autoregression(0.3), series(60, gaps=[40])
    whole = motes.fit(model, y, FILTER, key=key, method=method)
    fit = motes.fit(model, y[:1], FILTER, key=key, method=method)
    for index in range(1, 60):
        with jax.log_compiles(index > 2):
            fit = motes.fit(fit.model, y[index : index + 1], FILTER, method=method, state=fit.state)
    # The digest of the problem wraps the filter's kept trace anew, and nothing else is traced.
    assert all("Finished tracing value for jit" in one.message for one in caplog.records)
    np.testing.assert_allclose(flat(fit.model), flat(whole.model), rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(float(whole.log_likelihood), rel=1e-4)
    assert not whole.converged
    assert "`state=`" in whole.reason
    with pytest.raises(ValueError, match="`state` comes from another"):
        motes.fit(model, y, FILTER, method=method, state=fit.state, fixed="rho")


@pytest.mark.slow
@both
def test_under_vmap_in_constant_memory(kind, key):
    def fitted(data):
        return motes.fit(
            Autoregression(0.1), data, FILTER, key=key, method=kind(), fixed=("tau", "sigma")
        ).model.rho

    batch = motes.Data.stack([LONG[:5000], LONG[:3000] * (-1) ** np.arange(3000)])
    np.testing.assert_allclose(jax.vmap(fitted)(batch), [0.8, -0.8], atol=0.04)
    assert working_bytes(jax.jit(fitted).lower(np.zeros(10**6))) < 5e6


@pytest.mark.slow
def test_burn_in_and_a_constant_step_that_follows_a_change():
    y = np.r_[LONG[:5000], LONG[5000:10_000] * (-1) ** np.arange(5000)]
    method = RecursiveML(step_size=0.002, burn_in=400, average=False)
    fit = motes.fit(
        Autoregression(0.1), y, motes.KalmanFilter(), method=method, fixed=("tau", "sigma")
    )
    trace = fit.trace.parameters["rho"]
    np.testing.assert_allclose(trace[:10], 0.1, rtol=1e-5)
    np.testing.assert_allclose([trace[124], trace[-1]], [0.8, -0.8], atol=0.08)


@pytest.mark.slow
@both
def test_a_failure_keeps_the_last_good_estimate(kind, key):
    model = variant(
        observation=lambda self, x, step: dist.Normal(
            x, jnp.where(step.index < 300, self.sigma, -1)
        )
    )
    fit = motes.fit(model, LONG[:500], FILTER, key=key, method=kind())
    assert not fit.converged
    assert "`observation` gave NaN or +inf at step 300" in fit.reason
    # Parts of a series give what the whole does, so the estimate is that of the rows before.
    before = motes.fit(model, LONG[:299], FILTER, key=key, method=kind(average=False))
    np.testing.assert_allclose(flat(fit.model), flat(before.model), rtol=1e-4)


@pytest.mark.slow
def test_an_m_step_that_gives_nan(key):
    model = variant(
        sufficient_statistics=lambda self, x_prev, x, y, step: x,
        m_step=lambda self, mean: {"rho": jnp.nan, "tau": 1.0, "sigma": 1.0},
    )
    fit = motes.fit(model, LONG[:100], FILTER, key=key, method=OnlineEM())
    assert "NaN" in fit.reason
    np.testing.assert_allclose(flat(fit.model), TRUTH, rtol=1e-5)


@pytest.mark.slow
def test_refusals(key):
    def fit(method, model=None, algorithm=FILTER):
        return motes.fit(model or Autoregression(), LONG[:100], algorithm, key=key, method=method)

    with pytest.raises(TypeError, match=r"RecursiveML needs densities.*IteratedFiltering"):
        fit(RecursiveML(), SimulatedAutoregression())
    with pytest.raises(TypeError, match="steers by the whole series"):
        fit(OnlineEM(), algorithm=motes.ControlledFilter())
    with pytest.raises(motes.ModelError, match="`step_size`"):
        fit(OnlineEM(step_size=lambda t: 5 / t))
    with pytest.raises(TypeError, match="cannot use FixedLag"):
        OnlineEM(FixedLag(3))
    with pytest.raises(ValueError, match="`step_size`"):
        RecursiveML(step_size=2)
    with pytest.raises(TypeError, match=r"jnp\.minimum"):
        RecursiveML(step_size=lambda t: min(0.1, 1 / t))


def test_the_average_keeps_its_precision_far_from_zero():
    def after(drift, point):
        return drift.after(point, 2), None

    points = 1000 + 0.1 * (jnp.arange(50_000)[:, None] >= 10_000)
    drift, _ = jax.lax.scan(after, PolyakAverage.start(points[0]), points)
    assert drift.average[0] == pytest.approx(1000 + 0.1 * (1 - 0.2**3), abs=2e-4)
