"""Reading and writing at indices that the program computes."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from motes.native import graph, tensors
from motes.native.graph import Node, apply, where
from motes.native.rules.shapes import overlaid
from motes.native.tensors import Coordinate, Shape, Tensor, as_node, clamped, entry, unrolled
from motes.native.translation import Call, rule

_COMBINED_BY = {
    "scatter": "set",
    "scatter-add": "add",
    "scatter-sub": "sub",
    "scatter-mul": "mul",
    "scatter-min": "min",
    "scatter-max": "max",
}


def _origin(starts: Sequence[Tensor], shape: Shape, window: Shape) -> list[Coordinate]:
    triples = zip(starts, shape, window, strict=True)
    return [clamped(entry(start, ()), length - size) for start, length, size in triples]


@rule("dynamic_slice")
def _dynamic_slice(call: Call, x: Tensor, *starts: Tensor) -> Tensor:
    steps = [(axis, 1) for axis in range(len(x.shape))]
    return tensors.viewed(x, call.shape, _origin(starts, x.shape, call.shape), steps)


@rule("dynamic_update_slice")
def _dynamic_update_slice(call: Call, x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    return overlaid(x.shape, x, update, _origin(starts, x.shape, update.shape), [1] * len(x.shape))


class _Windows(NamedTuple):
    """How a gather's result, or a scatter's updates, lie in the operand."""

    shape: Shape
    """Of the operand."""
    sizes: Shape
    """Of one window, on each of the operand's axes."""
    axes: dict[int, int]
    """For each of the result's axes that runs along a window, the operand's axis."""
    indices: Tensor
    indexed: Sequence[int]
    batched: dict[int, int]
    """For each of the operand's batch axes, that of the indices."""

    def locate(self, at: Sequence[Coordinate]) -> tuple[list[Coordinate], Node]:
        """The coordinates in the operand, and whether they needed no clamping."""
        outer = [one for axis, one in enumerate(at) if axis not in self.axes]
        found: list[Coordinate] = [0] * len(self.shape)
        fits = graph.constant(True, bool)
        for place, axis in enumerate(self.indexed):
            start = entry(self.indices, [*outer, place])
            start = start if start.dtype.itemsize >= 4 else start.astype(np.int32)
            highest = self.shape[axis] - self.sizes[axis]
            found[axis] = clamped(start, highest)
            fits &= start.astype(f"u{start.dtype.itemsize}") <= highest
        for axis, source in self.batched.items():
            found[axis] = outer[source]
        for source, axis in self.axes.items():
            found[axis] = found[axis] + at[source]
        return found, fits


def _window_axes(rank: int, own: Sequence[int], absent: Sequence[int]) -> dict[int, int]:
    return dict(zip(own, (axis for axis in range(rank) if axis not in absent), strict=True))


@rule("gather")
def _gather(call: Call, x: Tensor, indices: Tensor) -> Tensor:
    numbers = call["dimension_numbers"]
    absent = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = _Windows(
        x.shape,
        tuple(map(int, call["slice_sizes"])),
        _window_axes(len(x.shape), numbers.offset_dims, absent),
        indices,
        numbers.start_index_map,
        dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)),
    )
    fills = call["mode"] == GatherScatterMode.FILL_OR_DROP
    if fills and not isinstance(call["fill_value"], int | float | np.number | np.bool_):
        filler: Any = np.iinfo(call.dtype).max  # The default for keys, which has every bit set.
    else:
        filler = call["fill_value"]

    def entry_at(at: list[Coordinate]) -> Node:
        source, fits = windows.locate(at)
        return where(fits, entry(x, source), filler) if fills else entry(x, source)

    return tensors.tabulate(call.shape, entry_at)


@rule(*_COMBINED_BY)
def _scatter(call: Call, x: Tensor, indices: Tensor, updates: Tensor) -> Tensor:
    how, numbers = _COMBINED_BY[call.equation.primitive.name], call["dimension_numbers"]
    if how == "set" and call["update_jaxpr"] is not None:
        raise call.refuse("with a function of its own")
    if not math.prod(x.shape) or not math.prod(updates.shape):
        return x
    absent = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    axes = _window_axes(len(x.shape), numbers.update_window_dims, absent)
    sizes = {axis: updates.shape[source] for source, axis in axes.items()}
    batched = zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    windows = _Windows(
        x.shape,
        tuple(sizes.get(axis, 1) for axis in range(len(x.shape))),
        axes,
        indices,
        numbers.scatter_dims_to_operand_dims,
        dict(batched),
    )
    x, updates = unrolled(x), unrolled(updates)
    nodes = x.nodes.copy()
    for place, update in np.ndenumerate(updates.nodes):
        at: list[Coordinate] = list(place)
        if updates.axis is not None:
            at[updates.axis] = graph.iota(updates.lanes)
        target, fits = windows.locate(at)
        if call["mode"] == GatherScatterMode.CLIP:
            fits = graph.constant(True, bool)
        lane = None if x.axis is None else as_node(target[x.axis])
        for cell, matches in _candidates(target, x):
            change = _Change(how, update, updates.lanes, lane, fits & matches)
            nodes[cell] = change.made_to(nodes[cell], x.lanes, call)
    return tensors.Unrolled(x.shape, x.axis, nodes)


def _candidates(target: list[Coordinate], x: tensors.Unrolled) -> list[tuple[Shape, Node]]:
    """The nodes that these coordinates may fall on, each with the condition that they do."""
    options = []
    for axis, coordinate in enumerate(map(as_node, target)):
        if axis == x.axis or coordinate.op == "constant":
            known = 0 if axis == x.axis else int(coordinate.detail)
            options.append([(known, graph.constant(True, bool))])
        else:
            options.append([(index, coordinate.equals(index)) for index in range(x.shape[axis])])
    found = []
    for choice in itertools.product(*options):
        matches = graph.constant(True, bool)
        for _, condition in choice:
            matches &= condition
        found.append((tuple(index for index, _ in choice), matches))
    return found


class _Change(NamedTuple):
    """What one node of the updates does to one node of the operand."""

    how: str
    update: Node
    lanes: int
    """Of the update."""
    lane: Node | None
    """The operand's lane that each of them goes to."""
    applies: Node

    def _combined(self, old: Node, new: Node) -> Node:
        return new if self.how == "set" else apply(self.how, old, new)

    def made_to(self, old: Node, lanes: int, call: Call) -> Node:
        update, lane, applies = self.update, self.lane, self.applies
        if not self.lanes or (
            lane is not None and lane is graph.iota(lanes) and lanes == self.lanes
        ):
            if lane is not None and not self.lanes:
                applies &= lane.equals(graph.iota(lanes))
            return where(applies, self._combined(old, update), old)
        if lane is not None:
            if graph.present_region().lanes:
                raise graph.CrossesLanesError
            # The buffer has a spare entry at its end, which takes the updates that are dropped.
            parts = (where(applies, lane, lanes), update)
            parts = (one if one.lanes else graph.copied(one, self.lanes) for one in parts)
            args = (graph.copied(old, lanes), *parts)
            return graph.fresh("scatter", args, old.dtype, lanes=lanes, detail=self.how)
        if self.how == "set":
            raise call.refuse("from many particles into one small array")
        how = "add" if self.how == "sub" else self.how
        counted = where(applies, update, graph.neutral(how, update.dtype))
        return self._combined(old, graph.across_lanes("reduce", counted, self.lanes, how))
