import jax
import jax.numpy as jnp
import numpy as np
import pytest

from motes.numerics import platform
from motes.runtime.branching import batched_cond

X = np.random.default_rng(0).normal(size=(3, 7, 200)).astype(np.float32)
SCALES = np.arange(1, 4, dtype=np.float32)


def chosen(x, scale, level):
    return batched_cond(x[0] > level, lambda: jnp.sin(scale * x), lambda: x + 1)


@pytest.mark.parametrize("form", ["cpu", "accelerator"])
def test_each_member_of_nested_batches_takes_its_own_branch(form):
    with platform.forced(form):
        batched = jax.jit(jax.vmap(jax.vmap(chosen, (0, None, None)), (0, 0, None)))
        for level in (-9.0, 0.3, 9.0):
            expected = np.where(X[..., :1] > level, np.sin(SCALES[:, None, None] * X), X + 1)
            np.testing.assert_allclose(batched(X, SCALES, level), expected, atol=1e-5)


def test_a_condition_that_one_batch_shares():
    over_scales = jax.vmap(chosen, (None, 0, None))
    found = jax.vmap(over_scales, (0, None, None))(X[0], SCALES, 0.0)
    x = X[0, :, None]
    expected = np.where(x[..., :1] > 0, np.sin(SCALES[:, None] * x), x + 1)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_gradient_is_that_of_the_branch_taken():
    slope = jax.vmap(jax.grad(lambda scale, x: chosen(x, scale, 0.0).sum()), (None, 0))(2.0, X[0])
    due = X[0][X[0, :, 0] > 0]
    np.testing.assert_allclose(slope.sum(), np.sum(due * np.cos(2 * due)), rtol=1e-4)


def test_only_the_members_that_are_due_pay():
    paid = []

    def member(x, is_due):
        def costly():
            jax.debug.callback(lambda x: paid.append(int(x)), x[0])
            return -x

        return batched_cond(is_due, costly, lambda: x)

    numbers = jnp.arange(50.0)
    with platform.forced("cpu"):
        jax.block_until_ready(jax.vmap(member)(jnp.tile(numbers, (600, 1)).T, numbers % 20 == 3))
    jax.effects_barrier()
    assert sorted(paid) == [3, 23, 43]
