"""Arrays, as the compiler holds them while it reads a program.

One axis of an array may lie along the lanes, and the others are unrolled into a node for each
entry. An array that is already in memory stays there, as a view, until its entries are needed.
Every way of moving entries about is written with `entry`, so a guess at which axis holds the
particles can make a program slow, but not wrong.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from motes.native import graph
from motes.native.graph import INDEX, Node, UnsupportedError, where

Shape = tuple[int, ...]
Coordinate = int | Node

MOST_UNROLLED = 1024
"""Entries of one array, apart from its lanes."""
_LONG_AXIS = 64
# From a longer table, one load is quicker than a chain of selections.
_SHORT_TABLE = 4


@dataclasses.dataclass(frozen=True)
class Unrolled:
    """An array of nodes, in which the axis along the lanes has length 1."""

    shape: Shape
    axis: int | None
    nodes: np.ndarray

    @property
    def lanes(self) -> int:
        return 0 if self.axis is None else self.shape[self.axis]


@dataclasses.dataclass(frozen=True)
class View:
    """An array in memory, with strides in entries."""

    shape: Shape
    memory: Node
    offset: Coordinate
    strides: Shape


Tensor = Unrolled | View


def lane_axis(shape: Shape) -> int | None:
    """The axis as long as the cloud. Failing that, one that is too long to unroll."""
    if graph.main_lanes() > 2 and graph.main_lanes() in shape:
        return shape.index(graph.main_lanes())
    return shape.index(max(shape)) if max(shape, default=0) > _LONG_AXIS else None


def without_lanes(shape: Shape, axis: int | None) -> Shape:
    return tuple(1 if place == axis else length for place, length in enumerate(shape))


def row_major(shape: Shape, order: Sequence[int] | None = None) -> Shape:
    """The strides of a dense array whose axes lie in this order."""
    order = list(range(len(shape)) if order is None else order)
    later = (order[order.index(axis) + 1 :] for axis in range(len(shape)))
    return tuple(math.prod(shape[other] for other in others) for others in later)


def lanes_last(rank: int, axis: int | None) -> Shape:
    """An order of axes in which each entry's lanes are contiguous."""
    return tuple(sorted(range(rank), key=lambda place: place == axis))


def tabulate(shape: Shape, entry_at: Callable[[list[Coordinate]], Node]) -> Unrolled:
    """The array with these entries."""
    axis = lane_axis(shape)
    compact = without_lanes(shape, axis)
    has_pairs = axis is not None and shape[axis] > _LONG_AXIS // 2 and shape[axis] in compact
    if math.prod(compact) > MOST_UNROLLED or max(compact, default=0) > 2 * _LONG_AXIS or has_pairs:
        raise UnsupportedError(f"an array of shape {shape}, which is too large to unroll")
    nodes = np.empty(compact, object)
    for place in np.ndindex(compact):
        coordinates: list[Coordinate] = list(place)
        if axis is not None:
            coordinates[axis] = graph.iota(shape[axis])
        nodes[place] = entry_at(coordinates)
    return Unrolled(shape, axis, nodes)


def of_nodes(shape: Shape, nodes: Sequence[Node]) -> Unrolled:
    """The array whose nodes are these, in row-major order."""
    axis = lane_axis(shape)
    return Unrolled(shape, axis, np.array(nodes, object).reshape(without_lanes(shape, axis)))


def unrolled(tensor: Tensor) -> Unrolled:
    if isinstance(tensor, Unrolled) and tensor.axis == lane_axis(tensor.shape):
        return tensor
    return tabulate(tensor.shape, functools.partial(entry, tensor))


def of_constant(array: np.ndarray) -> Tensor:
    if array.size <= MOST_UNROLLED and lane_axis(array.shape) is None:
        return of_nodes(array.shape, [graph.constant(value, array.dtype) for value in array.flat])
    table = graph.pure("table", (), array.dtype, size=array.size, detail=array.ravel())
    return View(array.shape, table, 0, row_major(array.shape))


def as_node(coordinate: Coordinate) -> Node:
    return coordinate if isinstance(coordinate, Node) else graph.constant(coordinate, INDEX)


def _plain(coordinate: Any) -> Coordinate:
    if not isinstance(coordinate, Node):
        return int(coordinate)
    return int(coordinate.detail) if coordinate.op == "constant" else coordinate


def clamped(index: Coordinate, highest: int) -> Coordinate:
    """An index of any integer type, brought within 0 and `highest`."""
    index = _plain(index)
    if not isinstance(index, Node) or highest == 0:
        return 0 if isinstance(index, Node) else min(max(index, 0), highest)
    if index.op == "iota" and index.lanes <= highest + 1:
        return index
    index = index if index.dtype.itemsize >= 4 else index.astype(INDEX)
    index = index if index.dtype.kind == "u" else graph.apply("max", index, 0)
    return graph.apply("min", index, highest).astype(INDEX)


def _load(memory: Node, terms: Sequence[Coordinate]) -> Node:
    """The entry at the sum of these terms. Consecutive lanes are read with no gather."""
    uniform: Any = 0
    varying, pending = [], list(terms)
    while pending:
        term = pending.pop()
        if not isinstance(term, Node) or not term.lanes:
            uniform = uniform + term
        elif term.op == "add":
            pending.extend(term.args)
        else:
            varying.append(term)
    if len(varying) == 1 and varying[0].op == "iota" and varying[0].lanes <= memory.size:
        lanes = varying[0].lanes
        return graph.pure("window", (memory, as_node(uniform)), memory.dtype, lanes=lanes)
    return graph.pure("load", (memory, as_node(sum(varying, uniform))), memory.dtype)


def at_lane(node: Node, lane: Coordinate) -> Node:
    if not node.lanes or (isinstance(lane, Node) and (lane.op, lane.lanes) == ("iota", node.lanes)):
        return node
    return as_node(lane) if node.op == "iota" else _load(graph.buffer_of(node), [lane])


def choose(index: Node, options: Sequence[Node]) -> Node:
    """The option at this index, or the first if there is none."""
    if len(options) > _SHORT_TABLE and not any(option.lanes for option in options):
        try:
            return _load(packed(Unrolled((len(options),), None, np.array(options))), [index])
        except graph.CrossesLanesError:
            pass  # Options that were computed in registers have no table.
    found = options[0]
    for place, option in enumerate(options[1:], 1):
        found = where(index.equals(place), option, found)
    return found


def entry(tensor: Tensor, coordinates: Sequence[Coordinate]) -> Node:
    """The entry at these coordinates, which must be in range in every lane."""
    pairs = zip(coordinates, tensor.shape, strict=True)
    coordinates = [0 if length == 1 else _plain(one) for one, length in pairs]
    if isinstance(tensor, View):
        steps = zip(coordinates, tensor.strides, strict=True)
        return _load(tensor.memory, [tensor.offset, *(a * b for a, b in steps if b)])
    lane: Coordinate = 0
    if tensor.axis is not None:
        lane, coordinates[tensor.axis] = coordinates[tensor.axis], 0
    known = tuple(slice(None) if isinstance(one, Node) else one for one in coordinates)
    options = tensor.nodes[known]
    if isinstance(options, Node):
        return at_lane(options, lane)
    unknown = [one for one in coordinates if isinstance(one, Node)]
    index = sum(a * b for a, b in zip(unknown, row_major(options.shape), strict=True))
    return choose(as_node(index), [at_lane(option, lane) for option in options.flat])


def places(tensor: Unrolled, strides: Shape) -> list[tuple[int, int, Node]]:
    """For each node: its offset in a memory with these strides, its lanes' stride, and itself."""
    stride = 0 if tensor.axis is None else strides[tensor.axis]
    return [
        (
            sum(a * b for a, b in zip(place, strides, strict=True)),
            stride,
            graph.copied(node, tensor.lanes) if tensor.lanes and not node.lanes else node,
        )
        for place, node in np.ndenumerate(tensor.nodes)
    ]


def memory_of(
    parts: Sequence[tuple[int, int, Node]], size: int, make: Callable[..., Node] = graph.pure
) -> Node:
    """A memory that holds these nodes, each at its offset and stride."""
    nodes, detail = tuple(part[2] for part in parts), tuple(part[:2] for part in parts)
    return make("pack", nodes, nodes[0].dtype, lanes=0, size=size, detail=detail)


def packed(tensor: Unrolled) -> Node:
    """A memory with this array in row-major order."""
    return memory_of(places(tensor, row_major(tensor.shape)), math.prod(tensor.shape))


def viewed(
    tensor: Tensor, shape: Shape, origin: Sequence[Coordinate], steps: Sequence[tuple[int, int]]
) -> Tensor:
    """The array that starts at `origin`, and whose axis k takes `steps[k]`: an axis and a step."""
    if isinstance(tensor, View):
        offset = sum((a * b for a, b in zip(origin, tensor.strides, strict=True)), tensor.offset)
        strides = tuple(step and tensor.strides[axis] * step for axis, step in steps)
        return View(shape, tensor.memory, offset, strides)

    def entry_at(coordinates: list[Coordinate]) -> Node:
        source = list(origin)
        for coordinate, (axis, step) in zip(coordinates, steps, strict=True):
            if step:
                source[axis] = source[axis] + coordinate * step
        return entry(tensor, source)

    return tabulate(shape, entry_at)


def row(tensor: Tensor, axis: int, index: Coordinate) -> Tensor:
    """The array at this index of one axis, without that axis."""
    others = [other for other in range(len(tensor.shape)) if other != axis]
    origin = [index if other == axis else 0 for other in range(len(tensor.shape))]
    shape = tuple(tensor.shape[other] for other in others)
    return viewed(tensor, shape, origin, [(other, 1) for other in others])


def entrywise(fn: Callable[..., Node], shape: Shape, *operands: Tensor) -> Unrolled:
    """`fn` of each entry. An operand may be a scalar, or have axes of length 1."""
    if all(isinstance(one, Unrolled) and not one.shape for one in operands) and not shape:
        return Unrolled((), None, np.array(fn(*(entry(one, ()) for one in operands)), object))
    return tabulate(shape, lambda at: fn(*(entry(one, at[: len(one.shape)]) for one in operands)))
