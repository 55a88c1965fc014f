"""The observed information against second differences of exact likelihoods."""

import numpy as np
import pytest

import motes
from motes.smoothers import FixedLag, PaRIS
from tests import oracles
from tests.models import Autoregression, Chain, SimulatedAutoregression, series
from tests.oracles import assert_mean, differences, replicate

Y, POINT = series(12, gaps=[0, 5, 6]), [0.8, 0.6, 0.9]


def information(fn, point):
    return -differences(lambda *moved: differences(fn, moved, 1e-4), point, 1e-4)


def likelihood(*point):
    return oracles.autoregression(Y, *point).llf


@pytest.mark.slow_but("PaRIS")
@pytest.mark.parametrize(
    ("method", "size", "data"),
    [(None, 300, Y), (PaRIS(), 2000, Y), (PaRIS(), 2000, motes.Data(Y[1:], start=-1))],
    ids=["FFBSm", "PaRIS", "with a start"],
)
def test_louis_identity(method, size, data):
    def found(key):
        algorithm = motes.ParticleFilter(size)
        return motes.observed_information(Autoregression(), data, algorithm, key=key, method=method)

    runs = replicate(found, 600)
    assert_mean(runs.matrix, information(likelihood, POINT), error_below=0.25, slack=60 / size)
    assert_mean(runs.score, differences(likelihood, POINT), error_below=0.05, slack=12 / size)


@pytest.mark.slow
def test_exact_filters_and_names():
    found = motes.observed_information(Autoregression(), Y, motes.KalmanFilter(), fixed="tau")
    np.testing.assert_allclose(found.matrix, information(likelihood, POINT)[::2, ::2], rtol=1e-4)
    assert list(found.to_frame().index) == list(found.to_frame()) == ["rho", "sigma"]
    y, model = series(8), Chain()
    found = motes.observed_information(model, y, motes.FiniteStateFilter(), fixed="moves")
    assert found.names == ("means[0]", "means[1]")
    exact = information(lambda means: oracles.chain(y, np.array(model.moves), means), [model.means])
    np.testing.assert_allclose(found.matrix, exact, rtol=1e-4)


def test_refusals(key):
    with pytest.raises(TypeError, match=r"needs densities.*motes\.fit"):
        motes.observed_information(SimulatedAutoregression(), Y, key=key)
    with pytest.raises(TypeError, match="PaRIS"):
        motes.observed_information(Autoregression(), Y, key=key, method=FixedLag(3))
    with pytest.raises(ValueError, match="no use for `method`"):
        motes.observed_information(Autoregression(), Y, motes.KalmanFilter(), method=PaRIS())
