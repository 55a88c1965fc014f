"""The experiments, at a reduced size: each shows what its text says, and draws."""

import io

import numpy as np

from examples import allocation, resampling, weight_decay


def assert_draws(figure):
    figure.savefig(io.BytesIO())
    assert all(axes.lines for axes in figure.axes)


def test_weights_decay_faster_as_observations_sharpen():
    ess = weight_decay.experiment(200)
    assert (np.diff(ess.mean(1), axis=0) < 0).all()
    assert (np.diff(ess.mean(1), axis=1) < 0).all()
    assert_draws(weight_decay.draw(ess))


def test_resampling_prevents_degeneracy_and_the_optimal_proposal_helps():
    found = resampling.experiment(50, 200, 100)
    errors = {name: squares.mean() for name, (_, squares) in found.items()}
    assert found["SIS", "bootstrap"][0][-1] < 5
    assert found["SIR", "bootstrap"][0][-10:].mean() > 100
    for scheme in resampling.THRESHOLDS:
        assert errors[scheme, "optimal"] < 0.9 * errors[scheme, "bootstrap"]
    for name in resampling.PROPOSALS:
        assert errors["SIR", name] < errors["SIS", name] / 3
    assert_draws(resampling.draw(found))


def test_optimal_allocation_is_best_and_a_second_resampling_adds_variance():
    errors = allocation.experiment(1000, 400)
    mean = {name: squares.mean(0) for name, squares in errors.items()}
    assert mean["optimal allocation"][-1] < mean["Pitt-Shephard"][-1] < mean["bootstrap"][-1]
    assert (mean["Pitt-Shephard, resampled again"] > mean["Pitt-Shephard"]).all()
    assert_draws(allocation.draw(errors))
