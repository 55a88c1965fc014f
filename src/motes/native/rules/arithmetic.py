"""Operations on each entry."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from jax import lax

from motes.native import special
from motes.native.graph import Node, apply, constant, library, where
from motes.native.tensors import Tensor, choose, entrywise
from motes.native.translation import Call, dtype_of, rule
from motes.numerics.platform import ONLY_FOR_XLA

_SAME_NAME = "add sub div neg abs min max and or xor not eq ne lt le gt ge floor ceil sqrt clz"
_RENAMED = {
    "add_any": "add",
    "shift_left": "shl",
    "shift_right_logical": "lshr",
    "shift_right_arithmetic": "ashr",
    "population_count": "popcount",
}
_FROM_LIBRARY = "asin acos sinh cosh asinh acosh atanh cbrt nextafter"


def ordered(x: Node) -> Node:
    """An integer that sorts as a float does in the total order, where -0 < 0 and inf < NaN."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _sign(x: Node) -> Node:
    return where(x > 0, 1, x if x.dtype.kind == "u" else where(x < 0, -1, x))


def _clamp(low: Node, x: Node, high: Node) -> Node:
    return apply("min", apply("max", x, low), high)


def _remainder(a: Node, b: Node) -> Node:
    return library("fmod", a, b) if a.dtype.kind == "f" else apply("rem", a, b)


_FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{name: partial(apply, name) for name in _SAME_NAME.split()},
    **{name: partial(apply, op) for name, op in _RENAMED.items()},
    **{name: partial(library, name) for name in _FROM_LIBRARY.split()},
    **special.FUNCTIONS,
    "sign": _sign,
    "clamp": _clamp,
    "rem": _remainder,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "is_finite": lambda x: abs(x) < math.inf,
    "eq_to": lambda a, b: ordered(a).equals(ordered(b)),
    "lt_to": lambda a, b: ordered(a) < ordered(b),
    "le_to": lambda a, b: ordered(a) <= ordered(b),
}


@rule(*_FUNCTIONS)
def _function(call: Call, *operands: Tensor) -> Tensor:
    return entrywise(_FUNCTIONS[call.equation.primitive.name], call.shape, *operands)


@rule("mul")
def _multiply(call: Call, a: Tensor, b: Tensor) -> Tensor:
    dtype = call.dtype
    return entrywise(lambda a, b: a.astype(dtype) * b.astype(dtype), call.shape, a, b)


@rule("round")
def _round(call: Call, x: Tensor) -> Tensor:
    is_even = call["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return entrywise(partial(apply, "rint" if is_even else "round"), call.shape, x)


@rule("integer_pow")
def _integer_power(call: Call, x: Tensor) -> Tensor:
    def power(x: Node) -> Node:
        found, left = constant(1, x.dtype), abs(call["y"])
        while left:
            found, left = found * x if left & 1 else found, left >> 1
            x = x * x if left else x
        return found if call["y"] >= 0 else 1 / found

    return entrywise(power, call.shape, x)


@rule("select_n")
def _select(call: Call, which: Tensor, *cases: Tensor) -> Tensor:
    def select(which: Node, *cases: Node) -> Node:
        if which.dtype.kind == "b":
            return where(which, cases[-1], cases[0])
        return choose(which.astype(np.int32), cases)

    return entrywise(select, call.shape, which, *cases)


@rule("convert_element_type")
def _convert(call: Call, x: Tensor) -> Tensor:
    if call.dtype == dtype_of(call.equation.invars[0].aval):
        return x
    return entrywise(partial(Node.astype, dtype=call.dtype), call.shape, x)


@rule("bitcast_convert_type")
def _bitcast(call: Call, x: Tensor) -> Tensor:
    if call.shape != x.shape:
        raise call.refuse("between types of different widths")
    return entrywise(partial(Node.view, dtype=call.dtype), call.shape, x)


@rule("name")
def _named(call: Call, x: Tensor) -> Tensor:
    mark, _, what = call["name"].partition(":")
    if mark == ONLY_FOR_XLA:
        raise call.refuse(f"of {what}, on which XLA is as quick")
    return x


@rule("copy", "stop_gradient", "optimization_barrier", "pvary", "sharding_constraint")
def _identity(call: Call, *operands: Tensor) -> tuple[Tensor, ...]:
    return operands
