import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import motes
from motes import distributions as dist
from motes.samplers import SMC2
from tests import models, oracles
from tests.samplers import conjugate
from tests.samplers.conjugate import PRIOR, Noisy, Y, assert_exact

PF, KALMAN = motes.ParticleFilter(32), motes.KalmanFilter()
METHOD = SMC2(1000)


def runs(algorithm, method, count):
    keys = jax.random.split(jax.random.key(0), count)
    return [motes.posterior(Noisy(), PRIOR, Y, algorithm, key=key, method=method) for key in keys]


@pytest.mark.slow_but("SMC2")
@pytest.mark.parametrize("algorithm", [PF, KALMAN], ids=["SMC2", "IBIS"])
def test_the_posterior_and_the_evidence_at_every_row(algorithm):
    results, truth = runs(algorithm, METHOD, 24), conjugate.exact()
    rows = jax.tree.map(lambda *leaves: np.stack(leaves), *(one.history for one in results))
    oracles.assert_mean(rows.log_evidence, truth.log_evidence, error_below=0.03)
    oracles.assert_mean(rows.state_mean, truth.state_mean, error_below=0.01)
    for name in PRIOR:
        oracles.assert_mean(rows.mean[name], truth.mean[name], error_below=0.02)
        late = rows.variance[name][:, 10:]
        oracles.assert_mean(late, truth.variance[name][10:], error_below=0.05)
    assert_exact({name: [one.samples[name] for one in results] for name in PRIOR}, within=0.05)
    assert results[0].log_evidence == results[0].history.log_evidence[-1]
    assert rows.ess.min() >= 499


@pytest.mark.slow
def test_a_filter_that_grows_midway_gives_the_same_evidence():
    method = SMC2(1000, min_acceptance=0.45, max_particles=32)
    results, truth = runs(motes.ParticleFilter(16), method, 12), conjugate.exact()
    for one in results:
        assert one.history.num_particles[3] == 16 < one.history.num_particles[-1] == 32
        assert (np.diff(one.history.num_particles) >= 0).all()
    found = [one.history.log_evidence for one in results]
    oracles.assert_mean(found, truth.log_evidence, error_below=0.06)
    assert_exact({name: [one.samples[name] for one in results] for name in PRIOR}, within=0.1)


@pytest.mark.slow
def test_rows_one_at_a_time_equal_the_whole_and_compile_nothing(key):
    whole = motes.posterior(Noisy(), PRIOR, Y, PF, key=key, method=METHOD)
    result = motes.posterior(Noisy(), PRIOR, Y[:20], PF, key=key, method=METHOD)
    compiled, evidence = [], []

    def listen(event, *_, **__):
        compiled.extend([len(evidence)] * ("jaxpr_to_mlir" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    for y in Y[20:]:
        result = motes.posterior(Noisy(), PRIOR, [y], PF, method=METHOD, state=result.state)
        evidence.append(float(result.history.log_evidence[0]))
    jax.monitoring.unregister_event_duration_listener(listen)
    assert set(compiled) == {0}
    assert len(set(np.asarray(whole.history.acceptance_rate[20:]))) > 1
    np.testing.assert_array_equal(evidence, whole.history.log_evidence[20:])
    np.testing.assert_array_equal(result.samples["q"], whole.samples["q"])

    with pytest.raises(ValueError, match="another filter"):
        motes.posterior(Noisy(), PRIOR, Y, KALMAN, method=METHOD, state=result.state)
    with pytest.raises(ValueError, match="same columns"):
        motes.posterior(Noisy(), PRIOR, np.ones((3, 2)), PF, method=METHOD, state=result.state)
    with pytest.raises(ValueError, match="comes from SMC2"):
        motes.posterior(Noisy(), PRIOR, Y, PF, state=result.state)


class Mean(motes.Model):
    theta: jax.Array = motes.param(default=0.0)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.0, 1.0)

    def observation(self, x, step):
        return dist.Normal(self.theta, 1.0)


@pytest.mark.slow
def test_one_observation_however_far_out_and_one_failure_in_a_batch(key):
    @jax.jit
    @jax.vmap
    def run(y):
        method = SMC2(8000, save=lambda values, weights: weights @ (values["theta"] > 1))
        prior, pf = {"theta": dist.Normal(0, 1)}, motes.ParticleFilter(2)
        return motes.posterior(Mean(), prior, y, pf, key=key, method=method)

    found = run(jnp.array([[2.0], [20.0], [1e30]]))
    np.testing.assert_allclose(found.samples["theta"][:2].mean((1, 2)), [1, 10], atol=0.04)
    np.testing.assert_allclose(found.samples["theta"][:2].var((1, 2)), 0.5, atol=0.04)
    assert abs(found.log_evidence[0] + 2.265512) < 0.05
    assert abs(found.log_evidence[1] - stats.norm.logpdf(20, 0, 2**0.5)) < 0.25
    assert abs(found.history.values[0, 0] - 0.5) < 0.03
    assert found.status.ok.tolist() == [True, True, False]
    assert found.log_evidence[2] == -np.inf


@pytest.mark.slow
def test_a_move_runs_only_the_rows_seen_so_far(key):
    visits = []

    def observation(self, x, step):
        jax.debug.callback(lambda index: visits.append(int(index)), step.index)
        return dist.Normal(self.theta, 1.0)

    # Only the third row tells anything, so every move is made there.
    y = np.r_[np.nan, np.nan, 6, np.full(200, np.nan)]
    model, prior = models.variant(Mean, observation=observation), {"theta": dist.Normal(0, 1)}
    motes.posterior(model, prior, y, PF, key=key, method=SMC2(64, num_moves=2))
    jax.effects_barrier()
    counts = np.bincount(visits)
    assert len(counts) == len(y)
    assert (counts[3:] == 1).all()
    assert (counts[:3] > 4).all()


class Break(models.Chain):
    at: jax.Array = motes.param(default=3.0)

    def observation(self, x, step):
        return dist.Normal(self.means[x] + 2 * (step.index >= self.at), 1.0)


@pytest.mark.slow
def test_a_discrete_prior_on_a_finite_state_model(key):
    y = np.array([0.1, -0.8, 1.2, 0.9, 2.5, 1.4, 3.3, 2.2])
    model, places, prior = Break(), np.arange(30), {"at": dist.Poisson(3.0)}
    shifted = (y - 2 * (np.arange(len(y)) >= at) for at in places)
    logs = [oracles.chain(one, model.moves, model.means) for one in shifted]
    logs += stats.poisson.logpmf(places, 3)
    algorithm, method = motes.FiniteStateFilter(), SMC2(8000, ess_threshold=0.8)
    result = motes.posterior(model, prior, y, algorithm, key=key, method=method)
    shares = (places == np.asarray(result.samples["at"]).T).mean(0)
    np.testing.assert_allclose(shares, special.softmax(logs), atol=0.025)
    assert abs(result.log_evidence - special.logsumexp(logs)) < 0.06


@pytest.mark.parametrize(
    ("prior", "algorithm", "method", "message"),
    [
        (PRIOR, motes.ControlledFilter(), METHOD, "later rows"),
        (PRIOR, KALMAN, SMC2(max_particles=10), "cannot grow"),
        (PRIOR, PF, SMC2(max_particles=10), "starts with 32"),
        (PRIOR, motes.ParticleFilter(10**6), SMC2(10**6), "GB of memory"),
        ({}, PF, METHOD, "nothing to learn"),
        ({"q": dist.Density(jnp.negative)}, PF, METHOD, "`q` has no sampler"),
    ],
)
def test_refusals(prior, algorithm, method, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        motes.posterior(Noisy(), prior, Y, algorithm, key=key, method=method)
