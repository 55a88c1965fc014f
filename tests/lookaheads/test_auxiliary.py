import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import lookaheads, proposals
from motes.core.data import as_data
from motes.core.timeline import Timeline
from motes.engine.weights import Cloud, Weights
from tests import oracles
from tests.models import Autoregression, Chain, SimulatedAutoregression, series
from tests.oracles import assert_mean, replicate

PARENTS, Y = np.linspace(-1.5, 2, 8), 1.3


def chances(lookahead, model, proposal, key):
    """With which the look-ahead would choose each of the equally weighted parents."""
    cloud, row = Cloud(jnp.array(PARENTS), Weights.equal(8)), Timeline(as_data([0.0, Y])).row(1)
    log_auxiliary = jax.jit(lambda: lookahead.log_weights(model, proposal, key, cloud, row))()
    return np.asarray(jax.nn.softmax(log_auxiliary))


def shares(values):
    return values / values.sum()


def defended(values):
    return shares(shares(values) + 0.1 / len(values))


def allocation(fn, *, is_optimal):
    x = np.linspace(-8, 8, 2001)
    moves, seen = stats.norm.pdf(x, 0.8 * PARENTS[:, None], 0.6), stats.norm.pdf(Y, x, 0.9)
    target = np.sum(moves * seen * fn(x)) / np.sum(moves * seen)
    weights = (moves * seen).sum(1, keepdims=True) if is_optimal else seen
    return np.sqrt(np.sum(moves * seen * weights * (fn(x) - target) ** 2, 1))


def test_predictions(key):
    def of(lookahead):
        return chances(lookahead, Autoregression(), proposals.Bootstrap(), key)

    at_mean, whole = (stats.norm.pdf(Y, 0.8 * PARENTS, s) for s in (0.9, np.hypot(0.6, 0.9)))
    np.testing.assert_allclose(of(lookaheads.PredictedMean()), defended(at_mean), rtol=1e-4)
    np.testing.assert_allclose(of(lookaheads.Predictive()), shares(whole), rtol=1e-4)


@pytest.mark.parametrize("proposal", [proposals.Bootstrap(), proposals.Laplace()], ids=str)
def test_optimal_allocation_in_closed_form(proposal, key):
    got = chances(lookaheads.OptimalAllocation(lambda x: 2 * x), Autoregression(), proposal, key)
    expected = allocation(lambda x: x, is_optimal=isinstance(proposal, proposals.Laplace))
    np.testing.assert_allclose(got, shares(expected), rtol=1e-4)


def test_optimal_allocation_by_a_pilot(key):
    lookahead = lookaheads.OptimalAllocation(jnp.square, num_draws=100_000)
    got = chances(lookahead, SimulatedAutoregression(), proposals.Bootstrap(), key)
    np.testing.assert_allclose(got, defended(allocation(np.square, is_optimal=False)), rtol=0.03)


EXCLUDING = lookaheads.Custom(lambda model, x, y, step: jnp.where(x == 0, -jnp.inf, y))
POOR = lookaheads.Custom(lambda model, x, y, step: -x * y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        motes.ParticleFilter(3, ess_threshold=0.8, lookahead=POOR),
        motes.ParticleFilter(3, ess_threshold=0.8, lookahead=EXCLUDING),
        motes.ParticleFilter(3, lookahead=lookaheads.OptimalAllocation(lambda x: x, num_draws=2)),
        motes.ParticleFilter(3, trigger=motes.triggers.Entropy(0.9)),
        motes.TwoStageFilter(2, 5),
        motes.TwoStageFilter(5, 2),
        motes.TwoStageFilter(3, second_resampling=False),
    ],
    ids=["poor", "excluding", "pilot", "entropy", "more draws", "fewer draws", "one stage"],
)
def test_unbiased_against_enumeration_with_a_few_particles(algorithm):
    model, y = Chain(), np.array([1.5, -1.0, 2.0, 0.3])
    exact = oracles.enumerated_chain(y, *map(np.asarray, jax.tree.leaves(model)))
    values = replicate(lambda key: motes.log_likelihood(model, y, algorithm, key=key), 200_000)
    assert_mean(np.exp(values - exact.log_likelihood), 1, error_below=0.02)


@pytest.mark.parametrize(
    ("fn", "message"),
    [(lambda x: jnp.stack([x, x]), "one log-weight"), (jnp.log, "look-ahead gave NaN.*step 1")],
)
def test_a_faulty_look_ahead_is_named(fn, message, key):
    algorithm = motes.ParticleFilter(100, lookahead=lookaheads.Custom(lambda m, x, y, s: fn(x)))
    with pytest.raises((TypeError, motes.ModelError), match=message):
        motes.log_likelihood(Autoregression(), series(), algorithm, key=key)
