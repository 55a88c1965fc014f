import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from motes.numerics import quasi
from tests.oracles import replicate


def test_scrambled_points_are_stratified_and_each_is_uniform():
    points = np.asarray(replicate(lambda key: quasi.scrambled(key, 64, 3), 5000)) / 2.0**32
    assert (np.sort(np.floor(64 * points), 1) == np.arange(64)[:, None]).all()
    boxes = np.floor(8 * points[..., 0]) * 8 + np.arange(64) // 8
    assert (np.sort(boxes, 1) == np.arange(64)).all()
    cells = np.floor(4 * points[:, 5]).astype(int) @ [16, 4, 1]
    assert stats.chisquare(np.bincount(cells, minlength=64)).pvalue > 1e-3


def test_each_point_is_standard_normal():
    normals = replicate(lambda key: quasi.normals(key, 4, 2)[3, 1], 50_000)
    assert stats.kstest(normals, "norm").pvalue > 1e-3


@pytest.mark.parametrize(("size", "bits"), [(2, 4), (3, 3), (5, 2)])
def test_the_hilbert_curve_visits_every_cell_by_single_steps(size, bits):
    cells = np.indices([2**bits] * size).reshape(size, -1)
    places = jax.jit(lambda c: quasi.hilbert_index(list(c), bits))(jnp.uint32(cells))
    np.testing.assert_array_equal(np.sort(places), np.arange(cells.shape[1]))
    assert (np.abs(np.diff(cells[:, np.argsort(places)])).sum(0) == 1).all()


@pytest.mark.parametrize("count", [1, 1000, 100_000])
def test_one_dimension_is_sorted(count):
    x = np.random.default_rng(0).uniform(size=count)
    order = np.asarray(jax.jit(quasi.spatial_order)(x[:, None]))
    np.testing.assert_array_equal(np.sort(order), np.arange(count))
    np.testing.assert_allclose(x[order], np.sort(x), atol=1e-5)
