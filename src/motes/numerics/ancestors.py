"""From expected offspring to ancestor indices, with no rounding drift.

Lay the particles end to end on a line, each as long as its expected number of offspring. A float32
running sum misplaces them when there are many, so positions are held in fixed point, as a whole
part and a fraction, and added as integers. The two forms of each kernel give the same indices.

On CPU, XLA compiles a loop with a small scalar body as one kernel, which beats its `cumsum` and
`searchsorted` several times over. Accelerators and the native compiler want the parallel prefix
sum and a scatter.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PyTree, UInt32

from motes.numerics import serial
from motes.numerics.platform import dispatch

FRACTION_BITS = 28
_FRACTION_MASK = np.uint32(2**FRACTION_BITS - 1)


class Position(NamedTuple):
    """Points on the line, in fixed point."""

    whole: UInt32[Array, "..."]
    fraction: UInt32[Array, "..."]


def fixed_point(lengths: Float[Array, " particles"]) -> Position:
    """Non-negative lengths, rounded to the fixed-point grid."""
    whole = lengths.astype(jnp.int32)
    scaled = jnp.minimum((lengths - whole) * 2.0**FRACTION_BITS + 0.5, 2.0**FRACTION_BITS)
    fraction = jnp.minimum(scaled.astype(jnp.int32).astype(jnp.uint32), _FRACTION_MASK)
    return Position(whole.astype(jnp.uint32), fraction)


def fraction_from_bits(word: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """A uniform fraction from a random word."""
    return word >> (32 - FRACTION_BITS)


def take(tree: PyTree, indices: Int32[ArrayLike, "..."]) -> PyTree:
    """These rows of every leaf. The indices must be in range."""
    return jax.tree.map(
        lambda leaf: leaf.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False),
        tree,
    )


def _advance(position: Position, lengths: Position, index: Array) -> Position:
    fraction = position.fraction + serial.read(lengths.fraction, index)
    whole = position.whole + serial.read(lengths.whole, index) + (fraction >> FRACTION_BITS)
    return Position(whole, fraction & _FRACTION_MASK)


@sequential_vmap
def _starts_serial(lengths: Position, origin: Array) -> Position:
    size = len(lengths.whole)
    lengths = jax.tree.map(serial.padded, lengths)

    def visit(index: Array, carry: tuple[Position, Position]) -> tuple[Position, Position]:
        found, position = carry
        found = Position(*(serial.write(a, index, b) for a, b in zip(found, position, strict=True)))
        return found, _advance(position, lengths, index)

    blank = jax.tree.map(jnp.zeros_like, lengths)
    found, _ = serial.loop(size, visit, (blank, Position(jnp.uint32(0), origin)))
    return Position(found.whole[:size], found.fraction[:size])


def _starts_parallel(lengths: Position, origin: Array) -> Position:
    # The sum of fractions may wrap around: its low bits stay right, and a fall marks each carry.
    ends = (lax.cumsum(lengths.fraction) + origin) & _FRACTION_MASK
    steps = lengths.whole + (ends < lengths.fraction)
    return Position(lax.cumsum(steps) - steps, (ends - lengths.fraction) & _FRACTION_MASK)


def starts(lengths: Position) -> Position:
    """Where each particle begins on the line."""
    return dispatch(lengths, jnp.uint32(0), cpu=_starts_serial, accelerator=_starts_parallel)


@sequential_vmap
def _running_max_serial(values: Array) -> Array:
    padded = serial.padded(values)

    def visit(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        highest = jnp.maximum(carry[1], serial.read(padded, index))
        return serial.write(carry[0], index, highest), highest

    blank = (jnp.zeros_like(padded), jnp.zeros((), values.dtype))
    return serial.loop(len(values), visit, blank)[0][: len(values)]


def running_max(values: Int32[Array, " size"]) -> Int32[Array, " size"]:
    """The largest so far, of non-negative integers."""
    return dispatch(values, cpu=_running_max_serial, accelerator=lax.cummax)


def has_length(lengths: Position) -> Bool[Array, " particles"]:
    """Which particles may be chosen."""
    return (lengths.whole | lengths.fraction) != 0


def fill(
    first_slots: UInt32[Array, " particles"], eligible: Bool[Array, " particles"], num_slots: int
) -> Int32[Array, " slots"]:
    """Give each slot to the last eligible particle whose first slot is not beyond it.

    So if rounding leaves the line a little short, the last eligible particle takes up the slack.
    """
    indices = jnp.where(eligible, lax.iota(jnp.int32, len(first_slots)), 0)
    marks = jnp.zeros(num_slots, jnp.int32).at[first_slots].max(indices, mode="drop")
    return running_max(marks)


def _comb_serial(lengths: Position, origin: Array, num_slots: int) -> Array:
    size = len(lengths.whole)
    lengths = jax.tree.map(serial.padded, lengths)
    spare = np.uint32(num_slots)

    def visit(index: Array, carry: tuple[Array, Position]) -> tuple[Array, Position]:
        # A particle without offspring shares its first slot with the next, which overwrites it.
        marks, position = carry
        eligible = has_length(Position(*(serial.read(part, index) for part in lengths)))
        slot = lax.select(eligible, position.whole, spare)
        return serial.write(marks, slot, index.astype(jnp.int32)), _advance(
            position, lengths, index
        )

    # Writes beyond the end are clamped into the spare slots.
    blank = serial.padded(jnp.zeros(num_slots + 1, jnp.int32))
    marks, _ = serial.loop(size, visit, (blank, Position(jnp.uint32(0), origin)))
    return _running_max_serial(marks)[:num_slots]


def _comb_rows(lengths: Position, origins: Array, num_slots: int) -> Array:
    """`_comb_serial` for each row, in two loops for them all. Starting a loop costs 50 entries."""
    count, size = lengths.whole.shape
    width, stride = np.uint32(size + -size % serial.UNROLL), np.uint32(num_slots + 1)
    lengths = jax.tree.map(lambda part: jax.vmap(serial.padded)(part).ravel(), lengths)

    def mark_row(state: tuple[Array, Array]) -> tuple[Array, Array]:
        row, marks = state

        def visit(index: Array, carry: tuple[Array, Position]) -> tuple[Array, Position]:
            (marks, position), place = carry, row * width + index
            eligible = has_length(Position(*(serial.read(part, place) for part in lengths)))
            slot = lax.select(eligible, lax.min(position.whole, stride - 1), stride - 1)
            return serial.write(marks, row * stride + slot, place), _advance(
                position, lengths, place
            )

        start = Position(jnp.uint32(0), serial.read(origins, row))
        return row + np.uint32(1), serial.loop(size, visit, (marks, start))[0]

    # Marks count on from row to row, so one running maximum serves all.
    firsts = lax.iota(jnp.uint32, count)[:, None] * width
    blank = jnp.broadcast_to(firsts, (count, stride)).ravel()
    marks = lax.while_loop(lambda state: state[0] < count, mark_row, (jnp.uint32(0), blank))[1]
    chosen = _running_max_serial(marks).reshape(count, stride) - firsts
    return chosen[:, :num_slots].astype(jnp.int32)


def _comb_cpu(lengths: Position, origin: Array, num_slots: int) -> Array:
    @custom_vmap
    def combed(lengths: Position, origin: Array) -> Array:
        if not origin.ndim:
            return _comb_serial(lengths, origin, num_slots)
        rows = jax.tree.map(lambda part: part.reshape(origin.size, -1), lengths)
        return _comb_rows(rows, origin.ravel(), num_slots).reshape(*origin.shape, num_slots)

    @combed.def_vmap
    def _(size: int, are_batched: PyTree, *arguments: PyTree) -> tuple[Array, bool]:
        return combed(*serial.all_batched(size, are_batched, arguments)), True

    return combed(lengths, origin)


def _comb_parallel(lengths: Position, origin: Array, num_slots: int) -> Array:
    return fill(_starts_parallel(lengths, origin).whole, has_length(lengths), num_slots)


def comb(lengths: Position, origin: UInt32[Array, ""], num_slots: int) -> Int32[Array, " slots"]:
    """The particle under each of `num_slots` teeth one apart, with the line shifted by `origin`."""
    return dispatch(
        lengths,
        origin,
        cpu=partial(_comb_cpu, num_slots=num_slots),
        accelerator=partial(_comb_parallel, num_slots=num_slots),
    )


def search(lengths: Position, points: Position) -> Int32[Array, " points"]:
    """The particle under each of any points, by bisection."""
    begins = starts(lengths)
    size = len(lengths.whole)
    last = jnp.max(jnp.where(has_length(lengths), lax.iota(jnp.int32, size), 0))
    depth = (size - 1).bit_length()

    def halve(level: Array, found: Array) -> Array:
        trial = jnp.minimum(found + (jnp.int32(2**depth // 2) >> level.astype(jnp.int32)), last)
        begin = take(begins, trial)
        tied = (begin.whole == points.whole) & (begin.fraction <= points.fraction)
        return jnp.where((begin.whole < points.whole) | tied, trial, found)

    return lax.fori_loop(0, depth, halve, jnp.zeros(points.whole.shape, jnp.int32))
