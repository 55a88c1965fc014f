"""Millions of draws from the count and gamma samplers, in each regime and at its joins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from motes import distributions as dist
from motes.distributions import count_draws
from motes.numerics.keys import Stream, derive, per_particle
from motes.numerics.platform import forced
from tests.dynamics.tools import assert_frequencies, assert_within_error

COUNT = 2_000_000


def sampler(family):
    """One compiled program for all settings, which draws as a filter does: a key for each."""

    @jax.jit
    def draw(number, *setting):
        keys = jax.random.split(jax.random.key(number), COUNT)
        return jax.vmap(lambda key: family(*setting).sample(key))(keys)

    return lambda *arguments: np.asarray(draw(*arguments))


def assert_follows(found, exact):
    """In up to 400 cells of the exact law, among them some far out in both tails."""
    levels = special.ndtr(np.linspace(-4.5, 4.5, 400))
    edges = np.unique(exact.ppf(levels))
    counts = np.bincount(np.searchsorted(edges, found), minlength=len(edges) + 1)
    assert_frequencies(counts, np.diff(exact.cdf(edges), prepend=0, append=1))


@pytest.mark.slow_but("float32")
def test_poisson(precision):
    draw = sampler(dist.Poisson)
    for number, rate in enumerate([1e-5, 0.3, 4.0, 9.999, 10.0, 10.9, 37.5, 1e3, 2.0**24, 2e9]):
        assert_follows(draw(number, rate), stats.poisson(rate))


@pytest.mark.slow_but("float32")
def test_binomial(precision):
    settings = [(19, 0.5), (20, 0.5), (21, 0.52), (100, 0.0999), (100, 0.1), (100, 0.9), (60, 0.3)]
    settings += [(10**8, 9.9e-8), (10**8, 1.01e-7), (10**8, 1e-6), (5000, 0.999), (2**30, 0.25)]
    draw = sampler(dist.Binomial)
    for number, (n, p) in enumerate(settings):
        assert_follows(draw(number, n, p), stats.binom(n, p))
    for n in range(9):
        for p in (0.0, 1e-9, 0.5, 1.0):
            counts = np.bincount(draw(n, n, p), minlength=9)
            assert_frequencies(counts, stats.binom.pmf(range(9), n, p))


@pytest.mark.slow
def test_negative_binomial(precision):
    draw = sampler(dist.NegativeBinomial)
    settings = [(0.01, 10.0), (10.0, 0.05), (10.0, 0.999), (10.0, 1.0), (300.0, 10.0), (1e6, 1e7)]
    for number, (mean, size) in enumerate(settings):
        assert_follows(draw(number, mean, size), stats.nbinom(size, size / (size + mean)))


@pytest.mark.slow_but("float32")
def test_gamma(precision):
    draw = sampler(dist.Gamma)
    for number, shape in enumerate([0.2, 0.999, 1.0, 1.5, 11.0, 400.0, 1e5]):
        assert_follows(draw(number, shape, 2.0), stats.gamma(shape, scale=0.5))


@pytest.mark.slow
def test_multinomial(precision):
    chances = np.array([0.45, 0.0, 0.05, 0.5])
    draw = sampler(dist.Multinomial)
    for total in (3, 22, 10**6):
        found = draw(total, total, chances)
        assert np.all(found.sum(1) == total)
        for columns in ([0], [1], [2], [0, 2], [2, 3]):
            assert_follows(found[:, columns].sum(1), stats.binom(total, chances[columns].sum()))


def test_a_chance_far_below_the_resolution_of_float32_is_kept():
    seeds = (jnp.arange(64, dtype=jnp.uint32), jnp.zeros(64, jnp.uint32))
    # Of these lowest 64 in 2**32 words, the first ten lie below a chance of 10 / 2**32.
    found = count_draws._poisson(seeds, jnp.full(64, 9.5 / 2**32))
    np.testing.assert_array_equal(found > 0, np.arange(64) < 10)


@pytest.mark.slow_but("4.0")
@pytest.mark.parametrize("shape", [0.3, 4.0])
def test_gamma_draws_have_the_derivative_of_their_mean_logarithm(shape, key):
    slope = jax.grad(lambda shape, key: jnp.log(dist.Gamma(shape, 1.0).sample(key)))
    found = jax.jit(jax.vmap(slope, (None, 0)))(shape, jax.random.split(key, 200_000))
    exact = special.polygamma(1, shape)
    assert_within_error(found, exact, most=0.003 * exact)


@pytest.mark.slow
def test_a_draw_is_the_same_alone_in_any_batch_and_in_either_form(key):
    def one(key, mean):
        laws = dist.Poisson(mean), dist.Binomial(1000, mean / 50), dist.Gamma(mean, 1.0)
        return jnp.stack([law.sample(key) for law in laws])

    keys, means = jax.random.split(key, 3000), jnp.linspace(0.1, 40, 3000)
    whole = jax.jit(jax.vmap(one))(keys, means)
    nested = jax.jit(jax.vmap(jax.vmap(one)))(keys.reshape(30, 100), means.reshape(30, 100))
    np.testing.assert_allclose(nested.reshape(3000, 3), whole, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(one)(keys[2000], means[2000]), whole[2000], rtol=1e-5)
    with forced("accelerator"):
        np.testing.assert_allclose(jax.jit(jax.vmap(one))(keys, means), whole, rtol=1e-5)


def test_a_batch_of_clouds_draws_from_keys_that_several_hashes_made(key):
    """Unless the seeds are computed before they are flattened, JAX 0.12 never compiles this."""

    def cloud(key):
        law = dist.Gamma(jnp.full(2, 3.0), 1.0)
        keys = per_particle(derive(key, Stream.STEP, 3), 2000)
        return jax.vmap(lambda key: law.sample(derive(key, Stream.PART, 1)))(keys)

    found = jax.jit(jax.vmap(cloud))(jax.random.split(key, 64))
    assert stats.kstest(np.ravel(found), stats.gamma(3).cdf).pvalue > 1e-4
