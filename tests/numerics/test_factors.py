import jax
import jax.numpy as jnp
import numpy as np
import pytest

from motes.numerics.factors import Factor, decompose, invert, orthogonalize


def product(factor):
    root, weights = (np.asarray(part, float) for part in factor)
    return root * weights @ root.T


@pytest.mark.slow_but("float32-1-1", "float32-3-1")
@pytest.mark.parametrize(("size", "rank"), [(1, 1), (3, 3), (3, 1), (8, 8), (8, 3), (2, 0)])
def test_factors_rebuild_the_covariance(size, rank, precision):
    root = np.random.default_rng(size).normal(size=(size, rank))
    covariance = root @ root.T
    for factor in (
        decompose(jnp.asarray(covariance)),
        orthogonalize(Factor(jnp.asarray(root), jnp.ones(rank)), ordered=size),
    ):
        np.testing.assert_allclose(product(factor), covariance, atol=1e-4)
        np.testing.assert_array_equal(np.triu(factor.root), np.eye(size))
        assert factor.weights.min() >= 0


@pytest.mark.parametrize("size", [1, 3, 7])
def test_invert(size):
    root = np.tril(np.random.default_rng(0).normal(size=(size, size)), -1) + np.eye(size)
    np.testing.assert_allclose(invert(jnp.asarray(root)), np.linalg.inv(root), atol=1e-5)


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[1, 0], [0.5, 1]], [[0, 1], [1, 0]], [[-1]]])
def test_what_is_no_covariance_gives_nan(matrix):
    assert np.isnan(decompose(jnp.array(matrix, float)).weights).any()


@pytest.mark.slow_but("True-3-2")
@pytest.mark.parametrize(("size", "rank"), [(3, 2), (10, 5)])
@pytest.mark.parametrize("triangular", [True, False])
def test_rounding_does_not_hide_a_low_rank(size, rank, triangular):
    roots = np.random.default_rng(0).normal(size=(2000, size, rank))
    factors = jax.vmap(lambda matrix: decompose(matrix, triangular=triangular))(roots @ roots.mT)
    assert not np.isnan(factors.weights).any()
    assert (factors.weights > 0).sum(1).max() == rank
