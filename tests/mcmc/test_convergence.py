import arviz
import numpy as np
import pytest
from scipy import signal

from motes.mcmc import convergence


def autoregressive(rho, chains=4, draws=1000):
    noise = np.random.default_rng(0).normal(size=(chains, draws))
    return signal.lfilter([1], [1, -rho], noise)


CASES = {
    "independent": autoregressive(0),
    "sticky": autoregressive(0.95),
    "antithetic": autoregressive(-0.5),
    "heavy tails": np.exp(3 * autoregressive(0.7)),
    "ties": np.round(autoregressive(0.7)),
    "odd length": autoregressive(0.5, draws=501),
    "one chain apart": autoregressive(0.5) + np.c_[[0, 0, 0, 2]],
    "one chain wider": autoregressive(0.5) * np.c_[[1, 1, 1, 4]],
    "drifting": autoregressive(0.5) + np.linspace(0, 3, 1000),
}


@pytest.mark.parametrize("name", CASES)
def test_r_hat_and_ess_agree_with_arviz(name):
    draws = CASES[name]
    assert convergence.r_hat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-6)
    assert convergence.ess(draws) == pytest.approx(float(arviz.ess(draws)), rel=1e-6)


@pytest.mark.parametrize("draws", [np.ones((4, 100)), autoregressive(0, draws=3)])
def test_what_cannot_be_judged_is_nan(draws):
    assert np.isnan(convergence.r_hat(draws))
    assert np.isnan(convergence.ess(draws))
