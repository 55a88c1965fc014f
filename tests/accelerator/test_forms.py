"""Each form that an accelerator takes gives the right numbers, here on whatever device there is."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import motes
from motes import accelerator
from motes.numerics import platform
from tests import verbs
from tests.accelerator.calls import CALLS, Tracking
from tests.accelerator.lowered import for_cuda


@pytest.fixture(scope="module", autouse=True)
def _accelerator():
    with platform.forced("accelerator"):
        yield


def marked(fn):
    return jax.jit(lambda *arguments: accelerator.run(lambda: fn(*arguments)))


@marked
def scattered(terms, places):
    return jnp.zeros((5, *terms.shape[1:]), terms.dtype).at[places].add(terms, mode="drop")


def test_a_scattered_sum_is_accurate_and_the_same_in_any_order(precision):
    random = np.random.default_rng(0)
    places = random.integers(0, 6, 20_000)  # The last place is out of range.
    scales = np.array([1e-20, 1, 1e3, 1e25, 1, 1])[places, None]
    terms = (scales * random.normal(size=(20_000, 2)) * random.lognormal(size=(20_000, 2))).astype(
        precision
    )
    found = np.asarray(scattered(terms, places))
    for place, column in np.ndindex(found.shape):
        own = terms[places == place, column]
        exact = math.fsum(own)
        allowed = 2 * np.finfo(precision).eps * (abs(exact) + np.abs(own).max())
        assert abs(found[place, column] - exact) <= allowed
    orders = np.stack([random.permutation(len(places)) for _ in range(3)])
    for shuffled in jax.vmap(scattered)(terms[orders], places[orders]):
        np.testing.assert_array_equal(shuffled, found)


def test_an_infinity_or_a_nan_reaches_its_own_place_and_no_other():
    terms = np.array([np.inf, 1, -np.inf, 1, np.inf, -np.inf, np.nan, 1, 0.5, 0.25], np.float32)
    found = scattered(terms, np.arange(10) // 2)
    np.testing.assert_array_equal(found, [np.inf, -np.inf, np.nan, np.nan, 0.75])


def test_a_branch_that_is_not_taken_puts_no_nan_in_a_value_or_a_gradient():
    def root(x):
        return lax.cond(x > 0, jnp.sqrt, lambda x: 3 * x, x)

    both = marked(jax.value_and_grad(root))
    assert "stablehlo.case" not in both.lower(1.0).as_text()
    assert (both(4.0), both(-1.0)) == ((2, 0.25), (-3, 3))


def test_a_loop_over_rows_stops_at_its_end_within_a_block():
    def total(count):
        return lax.fori_loop(0, count, lambda t, total: total + accelerator.row_of_loop(t) + 1, 0)

    counts = np.array([0, 1, 15, 16, 17, 100])
    assert marked(total).lower(3).as_text().count("stablehlo.while") == 2
    np.testing.assert_array_equal(list(map(marked(total), counts)), counts * (counts + 1) // 2)
    np.testing.assert_array_equal(jax.vmap(marked(total))(counts), counts * (counts + 1) // 2)


def test_a_marked_functions_derivatives_are_its_own_and_are_marked_too():
    def plain(scale, x):
        y = lax.cond(x[0] > 0, jnp.sin, jnp.cos, scale * x)[jnp.array([0, 0, 2])]
        return jnp.sum(y**3), jnp.argmax(y), scale**2

    def own(*arguments):
        return accelerator.run_with_derivatives(lambda: plain(*arguments))

    def derivatives(fn, x):
        def first(scale, x):
            return fn(scale, x)[0]

        batched = jax.vmap(fn, (None, 0), (0, 0, None))
        return (
            jax.jvp(lambda scale: fn(scale, x[0])[::2], (0.5,), (1.0,)),
            jax.vmap(jax.grad(first, (0, 1)), (None, 0))(0.5, x),
            jax.grad(lambda scale: batched(scale, x)[0].sum())(0.5),
            jax.hessian(first, 1)(0.5, x[0]),
        )

    x = jnp.array([[1.0, 2, 3], [-1, 2, 0.5]])
    ours, theirs = (jax.tree.leaves(derivatives(fn, x)) for fn in (own, plain))
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    text = jax.jit(jax.grad(lambda x: own(0.5, x)[0])).lower(x[0]).as_text()
    assert "stablehlo.case" not in text


def test_a_marked_result_that_does_not_depend_on_the_argument_has_a_zero_derivative():
    @jax.jit
    def own(x):
        return accelerator.run_with_derivatives(lambda: (x**2, jnp.arange(3.0)))

    assert jax.grad(lambda x: own(x)[0] + own(x)[1].sum())(3.0) == 6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["score, a minibatch", "score of a filter's means"])
def test_a_filter_that_jax_differentiates_has_the_same_gradient_in_both_forms(name, key):
    ours = CALLS[name](100, key)
    with platform.forced("cpu"):
        theirs = CALLS[name](100, key)
    for found, expected in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


def precisions(call, key):
    text = for_cuda(lambda key: call(100, key), key)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    return {"HIGHEST" in line for line in products}


@pytest.mark.parametrize("call", [verbs.filtering(verbs.PF, Tracking), verbs.score(model=Tracking)])
def test_a_users_products_have_full_precision_unless_they_ask_for_less(call, key):
    assert precisions(call, key) == {True}
    with jax.default_matmul_precision("tensorfloat32"):
        assert False in precisions(call, key)


def test_a_product_that_names_its_own_precision_keeps_it(key):
    class Hasty(Tracking):
        def transition(self, x, step):
            return motes.distributions.Normal(jnp.dot(self.matrix, x, precision="high"), 1.0)

    assert False in precisions(verbs.filtering(verbs.PF, Hasty), key)
