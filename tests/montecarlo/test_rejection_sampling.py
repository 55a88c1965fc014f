import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import motes
from motes import distributions as dist
from motes.engine.status import Fault
from motes.montecarlo import rejection
from tests.oracles import assert_mean, replicate

TIGHT = np.log(4 / 27)


def beta(x):
    return jnp.log(x) + 2 * jnp.log1p(-x)


def run(key, log_bound=TIGHT, low=0.0, high=1.0):
    proposal = dist.Uniform(low, high)
    return rejection(beta, proposal, log_bound, num_samples=1500, key=key, max_proposals=5000)


@pytest.mark.slow_but("float32")
def test_the_law_the_rate_and_the_normalizer_under_a_tight_bound(precision):
    runs = replicate(run, 100)
    assert runs.status.ok.all()
    assert runs.samples.dtype == precision
    assert stats.kstest(np.ravel(runs.samples), stats.beta(2, 3).cdf).pvalue > 1e-3
    assert_mean(runs.acceptance_rate, special.beta(2, 3) * 27 / 4, error_below=2e-3)
    assert_mean(np.exp(runs.log_normalizer), special.beta(2, 3), error_below=2e-4)


@pytest.mark.slow
def test_pytrees_with_counts_and_a_table(key):
    target = dist.Joint(
        {"n": dist.Categorical(probs=jnp.array([0.2, 0.8])), "x": dist.Normal(0, 1)}
    )
    proposal = dist.Joint({"n": dist.Categorical(logits=jnp.zeros(2)), "x": dist.Normal(0, 2)})
    result = rejection(target, proposal, np.log(3.2), num_samples=5000, key=key)
    assert result.samples["n"].dtype == jnp.int32
    assert_mean(result.samples["n"], 0.8, error_below=0.01)
    assert_mean(result.samples["x"] ** 2, 1, error_below=0.03)
    assert list(result.to_frame()) == ["sample.n", "sample.x"]
    assert "acceptance rate 0.3" in repr(result)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"log_bound": TIGHT - 0.001}, r"too low.*largest log-ratio seen is -1\.9095"),
        ({"log_bound": 0.0}, r"raise `max_proposals`. Of 5,000 proposals, 4\d\d were accepted"),
        ({"log_bound": 50.0}, r"Lower `log_bound`.* 0 were accepted"),
        ({"low": -1.0}, "`log_density` gave NaN"),
        ({"low": 2.0}, "`proposal` gave NaN"),
    ],
)
def test_failures_say_what_to_change(key, arguments, words):
    with pytest.raises(motes.ModelError, match=words):
        run(key, **arguments)


@pytest.mark.slow
def test_a_traced_failure_spoils_its_own_row_alone(key):
    def attempt(log_bound, low):
        proposal = dist.Uniform(low, low + 1)
        return rejection(
            dist.Uniform(0, 1), proposal, log_bound, num_samples=9, key=key, max_proposals=99
        )

    runs = jax.vmap(attempt)(jnp.array([0, -1, 30, 0, jnp.nan]), jnp.array([0.0, 0, 0, 5, 0]))
    faults = [Fault.NONE, Fault.BOUND, Fault.UNFINISHED, Fault.COLLAPSE, Fault.BOUND]
    assert runs.status.kind.tolist() == faults
    assert runs.acceptance_rate[0] == 1
    assert np.isfinite(runs.samples[0]).all()
    assert np.isnan(runs.samples[1:]).all()


@pytest.mark.parametrize(
    ("proposal", "log_bound", "words"),
    [
        (lambda: dist.Density(beta), 0, "needs a sampler"),
        (lambda: dist.Simulator(jax.random.uniform), 0, "needs a density"),
        (lambda: dist.Uniform(0, 1), np.inf, "must be finite"),
        (lambda: dist.Uniform(0, 1), np.zeros(2), "one number"),
    ],
)
def test_refusals(key, proposal, log_bound, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rejection(beta, proposal(), log_bound, num_samples=5, key=key)
