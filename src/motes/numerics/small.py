"""Sums and products over a few entries, written out.

Under `vmap` these run once for each particle. XLA on CPU hands a reduction or a matrix product to a
library kernel, which takes up to 100 ns for each of many short rows, and fuses with nothing.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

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


def alike(trees: Sequence[PyTree]) -> list[list[int]]:
    """The places of trees to treat as one, since many have one structure, shapes and dtypes.

    Any other tree, and any with no arrays, is alone.
    """
    groups: dict[Any, list[int]] = {}
    for place, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        kind = (structure, *((leaf.shape, leaf.dtype) for leaf in leaves)) if leaves else place
        groups.setdefault(kind, []).append(place)
    return [
        places
        for group in groups.values()
        for places in ([group] if len(group) > _WRITTEN_OUT else [[one] for one in group])
    ]
