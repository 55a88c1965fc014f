"""A bootstrap filter that keeps only one particle in most rows says so."""

import pytest

import motes
from tests.models import Autoregression, series


@pytest.mark.parametrize("verb", [motes.filter, motes.smooth])
def test_sharp_observations_give_a_warning_whose_remedy_works(verb, key):
    model, y = Autoregression(sigma=1e-3), series(30)
    exact = motes.log_likelihood(model, y, motes.KalmanFilter())
    with pytest.warns(motes.MonteCarloWarning, match=r"has collapsed.*Laplace"):
        assert verb(model, y, motes.ParticleFilter(200), key=key).log_likelihood < exact - 100
    guided = motes.ParticleFilter(200, proposal=motes.proposals.Laplace())
    assert verb(model, y, guided, key=key).log_likelihood == pytest.approx(float(exact), abs=0.1)
