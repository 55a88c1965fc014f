"""Sums and products over a few entries, written out.

Under `vmap` these run once for each particle. XLA on CPU hands a reduction or a matrix product to a
library kernel, which takes up to 100 ns for each of many short rows, and fuses with nothing.
"""

import functools
import operator

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

_WRITTEN_OUT = 8


def total(values: ArrayLike, axis: int | None = None) -> Array:
    """`jnp.sum` of floats."""
    values = jnp.asarray(values)
    if not 1 < (values.size if axis is None else values.shape[axis]) <= _WRITTEN_OUT:
        return jnp.sum(values, axis)
    terms = jnp.unstack(values.ravel()) if axis is None else jnp.unstack(values, axis=axis)
    return functools.reduce(operator.add, terms)


def apply(matrix: Float[Array, "rows size"], vector: Float[Array, " size"]) -> Array:
    """A matrix times a vector."""
    return total(matrix * vector, 1)


def product(left: Float[Array, "rows size"], right: Float[Array, "size columns"]) -> Array:
    """A matrix times a matrix, in full precision on accelerators too."""
    if len(right) > _WRITTEN_OUT:
        return jnp.matmul(left, right, precision="highest")
    return total(left[:, :, None] * right, 1)
