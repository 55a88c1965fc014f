import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from motes.core.timeline import Step


def gap(dt):
    return Step(jnp.int32(0), jnp.asarray(dt, float), jnp.asarray(dt, float), None)


def draws(law, count):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(lambda key: law.sample(key)))(keys))


def assert_within_error(values, exact, most):
    """Four standard errors, which may themselves be at `most` so large."""
    error = np.std(values, ddof=1) / len(values) ** 0.5
    assert error < most
    assert abs(np.mean(values) - exact) < 4 * error, (np.mean(values), exact, error)


def assert_frequencies(counts, chances):
    """A chi-square test at the level 1e-4, with the rare cells pooled."""
    counts, expected = np.ravel(counts), np.ravel(chances) * np.sum(counts)
    assert not counts[expected == 0].any()
    rare = expected < 10
    assert counts[rare].sum() <= stats.poisson.isf(1e-5, expected[rare].sum() + 1e-9)
    statistic = np.sum((counts[~rare] - expected[~rare]) ** 2 / expected[~rare])
    assert statistic < stats.chi2.isf(1e-4, max(np.sum(~rare) - 1, 1))
