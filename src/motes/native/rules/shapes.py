"""Operations that rearrange entries in a way that is known when the program is compiled."""

import itertools
import math
from collections.abc import Sequence

from motes.native import graph, tensors
from motes.native.graph import Node, where
from motes.native.tensors import (
    Coordinate,
    Shape,
    Tensor,
    Unrolled,
    View,
    as_node,
    clamped,
    entry,
    row_major,
    tabulate,
    unrolled,
    viewed,
)
from motes.native.translation import Call, rule


def _origin(x: Tensor) -> list[int]:
    return [0] * len(x.shape)


def _every_axis(x: Tensor) -> list[tuple[int, int]]:
    return [(axis, 1) for axis in range(len(x.shape))]


@rule("iota")
def _iota(call: Call) -> Tensor:
    return tabulate(call.shape, lambda at: as_node(at[call["dimension"]]).astype(call.dtype))


@rule("empty", "empty2")
def _empty(call: Call) -> Tensor:
    return tabulate(call.shape, lambda _: graph.constant(0, call.dtype))


@rule("broadcast_in_dim")
def _broadcast(call: Call, x: Tensor) -> Tensor:
    steps = [(0, 0)] * len(call.shape)
    for axis, target in enumerate(call["broadcast_dimensions"]):
        steps[target] = (axis, int(x.shape[axis] != 1))
    return viewed(x, call.shape, _origin(x), steps)


def _transposed(x: Tensor, order: Sequence[int]) -> Tensor:
    shape = tuple(x.shape[axis] for axis in order)
    return viewed(x, shape, _origin(x), [(axis, 1) for axis in order])


@rule("transpose")
def _transpose(call: Call, x: Tensor) -> Tensor:
    return _transposed(x, call["permutation"])


def reversed_along(x: Tensor, axes: Sequence[int]) -> Tensor:
    origin = [length - 1 if axis in axes else 0 for axis, length in enumerate(x.shape)]
    steps = [(axis, -1 if axis in axes else 1) for axis in range(len(x.shape))]
    return viewed(x, x.shape, origin, steps)


@rule("rev")
def _reverse(call: Call, x: Tensor) -> Tensor:
    return reversed_along(x, call["dimensions"])


@rule("slice")
def _slice(call: Call, x: Tensor) -> Tensor:
    steps = list(enumerate(map(int, call["strides"] or [1] * len(x.shape))))
    return viewed(x, call.shape, list(map(int, call["start_indices"])), steps)


@rule("split")
def _split(call: Call, x: Tensor) -> list[Tensor]:
    found, origin = [], _origin(x)
    for shape in call.shapes:
        found.append(viewed(x, shape, list(origin), _every_axis(x)))
        origin[call["axis"]] += shape[call["axis"]]
    return found


@rule("unstack")
def _unstack(call: Call, x: Tensor) -> list[Tensor]:
    return [tensors.row(x, call["axis"], index) for index in range(x.shape[call["axis"]])]


def _restrided(x: View, shape: Shape) -> Shape | None:
    """Strides that read the same entries in a new shape, if there are any."""
    old = [pair for pair in zip(x.shape, x.strides, strict=True) if pair[0] != 1]
    strides, left, stride = [], 1, 0
    for length in reversed(shape):
        if left == 1 and length != 1:
            left, stride = old.pop()
        while left % length:
            if old[-1][1] != left * stride:
                return None
            left *= old.pop()[0]
        strides.append(stride)
        left, stride = left // length, stride * length
    return tuple(reversed(strides))


def reshaped(x: Tensor, shape: Shape) -> Tensor:
    if not math.prod(shape):
        return tensors.of_nodes(shape, [])
    if isinstance(x, View) and (strides := _restrided(x, shape)) is not None:
        return View(shape, x.memory, x.offset, strides)
    x, axis = unrolled(x), tensors.lane_axis(shape)

    def position(shape: Shape, axis: int | None) -> tuple[int, int] | None:
        return None if axis is None else (math.prod(shape[:axis]), shape[axis])

    if position(shape, axis) == position(x.shape, x.axis):
        return tensors.of_nodes(shape, list(x.nodes.flat))
    return View(shape, tensors.packed(x), 0, row_major(shape))


@rule("reshape", "squeeze")
def _reshape(call: Call, x: Tensor) -> Tensor:
    if call.equation.primitive.name == "reshape" and call["dimensions"] is not None:
        x = _transposed(x, call["dimensions"])
    return reshaped(x, call.shape)


def concatenated(parts: Sequence[Tensor], axis: int) -> Tensor:
    starts = [0, *itertools.accumulate(part.shape[axis] for part in parts)]
    shape = (*parts[0].shape[:axis], starts[-1], *parts[0].shape[axis + 1 :])
    if tensors.lane_axis(shape) == axis and math.prod(shape):
        strides = row_major(shape, tensors.lanes_last(len(shape), axis))
        placed = [
            (start + offset, stride, node)
            for start, part in zip(starts, parts, strict=False)
            for offset, stride, node in tensors.places(unrolled(part), strides)
        ]
        return View(shape, tensors.memory_of(placed, math.prod(shape)), 0, strides)
    owners = [(part, index) for part in parts for index in range(part.shape[axis])]

    def entry_at(at: list) -> Node:
        part, index = owners[at[axis]]
        return entry(part, [*at[:axis], index, *at[axis + 1 :]])

    return tabulate(shape, entry_at)


def stacked(parts: Sequence[Tensor], axis: int) -> Tensor:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return concatenated([reshaped(part, shape) for part in parts], axis)


@rule("concatenate")
def _concatenate(call: Call, *parts: Tensor) -> Tensor:
    return concatenated(parts, call["dimension"])


@rule("stack")
def _stack(call: Call, *parts: Tensor) -> Tensor:
    return stacked(parts, call["axis"])


@rule("tile")
def _tile(call: Call, x: Tensor) -> Tensor:
    if not math.prod(call.shape):
        return tensors.of_nodes(call.shape, [])
    for axis, count in enumerate(call["reps"]):
        x = x if count == 1 else concatenated([x] * count, axis)
    return x


def overlaid(
    shape: Shape, base: Tensor, top: Tensor, origin: Sequence[Coordinate], spacing: Sequence[int]
) -> Unrolled:
    """`base`, which may be a scalar, with `top` laid over it from `origin` at this spacing."""

    def entry_at(at: list[Coordinate]) -> Node:
        below, inside, source = entry(base, at[: len(base.shape)]), graph.constant(True, bool), []
        for axis, (start, step, length) in enumerate(zip(origin, spacing, top.shape, strict=True)):
            if (start, step, length) == (0, 1, shape[axis]):
                source.append(at[axis])
                continue
            distance = as_node(at[axis] - start)
            if distance.op == "constant":
                index = as_node(int(distance.detail) // step)
            else:
                index = distance / step
            inside &= (distance >= 0) & (index < length) & (index * step).equals(distance)
            source.append(clamped(index, length - 1))
        if not math.prod(top.shape) or (inside.op == "constant" and not inside.detail):
            return below
        return where(inside, entry(top, source), below)

    return tabulate(shape, entry_at)


@rule("pad")
def _pad(call: Call, x: Tensor, filler: Tensor) -> Tensor:
    config = call["padding_config"]
    origin, spacing = [int(low) for low, _, _ in config], [int(gap) + 1 for _, _, gap in config]
    return overlaid(call.shape, filler, x, origin, spacing)
