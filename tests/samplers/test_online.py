import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from motes.samplers import LiuWest, ParticleLearning, PracticalFilter
from tests import models, oracles
from tests.samplers import conjugate
from tests.samplers.conjugate import PRIOR, Noisy, Y, assert_exact, draw, statistics

PF, SIZE = motes.ParticleFilter, 2000
LEARNING = ParticleLearning(statistics, draw)
ADAPTED = PF(SIZE, proposal=motes.proposals.Laplace(), lookahead=motes.lookaheads.Predictive())


def replicated(algorithm, method, data=Y, count=64):
    return oracles.replicate(
        lambda key: motes.posterior(Noisy(), PRIOR, data, algorithm, key=key, method=method), count
    )


@pytest.mark.slow_but("Storvik")
@pytest.mark.parametrize(
    ("algorithm", "method", "length"),
    [
        (PF(SIZE), LEARNING, 40),
        (ADAPTED, LEARNING, 40),
        (PF(SIZE // 2), PracticalFilter(statistics, draw, 12, num_sweeps=1), 12),
    ],
    ids=["Storvik", "particle learning", "a lag that covers the series"],
)
def test_the_consistent_forms_match_the_exact_posterior_at_every_row(algorithm, method, length):
    found, truth = replicated(algorithm, method, Y[:length]), conjugate.exact(Y[:length])
    oracles.assert_mean(found.history.log_evidence, truth.log_evidence, error_below=0.05)
    oracles.assert_mean(found.history.state_mean, truth.state_mean, error_below=0.02)
    for name in PRIOR:
        oracles.assert_mean(found.history.mean[name], truth.mean[name], error_below=0.03)
    assert_exact(found.samples, within=0.1, y=Y[:length])


@pytest.mark.slow_but("Liu-West", "practical")
@pytest.mark.parametrize(
    ("algorithm", "method"),
    [
        (PF(SIZE), LiuWest()),
        # This look-ahead is poor here. With fewer particles, the spread itself varies by 12%.
        (PF(20 * SIZE, lookahead=motes.lookaheads.PredictedMean()), LiuWest()),
        (PF(SIZE // 2), PracticalFilter(statistics, draw)),
    ],
    ids=["Liu-West", "auxiliary", "practical"],
)
def test_the_biased_forms_come_near_it_on_a_short_series(algorithm, method):
    # One run of Liu and West has a mean that varies by 0.3 standard deviations.
    assert_exact(replicated(algorithm, method, count=40).samples, within=0.2)


@pytest.mark.slow
def test_shrinkage_keeps_the_variance_and_artificial_dynamics_add_to_it(key):
    prior, y = {"q": dist.LogNormal(0.5, 0.3)}, np.full(51, np.nan)
    for method, variance in ((LiuWest(0.8), 0.09), (LiuWest(1, scale=0.1), 0.09 + 50 * 0.01)):
        result = motes.posterior(Noisy(), prior, y, PF(40_000), key=key, method=method)
        logs = np.log(result.samples["q"])
        assert logs.mean() == pytest.approx(0.5, abs=0.02)
        assert logs.var() == pytest.approx(variance, rel=0.08)
        assert result.log_evidence == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "start"), [(LiuWest(), None), (PracticalFilter(statistics, draw, 5), -1)]
)
def test_pieces_equal_the_whole(method, start, key):
    def run(rows, **more):
        data = motes.Data(Y[rows], times=np.arange(40)[rows], start=None if rows.start else start)
        return motes.posterior(Noisy(), PRIOR, data, PF(200), method=method, **more)

    whole, first = run(slice(0, 8), key=key), run(slice(0, 3), key=key)
    second = run(slice(3, 8), state=first.state)
    np.testing.assert_allclose(second.history.mean["q"], whole.history.mean["q"][3:], rtol=1e-4)
    np.testing.assert_allclose(second.log_evidence, whole.log_evidence, rtol=1e-5)
    with pytest.raises(ValueError, match="only newer rows"):
        run(slice(3, 8), state=second.state)


@pytest.mark.slow
def test_a_draw_off_the_support_is_counted_and_an_emptied_cloud_is_reported(key):
    def careless(key, model, sums):
        return {"q": jax.random.normal(key) + 1, "h": 1e-3}

    method = ParticleLearning(statistics, careless)
    with pytest.warns(motes.MonteCarloWarning) as caught:
        result = motes.posterior(Noisy(), PRIOR, Y, PF(100), key=key, method=method)
    assert "`draw` gave NaN" in str(caught[0].message)
    assert "particles were effective" in str(caught[1].message)
    assert result.num_failed > 0
    assert (result.samples["q"] > 0).all()


@pytest.mark.slow
def test_a_stack_of_series_with_one_key(key):
    def evidence(data):
        return motes.posterior(
            Noisy(), PRIOR, data, PF(5000), key=key, method=LiuWest()
        ).log_evidence

    found = jax.vmap(evidence)(motes.Data.stack([Y[:8], Y[:3]]))
    np.testing.assert_allclose(found, conjugate.exact().log_evidence[[7, 2]], atol=0.15)


@pytest.mark.slow
def test_a_look_ahead_does_not_favour_parents_that_cannot_explain_the_row(key):
    model = models.variant(
        transition=lambda self, x, _: dist.Normal(x, 0.01),
        observation=lambda self, x, _: dist.Uniform(x - self.sigma, x + self.sigma),
    )
    pf = PF(2000, lookahead=motes.lookaheads.PredictedMean(), ess_threshold=1)
    prior, y = {"sigma": dist.Uniform(20, 21)}, [np.nan, 21.5]
    result = motes.posterior(model, prior, y, pf, key=key, method=LiuWest())
    # A tenth of the parents are drawn by the plain weights, of which most cannot explain it.
    assert np.isfinite(result.log_weights).mean() == pytest.approx(0.9, abs=0.04)


def test_an_initial_law_that_the_sums_would_miss_is_refused(key):
    model = models.variant(Noisy, initial=lambda self, _: dist.Normal(0, jnp.sqrt(self.q)))
    data = motes.Data(Y, times=np.arange(40), start=-1)
    with pytest.raises(ValueError, match="`q` acts through `initial`"):
        motes.posterior(model, PRIOR, data, PF(9), key=key, method=LEARNING)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "method", "message"),
    [
        (motes.KalmanFilter(), LiuWest(), "cannot run on KalmanFilter"),
        (PF(9, move=motes.mcmc.RandomWalk()), LEARNING, "`move`"),
        (ADAPTED, PracticalFilter(statistics, draw), "`lookahead`"),
        (PF(9), ParticleLearning(statistics, lambda *_: {"q": 1.0}), r"leaves out \['h'\]"),
        (PF(9), ParticleLearning(lambda a, b, y, _: jnp.square(b - a), draw), "x_prev is None"),
    ],
)
def test_refusals(algorithm, method, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        motes.posterior(Noisy(), PRIOR, Y, algorithm, key=key, method=method)
