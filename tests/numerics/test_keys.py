import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from motes.numerics import draws, keys, platform


@pytest.mark.slow_but("cpu")
@pytest.mark.parametrize("form", ["cpu", "accelerator"])
def test_hash_gives_the_published_vector_and_the_bits_of_jax(form):
    # From the known-answer tests of Random123 (Salmon, Moraes, Dror and Shaw 2011).
    digits_of_pi = jax.random.wrap_key_data(np.array([0x13198A2E, 0x03707344], np.uint32))
    with platform.forced(form):
        words = keys.hash_counter(digits_of_pi, np.uint32(0x243F6A88), np.uint32(0x85A308D3))
        ours = draws.bits(digits_of_pi, (3, 5))
    assert [int(word) for word in words] == [0xC4923A9C, 0x483DF7A0]
    np.testing.assert_array_equal(ours, jax.random.bits(digits_of_pi, (3, 5), jnp.uint32))


def test_streams_of_particles_and_steps_are_independent(key):
    def step(index):
        particle_keys = keys.per_particle(keys.derive(key, keys.Stream.STEP, index), 1000)
        return jax.vmap(lambda one: draws.uniform(one, (2,), jnp.float32))(particle_keys)

    u = np.asarray(jax.jit(jax.vmap(step))(jnp.arange(500)))
    neighbours = [(u[:-1:2], u[1::2]), (u[:, :-1:2], u[:, 1::2]), (u[..., 0], u[..., 1])]
    for first, second in neighbours:
        table, _, _ = np.histogram2d(first.ravel(), second.ravel(), 20, [[0, 1], [0, 1]])
        assert stats.chisquare(table.ravel()).pvalue > 1e-4


@pytest.mark.slow
def test_particle_keys_work_with_jax_random(key):
    def draw(one):
        first, second = jax.random.split(one)
        return jax.random.poisson(first, 4.0), jax.random.gamma(second, 3.0)

    counts, waits = jax.vmap(draw)(keys.per_particle(keys.derive(key, keys.Stream.STEP), 20_000))
    np.testing.assert_allclose([counts.mean(), waits.mean()], [4, 3], atol=0.06)


def test_any_single_key_is_accepted():
    assert keys.as_key(jax.random.PRNGKey(3)) == jax.random.key(3)
    first, second = (keys.as_key(jax.random.key(seed, impl="rbg")) for seed in (0, 1))
    assert first.dtype == jax.random.key(0).dtype
    assert first != second


def test_bad_keys_are_refused(key):
    for bad in (None, 0, jnp.zeros(2)):
        with pytest.raises(TypeError, match=r"key=jax.random.key\(0\)"):
            keys.as_key(bad)
    with pytest.raises(ValueError, match="vmap"):
        keys.as_key(jax.random.split(key, 3))
