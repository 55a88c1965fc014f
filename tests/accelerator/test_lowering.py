"""The accelerator path, held without an accelerator.

Every verb is lowered for CUDA and read, and a few are run with the accelerator's kernels on this
device. `make test-accelerator` runs all the common tests that way.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

import motes
from motes.numerics import platform
from motes.runtime import memory
from motes.smoothers import backward_kernel
from tests.accelerator.calls import CALLS, FAULTS
from tests.accelerator.lowered import for_cuda, walks
from tests.models import Autoregression, series

N = 40_009
"""So large that a loop over the particles is longer than any other. Lowering allocates nothing."""


@pytest.mark.slow_but("temper, waste-free", "inversion")
@pytest.mark.parametrize("name", [name for name in CALLS if name not in FAULTS])
def test_it_lowers_for_cuda_with_no_callback_and_no_walk_over_particles(name, key, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 1e12)
    # Rejection counts up to its quota and its budget, with a whole batch of draws at each turn.
    counts = {N, 1000 * N} if name == "rejection" else set()
    assert walks(for_cuda(lambda key: CALLS[name](N, key), key), N) == counts


def counted_to(bound, x):
    return lax.fori_loop(0, bound, lambda index, total: total + x[index], 0.0)


WALKS = {
    "map": lambda x: lax.map(jnp.sin, x),
    "map, eight at a time": lambda x: lax.map(jnp.sin, x, batch_size=8),
    "a bound that is passed in": lambda x: jax.jit(counted_to)(N, x),
    "a bound for each of a batch": lambda x: jax.vmap(counted_to, (0, None))(jnp.full(2, N), x),
    "counting down": lambda x: lax.while_loop(
        lambda at: at[0] > 0, lambda at: (at[0] - 1, at[1] + x[at[0]]), (N, 0.0)
    ),
    "within a branch": lambda x: lax.cond(x[0] > 0, lambda: counted_to(N, x), lambda: 0.0),
}


@pytest.mark.parametrize("name", WALKS)
def test_the_reader_finds_a_walk(name):
    assert walks(for_cuda(WALKS[name], jnp.ones(N)), N)


def test_a_callback_does_not_lower():
    def on_the_host(x):
        return jax.pure_callback(np.sin, jax.typeof(x), x)

    # With no GPU, JAX finds that the host's backend is not CUDA's before it objects to the export.
    with pytest.raises((ValueError, NotImplementedError), match=r"lowering platform|callback"):
        for_cuda(on_the_host, jnp.ones(3))


def test_the_reader_finds_the_walks_of_the_cpu_forms(key):
    with platform.forced("cpu"):
        assert N in walks(for_cuda(lambda key: CALLS["log_likelihood"](N, key), key), N)
        # These are blocks of 8 states, each against every parent.
        assert 5002 in walks(for_cuda(lambda key: CALLS["smooth, ffbsm"](N, key), key), N)


@pytest.mark.slow
def test_both_forms_give_the_same_blocks_filter_smoother_and_score(key):
    # An accelerator takes three blocks of these, and the last has a repeat.
    x = np.random.default_rng(0).normal(size=3002).astype(np.float32)
    pairs = stats.norm.logpdf(x[:, None], x)

    def visit(total, some, counted):
        rows = jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(some[:, None], x), 1)
        return total + jnp.sum(counted), rows

    def run():
        problem = Autoregression(), series(4), motes.ParticleFilter(400, ess_threshold=1)
        count, rows = backward_kernel.over_blocks(visit, jnp.int32(0), jnp.asarray(x), len(x))
        assert count == len(x)
        np.testing.assert_allclose(rows, special.logsumexp(pairs, 1), rtol=1e-5)
        return (
            motes.filter(*problem, key=key).mean,
            motes.smooth(*problem, key=key, method=motes.smoothers.FFBSm()).mean,
            jax.grad(motes.log_likelihood)(*problem, key=key, gradient=motes.gradients.Marginal()),
        )

    expected = run()
    with platform.forced("accelerator"):
        for ours, theirs in zip(*map(jax.tree.leaves, (run(), expected)), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-3)
