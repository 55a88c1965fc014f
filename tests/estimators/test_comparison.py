"""Comparing fits."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.regression.linear_model import OLS

import motes
from motes import distributions as dist
from motes.core.frames import Labels
from motes.estimators.base import Termination

RANDOM = np.random.default_rng(0)
X = np.c_[np.ones(60), RANDOM.normal(size=(60, 2))]
Y = X @ [1.0, 0.3, 0.0] + RANDOM.normal(0, 1.5, 60)


class Regression(motes.Model):
    """Least squares, with the variance split between the state and the observation."""

    b: jax.Array = motes.param(default=(0.0, 0.0, 0.0))
    scale: jax.Array = motes.param(motes.Positive(), default=1.0)

    def initial(self, step):
        return dist.Normal(0.0, 0.5)

    def transition(self, x, step):
        return dist.Normal(0.0, 0.5)

    def observation(self, x, step):
        return dist.Normal(step.inputs @ self.b + x, self.scale)


@functools.cache
def fitted(*fixed):
    return motes.fit(Regression(), motes.Data(Y, inputs=X), motes.KalmanFilter(), fixed=fixed)


def altered(log_likelihood, error, size, **more):
    changes = dict(log_likelihood=log_likelihood, log_likelihood_error=error, _size=size)
    return dataclasses.replace(fitted(), **changes, **more)


@pytest.mark.slow
def test_nested_regressions_against_statsmodels():
    found = motes.compare({"all": fitted(), "mean": fitted("b[1:]"), "one": fitted("b[2]")})
    exact = {name: OLS(Y, X[:, :n]).fit() for name, n in [("all", 3), ("mean", 1), ("one", 2)]}
    aic = np.array([one.aic + 2 for one in exact.values()])  # Theirs does not count the scale.
    assert found.num_parameters.tolist() == [4, 2, 3]
    np.testing.assert_allclose(found.aic, aic, atol=5e-3)
    np.testing.assert_allclose(found.aic_difference, aic - aic.min(), atol=5e-3)
    tests = found.tests.to_frame()
    assert list(tests.index) == ["all against mean", "all against one", "one against mean"]
    for label, row in tests.iterrows():
        larger, smaller = (exact[name] for name in label.split(" against "))
        ours = row[["statistic", "p_value", "degrees_of_freedom"]]
        np.testing.assert_allclose(ours, larger.compare_lr_test(smaller), atol=5e-3)
    assert not tests[["statistic_error", "p_value_error"]].to_numpy().any()
    assert "Monte Carlo" not in repr(found)


@pytest.mark.slow
def test_the_errors_are_the_spread_over_noisy_fits():
    found = motes.compare({"a": altered(-100.0, 0.1, 2), "b": altered(-97.0, 0.15, 4)})
    a, b = np.random.default_rng(0).normal([-100, -97], [0.1, 0.15], (100_000, 2)).T
    assert found.aic.tolist() == [204, 202]
    assert found.tests.p_value == pytest.approx(stats.chi2.sf(6, 2))
    np.testing.assert_allclose(found.aic_error, [np.std(2 * a), np.std(2 * b)], rtol=0.01)
    np.testing.assert_allclose(found.aic_difference_error, [np.std(2 * (b - a)), 0], rtol=0.01)
    np.testing.assert_allclose(found.tests.statistic_error, np.std(2 * (b - a)), rtol=0.01)
    spread = np.std(stats.chi2.sf(2 * (b - a), 2))
    np.testing.assert_allclose(found.tests.p_value_error, spread, rtol=0.03)


def test_what_it_prints():
    found = motes.compare(
        {
            "edge": altered(-31240.0, 0.1, 1, model=Regression(scale=0)),
            "best": altered(-31234.0, 0.3, 2),
            "close": altered(-31233.5, 0.4, 3),
            "stuck": altered(-31250.0, 0.3, 3, _termination=Termination.CLIMBING.code()),
            "flat": altered(-31260.0, np.nan, 3, standard_errors={"scale": np.inf}),
        }
    )
    for words in [
        "`best` has the least AIC",
        "-31233.50 (0.40)",
        "NOT converged, so the log-likelihood may be too low: `stuck`.",
        "not measured for `flat`.",
        "AIC is within Monte Carlo error for `close`.",
        "assume that the smaller model is nested",
        "within Monte Carlo error of 0 for `close against best`.",
        "fits worse in `stuck against edge`, `stuck against best`",
        "every parameter of `flat`",
        "`edge` holds `scale` on the edge",
    ]:
        assert words in repr(found)
    assert found.tests.to_frame().p_value["stuck against best"] == 1
    assert "stuck against close" not in repr(found)


def test_fits_of_equal_size_have_no_test():
    found = motes.compare({"a": altered(-10.0, 0.0, 2), "b": altered(-9.0, 0.0, 2)})
    assert found.tests.to_frame().empty
    assert "no likelihood-ratio test" in repr(found)
    assert found.to_frame().aic_difference.to_dict() == {"a": 2, "b": 0}


def test_frames_and_files(tmp_path):
    fits = {"a": altered(-10.0, 0.1, 2), "b": altered(-7.0, 0.2, 3)}
    found = motes.compare(fits)
    motes.save(tmp_path / "table.motes", found)
    loaded = motes.load(tmp_path / "table.motes")
    assert repr(loaded) == repr(found)
    pd.testing.assert_frame_equal(loaded.to_frame(), found.to_frame())
    found = motes.compare({n: fit.labelled(Labels(library="polars")) for n, fit in fits.items()})
    assert found.to_frame()["fit"].to_list() == ["a", "b"]
    assert found.tests.to_frame()["test"].to_list() == ["b against a"]


def test_bad_input():
    fit = fitted()
    short, long = (altered(-1.0, 0.0, 1).labelled(Labels(range(n))) for n in (5, 6))
    for fits, error, message in [
        ([fit, fit], TypeError, "a dict of fits"),
        ({1: fit, 2: fit}, TypeError, "keys are text"),
        ({"a": fit}, ValueError, "at least two"),
        ({"a": fit, "b": fit.model}, TypeError, r"fits\['b'\].*motes.fit"),
        ({"a": fit, "b": jax.tree.map(lambda x: x[None], fit)}, ValueError, "`b` is a batch"),
        ({"a": fit, "b": altered(-np.inf, 0.0, 1)}, ValueError, "`b` has a log-likelihood of -inf"),
        ({"a": short, "b": long}, ValueError, "different numbers of rows"),
    ]:
        with pytest.raises(error, match=message):
            motes.compare(fits)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda one: motes.compare({"a": one, "b": one}))(fit)
