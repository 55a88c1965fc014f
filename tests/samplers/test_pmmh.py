import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from motes.samplers import PMMH
from tests import models, oracles
from tests.samplers.conjugate import PRIOR, Noisy, Y, assert_exact, assert_near

PF, KALMAN = motes.ParticleFilter(32), motes.KalmanFilter()
LONG = PMMH(4000)


@pytest.mark.slow
def test_it_is_exact_with_few_particles_and_keeps_the_estimate_after_a_rejection(key):
    result = motes.posterior(Noisy(), PRIOR, Y, PF, key=key, method=LONG)
    assert_exact(result.samples, within=0.1)
    stayed = np.diff(result.samples["q"]) == 0
    assert 0.4 < stayed.mean() < 0.8
    assert (np.diff(result.log_likelihood)[stayed] == 0).all()
    assert (np.diff(result.log_likelihood)[~stayed] != 0).mean() > 0.99
    assert result.paths is None


@pytest.mark.slow
def test_chains_go_on_from_a_state_as_if_unbroken_but_not_with_other_data(key):
    first = motes.posterior(Noisy(), PRIOR, Y, PF, key=key, method=LONG)
    second = motes.posterior(Noisy(), PRIOR, Y, PF, method=LONG, state=first.state)
    whole = motes.posterior(Noisy(), PRIOR, Y, PF, key=key, method=PMMH(4000, thin=2))
    pieces = np.hstack([first.samples["q"], second.samples["q"]])
    np.testing.assert_array_equal(pieces[:, 1::2], whole.samples["q"])
    for model, prior, y in (
        (Noisy(), PRIOR, Y + 1),
        (Noisy(rho=0.5), PRIOR, Y),
        (Noisy(), PRIOR | {"q": dist.InverseGamma(1, 1)}, Y),
    ):
        with pytest.raises(ValueError, match="another prior, other fixed values"):
            motes.posterior(model, prior, y, PF, method=LONG, state=first.state)
    family, units = PRIOR | {"q": dist.Gamma(3, 1.5)}, PMMH(move=motes.mcmc.RandomWalk(0.1))
    for prior, method in ((family, LONG), (PRIOR, units)):
        with pytest.raises(ValueError, match=r"comes from PMMH for Noisy\(q ~ InverseGamma"):
            motes.posterior(Noisy(), prior, Y, PF, method=method, state=first.state)
    with pytest.raises(ValueError, match="comes from another `num_chains`"):
        motes.posterior(Noisy(), PRIOR, Y, PF, method=PMMH(10, 2), state=first.state)


@pytest.mark.slow
def test_a_controlled_filter_accepts_nearly_as_often_as_an_exact_one(key):
    algorithms = KALMAN, motes.ControlledFilter(16, num_iterations=1)
    exact, cheap = (motes.posterior(Noisy(), PRIOR, Y, one, key=key) for one in algorithms)
    assert_exact(exact.samples)
    assert_exact(cheap.samples)
    assert cheap.acceptance_rate.mean() > 0.9 * exact.acceptance_rate.mean() > 0.5
    q, h = (float(exact.samples[name][0, 0]) for name in "qh")
    truth = oracles.kalman(Y, a=0.8, q=q, c=1, r=h, mean=0, covariance=1).llf
    assert float(exact.log_likelihood[0, 0]) == pytest.approx(truth, abs=1e-3)


@pytest.mark.slow
def test_a_kernel_with_a_gradient_serves_an_exact_filter_in_float64(key, float64):
    method = PMMH(move=motes.mcmc.MALA())
    result = motes.posterior(Noisy(), PRIOR, Y, KALMAN, key=key, method=method)
    assert result.samples["q"].dtype == np.float64
    assert_exact(result.samples)
    with pytest.raises(TypeError, match="not of an estimate"):
        motes.posterior(Noisy(), PRIOR, Y, PF, key=key, method=PMMH(move=blackjax.nuts))


def test_a_correlated_chain_has_the_exact_posterior(key):
    method = PMMH(1500, 8, correlation=0.9)
    assert_exact(motes.posterior(Noisy(), PRIOR, Y, PF, key=key, method=method).samples)


@pytest.mark.slow
def test_correlation_frees_a_chain_that_is_stuck_and_says_so_without_it(key):
    pf, y = motes.ParticleFilter(24), np.tile(Y, 5)
    with pytest.warns(motes.MonteCarloWarning, match=r"stuck.*motes\.tune.*correlation"):
        plain = motes.posterior(Noisy(), PRIOR, y, pf, key=key)
    method = PMMH(1500, 12, correlation=0.9)
    result = motes.posterior(Noisy(), PRIOR, y, pf, key=key, method=method)
    assert result.acceptance_rate.mean() > 4 * plain.acceptance_rate.mean()
    assert_exact(result.samples, y=y)
    sweep = motes.mcmc.Gibbs(dict.fromkeys(PRIOR, motes.mcmc.RandomWalk()))
    with pytest.raises(ValueError, match="several proposals"):
        motes.posterior(Noisy(), PRIOR, y, pf, key=key, method=PMMH(correlation=0.9, move=sweep))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [motes.ParticleFilter(4), KALMAN], ids=["PIMH", "Kalman"])
def test_with_no_prior_it_draws_exact_paths(algorithm, key):
    y = models.series(6, gaps=(2,))
    method = PMMH(1000, 64)
    result = motes.posterior(models.Autoregression(), {}, y, algorithm, key=key, method=method)
    mean, variance = (x[:, 0] for x in oracles.smoothed(oracles.autoregression(y)))
    assert result.paths.shape == (64, 1000, 6)
    oracles.assert_mean(result.paths.mean(1), mean, error_below=0.01)
    oracles.assert_mean(((result.paths - mean) ** 2).mean(1), variance, error_below=0.01)
    assert "paths" in str(result)


class Everything(models.Autoregression):
    real: jax.Array = motes.param(default=0.0)
    small: jax.Array = motes.param(default=0.0)
    pair: jax.Array = motes.param(motes.Positive(), default=(1.0, 1.0))
    below: jax.Array = motes.param(motes.Interval(-np.inf, 2), default=0.0)
    shares: jax.Array = motes.param(motes.Simplex(), default=(0.3, 0.3, 0.4))
    matrix: jax.Array = motes.param(motes.PositiveDefinite(), default=((1.0, 0.0), (0.0, 1.0)))


@pytest.mark.slow
def test_with_everything_missing_it_samples_the_prior_on_each_kind_of_constraint(key):
    prior = {
        "real": dist.Normal(3e4, 2e3),
        "small": dist.StudentT(8, 0, 1e-4),
        "pair": dist.Normal(0.5, 1),
        "below": dist.Density(lambda value: value),
        "rho": dist.Uniform(-3, 0.5),
        "tau": dist.Gamma(0.5, 2),
        "shares": npd.Dirichlet(jnp.array([2.0, 1.0, 4.0])),
        "matrix": npd.Wishart(5.0, jnp.eye(2)),
    }
    method = PMMH(2000, 8, thin=10)
    result = motes.posterior(Everything(), prior, np.full(2, np.nan), PF, key=key, method=method)
    found = result.samples
    for draws, law in (
        (found["real"], stats.norm(3e4, 2e3)),
        (found["small"], stats.t(8, 0, 1e-4)),
        (found["pair"][..., 1], stats.truncnorm(-0.5, np.inf, 0.5)),
        (2 - found["below"], stats.expon()),
        (found["rho"], stats.uniform(-1, 1.5)),
        (found["tau"], stats.gamma(0.5, 0, 0.5)),
        (found["shares"][..., 0], stats.beta(2, 5)),
        (found["shares"][..., 2], stats.beta(4, 3)),
        (found["matrix"][..., 0, 0], stats.chi2(5)),
        (found["matrix"][..., 1, 1], stats.chi2(5)),
    ):
        assert stats.kstest(np.ravel(draws), law.cdf).statistic < 0.03
    assert "sigma" not in found
    assert result.num_impossible > 0


class Bounded(motes.Model):
    """A width under an observation collapses the filter, and one over `limit` gives NaN."""

    width: jax.Array = motes.param(default=1.0)
    limit: float = np.inf

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x, 1.0)

    def observation(self, x, step):
        return dist.Uniform(0.0, jnp.where(self.width < self.limit, self.width, jnp.nan))


def bounded(limit, prior, key):
    model = Bounded(limit=jnp.array(limit))
    return motes.posterior(model, {"width": prior}, [1.0, 2.0, 0.5], PF, key=key)


@pytest.mark.slow
def test_collapses_and_failures_are_rejected_and_counted(key):
    def assert_cut(result, high):
        law = stats.truncpareto(2, high / 2, scale=2)
        assert_near(result.samples, {"width": law.mean()}, {"width": law.std()})

    result = bounded(np.inf, dist.Uniform(0, 5), key)
    assert_cut(result, 5)
    assert result.num_impossible > 100
    assert result.num_failed == 0
    with pytest.warns(motes.MonteCarloWarning, match="NaN or .inf at .* proposals"):
        result = bounded(4.0, dist.Uniform(0, 5), key)
    assert_cut(result, 4)
    assert result.num_failed > 100


@pytest.mark.slow
def test_an_improper_prior_from_numpyro(key):
    prior = npd.ImproperUniform(npd.constraints.interval(0.0, 5.0), (), ())
    law = stats.truncpareto(2, 2.5, scale=2)
    assert_near(bounded(np.inf, prior, key).samples, {"width": law.mean()}, {"width": law.std()})


@pytest.mark.slow
def test_with_no_start_to_be_found_it_names_the_cause(key):
    with pytest.warns(motes.CollapseWarning, match="every starting point.*step 1"):
        result = bounded(np.inf, dist.Uniform(0, 1.5), key)
    assert np.isnan(result.samples["width"]).all()
    assert "collapsed" in str(result)
    with pytest.raises(ValueError, match="no draws"):
        result.forecast(3, key=key)
    with pytest.raises(motes.ModelError, match="`observation` gave NaN"):
        bounded(0.0, dist.Uniform(0, 5), key)
    with pytest.raises(ValueError, match=r"`width`.*next to no such values"):
        bounded(np.inf, dist.Uniform(5, 3), key)
