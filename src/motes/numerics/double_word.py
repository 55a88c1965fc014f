"""Arithmetic on numbers that are held as the sum of two floats (Dekker 1971).

The low word is what rounding took from the high one, so the pair has twice the precision. None of
this is meant to be differentiated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike


class DoubleWord(NamedTuple):
    """The number `high + low`."""

    high: Array
    low: Array

    def negated(self) -> "DoubleWord":
        return DoubleWord(-self.high, -self.low)


def two_sum(first: ArrayLike, second: ArrayLike) -> DoubleWord:
    """The rounded sum and its exact error (Knuth 1969)."""
    # Without the barrier, XLA simplifies (x + c) - c to x where c is a constant.
    high = lax.optimization_barrier(jnp.add(first, second))
    part = high - first
    return DoubleWord(high, (first - (high - part)) + (second - part))


def add(first: DoubleWord, second: DoubleWord) -> DoubleWord:
    high, low = two_sum(first.high, second.high)
    return two_sum(high, low + (first.low + second.low))


def _leading(value: Array) -> Array:
    """The first half of a float's digits. The product of two such halves is exact."""
    info = jnp.finfo(value.dtype)
    return lax.reduce_precision(value, info.nexp, (info.nmant - 1) // 2)


def multiply(first: DoubleWord, second: DoubleWord) -> DoubleWord:
    a, b = _leading(first.high), _leading(second.high)
    rest_a, rest_b = first.high - a, second.high - b
    small = rest_a * rest_b + (first.high * second.low + first.low * second.high)
    return add(two_sum(a * b, a * rest_b), DoubleWord(rest_a * b, small))


def divide(first: DoubleWord, second: DoubleWord) -> DoubleWord:
    """Long division, with half a float's digits in each of the first two terms."""
    terms, zero = [], jnp.zeros_like(first.high)
    for _ in range(2):
        terms.append(_leading(first.high / second.high))
        first = add(first, multiply(second, DoubleWord(-terms[-1], zero)))
    return add(two_sum(*terms), DoubleWord(first.high / second.high, zero))


def floor(value: DoubleWord) -> DoubleWord:
    whole = jnp.floor(value.high)
    return two_sum(whole, jnp.where(whole == value.high, jnp.floor(value.low), 0))


def remainder(first: DoubleWord, second: DoubleWord) -> Array:
    """`lax.rem`, which has the sign of `first`, rounded to one float."""
    high, low = lax.rem(first.high, second.high), first.low
    turns = jnp.round((first.high - high) / second.high)
    rest, period = high + (low - turns * second.low), jnp.abs(second.high)
    rest = lax.rem(rest, period)
    return jnp.where(rest * first.high < 0, rest + jnp.sign(first.high) * period, rest)
