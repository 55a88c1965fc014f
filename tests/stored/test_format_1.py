"""Files of the first format. Every release must open them, so they are never written again."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import motes
from motes.runtime import watch
from tests.stored import contents
from tests.stored.contents import Box, Level, Y

FOLDER = Path(__file__).parent / "format_1"


def stored(name, like=None):
    return motes.load(FOLDER / f"{name}.motes", like)


def exact(variance):
    """The log-likelihood of `Y`, from its joint normal law."""
    rows = np.flatnonzero(Y.notna())
    covariance = 1 + variance * np.minimum.outer(rows, rows) + np.eye(len(rows))
    return stats.multivariate_normal.logpdf(Y.dropna(), cov=covariance)


def best():
    return optimize.minimize_scalar(lambda variance: -exact(variance), bounds=(0, 9)).x


def test_values():
    assert repr(stored("values", Box(0.0))) == repr(contents.plain_values())


def test_models_run(key):
    for model in stored("models").values():
        assert motes.simulate(model, 2, key=key).status.ok
    network = stored("network", contents.network(seed=1))
    assert (network.order, network.link(2.0)) == (3, 4.0)
    np.testing.assert_allclose(network.net.layers[1].bias, [-0.57864535])


def test_data():
    data = stored("data")
    result = motes.filter(Level(0.5), data["data"], motes.KalmanFilter())
    np.testing.assert_allclose(result.log_likelihood, exact(0.5), rtol=1e-5)
    assert result.to_frame().index.equals(Y.index)
    assert "'York', 'Bath'" in repr(data["panel"])


@pytest.mark.parametrize(
    ("name", "algorithm", "error"),
    [("filter", motes.KalmanFilter(), 1e-4), ("particle_filter", motes.ParticleFilter(256), 0.8)],
)
def test_a_filter_carries_on(name, algorithm, error):
    result = stored(name)
    assert result.to_frame().index.equals(Y.index[:3])
    later = motes.filter(Level(0.5), Y[3:], algorithm, state=result.state)
    np.testing.assert_allclose(later.log_likelihood, exact(0.5), atol=error)


def test_results_print_and_give_frames():
    np.testing.assert_allclose(stored("fit").model.variance, best(), rtol=1e-2)
    results = stored("others") | {name: stored(name) for name in ("fit", "posterior")}
    assert len(results) == 25
    for result in results.values():
        assert str(result)
        assert len(result.to_frame())
        assert jax.tree.leaves(result)


@pytest.fixture
def resumed(tmp_path, monkeypatch):
    """The result of a call that is given a copy of its checkpoint, and the state that it found."""
    found = []

    def begin(*arguments, real=watch.Watch.begin):
        found.append(real(*arguments))
        return found[-1]

    def run(call):
        path = shutil.copy(FOLDER / f"checkpoint_{call.__name__}.motes", tmp_path)
        return call(checkpoint=path), found[0]

    monkeypatch.setattr(watch.Watch, "begin", begin)
    return run


def test_a_fit_carries_on_from_its_checkpoint(resumed):
    fit, state = resumed(contents.fit)
    assert state.is_cut  # A fresh call starts from None.
    assert fit.converged
    np.testing.assert_allclose(fit.model.variance, best(), rtol=1e-2)


@pytest.mark.filterwarnings("ignore::motes.MonteCarloWarning")
def test_a_sampler_carries_on_from_its_checkpoint(resumed):
    posterior, state = resumed(contents.sample)
    assert state.turn > state.num_warmup
    grid = np.linspace(0.02, 20, 1000)
    weights = np.exp(list(map(exact, grid))) * stats.invgamma.pdf(grid, 3, scale=2)
    logs = np.log(posterior.samples["variance"])
    # Four standard errors, for 100 effective draws with a spread of a half.
    assert abs(logs.mean() - np.average(np.log(grid), weights=weights)) < 0.2
