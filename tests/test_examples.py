"""The experiments, at a reduced size: each shows what its text says, and draws."""

import io

import jax
import numpy as np
import pytest

from examples import (
    allocation,
    controller,
    learning_or_gibbs,
    lorenz,
    neural,
    online_em,
    pmmh_acceptance,
    pound_dollar,
    rare_walk,
    resampling,
    self_avoiding,
    sensor,
    smoothed_sums,
    weight_decay,
)
from tests.samplers.conjugate import assert_near


def assert_draws(figure):
    figure.savefig(io.BytesIO())
    assert all(axes.lines for axes in figure.axes)


def test_weights_decay_faster_as_observations_sharpen():
    ess = weight_decay.experiment(200)
    assert (np.diff(ess.mean(1), axis=0) < 0).all()
    assert (np.diff(ess.mean(1), axis=1) < 0).all()
    assert_draws(weight_decay.draw(ess))


@pytest.mark.slow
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


@pytest.mark.slow
def test_optimal_allocation_is_best_and_a_second_resampling_adds_variance():
    errors = allocation.experiment(1000, 400)
    mean = {name: squares.mean(0) for name, squares in errors.items()}
    assert mean["optimal allocation"][-1] < mean["Pitt-Shephard"][-1] < mean["bootstrap"][-1]
    assert (mean["Pitt-Shephard, resampled again"] > mean["Pitt-Shephard"]).all()
    assert_draws(allocation.draw(errors))


@pytest.mark.slow
def test_the_variance_of_a_sum_grows_faster_on_the_genealogy():
    found = smoothed_sums.experiment(1000, (25,), 100)
    assert smoothed_sums.growth(found["genealogy"][625]) > 1.5
    assert 0.7 < smoothed_sums.growth(found["FFBSm"][25]) < 1.3
    assert_draws(smoothed_sums.draw(found))


@pytest.mark.slow
def test_online_em_converges_and_the_genealogy_varies_more():
    # The variances differ threefold at this size, which 64 runs tell by four standard errors.
    found = online_em.experiment(20_000, 100, 10, 64)
    for traces in found.values():
        np.testing.assert_allclose(traces[..., -1].mean(0), [0.8, 1], atol=0.05)
    assert found["FFBSm"][..., -1].var(0).sum() < found["genealogy"][..., -1].var(0).sum()
    assert_draws(online_em.draw(found, 20_000))


@pytest.mark.slow
def test_a_neural_transition_and_proposal_are_learned():
    model, losses, scores = neural.experiment(150)
    truth, learned, bootstrap = scores.values()
    assert bootstrap + 0.1 < truth - 0.05 < learned
    assert_draws(neural.draw(model, losses))


@pytest.mark.slow
def test_a_sensor_is_learned_from_the_filtered_means():
    states, estimates = sensor.experiment(600)
    truth, learned, untrained = sensor.errors(states, estimates).values()
    assert learned < 1.1 * truth < 0.6 * untrained
    assert_draws(sensor.draw(states, estimates))


@pytest.mark.slow
def test_a_controller_learns_the_gain_of_the_riccati_equation():
    gains = controller.experiment(200)
    assert gains[-1] == pytest.approx(controller.best_gain(), abs=0.04)
    assert_draws(controller.draw(gains))


@pytest.mark.slow
def test_probabilities_near_1e_12_come_within_a_tenth():
    found = rare_walk.experiment(10_000, 10)
    for (event, method), (ratios, errors) in found.items():
        assert 1e-12 < rare_walk.exact(event) < 3e-12
        assert abs(ratios.mean() - 1) < 0.1
        assert (np.abs(np.log(ratios)) < 4.5 * errors).all()
        if method == "tilted steps":
            np.testing.assert_allclose(ratios, 1, atol=0.1)
    assert_draws(rare_walk.draw(found))


def test_self_avoiding_walks_are_counted_within_a_hundredth():
    counts, extensions, result = self_avoiding.experiment(20, 200_000, jax.random.key(0))
    np.testing.assert_allclose(counts[:5], [1, 4, 12, 36, 100], rtol=0.002)
    np.testing.assert_allclose(counts[[10, 20]], [44_100, 897_697_164], rtol=0.01)
    np.testing.assert_allclose(extensions[[2, 3, 4]], [32 / 12, 164 / 36, 704 / 100], rtol=0.01)
    assert result.log_normalizer_error < 0.01 / 3
    assert_draws(self_avoiding.draw(counts, extensions, result))


@pytest.mark.slow
def test_pmmh_accepts_more_with_more_particles_and_finds_the_same_posterior():
    densities, found = pmmh_acceptance.experiment(50, {16: 4000, 256: 100_000})
    assert 2 * found[16].acceptance_rate.mean() < found[256].acceptance_rate.mean()
    for name, density in densities.items():
        mean = np.average(pmmh_acceptance.GRID, weights=density)
        spread = np.average((pmmh_acceptance.GRID - mean) ** 2, weights=density) ** 0.5
        assert abs(found[256].samples[name].mean() - mean) < 0.3 * spread
    assert_draws(pmmh_acceptance.draw(densities, found))


@pytest.mark.slow
def test_particle_learning_and_particle_gibbs_centre_on_the_exact_posterior():
    truth, found = learning_or_gibbs.experiment(200, 500, 8)
    for draws in found.values():
        assert abs(learning_or_gibbs.errors(truth, draws, "sigma2").mean()) < 0.15
        assert abs(learning_or_gibbs.errors(truth, draws, "rho").mean()) < 0.6
    assert_draws(learning_or_gibbs.draw(truth, found))


@pytest.mark.slow
def test_the_pound_dollar_posterior_by_pmmh_and_smc2(reference):
    returns = reference("pound_dollar")["ret_demeaned"]
    found = pound_dollar.experiment(returns)
    means = {"mu": -0.871, "phi": 0.978, "sigma": 0.1575}
    spreads = {"mu": 0.32, "phi": 0.0108, "sigma": 0.0315}
    assert_near(found["PMMH"].samples, means, spreads, within=0.25)
    # mu has heavy tails where phi nears 1, so one cloud gives its spread as 0.23 to 0.7.
    runs = [found, *(pound_dollar.experiment(returns, ["SMC2"], seed) for seed in (1, 2, 3))]
    pooled = {name: np.hstack([run["SMC2"].samples[name] for run in runs]) for name in means}
    assert_near(pooled, means, spreads, within=0.25)
    assert_draws(pound_dollar.draw(found))


@pytest.mark.slow
def test_localisation_lets_seven_members_track_forty_variables(key):
    states, errors = lorenz.experiment(3000, key)
    means = {name: rows[lorenz.BURN_IN :].mean() for name, rows in errors.items()}
    assert means["its smoother"] < means["LETKF"] <= 0.23
    assert means["no localisation"] > 1
    lorenz.draw(states, errors).savefig(io.BytesIO())
