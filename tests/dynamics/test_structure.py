"""Flows between the entries of arrays, shared noise, and the seasonal basis."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

import motes
from motes import distributions as dist
from motes.core.timeline import Step
from motes.dynamics import EulerMultinomial, SubSteps, seasonal_basis
from tests import oracles

STEP = Step(jnp.int32(0), jnp.ones(()), jnp.ones(()), None)
ROUTES = np.array([[-9.0, 0.3, 0.1], [0.0, 5.0, 0.6], [0.2, 0.4, 0.0]])


def law(rates, x, **options):
    x = jax.tree.map(jnp.asarray, x, is_leaf=lambda leaf: isinstance(leaf, list))
    return EulerMultinomial(lambda *_: rates, x, STEP, num_steps=1, **options)


def chances(hazards):
    total = np.sum(hazards, -1, keepdims=True)
    return -np.expm1(-total) * hazards / total


def test_ageing_movement_and_death_compete():
    rates = {("S[:-1]", "S[1:]"): jnp.array([0.5, 0.2]), ("S", "S"): ROUTES, ("S[-1]", None): 0.7}
    rates[None, "S[0]"] = 4.0
    size = np.array([100, 30, 8])
    x = {"S": size, "aged": [0, 0], "moved": np.zeros((3, 3), int), "died": 0, "born": 0}
    counters = dict(zip(("aged", "moved", "died", "born"), rates, strict=True))
    one = law(rates, x, counters=counters)
    drawn = oracles.replicate(one.sample, 20_000)

    p = chances(np.c_[ROUTES * (1 - np.eye(3)), [0.5, 0.2, 0.7]])
    counts = np.dstack([drawn["moved"], np.c_[drawn["aged"], drawn["died"]]])
    mean = size[:, None] * p
    oracles.assert_mean(counts, mean, error_below=0.04)
    oracles.assert_mean((counts - mean) ** 2, mean * (1 - p), error_below=0.3)
    arrivals = drawn["moved"].sum(1) + np.c_[drawn["born"], drawn["aged"]]
    np.testing.assert_array_equal(drawn["S"], size - counts.sum(2) + arrivals)
    skeleton = one.skeleton()
    np.testing.assert_allclose(skeleton["moved"], mean[:, :3], rtol=1e-5)
    oracles.assert_mean(drawn["S"], skeleton["S"], error_below=0.05)


def test_a_flow_may_split_or_pool_and_keeps_other_axes():
    rates = {("A", "B"): jnp.array([0.1, 0.3]), ("B", "C"): 1.0, ("D", "D"): jnp.ones((2, 3, 3))}
    x = {"A": 50, "B": [20, 40], "C": 0, "D": [[90, 0, 0], [0, 0, 7]]}
    drawn = oracles.replicate(law(rates, x).sample, 5000)
    stayed = np.array([20, 40]) / np.e
    oracles.assert_mean(drawn["B"], 50 * chances(np.array([0.1, 0.3])) + stayed, error_below=0.08)
    assert (drawn["A"] + drawn["B"].sum(1) + drawn["C"] == 110).all()
    assert (drawn["D"].sum(2) == np.array([90, 7])).all()
    oracles.assert_mean(drawn["D"][:, 0, 0], 90 * np.exp(-2), error_below=0.06)


class Migrants(motes.Model):
    routes: jax.Array = motes.param(motes.Positive())

    def initial(self, step):
        return dist.Dirac({"N": [6, 0, 0]})

    def transition(self, x, step):
        rates = {("N[0]", "N[1:]"): self.routes}
        return EulerMultinomial(lambda *_: rates, x, step, num_steps=1)

    def observation(self, x, step):
        return dist.Poisson(x["N"][1:] + 0.5)


def test_the_score_of_movement_matches_enumeration():
    y, routes = np.array([3, 1]), np.array([0.4, 0.7])
    outcomes = np.array([(a, b, 6 - a - b) for a in range(7) for b in range(7 - a)])

    def exact(routes):
        mass = stats.multinomial.pmf(outcomes, 6, [*chances(routes), np.exp(-routes.sum())])
        return np.log(mass @ stats.poisson.pmf(y, outcomes[:, :2] + 0.5).prod(1))

    data, pf = motes.Data(y[None], start=0), motes.ParticleFilter(4000)
    scores = oracles.replicate(
        lambda key: jax.grad(motes.log_likelihood)(Migrants(routes), data, pf, key=key).routes, 100
    )
    oracles.assert_mean(scores, oracles.differences(exact, [routes]), error_below=0.01)


@pytest.mark.parametrize(
    ("options", "shares"),
    [
        ({"noise": {(None, "A"): 0.5}}, (0, 0)),
        ({"shared_noise": {(None, "A"): 0.5}}, (1, 0)),
        ({"shared_noise": {((None, "A"), (None, "B")): 0.5}}, (1, 1)),
    ],
)
def test_entries_and_flows_that_share_noise_covary(options, shares):
    one = law({(None, "A"): 20.0, (None, "B"): 20.0}, {"A": [0, 0], "B": 0}, **options)
    drawn = oracles.replicate(one.sample, 20_000)
    centred = np.c_[drawn["A"], drawn["B"]] - 20
    # A gamma-Poisson count has the variance m + (m sigma)^2, of which the second term is shared.
    expected = [120, *(100 * np.array(shares))]
    oracles.assert_mean(centred * centred[:, :1], expected, error_below=2)


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        ({("S[:-1]", "S"): 1.0}, {}, "joins compartments of shapes"),
        ({("S[5]", None): 1.0}, {}, "`rates` names 'S.5.'.*out of range"),
        ({("Z[0]", None): 1.0}, {}, "names 'Z'"),
        ({("S", "S"): np.ones(3)}, {}, "ends where it begins.*for ageing"),
        ({("S", None): 1.0}, {"shared_noise": {("S", None): np.ones(2)}}, "noise on the flow"),
        ({("S", None): 1.0}, {"counters": {"n": ("S", None)}}, "The counter 'n' has shape"),
    ],
)
def test_shapes_that_disagree_are_refused(rates, options, message, key):
    with pytest.raises(ValueError, match=message):
        law(rates, {"S": [5, 5, 5], "n": [0, 0]}, **options).sample(key)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_the_seasonal_basis_is_scipys_wrapped_spline(size):
    def expected(phase):
        spline = interpolate.BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
        distances = size * phase[:, None] - np.arange(size)
        return sum(np.nan_to_num(spline(distances + size * turn)) for turn in (-1, 0, 1))

    times = np.linspace(-3, 5, 41)
    found = jax.jit(jax.vmap(lambda time: seasonal_basis(time, size, period=2.5)))(times)
    np.testing.assert_allclose(found, expected(times / 2.5 % 1), atol=3e-6)
    np.testing.assert_allclose(found.sum(1), 1, atol=3e-6)

    class Daily(motes.Model):
        def initial(self, step):
            return dist.Dirac(0.0)

        def transition(self, x, step):
            return dist.Dirac(x)

        def observation(self, x, step):
            return dist.Dirac(seasonal_basis(step.time, size, period=1.0))

    # In float32 such a date is known only to three minutes.
    minutes = pd.date_range("2024-03-01", periods=30, freq="47min")
    seen = motes.simulate(Daily(), motes.Data(np.zeros(30), minutes), key=jax.random.key(0))
    np.testing.assert_allclose(seen.observations, expected(np.arange(30) * 47 / 1440), atol=3e-6)


def test_sub_steps_are_differentiated_within_a_cond(key):
    def end(drift, moves, key):
        def sub_law(x, _):  # It closes over a key of its own, beside the loop's.
            return dist.Normal(x + drift + jax.random.normal(key), 1.0)

        law = SubSteps(sub_law, jnp.zeros(()), STEP, num_steps=3)
        return jax.lax.cond(moves, lambda: law.sample(key), lambda: drift)

    slope = jax.jit(jax.grad(end))
    assert (slope(0.5, True, key), slope(0.5, False, key)) == (3, 1)
