"""Each ready-made model's own M-step, against the numerical one on its three methods."""

import jax
import numpy as np
import pytest

import motes
from motes import distributions as dist
from motes.core.parameters import Space
from motes.estimators import EM, OnlineEM
from motes.estimators.em import closed_form, m_step
from motes.estimators.objective import Objective
from motes.filters.call import Call
from motes.models import BearingsOnly, Growth, HiddenMarkov, LinearGaussian, StochasticVolatility
from motes.smoothers import BackwardSampling
from tests.models import series, switching, variant

MOVES = [[0.8, 0.2], [0.3, 0.7]]
LINEAR = LinearGaussian([[0.7, 0.2], [0, 0.5]], 0.5, [[1, 0], [1, 1]], [[1, 0.4], [0.4, 1]])


def series_of(model, key):
    y = np.array(motes.simulate(model, 40, key=key).observations)
    y[3] = np.nan
    if y.ndim > 1:
        y[5:12, 0] = np.nan
    return y


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "fixed"),
    [
        (lambda: LINEAR, ()),
        (lambda: LINEAR, ("observation_matrix", "transition_covariance")),
        *((lambda: StochasticVolatility(0, 0.5, 0.8), fixed) for fixed in ((), "mu", "phi")),
        (Growth, ()),
        (lambda: HiddenMarkov(MOVES, [-1, 1], [1, 0.5]), ()),
        (lambda: HiddenMarkov(MOVES, [[-1, 0], [1, 2]], [1, 0.5]), "means"),
        (switching, ()),
    ],
)
def test_the_closed_form_levels_the_expected_log_density(make, fixed, key, float64):
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), make())
    call = Call.of(model, series_of(model, key), motes.ParticleFilter(30), key)
    space = Space(call.model, fixed)
    assert closed_form.is_available(Objective(call, space, None))

    @jax.jit
    def slopes(point):
        expectation = m_step.Expectation(BackwardSampling().pairs(call)[1], call.timeline)

        def improved(_, point):
            sums = expectation.over_moves(
                lambda *path: closed_form.statistics(space.at(point), *path), lambda total: total()
            )
            return closed_form.m_step(space, point, jax.tree.map(lambda leaf: leaf / 39, sums))

        # Filling in missing entries is an EM of its own, which takes a few steps.
        best = jax.lax.fori_loop(0, 30, improved, point)
        return [expectation.of_moves(space, jax.grad, at) for at in (point, best)]

    before, after = slopes(space.origin())
    assert np.abs(after).max() < 1e-6 < 0.1 < np.abs(before).max()


@pytest.mark.slow
def test_bearings_have_no_density_and_are_fitted_on_the_genealogy(key):
    truth = BearingsOnly(
        0.001, 0.05, initial_mean=(-1, 0.02, 0, -0.001), initial_scale=(0.01, 0.01, 1e-4, 1e-4)
    )
    path = motes.simulate(truth, 60, key=key)
    errors = np.angle(
        np.exp(1j * (path.observations - np.arctan2(path.states[:, 1], path.states[:, 0])))
    )
    start = BearingsOnly(0.001, 0.5, truth.initial_mean, truth.initial_scale)
    fit = motes.fit(
        start, path.observations, key=key, method=EM(num_steps=20), fixed="acceleration_scale"
    )
    assert fit.model.bearing_scale == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.1)


def test_statistics_are_not_used_for_another_model(key):
    changed = variant(
        StochasticVolatility,
        transition=lambda self, x, step: dist.StudentT(4, self.phi * x, self.sigma),
    )
    for model in (changed, StochasticVolatility(leverage=-0.5)):
        call = Call.of(model, np.zeros(3), None, key)
        assert not closed_form.is_available(Objective(call, Space(call.model), None))


@pytest.mark.slow
def test_data_far_from_zero_and_a_move_that_never_happens():
    regimes = np.tile(np.repeat([0, 1, 2, 1], 3), 250)
    y = 3000 + 10 * regimes + np.random.default_rng(0).normal(size=len(regimes))
    model = HiddenMarkov(np.full((3, 3), 1 / 3), 3001 + 10 * np.arange(3), np.ones(3))
    expected = [
        [y[regimes == k].mean() for k in range(3)],
        [y[regimes == k].std() for k in range(3)],
    ]
    for method, within in ((EM(), 2e-3), (OnlineEM(), 0.1)):
        fit = motes.fit(model, y, motes.FiniteStateFilter(), method=method)
        np.testing.assert_allclose(
            [fit.model.means, fit.model.scales], expected, rtol=0, atol=within
        )
        assert fit.model.transition_probs[0, 2] < 1e-6
        assert "NaN" not in fit.reason


@pytest.mark.slow
def test_a_level_far_from_zero_with_a_known_start():
    def variances(level, closed):
        model = LinearGaussian(1.0, 0.1, 1.0, 3.0, level, 0.0)
        fixed, method = (
            ("transition_matrix", "observation_matrix"),
            EM(num_steps=5, closed_form=closed),
        )
        fit = motes.fit(model, level + series(50), motes.KalmanFilter(), method=method, fixed=fixed)
        return np.ravel([fit.model.transition_covariance, fit.model.observation_covariance])

    np.testing.assert_allclose(variances(3000.0, True), variances(0.0, False), rtol=2e-3)
    assert variances(0.0, False)[1] < 2
