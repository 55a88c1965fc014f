import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from motes.engine.status import Fault
from motes.montecarlo import importance
from motes.montecarlo.tails import Tail
from tests.oracles import assert_mean, replicate

N = 4000


def moments(x):
    return {"mean": x, "powers": x ** jnp.arange(2, 4)}


def normal_from(scale, key, loc=0.0):
    return importance(moments, dist.Normal(0, 1), dist.Normal(loc, scale), num_samples=N, key=key)


@pytest.mark.slow
def test_self_normalized_estimates_and_their_errors(precision):
    def run(key):
        proposal = dist.Normal(0, 2)
        return importance(lambda x: x, lambda x: 50 - (x - 1) ** 2 / 2, proposal, **sized(key))

    runs, x = replicate(run, 100), np.linspace(-15, 15, 3001)
    squares = stats.norm.pdf(x, 1) ** 2 / stats.norm.pdf(x, 0, 2) * (x[1] - x[0])
    assert runs.reliable.all()
    assert runs.estimate.dtype == precision
    assert_mean(runs.estimate, 1, error_below=3e-3)
    assert_mean(N * runs.standard_error**2, squares @ (x - 1) ** 2, error_below=0.01)
    assert_mean(runs.ess / N, 1 / squares.sum(), error_below=1e-3)
    assert_mean(np.exp(runs.log_normalizer - 50), np.sqrt(2 * np.pi), error_below=0.01)


def sized(key):
    return {"num_samples": N, "key": key}


@pytest.mark.slow
def test_tiny_probabilities_in_float32():
    def run(key, edge):
        laws = dist.Normal(0, 1), dist.Normal(edge, 1)
        return importance(lambda x: x > edge, *laws, self_normalized=False, **sized(key))

    edges = np.array([7.0, 11.0])
    runs = replicate(lambda key: jax.vmap(run, (None, 0))(key, edges), 50)
    exact = stats.norm.sf(edges)
    variance = np.exp(edges**2) * stats.norm.sf(2 * edges) / exact**2 - 1
    assert runs.reliable.all()
    assert_mean(runs.estimate / exact, 1, error_below=0.01)
    assert_mean(N * (runs.standard_error / exact) ** 2 / variance, 1, error_below=0.02)


def tail_index(log_weights):
    if arviz.__version__.startswith("0."):
        return arviz.psislw(log_weights)[1]
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)[1]  # It takes log-likelihoods, and negates them.


def test_heavy_tails_warn_with_the_index_of_arviz(key):
    with pytest.warns(motes.MonteCarloWarning, match="heavy-tailed"):
        result = normal_from(0.3, key)
    assert not result.reliable
    for one in (result, normal_from(0.95, key)):
        expected = tail_index(np.array(one.log_weights, float))
        assert one.tail_index == pytest.approx(float(expected), abs=0.01)


def test_few_draws_warn(key):
    with pytest.warns(motes.MonteCarloWarning, match="rests on about 1"):
        normal_from(1.0, key, loc=12.0)


def test_constant_and_bounded_weights_do_not_warn(key):
    assert normal_from(1.0, key).tail_index == -np.inf
    # About 40 draws matter, so the 190 largest weights span many magnitudes below their bound.
    assert normal_from(150.0, key).tail_index > 0.5


def test_alarms_follow_the_true_tail():
    u = np.random.default_rng(0).uniform(size=(100, N))
    quiet = [u**-0.2, 1 + 1e-7 * u, u < 0.01, 1 + 0.01 * (u < 0.04) + (u < 0.004), u**50]
    terms = np.stack([u**-0.9, *quiet])
    heavy = jax.jit(jax.vmap(jax.vmap(Tail.of)))(terms / terms.max(-1, keepdims=True)).heavy
    assert heavy[0].mean() >= 0.95
    assert not heavy[1:].any()


@pytest.mark.slow
def test_nan_counts_only_where_there_is_weight(key):
    def run(low):
        return importance(jnp.sqrt, dist.Uniform(low, low + 1), dist.Uniform(-1, 1), **sized(key))

    result = run(0.0)
    assert abs(result.estimate - 2 / 3) < 4.5 * result.standard_error < 0.03
    with pytest.raises(motes.ModelError, match="`fn` gave NaN"):
        run(-0.5)
    with pytest.warns(motes.CollapseWarning, match="Every weight is zero"):
        assert run(5.0).log_normalizer == -np.inf
    runs = jax.vmap(run)(jnp.array([0, -0.5, 5, jnp.nan]))
    faults = [Fault.NONE, Fault.SUMMAND, Fault.COLLAPSE, Fault.OBSERVATION]
    assert runs.status.kind.tolist() == faults
    assert np.isnan(runs.estimate).tolist() == [False, True, True, True]


@pytest.mark.slow
def test_numpyro_proposals_compile_once(key):
    traces = []

    def square(x):
        traces.append(x)
        return x**2

    def run(scale):
        proposal = numpyro.distributions.Laplace(0.0, scale)
        result = importance(square, dist.Normal(0, 1), proposal, **sized(key))
        assert abs(result.estimate - 1) < 4.5 * result.standard_error < 0.1
        return len(traces)

    assert run(1.0) == run(1.5)


def test_the_table_has_a_row_for_each_entry(key):
    result = normal_from(2.0, key)
    frame = result.to_frame()
    assert list(frame.index) == ["fn.mean", "fn.powers[0]", "fn.powers[1]"]
    assert np.all(np.abs(frame.estimate - [0, 1, 0]) < 4.5 * frame.standard_error)
    assert "fn.powers[1]" in repr(result)


def test_refusals(key):
    law = dist.Normal(0, 1)
    with pytest.raises(TypeError, match="`fn` must return real arrays"):
        importance(lambda x: None, law, law, **sized(key))
    with pytest.raises(TypeError, match="`log_density` must return one number"):
        importance(jnp.sin, lambda x: jnp.ones(2), law, **sized(key))
    with pytest.raises(MemoryError, match="Lower `num_samples`"):
        importance(jnp.sin, law, law, num_samples=10**13, key=key)
