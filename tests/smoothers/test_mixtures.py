"""The smoothers of the Rao-Blackwellised and the Gaussian sum filters."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from tests import models, oracles


def enumerated(y, chances, slopes, variances, noise):
    """The smoothed moments of a scalar state and of its regime, over every path of regimes."""
    paths, weights = chances
    seen, rows = ~np.isnan(y), []
    for path in paths:
        loads = np.eye(len(y))
        for t in range(1, len(y)):
            loads[t] = slopes[path[t]] * loads[t - 1] + np.sqrt(variances[path[t]]) * loads[t]
        prior = loads @ loads.T
        marginal = prior[seen][:, seen] + noise * np.eye(seen.sum())
        gain = prior[:, seen] @ np.linalg.inv(marginal)
        mean, variance = gain @ y[seen], np.diag(prior - gain @ prior[seen])
        rows.append(
            (stats.multivariate_normal.pdf(y[seen], cov=marginal), mean, variance + mean**2)
        )
    likelihoods, means, squares = map(np.array, zip(*rows, strict=True))
    shares = weights * likelihoods / (weights @ likelihoods)
    return shares @ means, shares @ squares - (shares @ means) ** 2, shares @ paths


def test_conditional_sampling_matches_enumeration():
    y = 1.5 * models.series(6, gaps=(2,))
    chances = oracles.regime_paths(6, [0.5, 0.5], [[0.8, 0.2], [0.3, 0.7]])
    mean, variance, regime = enumerated(y, chances, [0.9, -0.4], [0.3, 1.2], 0.5)
    algorithm = motes.RaoBlackwellizedFilter(1000)
    runs = oracles.replicate(
        lambda key: motes.smooth(models.switching(), y, algorithm, key=key), 96
    )
    oracles.assert_mean(runs.mean["x"][..., 0], mean, error_below=0.01, slack=2e-3)
    oracles.assert_mean(runs.variance["x"][..., 0], variance, error_below=0.01, slack=2e-3)
    oracles.assert_mean(runs.mean["regime"], regime, error_below=0.01, slack=2e-3)


class Partly(models.Vector):
    """The same law, with a name for each entry so that one can be sampled."""

    def initial(self, step):
        return dist.Joint({"u": dist.Normal(0.5, 1.0), "z": dist.Normal(-0.5, 1.0)})

    def transition(self, x, step):
        law = super().transition(jnp.stack([x["u"], x["z"]]), step)
        return dist.Pushforward(lambda both: {"u": both[0], "z": both[1]}, law)

    def observation(self, x, step):
        return super().observation(jnp.stack([x["u"], x["z"]]), step)


@pytest.mark.slow
def test_a_sampled_real_leaf_whose_paths_do_not_coalesce(key):
    model, y = Partly(), np.tile(models.vector_series(), (8, 1))
    algorithm = motes.RaoBlackwellizedFilter(500, sampled="u")
    runs = oracles.replicate(lambda key: motes.smooth(model, y, algorithm, key=key), 24)
    mean, variance = oracles.smoothed(oracles.vector(y, model.a, model.q, model.c, model.r))
    oracles.assert_mean(oracles.columns(runs.mean)[:, :15], mean[:15], error_below=0.03, slack=0.01)
    oracles.assert_mean(runs.variance["z"][:, :15], variance[:15, 1], error_below=0.02, slack=0.01)
    assert len(np.unique(runs.paths["u"][0, :, 0])) > 100


@pytest.mark.slow_but("jumps")
@pytest.mark.parametrize("case", ["linear", "jumps"])
def test_the_gaussian_sum_smoother(case):
    if case == "linear":
        model, y = models.Vector(), models.vector_series()
        exact = oracles.smoothed(oracles.vector(y, model.a, model.q, model.c, model.r))
        result = motes.smooth(model, y, motes.GaussianSumFilter(2))
        return np.testing.assert_allclose((result.mean, result.variance), exact, atol=1e-4)
    model = models.variant(
        initial=lambda *_: dist.Normal(0.0, 1.0),
        transition=lambda _, x, step: dist.Mixture(
            [dist.Normal(x, 0.3), dist.Normal(x, 3.0)], probs=jnp.array([0.9, 0.1])
        ),
    )
    y = np.array([0.3, -0.5, np.nan, 4.2, 3.1, 3.9])
    chances = oracles.regime_paths(6, [0.9, 0.1], [[0.9, 0.1], [0.9, 0.1]])
    mean, variance, _ = enumerated(y, chances, [1, 1], [0.09, 9], 0.81)
    result = motes.smooth(model, y, motes.GaussianSumFilter(32))
    np.testing.assert_allclose(result.mean, mean, atol=0.03)
    return np.testing.assert_allclose(result.variance, variance, rtol=0.08)
