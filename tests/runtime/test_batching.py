import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import motes
from motes import distributions as dist
from motes.runtime import batch_runs, memory
from motes.runtime.sharding import Member
from tests.models import Autoregression, series
from tests.samplers.conjugate import Noisy


def affine(x, matrix, shift=0.0):
    return {"y": matrix @ x + shift, "total": x.sum()}


@pytest.mark.parametrize(("size", "chunk_size"), [(0, 4), (1, None), (7, 1), (7, 3), (7, 50)])
def test_any_size_in_any_chunks_gives_what_numpy_does(size, chunk_size, monkeypatch):
    monkeypatch.setattr(batch_runs, "_WORK_PER_ROUND", 1)
    random = np.random.default_rng(0)
    x, matrix, shift = (random.normal(size=shape) for shape in [(2, size), (3, 2), size])
    batched = motes.batch(affine, (1, None), {"y": -1, "total": 0}, chunk_size=chunk_size)
    found = batched(x, matrix, shift=shift)
    np.testing.assert_allclose(found["y"], matrix @ x + shift, atol=1e-5)
    np.testing.assert_allclose(found["total"], x.sum(0), atol=1e-5)


def test_it_works_under_jit_vmap_grad_and_itself(precision):
    x = jnp.linspace(0, 1, 15).reshape(3, 5)

    def total(scale, x):
        return motes.batch(lambda x: jnp.sin(scale * x), chunk_size=2)(x).sum()

    slopes = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(2.0, x)
    np.testing.assert_allclose(slopes, (x * np.cos(2 * x)).sum(1), atol=1e-5)
    np.testing.assert_allclose(jax.grad(total)(2.0, x[0]), slopes[0], atol=1e-5)
    nested = motes.batch(motes.batch(jnp.sin, chunk_size=2), chunk_size=2)(x)
    np.testing.assert_allclose(nested, np.sin(x), atol=1e-6)
    assert nested.dtype == precision


def test_filters_of_unequal_series_are_those_run_alone(key):
    rows, keys = [series(12 - place, seed=place) for place in range(5)], jax.random.split(key, 5)

    def one(model, data, algorithm, key):
        return motes.filter(model, data, algorithm, key=key)

    model, algorithm = Autoregression(), motes.ParticleFilter(200)
    batched = motes.batch(one, (None, 0, None, 0), chunk_size=3)
    found = batched(model, motes.Data.stack(rows), algorithm, keys)
    for place in (0, 4):
        alone = one(model, rows[place], algorithm, keys[place])
        np.testing.assert_allclose(found.log_likelihood[place], alone.log_likelihood, rtol=1e-5)
        np.testing.assert_allclose(found.mean[place, : 12 - place], alone.mean, atol=1e-4)


def test_new_values_compile_nothing():
    traces = []

    def scaled(x, scale):
        traces.append(None)
        return x * scale

    for scale in (2.0, 3.0):
        found = motes.batch(scaled, (0, None))(jnp.ones(5) * scale, jnp.asarray(scale))
        assert (found == scale**2).all()
    assert len(traces) == 1


class Bounded(Autoregression):
    """An observation of 100 is impossible, and one of -100 makes the model give NaN."""

    def observation(self, x, step):
        def log_prob(y):
            seen = dist.Normal(x, 1.0).log_prob(y) + 0 * jnp.sqrt(self.tau + y + 50)
            return jnp.where(y > 50, -jnp.inf, seen)

        return dist.Density(log_prob)


@jax.value_and_grad
def value_and_score(model, y, key):
    return motes.log_likelihood(model, y, motes.ParticleFilter(50), key=key)


@pytest.mark.slow_but("-100.0")
@pytest.mark.parametrize("outlier", [100.0, -100.0])
def test_one_failing_series_in_a_thousand_leaves_the_others_unchanged(outlier, key):
    valid, keys = jax.random.normal(key, (1000, 8)), jax.random.split(key, 1000)
    batched = motes.batch(value_and_score, (None, 0, 0))
    before = batched(Bounded(), valid, keys)
    after = batched(Bounded(), valid.at[137, 4].set(outlier), keys)
    np.testing.assert_equal(float(after[0][137]), -np.inf if outlier > 0 else np.nan)
    for old, new in zip(*map(jax.tree.leaves, (before, after)), strict=True):
        assert np.isfinite(old).all()
        np.testing.assert_array_equal(np.delete(new, 137, 0), np.delete(old, 137, 0))
    assert np.std(before[1].rho) > 0.1


def test_a_regressions_likelihood_runs_in_an_eighth_of_its_batch_at_once():
    design = jnp.ones((768, 9))
    member = Member.of(lambda beta: jnp.tanh(beta @ design.T).sum(), (jnp.zeros((800, 9)),))
    assert member.width(800) == 100


@pytest.mark.slow
def test_a_batch_too_large_for_vmap_runs_in_chunks(key, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 4e6)

    def one(key):
        return motes.log_likelihood(Noisy(), series(3), motes.ParticleFilter(1001), key=key)

    keys = jax.random.split(key, 500)
    with pytest.raises(MemoryError, match=r"motes\.batch"):
        jax.vmap(one)(keys)
    exact = motes.log_likelihood(Noisy(), series(3), motes.KalmanFilter())
    ratios = np.exp(motes.batch(one)(keys) - exact)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 500**0.5 < 0.05
    with pytest.raises(MemoryError, match="results of 500 members"):
        motes.batch(lambda key: jax.random.normal(key, (10_000,)))(keys)


MISTAKES = {
    "`fn` must be a function": lambda: motes.batch(np.ones(3)),
    "`chunk_size` must be a positive": lambda: motes.batch(jnp.sin, chunk_size=0),
    "`in_axes` must hold integers": lambda: motes.batch(jnp.sin, "rows")(np.ones(3)),
    "does not match": lambda: motes.batch(jnp.sin, (0, 0))(np.ones(3)),
    "`arguments[1]` has 4": lambda: motes.batch(jnp.add)(np.ones(3), np.ones(4)),
    "no axis 0 to map": lambda: motes.batch(jnp.add)(np.ones(3), jax.random.key(0)),
    "no array to map over": lambda: motes.batch(jnp.sin)([1.0, 2.0]),
    "pass motes.Data(": lambda: motes.batch(jnp.add, (0, None))(np.ones(2), pd.Series([1, 2])),
    "cannot hold None": lambda: motes.batch(jnp.sin, out_axes=None)(np.ones(3)),
    "`progress` must be": lambda: motes.batch(jnp.sin, progress="yes")(np.ones(3)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        MISTAKES[message]()
