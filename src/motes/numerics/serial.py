"""Loops with a small scalar body, which XLA on CPU compiles as one kernel."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

Carry = TypeVar("Carry")

# JAX 0.10 keeps a loop's state in memory, so several entries a turn are quicker than one. Many
# more would push the body over the size that XLA compiles as one, which costs a hundredfold.
UNROLL = 4


def read(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, keepdims=False, allow_negative_indices=False)


def write(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def padded(array: Array) -> Array:
    extra = -len(array) % UNROLL
    return jnp.pad(array, (0, extra)) if extra else array


def loop(count: int, visit: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """Visit each index of a padded array. Reading the array being written makes XLA copy it."""

    def turn(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        index, carry = state
        for shift in range(UNROLL):
            carry = visit(index + np.uint32(shift), carry)
        return index + np.uint32(UNROLL), carry

    return lax.while_loop(lambda state: state[0] < count, turn, (jnp.uint32(0), carry))[1]


def all_batched(size: int, are_batched: PyTree, arguments: tuple) -> tuple:
    """The arguments of a `custom_vmap` rule, each with the batch axis."""

    def batched(is_batched: bool, leaf: Array) -> Array:
        return leaf if is_batched else lax.broadcast(leaf, (size,))

    return jax.tree.map(batched, tuple(are_batched), arguments)
