"""motes under JAX's strict modes, other kinds of key, and another default device."""

import contextlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes.dynamics.looping import repeat
from motes.runtime import memory
from motes.runtime.branching import batched_cond
from tests import oracles
from tests.models import Autoregression, series

Y, KALMAN = series(6, gaps=[2]), motes.KalmanFilter()
MODES = {
    "strict dtypes": lambda: jax.numpy_dtype_promotion("strict"),
    "no rank promotion": lambda: jax.numpy_rank_promotion("raise"),
    "leaks": jax.checking_leaks,
    "nans": lambda: jax.debug_nans(True),
    "infs": lambda: jax.debug_infs(True),
}


@contextlib.contextmanager
def entered(names):
    with contextlib.ExitStack() as stack:
        for name in names:
            stack.enter_context(MODES[name]())
        yield


@pytest.mark.slow
@pytest.mark.parametrize("names", [["leaks"], [name for name in MODES if name != "leaks"]], ids=str)
def test_the_verbs_run_and_are_right(names, key):
    exact = oracles.autoregression(Y)
    score = oracles.differences(lambda *p: oracles.autoregression(Y, *p).llf, [0.8, 0.6, 0.9])
    pf = motes.ParticleFilter(20_000)
    with entered(names):
        model = Autoregression()
        filtered = motes.filter(model, Y, pf, key=key)
        ahead = motes.forecast(model, filtered.state, 2, key=key)
        smoothed = motes.smooth(model, Y, KALMAN)
        slope = jax.grad(jax.jit(lambda model: motes.log_likelihood(model, Y, pf, key=key)))(model)
        fit = motes.fit(model, series(40, gaps=[2]), KALMAN, fixed=("tau", "sigma"))
        texts = str(filtered), str(ahead), str(fit), fit.reason
        texts += (str(motes.compare({"one": fit, "other": fit})),)
        ends = (
            fit.confidence_intervals()["rho"],
            fit.derive(lambda model: model.rho),
            fit.covariance,
        )
    assert filtered.log_likelihood == pytest.approx(exact.llf, abs=0.05)
    np.testing.assert_allclose(smoothed.mean, oracles.smoothed(exact)[0][:, 0], atol=1e-5)
    np.testing.assert_allclose(oracles.flat(slope), score, atol=0.1)
    assert ", converged" in texts[2]
    np.testing.assert_allclose(ends[0], ends[1][2:], rtol=1e-3)


def test_a_filter_runs_under_all_the_strict_modes_at_once():
    with entered(MODES):
        found = motes.log_likelihood(Autoregression(), Y, KALMAN)
    assert found == pytest.approx(oracles.autoregression(Y).llf)


@pytest.mark.parametrize(
    "cube",
    [
        lambda x: batched_cond(x > 0, lambda: x**3, lambda: x),
        lambda x: repeat(lambda index, _: index < 2, lambda _, power: power * x, x),
    ],
    ids=["branch", "loop"],
)
def test_a_rule_keeps_no_tracer_that_its_function_closed_over(cube):
    with jax.checking_leaks():
        assert jax.grad(jax.jit(cube))(2.0) == 12


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_copies_of_one_key_give_one_answer(kind):
    keys = jnp.stack([jax.random.key(seed, impl=kind) for seed in (7, 7, 7, 8)])
    scheme, weights = motes.resamplers.Multinomial(), np.zeros(50)
    found = jax.vmap(lambda key: scheme(key, weights, 20))(keys)
    assert (found[:3] == scheme(keys[0], weights, 20)).all()
    assert (found[3] != found[0]).any()


def test_the_memory_is_that_of_the_default_device(monkeypatch):
    class Small:
        def memory_stats(self):
            return {"bytes_limit": 123}

    assert memory.capacity() > 123
    monkeypatch.setattr(jax, "default_device", types.SimpleNamespace(value=Small()))
    assert memory.capacity() == 123
