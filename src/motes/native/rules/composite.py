"""Primitives that are written in JAX in terms of simpler ones."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from motes.native import tensors
from motes.native.rules.linalg import MOST_PRODUCTS
from motes.native.tensors import Tensor
from motes.native.translation import Call, rule, translate


def _polynomial(x: Array, *coefficients: Array) -> Array:
    """By Horner's rule. The constant term is first."""
    highest, *rest = jnp.broadcast_arrays(x, *coefficients)[:0:-1]
    return functools.reduce(lambda total, one: total * x + one, rest, highest)


def _half_turns(x: Array, *, is_cosine: bool) -> Array:
    """sin(πx) or cos(πx), which are exactly 0 where they should be."""
    whole = jnp.round(x)
    part = 0.5 - jnp.abs(x - whole) if is_cosine else x - whole
    return jnp.sin(math.pi * part) * (1 - 2 * (whole - 2 * jnp.floor(whole / 2)))


def _log2(x: Array) -> Array:
    """Exact at the powers of two."""
    found = jnp.log(x) / math.log(2)
    bits = lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}")
    return jnp.where(bits % 2 ** jnp.finfo(x.dtype).nmant == 0, jnp.round(found), found)


# JAX 0.12 has a primitive for each of these, where earlier versions wrote them out.
_FORMULAS = {
    "polynomial": _polynomial,
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "sinpi": functools.partial(_half_turns, is_cosine=False),
    "cospi": functools.partial(_half_turns, is_cosine=True),
    "log2": _log2,
}


@rule(*_FORMULAS)
def _formula(call: Call, *operands: Tensor) -> list[Tensor]:
    return translate(call.traced(_FORMULAS[call.equation.primitive.name]), operands)


@rule("top_k")
def _top_k(call: Call, x: Tensor) -> list[Tensor]:
    axis = call.equation.params.get("axis", -1) % len(x.shape)

    def largest(x: Array) -> list[Array]:
        """In the total order, where -0 < 0 and inf < NaN. Of equal entries, the first."""
        rank = x
        if jnp.issubdtype(x.dtype, jnp.floating):
            bits = x.view(f"i{x.dtype.itemsize}")
            rank = jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
        _, *found = lax.sort((~rank, x, lax.broadcasted_iota(jnp.int32, x.shape, axis)), axis)
        return [lax.slice_in_dim(one, 0, call["k"], axis=axis) for one in found]

    return translate(call.traced(largest), [x])


@rule("cumlogsumexp")
def _cumulative_log_sum_exp(call: Call, x: Tensor) -> list[Tensor]:
    def running(x: Array) -> Array:
        return lax.associative_scan(jnp.logaddexp, x, call["reverse"], call["axis"])

    if call["axis"] == tensors.lane_axis(x.shape):
        raise call.refuse("along a long axis")
    return translate(call.traced(running), [x])


@rule("conv_general_dilated")
def _convolution(call: Call, x: Tensor, kernel: Tensor) -> list[Tensor]:
    """A sum, over the places in the kernel, of its entry times a slice of the padded input."""
    of_input, of_kernel, of_result = call["dimension_numbers"]
    groups, lengths = call["feature_group_count"], [call.shape[axis] for axis in of_result[2:]]
    each = tensors.without_lanes(call.shape, tensors.lane_axis(call.shape))
    terms = math.prod(kernel.shape[axis] for axis in of_kernel[1:])
    if call["batch_group_count"] > 1 or not 0 < terms * math.prod(each) <= MOST_PRODUCTS:
        raise call.refuse(f"on shapes {x.shape} and {kernel.shape}, which XLA convolves faster")

    def convolved(x: Array, kernel: Array) -> Array:
        x, kernel = x.transpose(of_input), kernel.transpose(of_kernel)
        margins = zip(call["padding"], call["lhs_dilation"], strict=True)
        padding = [(low, high, spacing - 1) for (low, high), spacing in margins]
        x = lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0), (0, 0, 0), *padding])
        x = x.reshape(len(x), groups, -1, *x.shape[2:])
        kernel = kernel.reshape(groups, -1, *kernel.shape[1:])
        total, strides = jnp.zeros((), call.dtype), call["window_strides"]
        for place in np.ndindex(kernel.shape[3:]):
            starts = np.multiply(place, call["rhs_dilation"], dtype=int)
            ends = starts + np.subtract(lengths, 1) * strides + 1
            window = lax.slice(x, (0, 0, 0, *starts), (*x.shape[:3], *ends), (1, 1, 1, *strides))
            factors = window.astype(call.dtype), kernel[:, :, :, *place].astype(call.dtype)
            total += jnp.einsum("ngi...,goi->ngo...", *factors)
        return lax.collapse(total, 1, 3).transpose(np.argsort(of_result))

    return translate(call.traced(convolved), [x, kernel])
