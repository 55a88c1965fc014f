import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy
from scipy import stats

import motes
from motes.montecarlo import inverse_cdf

N = 2000


def uniforms(key):
    return np.asarray(inverse_cdf(quantile=jnp.positive, num_samples=N, key=key), float)


def test_quantile_draws_have_the_law_and_its_derivative(key):
    def draw(rate):
        return inverse_cdf(quantile=lambda u: -jnp.log1p(-u) / rate, num_samples=N, key=key)

    x, slope = jax.jvp(draw, (2.0,), (1.0,))
    assert stats.kstest(x, stats.expon(scale=0.5).cdf).pvalue > 1e-3
    np.testing.assert_allclose(slope, -x / 2, rtol=1e-5)


def test_the_search_inverts_a_heavy_tailed_cdf_at_any_scale(key, precision):
    def draw(scale):
        return inverse_cdf(lambda x: cauchy.cdf(x / scale), num_samples=N, key=key)

    scales = jnp.array([1e-12, 1, 1e12])
    x = jax.jit(jax.vmap(draw))(scales)
    assert x.dtype == precision
    for row in np.asarray(x / scales[:, None], float):
        np.testing.assert_allclose(
            stats.cauchy.cdf(row), uniforms(key), rtol=0, atol=4 * np.finfo(precision).eps
        )


def test_atoms_come_out_exactly(key, precision):
    atoms, masses = np.array([-2.5, 0, 0.1, 7], precision), np.array([1, 3, 2, 2]) / 8
    x = inverse_cdf(lambda x: jnp.sum(masses * (x >= atoms)), num_samples=N, key=key)
    expected = atoms[np.searchsorted(masses.cumsum(), uniforms(key))]
    assert np.asarray(x).tobytes() == expected.tobytes()


def test_the_support_holds_an_atom_at_its_edge_and_new_ends_trace_nothing(key):
    traces = []

    def cdf(x):
        traces.append(x)
        return 0.3 + 0.7 * jnp.sqrt(x - 2)

    x = inverse_cdf(cdf, num_samples=N, key=key, low=2, high=3)
    np.testing.assert_allclose(x, 2 + np.maximum((uniforms(key) - 0.3) / 0.7, 0) ** 2, atol=1e-6)
    before = len(traces)
    with pytest.raises(motes.ModelError, match="raise `high`"):
        inverse_cdf(cdf, num_samples=N, key=jax.random.key(1), low=2.0, high=2.5)
    with pytest.raises(motes.ModelError, match=r"outside \[0, 1\].*`low` and `high`"):
        inverse_cdf(cdf, num_samples=N, key=key, low=2.5, high=4)
    with pytest.raises(motes.ModelError, match="`cdf` gave NaN"):
        inverse_cdf(cdf, num_samples=N, key=key)
    assert len(traces) == before


def test_a_traced_failure_gives_nan_in_its_own_row(key):
    def draw(bottom, top):
        return inverse_cdf(lambda x: jnp.clip(x, bottom, top), num_samples=50, key=key)

    x = jax.vmap(draw)(jnp.array([0, 0.5, 0]), jnp.array([1, 1, 0.5]))
    assert np.isfinite(x[0]).all()
    assert np.isnan(x[1:]).all()
    with pytest.raises(TypeError, match="Pass `quantile`"):
        jax.grad(lambda top: draw(0, top).sum())(1.0)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({}, TypeError, "either"),
        ({"quantile": jnp.log, "low": 0}, TypeError, "Drop them"),
        ({"quantile": lambda u: jnp.log(-u)}, motes.ModelError, "`quantile` gave NaN"),
        ({"cdf": jnp.tanh, "low": 1, "high": 0}, ValueError, "below `high`"),
        ({"cdf": lambda x: jnp.ones(2)}, TypeError, "one number"),
        ({"cdf": jnp.tanh, "num_samples": 10**13}, MemoryError, "Lower `num_samples`"),
    ],
)
def test_refusals(key, arguments, error, words):
    with pytest.raises(error, match=words):
        inverse_cdf(**{"num_samples": 5, "key": key} | arguments)
