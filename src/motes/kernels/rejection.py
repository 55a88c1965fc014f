"""Rejection sampling for many entries at once, in which none waits for the unluckiest.

Under `vmap`, a `while_loop` repeats every particle's attempt until the last is accepted: about six
times for a thousand. Here a batch is flattened, and on CPU the entries that still wait are kept on
a stack and tried a block at a time. An entry's attempts depend on its seed alone, so its draw is
the same in any batch and in either form.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree, UInt32

from motes.kernels import native
from motes.kernels.ancestors import take
from motes.kernels.keys import Words
from motes.kernels.platform import dispatch

Attempt = Callable[[Words, UInt32[Array, "..."], PyTree], tuple[Array, Bool[Array, "..."]]]
"""From seeds, the numbers of earlier tries and parameters, to values and whether they stand."""

# A word on the stack holds an entry's place, and above that its number of tries.
_PLACE_BITS = 26
_NARROWEST, _WIDEST = 32, 512


def entrywise(fn: Callable[..., Array]) -> Callable[..., Array]:
    """`fn` of flat arrays as a function of arrays of one shape, which `vmap` only lengthens."""
    compiled = jax.jit(fn)

    @custom_vmap
    def flattened(*arguments: PyTree) -> Array:
        shape = jax.tree.leaves(arguments)[0].shape
        return compiled(*jax.tree.map(jnp.ravel, arguments)).reshape(shape)

    @flattened.def_vmap
    def _(size: int, are_batched: PyTree, *arguments: PyTree) -> tuple[Array, bool]:
        return flattened(*native.all_batched(size, are_batched, arguments)), True

    return flattened


def _all_at_once(
    attempt: Attempt, seeds: Words, parameters: PyTree, needed: Array, values: Array
) -> Array:
    def turn(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, values, waiting = state
        new, accepted = attempt(seeds, tries, parameters)
        return tries + np.uint32(1), jnp.where(waiting, new, values), waiting & ~accepted

    return lax.while_loop(lambda state: state[2].any(), turn, (jnp.uint32(0), values, needed))[1]


class _Pile(NamedTuple):
    stack: UInt32[Array, " room"]
    height: UInt32[Array, ""]
    block: UInt32[Array, " width"]
    """Taken off a turn ahead: XLA would copy a stack that one turn read and then wrote."""


def _pushed(stack: Array, height: Array, items: Array) -> tuple[Array, Array]:
    """The stack with those items that are not 0."""
    items = native.padded(items)

    def visit(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        item = native.read(items, index)
        return native.write(carry[0], carry[1], item), carry[1] + lax.min(item, np.uint32(1))

    return native.loop(len(items), visit, (stack, height))


def _in_blocks(
    attempt: Attempt, seeds: Words, parameters: PyTree, needed: Array, values: Array
) -> Array:
    size, one_try = len(values), np.uint32(1 << _PLACE_BITS)
    width = int(np.clip(2 ** (size // 8).bit_length(), _NARROWEST, _WIDEST))

    def popped(stack: Array, height: Array) -> _Pile:
        base = height - jnp.minimum(height, width)
        top = lax.dynamic_slice(stack, (base,), (width,), allow_negative_indices=False)
        return _Pile(stack, base, jnp.where(lax.iota(jnp.uint32, width) < height - base, top, 0))

    def turn(state: tuple[_Pile, Array]) -> tuple[_Pile, Array]:
        (stack, height, items), values = state
        places = (items & (one_try - 1)).astype(jnp.int32)
        own_seeds, own = take((seeds, parameters), places)
        new, accepted = attempt(own_seeds, (items >> _PLACE_BITS) - 1, own)
        values = values.at[jnp.where(items > 0, places, size)].set(
            new, mode="drop", wrap_negative_indices=False
        )
        again = jnp.where((items > 0) & ~accepted, items + one_try, 0)
        return popped(*_pushed(stack, height, again)), values

    items = jnp.where(needed, lax.iota(jnp.uint32, size) + one_try, 0)
    first = popped(*_pushed(jnp.zeros(size + width, jnp.uint32), jnp.uint32(0), items))
    return lax.while_loop(lambda state: state[0].block[0] > 0, turn, (first, values))[1]


def until_accepted(
    attempt: Attempt,
    seeds: Words,
    parameters: PyTree,
    needed: Bool[Array, " size"],
    values: Array,
) -> Array:
    """`values`, with an accepted draw wherever one is `needed`. Call it within `entrywise`.

    Each attempt must have at least an even chance.
    """
    arguments, plain = (seeds, parameters, needed, values), partial(_all_at_once, attempt)
    if not _NARROWEST < len(values) < 2**_PLACE_BITS:
        return plain(*arguments)
    return dispatch(*arguments, cpu=partial(_in_blocks, attempt), accelerator=plain)
