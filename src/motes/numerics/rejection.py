"""Rejection sampling for many entries at once, in which none waits for the unluckiest.

Under `vmap`, a `while_loop` repeats every particle's attempt until the last is accepted: about six
times for a thousand. The native compiler ends that loop for each vector on its own. For XLA on a
CPU, the entries that still wait are kept on a stack and tried a block at a time. On an accelerator
the host would wait at each turn of a loop, so every entry makes a fixed number of attempts side by
side, and keeps the first that is accepted. An entry's attempts depend on its seed alone, so its
draw is the same in any batch and in every form.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree, UInt32

from motes.numerics import serial
from motes.numerics.ancestors import take
from motes.numerics.keys import Words, hash_words, raveled
from motes.numerics.platform import dispatch

REJECTED = -1
Attempt = Callable[[Words, PyTree], Array]
"""From random words and parameters to a value above `REJECTED` for each entry, or to that."""

# A word on the stack holds an entry's place, and above that its number of tries.
_PLACE_BITS = 26
_ONE_TRY = np.uint32(1 << _PLACE_BITS)
# A turn has a fixed cost of some microseconds, and the last few turns are mostly empty slots.
_NARROWEST, _WIDEST = 32, 256
# So many attempts all fail with a chance under 3e-13 and 2e-21, less than inversion cuts off.
_TRIES_IN_FLOAT32, _TRIES_IN_FLOAT64 = 24, 40


def entrywise(fn: Callable[..., Array]) -> Callable[..., Array]:
    """`fn` of flat seeds and arrays, for those of any one shape, which `vmap` only lengthens."""
    compiled = jax.jit(fn)

    @custom_vmap
    def flattened(seeds: Words, *arguments: Array) -> Array:
        return compiled(raveled(seeds), *map(jnp.ravel, arguments)).reshape(seeds[0].shape)

    @flattened.def_vmap
    def _(size: int, are_batched: PyTree, *arguments: PyTree) -> tuple[Array, bool]:
        # With the batch last, each entry's particles stay side by side.
        batched = serial.all_batched(size, are_batched, arguments)
        found = flattened(*jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), batched))
        return jnp.moveaxis(found, -1, 0), True

    return flattened


def _in_a_loop(attempt: Attempt, seeds: Words, parameters: PyTree, values: Array) -> Array:
    def one(seeds: Words, parameters: PyTree, value: Array) -> Array:
        def turn(state: tuple[Array, Words, Array]) -> tuple[Array, Words, Array]:
            tries, words, _ = state
            return tries + 1, hash_words(seeds, 0, tries), attempt(words, parameters)

        first = (jnp.int32(1), seeds, value)
        found = lax.while_loop(lambda state: state[2] == REJECTED, turn, first)[2]
        return jnp.where(value == REJECTED, found, value)  # So a vector may skip the setting up.

    return jax.vmap(one)(seeds, parameters, values)


def _side_by_side(attempt: Attempt, seeds: Words, parameters: PyTree, values: Array) -> Array:
    is_double = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(parameters))
    count = np.int32(_TRIES_IN_FLOAT64 if is_double else _TRIES_IN_FLOAT32)
    tries = lax.broadcasted_iota(jnp.int32, (count, len(values)), 0)
    first, second = map(partial(jnp.where, tries == 0), seeds, hash_words(seeds, 0, tries))
    found = attempt((first, second), parameters)

    def earlier(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.min(a[0], b[0]), lax.select(a[0] < b[0], a[1], b[1])

    # If every attempt fails the draw is 0, which each sampler can give.
    is_accepted, zero = found != REJECTED, np.zeros((), found.dtype)
    ranked = jnp.where(is_accepted, tries, count), jnp.where(is_accepted, found, zero)
    _, drawn = lax.reduce(ranked, (count, zero), earlier, (0,))
    return jnp.where(values == REJECTED, drawn, values)


class _Pile(NamedTuple):
    stack: UInt32[Array, " room"]
    height: UInt32[Array, ""]
    block: UInt32[Array, " width"]
    """Taken off a turn ahead: XLA would copy a stack that one turn read and then wrote."""
    words: Words
    """Also a turn ahead, or XLA would hash again for each use of them."""
    parameters: PyTree


def _places(items: Array) -> Array:
    return items & (_ONE_TRY - 1)


def _stacked(values: Array, room: int) -> tuple[Array, Array]:
    """A stack of the entries that were rejected once, and its height."""
    waiting = serial.padded((values == REJECTED).astype(jnp.uint32))

    def visit(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        stack, height = carry
        return serial.write(stack, height, index + _ONE_TRY), height + serial.read(waiting, index)

    return serial.loop(len(waiting), visit, (jnp.zeros(room, jnp.uint32), jnp.uint32(0)))


def _in_blocks(attempt: Attempt, seeds: Words, parameters: PyTree, values: Array) -> Array:
    size = len(values)
    width = int(np.clip(2 ** (size // 16).bit_length(), _NARROWEST, _WIDEST))

    def popped(stack: Array, height: Array) -> _Pile:
        base = height - jnp.minimum(height, width)
        top = lax.dynamic_slice(stack, (base,), (width,), allow_negative_indices=False)
        # An empty slot has had no try, and points to a spare value.
        block = jnp.where(lax.iota(jnp.uint32, width) < height - base, top, np.uint32(size))
        own_seeds, own = take((seeds, parameters), jnp.minimum(_places(block), size - 1))
        return _Pile(stack, base, block, hash_words(own_seeds, 0, block >> _PLACE_BITS), own)

    def turn(state: tuple[_Pile, Array]) -> tuple[_Pile, Array]:
        pile, values = state
        new = attempt(pile.words, pile.parameters)

        def visit(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            stack, height, values = carry
            item, value = serial.read(pile.block, index), serial.read(new, index)
            again = ((value == REJECTED) & (item >= _ONE_TRY)).astype(jnp.uint32)
            stack = serial.write(stack, height, item + _ONE_TRY)
            return stack, height + again, serial.write(values, _places(item), value)

        stack, height, values = serial.loop(width, visit, (pile.stack, pile.height, values))
        return popped(stack, height), values

    def drawn() -> Array:
        first = jnp.where(values == REJECTED, attempt(seeds, parameters), values)
        state = popped(*_stacked(first, size + width)), jnp.pad(first, (0, 1))
        return lax.while_loop(lambda state: state[0].block[0] >= _ONE_TRY, turn, state)[1][:size]

    return lax.cond((values == REJECTED).any(), drawn, lambda: values)


def until_accepted(attempt: Attempt, seeds: Words, parameters: PyTree, values: Array) -> Array:
    """`values`, with a draw in place of each that is `REJECTED`. Call it within `entrywise`.

    The seeds are the first attempt's words. Each attempt must have a chance of 0.7 or more.
    """
    plain, fixed = partial(_in_a_loop, attempt), partial(_side_by_side, attempt)
    if not _NARROWEST < len(values) < _ONE_TRY:
        return dispatch(seeds, parameters, values, cpu=plain, native=plain, accelerator=fixed)
    blocked = partial(_in_blocks, attempt)
    return dispatch(seeds, parameters, values, cpu=blocked, native=plain, accelerator=fixed)
