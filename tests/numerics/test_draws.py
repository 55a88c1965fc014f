import math

import jax
import numpy as np
import pytest
from scipy import special, stats

from motes.numerics import draws

ENDS = np.array([0, 1, 2**32 - 2, 2**32 - 1], np.uint32)


def test_uniforms_stay_off_zero_and_one():
    values = draws.uniform_from_bits(ENDS)
    assert values.min() > 0
    assert values.max() < 1


def test_normal_is_the_quantile_of_its_bits_far_into_the_tails():
    words = np.concatenate([ENDS, np.geomspace(1, 2**32 - 1, 20_000).astype(np.uint32)])
    exact = -special.ndtri(((words >> 1) + 0.5) / 2**32) * np.where(words & 1, -1, 1)
    np.testing.assert_allclose(draws.normal_from_bits(words), exact, rtol=1e-6, atol=2e-7)
    assert exact.max() > 6.3


@pytest.mark.slow_but("float32-uniform-uniform", "float32-normal-norm")
@pytest.mark.parametrize(("draw", "law"), [(draws.uniform, "uniform"), (draws.normal, "norm")])
def test_law(draw, law, key, precision):
    values = draw(key, (1000, 1000), precision)
    assert values.dtype == precision
    assert stats.kstest(np.ravel(values), law).pvalue > 1e-3


@pytest.mark.parametrize("size", [1, 7, 65_536, 1_000_003, 2**31 - 1])
def test_index_is_the_high_half_of_the_product(size):
    words = np.concatenate([ENDS, np.random.default_rng(0).integers(2**32, size=999, dtype="u4")])
    np.testing.assert_array_equal(
        draws.index_from_bits(words, size), words.astype("u8") * size >> 32
    )


def test_the_default_float_draws_as_the_present_precision_does(key, precision):
    for draw in (draws.uniform, draws.normal):
        np.testing.assert_array_equal(draw(key, (9,), float), draw(key, (9,), np.dtype(precision)))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3,), (2, 5)])
def test_short_rows_for_a_batch_of_keys_come_from_the_words_of_each_key(shape, key):
    keys = jax.random.split(key, (2, 60))
    count = math.prod(shape)
    # For one new key, JAX's `split` gives the two words of one hash.
    pairs = jax.vmap(jax.vmap(lambda key: jax.random.split(key, -(-count // 2))))(keys)
    words = jax.random.key_data(pairs).swapaxes(2, 3).reshape(2, 60, -1)[..., :count]
    words = words.reshape(2, 60, *shape)
    batched = jax.jit(jax.vmap(jax.vmap(lambda key: draws.normal(key, shape, float))))
    np.testing.assert_allclose(batched(keys), draws.normal_from_bits(words), rtol=1e-6)
    np.testing.assert_allclose(draws.normal(keys[1, 7], shape, float), batched(keys)[1, 7], 1e-6)
