"""The verb's arguments and results, whatever the method."""

import arviz
import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as npd
import pandas as pd
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from motes.samplers import PMMH, SMC2, LiuWest, ParticleGibbs
from tests import models
from tests.samplers import conjugate
from tests.samplers.conjugate import PRIOR, Noisy, Y

PF = motes.ParticleFilter(32)


@pytest.mark.slow
@pytest.mark.parametrize("method", [PMMH(4000), SMC2(1000)], ids=["chains", "cloud"])
def test_results_print_convert_and_predict(method, key):
    days = pd.date_range("2020-01-01", periods=len(Y))
    result = motes.posterior(Noisy(), PRIOR, Y, PF, key=key, method=method)
    frame, truth = result.to_frame(), conjugate.exact()
    wanted = ["mean", "sd", "5%", "95%", "ess"] + ["r_hat"] * isinstance(method, PMMH)
    assert list(frame.columns) == wanted == str(result).splitlines()[1].split()
    converted = result.to_arviz()
    np.testing.assert_array_equal(converted.posterior["q"], result.samples["q"])
    assert frame.loc["q", "ess"] == pytest.approx(float(arviz.ess(converted)["q"]), rel=0.02)

    q, h = (truth.mean[name][-1] for name in "qh")
    ahead = result.forecast(2, key=key, num_samples=40_000).observations[:, 0]
    assert float(ahead.mean()) == pytest.approx(0.8 * truth.state_mean[-1], abs=0.08)
    assert float(ahead.var()) == pytest.approx(0.64 * truth.state_variance[-1] + q + h, rel=0.06)
    again = result.predictive(pd.Series(Y, days), key=key, num_samples=4000)
    assert again.to_frame().index.equals(days)
    noise = np.square(again.observations - again.states).mean(1)
    assert noise.mean() == pytest.approx(h, rel=0.06)
    # Each series has a variance of its own, so their sample variances differ by more than chance.
    spread = truth.variance["h"][-1]
    assert noise.var() == pytest.approx(spread + 2 * (spread + h**2) / len(Y), rel=0.2)


@pytest.mark.slow
def test_a_history_has_the_users_own_rows(key):
    series = pd.Series(Y, pd.Index(range(1901, 1941), name="year"))
    result = motes.posterior(Noisy(), PRIOR, series, PF, key=key, method=SMC2(1000))
    frame = result.history.to_frame()
    assert frame.index.equals(series.index)
    assert {"mean.q", "variance.h", "log_evidence", "num_particles"} <= set(frame.columns)


class Networked(models.Autoregression):
    layer: eqx.nn.Linear = motes.param(default=None)


@pytest.mark.slow
def test_a_modules_name_covers_all_within_it_and_a_longer_name_overrides_it(key):
    model = Networked(layer=eqx.nn.Linear(2, 3, key=key))
    prior = {
        "layer.bias": npd.Exponential(1.0),
        "layer": dist.Normal(5, 1),
        "tau": dist.Normal(0, 1),
    }
    pf, y = motes.ParticleFilter(4000), [np.nan]
    found = motes.posterior(model, prior, y, pf, key=key, method=LiuWest()).samples
    assert found["layer.weight"].shape == (1, 4000, 3, 2)
    np.testing.assert_allclose(found["layer.weight"].mean((0, 1)), 5, atol=0.08)
    np.testing.assert_allclose(np.cov(found["layer.bias"][0].T), np.eye(3), atol=0.2)
    assert float(found["tau"].mean()) == pytest.approx((2 / np.pi) ** 0.5, abs=0.04)


@pytest.mark.slow
def test_a_vague_prior_on_each_entry_keeps_the_mass_that_overflows(key):
    model, prior = models.Chain(), {"means": npd.InverseGamma(0.01, 0.01)}
    pf = motes.ParticleFilter(4000)
    found = motes.posterior(model, prior, [np.nan], pf, key=key, method=LiuWest()).samples["means"]
    assert float(np.mean(found < 150)) == pytest.approx(
        stats.invgamma.cdf(150, 0.01, 0, 0.01), abs=0.015
    )


@pytest.mark.parametrize(
    ("model", "prior", "message"),
    [
        (Noisy(), {"Q": dist.Gamma(1, 1)}, r"names 'Q'.*\['q', 'h', 'rho'\]"),
        (Noisy(), dist.Gamma(1, 1), "must be a dict"),
        (Noisy(), {"q": 1.0}, "prior of `q` must be a distribution"),
        (Noisy(), {"q": dist.Dirac(1.0)}, "`q` needs a density"),
        (Noisy(), {"q": dist.Gamma(np.ones(2), 1)}, r"`q` gives values like array\(2,\)"),
        (models.Chain(), {"moves": dist.Beta(1, 1)}, "`moves` does not give probabilities"),
        (models.Vector(), {"q": dist.Normal(0, 1)}, "`q` does not give a symmetric"),
    ],
)
def test_a_bad_prior_is_refused_by_name(model, prior, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        motes.posterior(model, prior, Y, key=key)


@pytest.mark.slow
def test_a_prior_with_no_mass_in_the_constraint_is_refused_by_name(key):
    with pytest.raises(ValueError, match="`q` must be positive, and its prior"):
        motes.posterior(Noisy(), {"q": dist.Uniform(-2, -1)}, Y, PF, key=key, method=SMC2(16))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PMMH(0), "num_samples"),
        (lambda: PMMH(correlation=1), "below 1"),
        (lambda: ParticleGibbs(draw=lambda key: {}), "key, model, path, data"),
        (lambda: SMC2(2), "num_theta"),
        (lambda: LiuWest(0.1), "discount"),
        (lambda: motes.posterior(Noisy(), PRIOR, Y, motes.KalmanFilter()), "`key`"),
        (lambda: motes.posterior(Noisy(), PRIOR, Y, method=PMMH), "is a class"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow_but("method0", "method1")
@pytest.mark.parametrize("method", [PMMH(), ParticleGibbs(), SMC2(16), LiuWest()])
def test_derivatives_are_refused(method, key):
    def mean(y):
        return motes.posterior(Noisy(), PRIOR, y, PF, key=key, method=method).samples["q"].mean()

    with pytest.raises(TypeError, match="Derivatives of this sampler"):
        jax.eval_shape(jax.jacfwd(mean), Y)
