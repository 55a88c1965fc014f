"""`fit` with its defaults, from poor starts, against exact maxima."""

import numpy as np
import pytest

import motes
from examples import volatility
from tests import oracles
from tests.models import Level, Polio, polio_data


def errors(fit, *names):
    return [fit.standard_errors[name] for name in names]


@pytest.mark.slow_but("float32-start0", "float32-start2")
@pytest.mark.parametrize("start", [(1000, 10_000), (1, 1), (1e6, 0.01), (0.01, 1e7)])
def test_nile_by_kalman_is_exact(reference, start, precision):
    fit = motes.fit(Level(*start), reference("nile")["volume"], motes.KalmanFilter())
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-641.585578, abs=2e-4)
    np.testing.assert_allclose([fit.model.q, fit.model.h], [1469.1, 15099], rtol=1e-3)
    np.testing.assert_allclose(errors(fit, "q", "h"), [1280, 3146], rtol=2e-3)


@pytest.mark.slow
def test_pound_dollar(reference, key):
    y = reference("pound_dollar")["ret_demeaned"]
    fit = motes.fit(volatility.Volatility(0, 0.8, 0.5), y, key=key)
    assert fit.converged
    assert oracles.volatility(fit.model, y) > -918.6526 - 0.1
    assert abs(fit.log_likelihood + 918.6526) < 0.1 + 4.5 * fit.log_likelihood_error < 1
    np.testing.assert_allclose(
        errors(fit, "mu", "phi", "sigma"), [0.218, 0.01228, 0.0368], rtol=0.25
    )


@pytest.mark.slow
def test_polio(reference, key):
    frame = reference("polio")
    fit = motes.fit(Polio(np.zeros(6), 0.8, 0.5), polio_data(frame), key=key)
    assert fit.converged
    assert oracles.polio(fit.model, frame) > -248.254 - 0.2
    assert fit.standard_errors["b"].shape == (6,)


@pytest.mark.slow
def test_the_demo(capsys):
    fit = volatility.main()
    assert fit.converged
    assert oracles.volatility(fit.model, volatility.load_returns()) > -6862.148 - 0.5
    np.testing.assert_allclose(
        errors(fit, "mu", "phi", "sigma"), [0.158, 0.00339, 0.0142], rtol=0.25
    )
    printed = capsys.readouterr()
    assert "standard_error" in printed.out
    assert "log-likelihood -686" in printed.err
