"""Real outbreaks against their published likelihoods, and the ready-made models' fits."""

import jax
import numpy as np
import pytest

import motes
from examples import cholera, influenza, measles, mechanisms


def assert_published(found, value, its_error, most):
    estimate, error = found
    assert error < most
    assert abs(estimate - value) < 3 * np.hypot(error, its_error), found


def test_consett_measles(reference, key):
    data = measles.weekly(reference("consett_measles"))
    assert_published(cholera.evaluate(measles.Measles(), data, key, 20), -104.27, 0.04, most=0.1)


@pytest.mark.slow
def test_boarding_school_influenza(reference, key):
    found = cholera.evaluate(
        influenza.Influenza(), influenza.daily(reference("bsflu")), key, 60, 20_000
    )
    # One run has a standard deviation near 1, so a figure from ten is known to about 0.3.
    assert_published(found, -73.97, 0.3, most=0.3)


@pytest.mark.slow
def test_dhaka_cholera(reference, key):
    model, data = cholera.build(reference("dacca"), reference("dacca_covariates"))
    assert_published(cholera.evaluate(model, data, key, 16), -3748.6, 0.1, most=0.4)


@pytest.mark.slow
def test_consett_is_fitted_from_scattered_starts(reference, key):
    frame = reference("consett_measles")
    fit = measles.experiment(measles.weekly(frame))
    value, error = cholera.evaluate(fit.model, measles.weekly(frame), key)
    assert value - 2 * error > -105
    assert len(measles.draw(frame, fit.model).axes[0].lines) == 2


@pytest.mark.slow
def test_the_cholera_gradient_points_to_the_truth_and_warns_of_the_flag(key):
    model, data = cholera.build(*cholera.made_up(4))
    slope, pf = jax.grad(motes.log_likelihood), motes.ParticleFilter(200)

    def in_error(error):
        """The mean slope, in units of its standard error."""
        other = cholera.Cholera(model.covariates, error=error)
        keys = jax.random.split(key, 32)
        slopes = jax.vmap(lambda key: slope(other, data, pf, key=key).error)(keys)
        return slopes.mean() / slopes.std(ddof=1) * len(keys) ** 0.5

    with pytest.warns(RuntimeWarning, match="`volatility`.* misses its effect"):
        too_small, too_large = in_error(0.1), in_error(0.5)
    assert too_small > 4.5
    assert too_large < -4.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIR", "LotkaVolterra"])
def test_a_ready_made_model_is_fitted_near_its_truth(name):
    truth, _, free = mechanisms.CASES[name]
    fit = mechanisms.experiment(name)
    for one in free:
        assert fit.standard_errors[one] < 0.5 * getattr(truth, one)
        assert abs(getattr(fit.model, one) - getattr(truth, one)) < 3 * fit.standard_errors[one]
