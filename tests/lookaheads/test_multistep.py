import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import lookaheads
from tests import oracles
from tests.models import Autoregression, SimulatedAutoregression
from tests.oracles import assert_mean, replicate

# Seven small steps lead to each observation, and it is a surprise.
Y = np.full(26, np.nan)
Y[[0, 8, 16, 24]] = [0.0, 1.6, -0.4, 1.4]
SETTINGS = {"rho": 0.98, "tau": 0.2, "sigma": 0.2}


def towards_the_next(model, x, y, steps):
    ahead = jnp.arange(1, len(y) + 1)
    terms = -((y - x) ** 2) / (2 * (model.sigma**2 + ahead * model.tau**2))
    return jnp.nansum(terms)


@functools.cache
def one_step_variance():
    return np.log(ratios(Autoregression(**SETTINGS), lookaheads.Predictive())).var()


def ratios(model, lookahead):
    algorithm = motes.ParticleFilter(256, lookahead=lookahead)
    runs = replicate(lambda key: motes.filter(model, Y, algorithm, key=key), 150)
    assert not runs.log_likelihood_increments[:, np.isnan(Y)].any()
    return np.exp(runs.log_likelihood - oracles.autoregression(Y, **SETTINGS).llf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "fn"),
    [(Autoregression, None), (SimulatedAutoregression, None), (Autoregression, towards_the_next)],
    ids=["laplace", "pilots", "custom"],
)
def test_steering_through_gaps_is_unbiased_and_beats_one_step(kind, fn):
    found = ratios(kind(**SETTINGS), lookaheads.MultiStep(8, fn))
    assert_mean(found, 1, error_below=0.05)
    assert np.log(found).var() < one_step_variance() / 2


@pytest.mark.slow
def test_padding_changes_nothing(key):
    algorithm = motes.ParticleFilter(64, lookahead=lookaheads.MultiStep(4, towards_the_next))
    model, short = Autoregression(), np.array([0.3, np.nan, 2.0])

    def value(data):
        return motes.log_likelihood(model, data, algorithm, key=key)

    both = jax.vmap(value)(motes.Data.stack([short, np.arange(5.0)]))
    assert float(both[0]) == pytest.approx(float(value(short)), rel=1e-5)


def test_bad_settings_are_refused(key):
    with pytest.raises(ValueError, match="`horizon` must be at least 1"):
        lookaheads.MultiStep(0)
    algorithm = motes.ParticleFilter(8, lookahead=lookaheads.MultiStep(2, lambda m, x, y, s: y))
    with pytest.raises(TypeError, match="one number"):
        motes.filter(Autoregression(), Y, algorithm, key=key)
