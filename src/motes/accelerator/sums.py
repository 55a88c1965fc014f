"""A scattered sum of floats that is the same in any order (after Demmel and Nguyen 2013).

Integers add exactly. So with u_k the power of two at the largest of the terms v_i that go to place
k, each term is cut into digits of b bits, and the digits are added:

    v_i / u_k  ≈  sum_j d_ij 2^(2 - b j),      j = 1, ..., J
    sum_i v_i  ≈  u_k sum_j (sum_i d_ij) 2^(2 - b j)

For n terms, b leaves room in an integer for n digits, and J is so large that all that is cut off is
less than one rounding of the largest term. It takes two scatters of integers, and no sort.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def most_terms(indices: tuple[int, ...], numbers: lax.ScatterDimensionNumbers) -> int:
    """How many terms may meet at one place, given the shape of a scatter's indices."""
    batch = math.prod(indices[axis] for axis in numbers.scatter_indices_batching_dims)
    return math.prod(indices[:-1]) // max(batch, 1)


def _at_each_term(
    table: Array, indices: Array, shape: tuple[int, ...], numbers: lax.ScatterDimensionNumbers
) -> Array:
    """The entry of `table` at the place to which each term goes."""
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = iter(shape[axis] for axis in numbers.update_window_dims)
    sizes = tuple(1 if axis in single else next(window) for axis in range(table.ndim))
    gather = lax.GatherDimensionNumbers(*map(tuple, numbers))
    return lax.gather(table, indices, gather, sizes, mode="clip")


def scatter_add(
    operand: Array,
    indices: Array,
    updates: Array,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: Any,
    **_: Any,
) -> list[Array]:
    """`lax.scatter_add` of floats."""
    terms = updates.astype(jnp.promote_types(updates.dtype, jnp.float32))
    kind = jnp.finfo(terms.dtype)
    whole, bias = jnp.dtype(f"int{kind.bits}"), kind.maxexp - 1

    def scattered(scatter: Any, parts: list[Array]) -> Array:
        def one(part: Array) -> Array:
            zeros = jnp.zeros_like(operand, whole)
            return scatter(zeros, indices, part, dimension_numbers, mode=mode)

        return jax.vmap(one)(jnp.stack([part.astype(whole) for part in parts]))

    def power_of_two(biased: Array) -> Array:
        return lax.bitcast_convert_type(biased << kind.nmant, terms.dtype)

    # A NaN counts as both infinities, whose sum it is.
    finite = jnp.where(jnp.isfinite(terms), terms, 0)
    exponents = lax.bitcast_convert_type(jnp.abs(finite), whole) >> kind.nmant
    largest, rises, falls = scattered(
        lax.scatter_max, [exponents, ~(terms < jnp.inf), ~(terms > -jnp.inf)]
    )
    largest = jnp.clip(largest, 1, 2 * bias - 1)  # So that both u and 1 / u are normal numbers.

    room = (most_terms(indices.shape, dimension_numbers) - 1).bit_length()
    width, digits = kind.bits - 2 - room, []
    own = _at_each_term(largest, indices, terms.shape, dimension_numbers)
    rest = finite * power_of_two(2 * bias - own) / 4
    for _digit in range(-(-(kind.nmant + 3 + room) // width)):
        shifted = rest * 2.0**width
        digits.append(jnp.round(shifted))
        rest = shifted - digits[-1]

    total = jnp.zeros_like(operand, terms.dtype)
    for digit in scattered(lax.scatter_add, digits)[::-1]:
        total = (total + digit.astype(terms.dtype)) * 2.0**-width
    total = 4 * total * power_of_two(largest)
    total += jnp.where(rises, jnp.inf, 0) - jnp.where(falls, jnp.inf, 0)
    return [(operand + total).astype(operand.dtype)]
