"""Sums, extremes, running totals and sorts."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from motes.native import graph, tensors
from motes.native.graph import Node, apply, where
from motes.native.rules.arithmetic import ordered
from motes.native.rules.shapes import reversed_along
from motes.native.tensors import Tensor, Unrolled, unrolled
from motes.native.translation import Call, rule

_HOW = {"sum": "add", "prod": "mul"} | {name: name for name in ("max", "min", "and", "or", "xor")}
_LONGEST_SORT = 32


def _collapsed(x: Unrolled, axes: Sequence[int], fn: Callable[[list[Node]], Node]) -> Unrolled:
    """`fn` of the nodes along these axes."""
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    groups = x.nodes.transpose([*kept, *axes])
    nodes = np.empty(groups.shape[: len(kept)], object)
    for place in np.ndindex(nodes.shape):
        nodes[place] = fn(list(groups[(*place, ...)].flat))
    axis = kept.index(x.axis) if x.axis in kept else None
    return Unrolled(tuple(x.shape[axis] for axis in kept), axis, nodes)


def reduced(x: Tensor, axes: Sequence[int], how: str, dtype: np.dtype) -> Unrolled:
    x = unrolled(x)

    def combined(nodes: list[Node]) -> Node:
        if not nodes:
            return graph.constant(graph.neutral(how, dtype), dtype)
        found = functools.reduce(partial(apply, how), nodes)
        return graph.across_lanes("reduce", found, x.lanes, how) if x.axis in axes else found

    return _collapsed(x, axes, combined)


@rule(*(f"reduce_{name}" for name in _HOW))
def _reduce(call: Call, x: Tensor) -> Tensor:
    how = _HOW[call.equation.primitive.name.removeprefix("reduce_")]
    return reduced(x, call["axes"], how, call.dtype)


@rule("argmax", "argmin")
def _place_of_extreme(call: Call, x: Tensor) -> Tensor:
    """The first place that holds the extreme, or the first NaN."""
    x, how = unrolled(x), call.equation.primitive.name.removeprefix("arg")

    def along_lanes(nodes: list[Node]) -> Node:
        (node,) = nodes
        is_best = node.equals(graph.across_lanes("reduce", node, x.lanes, how)) | node.differs(node)
        places = where(is_best, graph.iota(x.lanes), x.lanes)
        return graph.across_lanes("reduce", places, x.lanes, "min").astype(call.dtype)

    def among(nodes: list[Node]) -> Node:
        best, found = nodes[0], graph.constant(0, call.dtype)
        for place, node in enumerate(nodes[1:], 1):
            stays = (best >= node if how == "max" else best <= node) | best.differs(best)
            best, found = where(stays, best, node), where(stays, found, place)
        return found

    return _collapsed(x, call["axes"], along_lanes if x.axis in call["axes"] else among)


def _along(
    fn: Callable[[list[list[Node]]], list[list[Node]]], operands: Sequence[Unrolled], axis: int
) -> list[Unrolled]:
    """`fn` of each operand's nodes along an axis, which gives as many again."""
    found = [one.nodes.copy() for one in operands]
    lines = [np.moveaxis(nodes, axis, -1) for nodes in found]
    for place in np.ndindex(lines[0].shape[:-1]):
        for line, new in zip(lines, fn([list(line[place]) for line in lines]), strict=True):
            line[place] = new
    return [Unrolled(one.shape, one.axis, new) for one, new in zip(operands, found, strict=True)]


@rule("cumsum", "cumprod", "cummax", "cummin")
def _cumulate(call: Call, x: Tensor) -> Tensor:
    how, axis = _HOW[call.equation.primitive.name.removeprefix("cum")], call["axis"]
    flipped = [axis] if call["reverse"] else []
    x = unrolled(reversed_along(x, flipped))

    def running(lines: list[list[Node]]) -> list[list[Node]]:
        if axis == x.axis:
            return [[graph.across_lanes("cumulate", node, x.lanes, how) for node in lines[0]]]
        return [list(itertools.accumulate(lines[0], partial(apply, how)))]

    return reversed_along(_along(running, [x], axis)[0], flipped)


def _sort_key(x: Node) -> Node:
    """JAX sorts both zeros alike, and every NaN last."""
    if x.dtype.kind != "f":
        return x
    return ordered(where(x.differs(x), math.nan, where(x.equals(0), 0, x)))


def _unsigned(x: Node) -> Node:
    """An unsigned integer that sorts as this one does, with an even number of bytes."""
    if x.dtype.kind != "i":
        return x.astype(f"u{max(x.dtype.itemsize, 2)}")
    return _unsigned((x ^ np.iinfo(x.dtype).min).view(f"u{x.dtype.itemsize}"))


@rule("sort")
def _sort(call: Call, *operands: Tensor) -> Sequence[Tensor]:
    axis, count = call["dimension"], call["num_keys"]
    is_along_lanes = axis == tensors.lane_axis(call.shape)
    if not is_along_lanes and call.shape[axis] > _LONGEST_SORT:
        raise call.refuse("of a long array for each particle")

    def by_radix(lines: list[list[Node]]) -> list[list[Node]]:
        """A stable sort by each key in turn, from the last."""
        nodes, lanes = [line[0] for line in lines], call.shape[axis]
        if graph.present_region().lanes:
            raise graph.CrossesLanesError
        for place in reversed(range(count)):
            key = graph.copied(_unsigned(_sort_key(nodes[place])), lanes)
            order = graph.fresh("sort", (key,), graph.INDEX, lanes=lanes)
            nodes = [tensors.at_lane(node, order) for node in nodes]
        return [[node] for node in nodes]

    def by_exchanges(lines: list[list[Node]]) -> list[list[Node]]:
        """Odd-even transposition, which is stable."""
        lines = [*(list(map(_sort_key, line)) for line in lines[:count]), *lines]
        for turn in range(size := len(lines[0])):
            for left in range(turn % 2, size - 1, 2):
                swaps = graph.constant(False, bool)
                for a, b in (line[left : left + 2] for line in reversed(lines[:count])):
                    swaps = (a > b) | (a.equals(b) & swaps)
                for line in lines:
                    a, b = line[left : left + 2]
                    line[left : left + 2] = where(swaps, b, a), where(swaps, a, b)
        return lines[count:]

    return _along(by_radix if is_along_lanes else by_exchanges, list(map(unrolled, operands)), axis)
