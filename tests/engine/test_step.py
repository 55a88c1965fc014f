"""The one step carries algorithms that are not the bootstrap filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.step import particle_step
from motes.engine.weights import Cloud, Weights
from motes.numerics.keys import Stream, derive
from motes.resamplers import Multinomial
from motes.triggers import ESS
from tests import oracles
from tests.models import series
from tests.oracles import assert_mean, replicate

RHO, TAU, SIGMA = 0.8, 0.6, 0.9
Y = series(8)


def noise(keys):
    return jax.vmap(jax.random.normal)(keys)


def moved(x, log_potentials):
    return Move(x, log_potentials, jnp.ones(len(log_potentials), bool))


class Plain(BatchedFeynmanKac):
    def move(self, keys, parents, y):
        x = RHO * parents + TAU * noise(keys)
        return moved(x, norm.logpdf(y, x, SIGMA))


class Guided(BatchedFeynmanKac):
    def move(self, keys, parents, y):
        gain = TAU**2 / (TAU**2 + SIGMA**2)
        x = RHO * parents + gain * (y - RHO * parents) + SIGMA * gain**0.5 * noise(keys)
        return moved(x, norm.logpdf(y, RHO * parents, np.hypot(TAU, SIGMA)))


class PoorlyAuxiliary(Plain):
    def look_ahead(self, key, cloud, y):
        return norm.logpdf(y + 1, cloud.particles, 1.5)


class Conditional(BatchedFeynmanKac):
    def move(self, keys, parents, row):
        y, reference = row
        x = (RHO * parents + TAU * noise(keys)).at[0].set(reference)
        return moved(x, norm.logpdf(y, x, SIGMA))

    def choose(self, resampler, key, cloud, weights, row):
        return super().choose(resampler, key, cloud, weights, row).at[0].set(0)


def run(feynman_kac, particles, rows, key, threshold):
    def step(cloud, item):
        step_key = derive(key, Stream.STEP, item[0])
        outcome = particle_step(
            feynman_kac, cloud, item[1], step_key, resampler=Multinomial(), trigger=ESS(threshold)
        )
        return outcome.belief, outcome

    cloud = Cloud(particles, Weights.equal(len(jax.tree.leaves(particles)[0])))
    return jax.lax.scan(step, cloud, (jnp.arange(len(jax.tree.leaves(rows)[0])), rows))


@pytest.mark.slow_but("feynman_kac0-0.7")
@pytest.mark.parametrize(
    ("feynman_kac", "threshold"),
    [(Guided(), 0.7), (PoorlyAuxiliary(), 0.6), (PoorlyAuxiliary(), 1)],
)
def test_guided_and_auxiliary_filters_match_kalman(feynman_kac, threshold):
    exact = oracles.autoregression(Y)

    def estimate(key):
        cloud, outcomes = run(feynman_kac, jax.random.normal(key, (30,)), Y, key, threshold)
        ratio = jnp.exp(outcomes.increment.sum() - exact.llf)
        return jnp.stack([ratio, ratio * cloud.moments()[0]])

    assert_mean(replicate(estimate, 8000), [1, exact.filtered_state[0, -1]], error_below=0.012)


def test_conditional_filter_leaves_the_smoothing_law_invariant():
    y, lags = Y[:3], np.abs(np.arange(4)[:, None] - np.arange(4))
    covariance = np.linalg.inv(np.linalg.inv(RHO**lags) + np.diag([0, 1, 1, 1]) / SIGMA**2)
    mean = covariance @ np.r_[0, y] / SIGMA**2

    def sweep(key):
        keys = jax.random.split(key, 4)
        path = jax.random.multivariate_normal(keys[0], mean, covariance)
        first = jax.random.normal(keys[1], (3,)).at[0].set(path[0])
        cloud, outcomes = run(Conditional(), first, (y, path[1:]), keys[2], 1)
        slot, states = jax.random.categorical(keys[3], cloud.weights.log), []
        for t in (2, 1, 0):
            states.insert(0, outcomes.belief.particles[t, slot])
            slot = outcomes.detail.selection.ancestors[t, slot]
        return jnp.stack(states), states[0] != path[1]

    states, changed = replicate(sweep, 20_000)
    assert changed.mean() > 0.1
    assert_mean(states, mean[1:], error_below=0.005)
    assert_mean((states - mean[1:]) ** 2, np.diag(covariance)[1:], error_below=0.005)


@pytest.mark.slow
def test_tempering_gives_the_evidence():
    class Tempered(BatchedFeynmanKac):
        def move(self, keys, parents, temperatures):
            old, new = temperatures
            mean, spread = 2 * old / (1 + old), (1 + old) ** -0.5
            x = mean + 0.6 * (parents - mean) + 0.8 * spread * noise(keys)
            return moved(x, (new - old) * norm.logpdf(2, x))

    ladder = np.linspace(0, 1, 5)

    def estimate(key):
        first = jax.random.normal(key, (30,))
        _, outcomes = run(Tempered(), first, (ladder[:-1], ladder[1:]), key, 0.8)
        return jnp.exp(outcomes.increment.sum() + 2.265512)

    assert_mean(replicate(estimate, 4000), 1, error_below=0.005)


@pytest.mark.slow
def test_every_leaf_follows_the_same_ancestor_and_weights_reset(key):
    class Still(BatchedFeynmanKac):
        def move(self, keys, parents, strength):
            return moved(parents, strength * parents["real"])

    particles = {"real": jnp.arange(9.0), "whole": jnp.arange(18).reshape(9, 2)}
    cloud, outcomes = run(Still(), particles, jnp.array([0.5, 0.0]), key, 0.9)
    ancestors = outcomes.detail.selection.ancestors[-1]
    assert len(set(ancestors.tolist())) < 9
    for name, leaf in particles.items():
        np.testing.assert_array_equal(cloud.particles[name], leaf[ancestors], strict=True)
    np.testing.assert_allclose(cloud.weights.normalized(), 1 / 9)
