"""Each operation on edge values, against XLA, and the special functions against SciPy too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from tests.native.oracle import assert_agree, natively

INTEGERS = ["int8", "uint8", "int16", "int32", "uint32", "int64", "uint64"]


def edges(dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True] * 3)
    if dtype.kind != "f":
        info, bits = np.iinfo(dtype), 8 * dtype.itemsize
        values = [0, 1, 2, 7, -1, -7, bits - 1, bits, bits + 1, info.max - 1, info.max, info.min]
        return np.array([value for value in values if value >= info.min], dtype)
    info = np.finfo(dtype)
    sizes = [0, info.tiny, 1e-20, 0.3, 0.5, 1, 1.5, 2, 2.5, 3, 100, 127.5, 128, 255.5, 256]
    sizes += [2.0**23 + 1, 2.0**31, 2.0**32, 2.0**63, 2.0**64, info.max, np.inf]
    return np.array([*sizes, *np.negative(sizes), np.nan], dtype)


def pairs(dtype):
    return [side.ravel() for side in np.meshgrid(edges(dtype), edges(dtype))]


def each(names):
    return lambda *operands: {name: getattr(lax, name)(*operands) for name in names.split()}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("dtype", INTEGERS)
def test_integers(dtype):
    a, b = pairs(dtype)
    two = each(
        "add sub mul div rem min max bitwise_and bitwise_or bitwise_xor eq ne lt le gt ge "
        "shift_left shift_right_logical shift_right_arithmetic"
    )
    one = each("neg sign bitwise_not population_count clz" + " abs" * dtype.startswith("int"))
    assert_agree(lambda a, b: (two(a, b), one(a), a**3, a // 7, a % 5), a, b, lanes=len(a))


def test_floats(precision):
    a, b = pairs(precision)
    two = each("add sub mul div rem min max eq ne lt le gt ge nextafter")
    one = each("neg abs sign floor ceil sqrt is_finite square round")

    def fn(a, b):
        return two(a, b), one(a), jnp.round(a), a**3, a**-2, lax.clamp(b, a, b + 1)

    assert_agree(fn, a, b, lanes=len(a))


def test_a_subnormal_number_counts_as_zero(precision):
    tiny = np.finfo(precision).tiny
    x = np.array([tiny / 4, -tiny / 4, tiny, 0, 1], precision)
    one = each("sqrt log1p exp expm1 floor ceil")
    assert_agree(
        lambda x: (one(x), x * 0.5, x + x, x > 0, x == 0, 1 / x),
        x,
        lanes=5,
        ulps=2,
        scale=tiny * 1e20,
    )
    # XLA's own logarithm of a subnormal float32 is neither -inf nor the true value.
    for lanes in (5, 1):
        np.testing.assert_array_equal(natively(jnp.log, lanes)(x)[:2], -np.inf)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("source", ["bool", *INTEGERS, "float32", "float64"])
def test_conversions(source):
    x, targets = edges(source), ["bool", *INTEGERS, "float32", "float64"]
    assert_agree(lambda x: {name: x.astype(name) for name in targets}, x, lanes=len(x))


def test_truth_values():
    a, b = pairs(bool)
    two = each("bitwise_and bitwise_or bitwise_xor eq ne lt le gt ge min max")
    assert_agree(lambda a, b: (two(a, b), ~a), a, b, lanes=len(a))


def spread(low, high):
    """Evenly on a log scale, with both signs if `low` is negative."""
    sizes = np.geomspace(abs(low), high, 4001)
    return np.concatenate([sizes, -sizes]) if low < 0 else sizes


def between(low, high):
    return np.linspace(low, high, 8001)


def digamma(x):
    """By recurrence from positive arguments, since SciPy's reflection is inexact near a pole."""
    raised = special.digamma(x + 6) - sum(1 / (x + k) for k in range(6))
    return np.where(x > 0, special.digamma(x), raised)


NEAR_ONE = 1 - spread(1e-16, 1)
# The reference, the arguments, the bound in ulps, and the size below which the error is absolute.
SPECIAL = {
    "exp": (np.exp, between(-750, 750), 1.5, 0),
    "expm1": (np.expm1, spread(-1e-30, 700), 4, 0),
    "log": (np.log, np.r_[spread(1e-300, 1e300), between(0.5, 2)], 1.5, 0),
    "log1p": (np.log1p, np.r_[spread(1e-30, 1e30), -NEAR_ONE], 2, 0),
    "tanh": (np.tanh, spread(-1e-20, 50), 4, 0),
    "logistic": (special.expit, between(-80, 80), 3, 0),
    "sin": (np.sin, np.r_[spread(-1e-10, 1e12), between(-20, 20)], 2, 0),
    "cos": (np.cos, np.r_[spread(-1e-10, 1e12), between(-20, 20)], 2, 0),
    "tan": (np.tan, between(-20, 20), 4, 0),
    "atan": (np.arctan, spread(-1e-10, 1e10), 3, 0),
    "erf": (special.erf, spread(-1e-20, 10), 4, 0),
    "erfc": (lambda x: special.erfcx(x) * np.exp(-(np.longdouble(x) ** 2)), between(0, 27), 12, 0),
    "erf_inv": (special.erfinv, np.r_[spread(-1e-20, 0.99), NEAR_ONE], 6, 0),
    "lgamma": (special.gammaln, np.r_[spread(1e-30, 1e30), between(-5, 20)], 4, 16),
    "digamma": (digamma, np.r_[spread(1e-30, 1e30), between(-5.01, 20)], 4, 4),
    "rsqrt": (lambda x: x**-0.5, spread(1e-30, 1e30), 2, 0),
}


def assert_within(found, exact, ulps, floor=0):
    info = np.finfo(found.dtype)
    counted = np.isfinite(exact) & (abs(exact) > 4 * info.tiny) & (abs(exact) < info.max)
    assert counted.sum() > 500
    found, exact = np.asarray(found)[counted], exact[counted]
    assert np.max(abs(found - exact) / np.maximum(abs(exact), floor)) <= ulps * info.eps


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", SPECIAL)
def test_a_special_function_is_within_its_bound(name, precision):
    reference, x, ulps, floor = SPECIAL[name]
    x = x.astype(precision)
    x = x[(x == 0) | (abs(x) >= np.finfo(precision).tiny)]
    found = natively(getattr(lax, name), len(x))(x)
    assert_within(found, reference(x.astype(float)), ulps, floor)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_powers_and_angles(precision):
    x, y = np.random.default_rng(0).normal(size=(2, 5000)).astype(precision)
    found = natively(lambda x, y: (jnp.arctan2(x, y), abs(x) ** (9 * y)), len(x))(x, y)
    assert_within(found[0], np.arctan2(x, y, dtype=float), 3)
    assert_within(found[1], np.power(abs(x), 9 * y, dtype=float), 1)
    a, b = pairs(precision)
    tiny = np.finfo(precision).tiny
    assert_agree(each("atan2 pow"), a, b, lanes=len(a), ulps=4, scale=tiny * 1e20)


@pytest.mark.parametrize("lanes", [45, 1], ids=["varying", "uniform"])
def test_special_functions_at_the_edges(lanes, precision):
    """The bound is XLA's own error, which is largest in its gamma and error functions."""
    names = " ".join(SPECIAL) + " asin acos sinh cosh asinh acosh atanh cbrt exp2"
    x = edges(precision)
    x = x[~np.isin(abs(x), np.array([np.finfo(precision).max, np.finfo(precision).tiny]))]
    size = len(x) if lanes > 1 else 1
    assert_agree(each(names.replace("digamma", "")), x, lanes=size, ulps=128, scale=1)
    # At 0, XLA gives NaN in some versions, and SciPy's infinities in others.
    assert_agree(lax.digamma, np.where(x == 0, 1, x), lanes=size, ulps=128, scale=1)
    zeros = np.array([0.0, -0.0], precision)
    np.testing.assert_array_equal(natively(lax.digamma, 2)(zeros), special.digamma(zeros))


def test_formulas_that_later_versions_of_jax_keep_whole(precision):
    def fn(x):
        own = each(" ".join(name for name in ("sinpi", "cospi") if hasattr(lax, name)))(9 * x)
        slope = jax.vmap(jax.grad(jnp.arctanh))(x / 5)
        return own, slope, jnp.log2(abs(x)), jnp.sinc(x), jnp.polyval(jnp.arange(4.0), x)

    x = np.random.default_rng(0).uniform(-4, 4, 200).astype(precision)
    assert_agree(fn, x, lanes=len(x), ulps=16, scale=4)


def test_the_same_keys_and_bits_as_jax(precision):
    def fn(key, seed):
        random = jax.random
        return (
            random.key(seed),
            random.split(key, (2, 3)),
            random.fold_in(key, seed),
            [random.bits(key, (3,), dtype) for dtype in ("uint8", "uint16", "uint32", None)],
            random.wrap_key_data(random.key_data(key)[::-1]),
            random.uniform(key, (2,)),
            random.randint(key, (), -5, 1000),
            random.permutation(key, 4),
        )

    keys, seeds = jax.random.split(jax.random.key(1), 37), jnp.arange(-18, 19) * 10**7
    assert_agree(jax.vmap(fn), keys, seeds)
    assert_agree(lambda key: (jax.random.bits(key, (37, 2)), jax.random.split(key, 37)), keys[0])
