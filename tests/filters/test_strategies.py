"""One table of every filter, and what holds for all of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest

import motes
from motes import distributions as dist
from motes import lookaheads, mcmc, proposals, triggers
from motes.native import machine, settings
from tests import oracles, outside
from tests.models import Chain, Twice, series, switching, twice_series
from tests.oracles import Exact, assert_filters, assert_mean, differences, replicate, rows

N, RUNS = 512, 400
BIAS = 3 / N
"""A weighted mean is a ratio of estimates, and so has a bias of order 1 / N."""


class Case(NamedTuple):
    make: Callable
    y: np.ndarray
    oracle: Callable

    def exact(self):
        return self.oracle(self.y, *map(np.asarray, jax.tree.leaves(self.make())))


LINEAR = Case(Twice, twice_series(), lambda y, *p: Exact.of(oracles.twice(y, *map(float, p))))
CHAIN = Case(Chain, series(7, gaps=[2]), oracles.enumerated_chain)
SWITCHING = Case(switching, series(5, gaps=[2]), oracles.enumerated_switching)

particle = functools.partial(motes.ParticleFilter, N)
eager = functools.partial(particle, ess_threshold=0.9)
CUSTOM = proposals.Custom(
    lambda model, x, y, step: dist.Normal(0.6 * x + 0.3 * y[0], 0.7),
    initial=lambda model, y, step: dist.StudentT(5, y[0] / 2, 0.8),
)
# It favours the wrong parents.
POOR = lookaheads.Custom(lambda model, x, y, step: -0.5 * x * y[0])

STRATEGIES = {
    "kalman": (motes.KalmanFilter(), LINEAR),
    "extended kalman": (motes.ExtendedKalmanFilter(), LINEAR),
    "unscented kalman": (motes.UnscentedKalmanFilter(), LINEAR),
    "cubature kalman": (motes.CubatureKalmanFilter(), LINEAR),
    "gaussian sum": (motes.GaussianSumFilter(4), LINEAR),
    "ensemble": (motes.EnsembleKalmanFilter(N), LINEAR),
    "finite": (motes.FiniteStateFilter(), CHAIN),
    "rao-blackwellized": (motes.RaoBlackwellizedFilter(N, ess_threshold=0.9), SWITCHING),
    "bootstrap": (particle(), LINEAR),
    "custom proposal, by entropy": (
        particle(proposal=CUSTOM, trigger=triggers.Entropy(0.9)),
        LINEAR,
    ),
    "extended, by variation": (
        particle(proposal=proposals.Extended(), trigger=triggers.CoefficientOfVariation(0.3)),
        LINEAR,
    ),
    "unscented, predicted mean": (
        eager(proposal=proposals.Unscented(), lookahead=lookaheads.PredictedMean()),
        LINEAR,
    ),
    "laplace with tails": (particle(proposal=proposals.Laplace(5)), LINEAR),
    "fully adapted": (
        eager(proposal=proposals.Laplace(), lookahead=lookaheads.Predictive()),
        LINEAR,
    ),
    "poor look-ahead": (particle(ess_threshold=0.7, lookahead=POOR), LINEAR),
    "optimal allocation": (eager(lookahead=lookaheads.OptimalAllocation(lambda x: x)), LINEAR),
    "multi-step": (eager(lookahead=lookaheads.MultiStep(3)), LINEAR),
    "resample-move": (eager(move=mcmc.Window(mcmc.RandomWalk(), num_moves=3)), LINEAR),
    "moves of a window": (eager(move=mcmc.Window(mcmc.MALA(), 3, num_moves=1)), LINEAR),
    "tempered": (motes.TemperedFilter(N, ess_threshold=0.8, move=mcmc.Window(num_moves=2)), LINEAR),
    "two-stage": (motes.TwoStageFilter(N, 2 * N), LINEAR),
    "quasi": (motes.QuasiParticleFilter(N), LINEAR),
    "controlled": (motes.ControlledFilter(N), LINEAR),
    "outside kalman": (outside.ScalarKalman(), LINEAR),
    "outside bootstrap": (outside.Bootstrap(N), LINEAR),
    "outside feynman-kac": (outside.LeaningFilter(N), LINEAR),
    "outside parts": (
        particle(
            proposal=outside.BetterOfTwo(),
            lookahead=outside.OneDraw(),
            resampler=outside.Strata(),
            trigger=outside.LargestWeight(),
        ),
        LINEAR,
    ),
}
every_strategy = pytest.mark.parametrize("name", STRATEGIES)


def replicates(name):
    algorithm, case = STRATEGIES[name]
    return replicate(lambda key: motes.filter(case.make(), case.y, algorithm, key=key), RUNS)


def assert_right(name, runs, precision):
    algorithm, case = STRATEGIES[name]
    assert runs.status.ok.all()
    assert {leaf.dtype.name for leaf in jax.tree.leaves((runs.log_likelihood, runs.mean))} == {
        precision
    }
    assert_filters(runs, case.exact(), bias=BIAS if algorithm.is_random else 0)
    increments = runs.log_likelihood_increments
    assert not increments[:, 2].any()
    np.testing.assert_allclose(increments.sum(1), runs.log_likelihood, rtol=1e-5)


@pytest.mark.slow_but(
    "bootstrap",
    "controlled",
    "custom proposal, by entropy",
    "extended, by variation",
    "poor look-ahead",
    "multi-step",
    "tempered",
)
@every_strategy
def test_right_in_float64(name, float64):
    assert_right(name, replicates(name), "float64")


@pytest.mark.slow_but(
    "kalman",
    "extended kalman",
    "unscented kalman",
    "gaussian sum",
    "ensemble",
    "finite",
    "rao-blackwellized",
    "bootstrap",
    "fully adapted",
    "resample-move",
    "two-stage",
    "quasi",
    "cubature kalman",
    "outside kalman",
    "outside parts",
)
@every_strategy
def test_right_in_float32_whole_and_row_by_row(name, caplog):
    algorithm, case = STRATEGIES[name]
    runs = replicates(name)
    assert_right(name, runs, "float32")

    keys, model = jax.random.split(jax.random.key(0), RUNS), case.make()

    def row_by_row(key):
        pieces = [motes.filter(model, case.y[:1], algorithm, key=key)]
        for index in range(1, len(case.y)):
            with jax.log_compiles(index > 1):
                row = case.y[index : index + 1]
                pieces.append(motes.filter(model, row, algorithm, state=pieces[-1].state))
        assert not caplog.records
        means = jax.tree.map(lambda *rows: np.stack(rows), *(piece.mean for piece in pieces))
        return oracles.columns(means)[:, 0], float(pieces[-1].log_likelihood)

    if name in ("controlled", "multi-step"):  # Steering by the rows of each call changes the draws.
        means, log_likelihood = row_by_row(keys[0])
        np.testing.assert_allclose(means, case.exact().mean, atol=0.15)
        assert log_likelihood == pytest.approx(case.exact().log_likelihood, abs=0.2)
        return

    def errors(run):
        means, log_likelihood = row_by_row(keys[run])
        in_means = np.abs(means - oracles.columns(runs.mean)[run]).max()
        return in_means, abs(log_likelihood / float(runs.log_likelihood[run]) - 1)

    # XLA rounds a resumed call differently, which changes an ancestor for up to a tenth of keys.
    count = 9 if settings.backend() == "xla" or machine.why_not_served() else 1
    found = np.array([errors(run) for run in range(count)])
    assert (found <= [1e-4, 1e-5]).all(1).sum() > count / 2, found


@pytest.mark.slow_but("kalman", "bootstrap")
@pytest.mark.parametrize("name", [name for name in STRATEGIES if name != "outside bootstrap"])
def test_score(name):
    algorithm, case = STRATEGIES[name]
    model = case.make()
    expected = differences(
        lambda *p: case.oracle(case.y, *p).log_likelihood, jax.tree.leaves(model)
    )
    scores = replicate(
        lambda key: jax.grad(motes.log_likelihood)(model, case.y, algorithm, key=key), RUNS
    )
    slack = 10 * BIAS if algorithm.is_random else 1e-4
    assert_mean(rows(scores), expected, error_below=0.03, slack=slack)
