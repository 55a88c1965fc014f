import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from motes.resamplers import Multinomial, Residual
from motes.samplers import ParticleGibbs
from tests import models, oracles
from tests.samplers import conjugate
from tests.samplers.conjugate import PRIOR, Noisy, Y, assert_exact

PF = motes.ParticleFilter


@pytest.mark.slow_but("algorithm0-False")
@pytest.mark.parametrize(
    ("algorithm", "backward"),
    [(PF(2), False), (PF(2, resampler=Multinomial()), True), (PF(3), True), (PF(5), False)],
)
def test_paths_of_a_two_state_chain_match_enumeration(algorithm, backward, key):
    y, model = np.array([1.5, -1.0, np.nan, 0.3, 2.0]), models.Chain()
    method = ParticleGibbs(2000, 64, backward=backward)
    drawn = np.asarray(motes.posterior(model, {}, y, algorithm, key=key, method=method).paths)
    paths, chances = oracles.smoothed_chain(y, np.array(model.moves), model.means)
    shares = (drawn[:, :, None] == paths).all(-1).mean(1)
    oracles.assert_mean(shares, chances, error_below=0.004, slack=2e-5)


def only_h(key, model, path, data):
    errors = data.observations - path[-len(data.observations) :]
    sums = {"q": jnp.zeros(2), "h": jnp.stack([jnp.isfinite(errors).sum(), jnp.nansum(errors**2)])}
    return {"h": conjugate.draw(key, model, sums)["h"]}


def both(key, model, path, data):
    shocks = path[1:] - model.rho * path[:-1]
    sums = {"q": jnp.array([len(shocks), jnp.sum(shocks**2)]), "h": jnp.zeros(2)}
    keys = jax.random.split(key)
    return only_h(keys[0], model, path, data) | {"q": conjugate.draw(keys[1], model, sums)["q"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "draw", "start"),
    [(PF(8), both, -1), (PF(8), only_h, None), (motes.KalmanFilter(), None, -1)],
    ids=["conjugate", "mixed", "exact paths"],
)
def test_parameters_by_the_users_draw_or_by_metropolis_steps(algorithm, draw, start, key):
    # So few rows that the state at the start counts for much.
    y = Y[:6] * 2
    data, method = (
        motes.Data(y, times=np.arange(6), start=start),
        ParticleGibbs(2000, 64, draw=draw),
    )
    result = motes.posterior(Noisy(), PRIOR, data, algorithm, key=key, method=method)
    truth = conjugate.exact(y, has_start=start is not None)
    for name in PRIOR:
        oracles.assert_mean(result.samples[name].mean(1), truth.mean[name][-1], error_below=0.03)
    oracles.assert_mean(result.paths[..., -1].mean(1), truth.state_mean[-1], error_below=0.02)


@pytest.mark.slow
def test_a_stack_of_unequal_series_as_one_batch(key):
    def samples(data):
        method = ParticleGibbs(2000, paths=False)
        return motes.posterior(Noisy(), PRIOR, data, PF(8), key=key, method=method).samples

    found = jax.vmap(samples)(motes.Data.stack([Y, Y[:25]]))
    for place, y in enumerate((Y, Y[:25])):
        assert_exact({name: found[name][place] for name in PRIOR}, y=y)


@pytest.mark.parametrize(
    ("model", "algorithm", "message"),
    [
        (models.Autoregression(), PF(1), "at least 2"),
        (models.Autoregression(), PF(9, resampler=Residual()), "no conditional form"),
        (models.Autoregression(), PF(9, ess_threshold=0.1), "every step"),
        (models.Autoregression(), PF(9, proposal=motes.proposals.Laplace()), "`proposal`"),
        (models.Autoregression(), motes.ExtendedKalmanFilter(), "cannot run on"),
        (models.SimulatedAutoregression(), PF(9), r"density for `transition`.*PMMH"),
        (models.variant(initial=lambda m, _: dist.Dirac(m.tau)), PF(9), "`tau` acts through"),
    ],
)
def test_what_would_be_wrong_is_refused(model, algorithm, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        motes.posterior(
            model, {"tau": dist.Gamma(2, 2)}, Y, algorithm, key=key, method=ParticleGibbs()
        )


@pytest.mark.parametrize(
    ("found", "message"),
    [
        ({"rho": 0.5}, "`draw` sets 'rho'"),
        ({"q": np.ones(2)}, r"`q` a value of shape \(\)"),
        ({"q": dist.Gamma(1, 1)}, r"\.sample\(key\)"),
    ],
)
def test_a_draw_that_gives_the_wrong_thing_is_refused(found, message, key):
    method = ParticleGibbs(draw=lambda key, model, path, data: found)
    with pytest.raises((TypeError, ValueError), match=message):
        motes.posterior(Noisy(), PRIOR, Y, PF(8), key=key, method=method)
