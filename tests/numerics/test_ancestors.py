import jax
import jax.numpy as jnp
import numpy as np
import pytest

from motes.numerics import ancestors, platform
from motes.numerics.ancestors import FRACTION_BITS, Position

ONE = 2**FRACTION_BITS
comb = jax.jit(ancestors.comb, static_argnums=2)


@pytest.fixture(scope="module", params=["cpu", "accelerator"], autouse=True)
def form(request):
    with platform.forced(request.param):
        yield


def lengths_for(weights, num_slots):
    return ancestors.fixed_point(jnp.asarray(weights / weights.sum() * num_slots, jnp.float32))


def ends_of(lengths):
    return np.cumsum(np.asarray(lengths.whole, np.int64) * ONE + np.asarray(lengths.fraction))


def sparse_weights(size):
    random = np.random.default_rng(size)
    weights = random.lognormal(0, 2, size) * (random.random(size) < 0.7)
    weights[size // 2] = 1
    return weights


@pytest.mark.slow_but("cpu-1-1", "cpu-1-6")
@pytest.mark.parametrize(
    ("size", "num_slots"), [(1, 1), (1, 6), (7, 3), (10, 33), (100_001, 100_001)]
)
def test_comb_equals_a_search_in_64_bit_integers(size, num_slots):
    weights = sparse_weights(size)
    lengths, last = lengths_for(weights, num_slots), np.flatnonzero(weights)[-1]
    for origin in (0, ONE // 3, ONE - 1):
        teeth = np.arange(1, num_slots + 1) * ONE - origin
        expected = np.minimum(np.searchsorted(ends_of(lengths), teeth), last)
        np.testing.assert_array_equal(comb(lengths, jnp.uint32(origin), num_slots), expected)


@pytest.mark.parametrize("size", [1, 2, 9, 1000])
def test_search_equals_a_search_in_64_bit_integers(size):
    weights = sparse_weights(size)
    lengths = lengths_for(weights, 50)
    points = np.r_[np.random.default_rng(0).integers(50 * ONE, size=200), 0, ends_of(lengths)]
    found = jax.jit(ancestors.search)(lengths, Position(*map(jnp.uint32, divmod(points, ONE))))
    expected = np.searchsorted(ends_of(lengths), points, side="right")
    np.testing.assert_array_equal(found, np.minimum(expected, np.flatnonzero(weights)[-1]))


@pytest.mark.parametrize("origin", [0, ONE - 1])
@pytest.mark.parametrize("rounding", [1 - 1e-4, 1, 1 + 1e-4])
def test_a_last_zero_weight_is_not_chosen_at_either_end_of_the_uniform(origin, rounding):
    weights = np.random.default_rng(0).random(100_000)
    weights[[0, -1]] = 0
    chosen = comb(lengths_for(weights, 100_000 * rounding), jnp.uint32(origin), 100_000)
    assert chosen.min() > 0
    assert chosen.max() < 99_999


def test_a_batch_equals_its_members():
    members = [lengths_for(np.roll(sparse_weights(21), shift), 21) for shift in range(3)]
    origins = jnp.uint32([5, ONE // 2, ONE - 1])
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
    expected = [comb(one, origin, 21) for one, origin in zip(members, origins, strict=True)]
    np.testing.assert_array_equal(jax.vmap(lambda a, b: comb(a, b, 21))(batch, origins), expected)


@pytest.mark.slow_but("cpu-1-1", "cpu-7-7")
@pytest.mark.parametrize(("size", "num_slots"), [(1, 1), (7, 7), (100, 33), (5, 40)])
def test_a_batch_of_combs_gives_what_each_would_alone(size, num_slots):
    random = np.random.default_rng(0)
    weights = random.exponential(size=(3, 4, size)) * (random.random((3, 4, size)) < 0.6)
    weights[..., size // 2] += 0.1
    # Lines that are too short or too long must not reach into the next.
    expected = weights / weights.sum(-1, keepdims=True) * num_slots * np.c_[[0, 0.99, 1, 1.5]]
    origins = jnp.asarray(random.integers(0, 2**28, 4), jnp.uint32)

    def comb(row, origin):
        return ancestors.comb(ancestors.fixed_point(row), origin, num_slots)

    together = jax.jit(jax.vmap(jax.vmap(comb), (0, None)))(jnp.asarray(expected), origins)
    alone = [list(map(jax.jit(comb), rows, origins)) for rows in jnp.asarray(expected)]
    np.testing.assert_array_equal(together, alone)
