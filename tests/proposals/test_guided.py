import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from motes import lookaheads, proposals
from tests import oracles
from tests.models import (
    Autoregression,
    Chain,
    SimulatedAutoregression,
    Vector,
    series,
    variant,
    vector_series,
)
from tests.oracles import Exact, assert_filters, assert_mean, replicate

AUTOMATIC = [proposals.Extended(), proposals.Unscented(), proposals.Laplace()]
particle = functools.partial(motes.ParticleFilter, 500)


def runs_of(model, y, algorithm, count=200):
    return replicate(lambda key: motes.filter(model, y, algorithm, key=key), count)


def seen_by(law):
    return variant(observation=lambda self, x, step: law(x))


@pytest.mark.slow_but("Unscented()", "Laplace(df=None)")
@pytest.mark.parametrize("proposal", AUTOMATIC, ids=str)
def test_on_a_linear_model_it_is_optimal_from_the_first_step(proposal, key):
    y, model = vector_series(), Vector()
    a, q, c, r = (np.array(leaf, float) for leaf in jax.tree.leaves(model))
    algorithm = particle(proposal=proposal, ess_threshold=0)
    got = motes.filter(model, y, algorithm, key=key, save="particles")
    assert got.ess[0] == pytest.approx(500, rel=1e-5)
    exact = oracles.vector(y, a, q, c, r)
    assert got.log_likelihood_increments[0] == pytest.approx(exact.llf_obs[0], rel=1e-5)
    # An optimal weight is the observation's density given the parent, whatever was drawn.
    predicted = np.asarray(got.particles[0]) @ (c @ a).T
    expected = stats.multivariate_normal.logpdf(y[1] - predicted, cov=c @ q @ c.T + r)
    np.testing.assert_allclose(np.diff(got.log_weights[1]), np.diff(expected), atol=1e-4)


@pytest.mark.slow
def test_full_adaptation_leaves_the_weights_equal(key):
    algorithm = particle(
        proposal=proposals.Laplace(), lookahead=lookaheads.Predictive(), ess_threshold=1
    )
    got = motes.filter(Autoregression(sigma=0.01), series(gaps=[3]), algorithm, key=key)
    np.testing.assert_allclose(got.ess, 500, rtol=1e-4)


WILD = proposals.Custom(lambda model, x, y, step: dist.Normal(y + 50, 0.01))


@pytest.mark.slow_but("custom")
@pytest.mark.parametrize("proposal", [proposals.Laplace(3), WILD], ids=["automatic", "custom"])
def test_at_a_missing_row_the_proposal_is_the_transition(proposal, key):
    algorithm = motes.ParticleFilter(20_000, proposal=proposal)
    got = motes.filter(Autoregression(), [np.nan] * 2, algorithm, key=key, save="particles")
    np.testing.assert_allclose(got.ess, 20_000, rtol=1e-5)
    noise = (got.particles[1] - 0.8 * got.particles[0]) / 0.6
    assert stats.kstest(noise, "norm").pvalue > 1e-3


COUNTS = np.array([40, 9, np.nan, 25, 80, 31])
BENT = np.array([1.9, 1.2, np.nan, 1.8, 1.2, 0.8])
NONLINEAR = {
    "counts": (
        lambda x: dist.Poisson(30 * jnp.exp(x)),
        COUNTS,
        lambda x: stats.poisson.pmf(COUNTS[:, None], 30 * np.exp(x)),
    ),
    "bent": (
        lambda x: dist.Normal(x + x**2 / 10, 0.1),
        BENT,
        lambda x: stats.norm.pdf(BENT[:, None], x + x**2 / 10, 0.1),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("proposal", "case"),
    [
        (proposals.Extended(), "bent"),
        (proposals.Unscented(), "bent"),
        (proposals.Laplace(), "counts"),
        (proposals.Laplace(4), "counts"),
    ],
    ids=str,
)
def test_a_nonlinear_model_is_right_and_gains_on_the_bootstrap(proposal, case):
    law, y, likelihoods = NONLINEAR[case]
    guided, plain = (runs_of(seen_by(law), y, particle(proposal=one)) for one in (proposal, None))
    assert_filters(guided, oracles.autoregressive(likelihoods), error_below=0.03, bias=5e-3)
    assert guided.log_likelihood.var() < plain.log_likelihood.var() / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "density"),
    [
        (lambda x: dist.Normal(x**2, 0.5), lambda y, x: stats.norm.pdf(y, x**2, 0.5)),
        (lambda x: dist.Uniform(x - 1.5, x + 1.5), lambda y, x: (abs(y - x) < 1.5) / 3),
    ],
    ids=["two modes", "no slope"],
)
def test_laplace_stays_right_where_the_mode_search_fails(law, density):
    y = np.array([1.71, 2.01, 0.31, 1.11])
    exact = oracles.autoregressive(lambda x: density(y[:, None], x))
    runs = runs_of(seen_by(law), y, motes.ParticleFilter(2000, proposal=proposals.Laplace()))
    assert_filters(runs, exact, error_below=0.02, bias=2e-3)


class Trend(Autoregression):
    """Its noise has lower rank than its state, so the transition has no density."""

    def initial(self, step):
        return dist.Joint({"level": dist.Normal(0.0, 1.0), "slope": dist.Normal(0.0, self.tau)})

    def transition(self, x, step):
        def moved(noise):
            return {
                "level": x["level"] + x["slope"] + noise,
                "slope": self.rho * x["slope"] + noise,
            }

        return dist.Pushforward(moved, dist.Normal(0.0, self.tau))

    def observation(self, x, step):
        return dist.Normal(x["level"], self.sigma)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        particle(proposal=proposals.Laplace()),
        motes.QuasiParticleFilter(512),
        motes.ControlledFilter(),
    ],
    ids=["guided", "quasi", "controlled"],
)
def test_low_rank_noise_from_a_start_time_and_its_score(algorithm):
    y = series(5, gaps=[2])

    def exact(rho, tau, sigma):
        matrices = {"a": [[1, 1], [0, rho]], "q": np.full((2, 2), tau**2), "r": sigma**2}
        start = {"mean": [0, 0], "covariance": np.diag([1, tau**2])}
        return oracles.kalman(np.r_[np.nan, y], **matrices, c=[1, 0], **start).llf

    both = jax.value_and_grad(motes.log_likelihood)
    data = motes.Data(y, start=-1)
    values, scores = replicate(lambda key: both(Trend(), data, algorithm, key=key), 300)
    assert_mean(np.exp(values - exact(0.8, 0.6, 0.9)), 1, error_below=0.01)
    expected = oracles.differences(exact, [0.8, 0.6, 0.9])
    assert_mean(oracles.rows(scores), expected, error_below=0.03, slack=0.02)


@pytest.mark.slow
def test_fit_with_a_guided_filter_where_the_bootstrap_collapses(key):
    y = np.asarray(motes.simulate(Autoregression(sigma=0.01), 100, key=key).observations)
    algorithm = motes.ParticleFilter(100, proposal=proposals.Laplace())
    fit = motes.fit(Autoregression(0.3, 1.0, 0.01), y, algorithm, key=key, fixed=["sigma"])
    assert fit.converged
    reached = Exact.of(oracles.autoregression(y, float(fit.model.rho), float(fit.model.tau), 0.01))
    rho = y[1:] @ y[:-1] / (y[:-1] @ y[:-1])
    least_squares = oracles.autoregression(y, rho, np.std(y[1:] - rho * y[:-1]), 0.01)
    assert reached.log_likelihood > least_squares.llf - 0.1


@pytest.mark.slow
def test_a_custom_proposal_may_round_its_dirac_part_otherwise():
    def lagged(x, first):
        return dist.Joint((dist.Dirac(first), dist.Normal(0.8 * x[1], 0.6)))

    model = variant(
        initial=lambda self, step: dist.Joint((dist.Normal(0.0, 1.0), dist.Normal(0.0, 1.0))),
        transition=lambda self, x, step: lagged(x, 0.3 * (x[0] + x[1])),
        observation=lambda self, x, step: dist.Normal(x[0], 0.9),
    )
    proposal = proposals.Custom(lambda model, x, y, step: lagged(x, 0.3 * x[0] + 0.3 * x[1]))
    matrices = {"a": [[0.3, 0.3], [0, 0.8]], "q": np.diag([0, 0.36]), "c": [1, 0], "r": 0.81}
    exact = oracles.kalman(series(6), **matrices, mean=[0, 0], covariance=np.eye(2))
    runs = runs_of(model, series(6), particle(proposal=proposal))
    assert_filters(runs, Exact.of(exact), bias=6e-3)


def test_a_first_proposal_that_would_go_unused_is_refused(key):
    proposal = proposals.Custom(WILD.fn, initial=lambda model, y, step: dist.Normal(y, 1.0))
    with pytest.raises(ValueError, match="would not be used"):
        motes.filter(
            Autoregression(), motes.Data([1.0], start=-1), particle(proposal=proposal), key=key
        )


def custom(law):
    return proposals.Custom(lambda model, x, y, step: law)


@pytest.mark.parametrize(
    ("model", "proposal", "message"),
    [
        (SimulatedAutoregression(), proposals.Laplace(), r"normal noise.*Use ParticleFilter\(\)"),
        (SimulatedAutoregression(), WILD, "needs a density for `transition`"),
        (seen_by(NONLINEAR["counts"][0]), proposals.Extended(), r"Poisson.*Laplace\(\)"),
        (Autoregression(), custom(dist.Normal(np.zeros(2), 1.0)), "same structure and shapes"),
        (Autoregression(), custom(dist.Dirac(0.0)), "Dirac part"),
        (Chain(), WILD, "gives integers"),
        (Autoregression(), custom(dist.Poisson(1.0)), "gives integers"),
        (Autoregression(), custom(dist.Normal(0.0, -1.0)), "custom proposal gave NaN.*step 1"),
    ],
)
def test_refusals(model, proposal, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        motes.log_likelihood(model, [1.0, 2.0], particle(proposal=proposal), key=key)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: proposals.Custom(lambda x: x), r"function of \(model, x, y, step\)"),
        (lambda: proposals.Laplace(0.5), "`df` must be 1 or more"),
        (lambda: particle(ess_threshold=0, lookahead=lookaheads.Predictive()), "never does"),
        (lambda: particle(ess_threshold=0.3, trigger=motes.triggers.Entropy()), "only one"),
        (lambda: motes.TwoStageFilter(10, 20, second_resampling=False), "cannot differ"),
        (lambda: motes.QuasiParticleFilter(proposal=WILD), "custom proposal"),
        (lambda: motes.EnsembleKalmanFilter(inflation=0.5), "1 or more"),
    ],
)
def test_an_option_that_cannot_be_used_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
