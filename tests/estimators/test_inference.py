"""Starting points, intervals, profiles, AIC and the error of the log-likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import motes
from motes import distributions as dist
from motes.estimators.gradient_ascent.ascent import log_mean
from tests import oracles
from tests.models import Autoregression, Chain, series

KALMAN, Y = motes.KalmanFilter(), series(100, gaps=[4])


class Shifted(motes.Model):
    """Two peaks in `shift`, of which that near 1 is the higher."""

    shift: jax.Array = motes.param(default=-1.0)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.0, 1.0)

    def observation(self, x, step):
        return dist.Normal(x * jnp.ones(2) / 10 + jnp.array([self.shift**2, self.shift / 4]), 0.1)


PEAKS = np.array([[1.0, 0.25]] * 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "starts", [[Shifted(-2.0), Shifted(0.5), Shifted()], {"shift": [-2, 0.5, -1]}, 20]
)
def test_many_starts_find_the_higher_peak(starts):
    fit = motes.fit(Shifted(), PEAKS, KALMAN, starts=starts)
    assert fit.converged
    assert fit.model.shift == pytest.approx(1, abs=1e-3)
    assert fit.log_likelihood == fit.starts.log_likelihood.max() > fit.starts.log_likelihood[0] + 5
    assert fit.starts.model.shift[0] < 0
    assert "shift" in repr(fit)


def test_bad_starts():
    def fit(starts, **options):
        return motes.fit(Autoregression(), Y, KALMAN, starts=starts, **options)

    with pytest.raises(ValueError, match="`rho` must be strictly between"):
        fit({"rho": [0.5, 2]})
    with pytest.raises(ValueError, match="same number"):
        fit({"rho": [0.5, 0.2], "tau": [1]})
    with pytest.raises(ValueError, match="only in its free parameters"):
        fit([Autoregression(0.1)], fixed="rho")
    with pytest.raises(ValueError, match="same class"):
        fit([Chain()])
    with pytest.raises(TypeError, match="a count, a list"):
        fit(Autoregression())


def test_intervals_and_aic():
    fit = motes.fit(Autoregression(), Y, KALMAN)
    assert fit.aic == pytest.approx(
        6 - 2 * oracles.autoregression(Y, *oracles.flat(fit.model)).llf, abs=1e-3
    )
    assert fit.log_likelihood_error == 0
    intervals, ends = fit.confidence_intervals(0.9), np.array([-1.644854, 1.644854])
    rho, tau, errors = fit.model.rho, fit.model.tau, fit.standard_errors
    np.testing.assert_allclose(
        intervals["tau"], tau * np.exp(ends * errors["tau"] / tau), rtol=1e-5
    )
    expected = np.tanh(np.arctanh(rho) + ends * errors["rho"] / (1 - rho**2))
    np.testing.assert_allclose(intervals["rho"], expected, rtol=1e-5)
    with pytest.raises(ValueError, match="`level`"):
        fit.confidence_intervals(95)


@pytest.mark.slow
def test_a_simplex_counts_its_free_numbers_and_bounds_its_intervals():
    fit = motes.fit(Chain(), Y, motes.FiniteStateFilter())
    assert fit.aic == pytest.approx(8 - 2 * float(fit.log_likelihood))
    low, high = fit.confidence_intervals(0.999)["moves"]
    assert ((low > 0) & (low < fit.model.moves) & (fit.model.moves < high) & (high < 1)).all()
    with pytest.raises(ValueError, match="tied to other entries"):
        motes.profile(fit, Y, motes.FiniteStateFilter(), parameter="moves[0, 1]")
    with pytest.raises(ValueError, match=r"fitted ones are.*'means\[1\]'"):
        motes.profile(fit, Y, motes.FiniteStateFilter(), parameter="means")
    found = motes.profile(fit, Y, motes.FiniteStateFilter(), parameter="means[1]", values=[0.5])

    def loss(point):
        moves = [[1 - point[0], point[0]], [point[1], 1 - point[1]]]
        return -oracles.forward(
            moves[0],
            np.array(moves),
            np.nan_to_num(oracles.stats.norm.pdf(Y[:, None], [point[2], 0.5]), nan=1),
        )

    best = optimize.minimize(loss, [0.1, 0.1, -1], bounds=[(1e-3, 0.9), (1e-3, 0.9), (-5, 5)])
    assert found.log_likelihood[0] == pytest.approx(-best.fun, abs=2e-3)


def exact_profile(rho):
    return -optimize.minimize(
        lambda logs: -oracles.autoregression(Y, rho, *np.exp(logs)).llf, [-0.5, 0]
    ).fun


@pytest.mark.slow
def test_a_profile_and_its_interval():
    fit = motes.fit(Autoregression(), Y, KALMAN)
    found = motes.profile(fit, Y, KALMAN, parameter="rho")
    np.testing.assert_allclose(
        found.log_likelihood[2:-2],
        list(map(exact_profile, np.array(found.values[2:-2], float))),
        atol=5e-3,
    )
    np.testing.assert_allclose(found.models.rho, found.values, rtol=1e-5)
    for end in found.confidence_interval():
        assert fit.log_likelihood - exact_profile(end) == pytest.approx(1.920729, abs=0.15)
    assert "95% interval" in repr(found)
    assert np.isnan(found.confidence_interval(1 - 1e-12)).any()


@pytest.mark.slow
def test_a_profile_of_the_only_parameter_with_particles(key):
    model = Autoregression()
    fit = motes.fit(model, Y, KALMAN, fixed=("tau", "sigma"))
    found = motes.profile(fit, Y, parameter="rho", key=key, values=np.linspace(0.5, 0.95, 60))
    errors = found.log_likelihood - np.array(
        [oracles.autoregression(Y, float(rho)).llf for rho in found.values]
    )
    assert np.std(errors) == pytest.approx(np.sqrt(np.mean(found.log_likelihood_error**2)), rel=0.3)
    oracles.assert_mean(errors, 0, error_below=0.03)


def test_the_jackknife():
    values = np.array([-1000.0, -1001.5, -999.25, -1000.5])
    others = np.array([special.logsumexp(np.delete(values, n)) for n in range(4)])
    np.testing.assert_allclose(
        log_mean(values),
        [special.logsumexp(values) - np.log(4), np.sqrt(3 * others.var())],
        rtol=1e-4,
    )
