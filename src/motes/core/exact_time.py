"""Carrying the rounding error of a time through the arithmetic that a model does on it.

In float32 the year 1960 is known to an hour, so `t % 1` would put a daily pulse in two sub-steps
or in none. `with_exact_time` traces a function of the time, and evaluates that program again with
the time as a double word. It stays one through sums, and through products and quotients with
constants. A remainder, a sine or a comparison then gives an ordinary value that is right.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from motes.numerics import double_word
from motes.numerics.double_word import DoubleWord
from motes.runtime.programs import applied

ROUNDED_TIME = "motes_rounded_time"
"""The name of the call that `rounded` makes."""
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
_KEEP_VALUE = frozenset({"convert_element_type", "stop_gradient", "copy"})
_SUMS_AND_MORE = frozenset({"add", "sub", "neg", "mul", "div", "rem", "floor", "sin", "cos"})
_TURN = np.float32(math.tau), np.float32(math.tau - float(np.float32(math.tau)))


def _same(time: Array) -> Array:
    return time


_same.__name__ = ROUNDED_TIME
_marked = jax.jit(_same)


def rounded(time: Array) -> Array:
    """The time as one float, for code of ours that makes its own allowance for the rounding."""
    return _marked(time)


class _Value(NamedTuple):
    """A variable of the program."""

    high: Any
    low: Array | None = None
    """Its rounding error, if it is a time."""
    is_constant: bool = False
    """Whether it is free of the state, the parameters and the random numbers."""

    def words(self) -> DoubleWord:
        high = lax.stop_gradient(jnp.asarray(self.high, np.float32))
        return DoubleWord(high, jnp.zeros_like(high) if self.low is None else self.low)


def with_exact_time(
    fn: Callable[[Array, Array], PyTree], time: Array, error: Array, dt: Array
) -> PyTree:
    """`fn(time, dt)`, as if the time were `time + error`. The result must be of arrays."""
    if time.dtype != np.float32:
        return fn(time, dt)
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(time, dt)
    given = [_Value(time, lax.stop_gradient(error), True), _Value(dt, None, True)]
    found = _evaluate(traced.jaxpr, traced.consts, given)
    return jax.tree.structure(shapes).unflatten(jnp.asarray(one.high) for one in found)


def _evaluate(program: Jaxpr, constants: Sequence[Any], given: list[_Value]) -> list[_Value]:
    known = dict(zip(program.invars, given, strict=True))
    known |= zip(program.constvars, map(_Value, constants), strict=True)

    def read(atom: Any) -> _Value:
        return _Value(atom.val, None, True) if isinstance(atom, Literal) else known[atom]

    for equation in program.eqns:
        operands = list(map(read, equation.invars))
        has_time = any(one.low is not None for one in operands)
        is_constant = all(one.is_constant for one in operands)
        name = equation.primitive.name
        if has_time and is_constant and name == "jit" and equation.params["name"] != ROUNDED_TIME:
            inner = equation.params["jaxpr"]
            results = _evaluate(inner.jaxpr, inner.consts, operands)
        else:
            values = applied(program, equation, [one.high for one in operands])
            results = [_Value(value, None, is_constant) for value in values]
            are_floats = (getattr(atom.aval, "dtype", 0) == np.float32 for atom in equation.invars)
            if has_time and results and all(are_floats):
                results[0] = _corrected(equation, operands, results[0])
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def _corrected(equation: JaxprEqn, operands: list[_Value], plain: _Value) -> _Value:
    """The result of an operation on a time, with the derivative of the `plain` one."""
    name = equation.primitive.name
    if name in _KEEP_VALUE and plain.high.dtype == np.float32:
        return plain._replace(low=operands[0].low)
    if not plain.is_constant:
        if name not in ("add", "sub"):
            return plain
        first, second = (0 if one.low is None else one.low for one in operands)
        return _Value(plain.high + (first + second if name == "add" else first - second))
    if name not in _SUMS_AND_MORE | _COMPARISONS:
        return plain
    words = [one.words() for one in operands]
    if name in _COMPARISONS:
        difference = double_word.add(words[0], words[1].negated()).high
        exact = equation.primitive.bind(difference, jnp.zeros_like(difference))
        return plain._replace(high=jnp.where(jnp.isfinite(difference), exact, plain.high))
    exact = _operated(name, *words)
    high, low = exact if isinstance(exact, DoubleWord) else (exact, None)
    shift = lax.stop_gradient(high - plain.high)
    is_finite = jnp.isfinite(shift)
    shift = jnp.where(is_finite, shift, 0)
    return _Value(plain.high + shift, None if low is None else jnp.where(is_finite, low, 0), True)


def _operated(name: str, *words: DoubleWord) -> DoubleWord | Array:
    match name:
        case "add":
            return double_word.add(*words)
        case "sub":
            return double_word.add(words[0], words[1].negated())
        case "neg":
            return words[0].negated()
        case "mul":
            return double_word.multiply(*words)
        case "div":
            return double_word.divide(*words)
        case "floor":
            return double_word.floor(*words)
        case "rem":
            return double_word.remainder(*words)
    turn = DoubleWord(*(jnp.full_like(words[0].high, part) for part in _TURN))
    return getattr(jnp, name)(double_word.remainder(words[0], turn))
