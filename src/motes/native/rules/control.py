"""Calls, branches and loops.

A branch or a loop in which no lane reads another runs on one vector at a time, in registers. So a
`while_loop` under `vmap` ends for each vector as soon as its own lanes are done. Any other runs
once for all the lanes, and passes varying values through buffers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from motes.accelerator.rewriting import MARK
from motes.native import graph, tensors
from motes.native.graph import BOOL, INDEX, MADE_IN_BUFFERS, Node, Region, Write, where
from motes.native.rules.shapes import stacked
from motes.native.tensors import Shape, Tensor, View, entry, of_nodes, unrolled
from motes.native.translation import Call, dtype_of, rule, translate
from motes.numerics.equations import COMPOSITE, expansion, scan_counts
from motes.numerics.platform import NATIVE, ONLY_FOR_XLA

Found = TypeVar("Found")

_FEW_OPERATIONS = 24
_BODY = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
    MARK: "jaxpr",
}


@rule(*_BODY)
def _call(call: Call, *operands: Tensor) -> list[Tensor]:
    return translate(call[_BODY[call.equation.primitive.name]], operands)


@rule(COMPOSITE)
def _composite(call: Call, *operands: Tensor) -> list[Tensor]:
    return translate(expansion(call.equation), operands)


@rule("motes_native")
def _marked_call(call: Call, *operands: Tensor) -> list[Tensor]:
    if call["batches"] or call["lanes"] != graph.main_lanes():
        raise call.refuse("which is better compiled alone")
    return translate(call["jaxpr"], operands)


def _for_this_platform(platforms: Sequence[Sequence[str] | None]) -> int:
    for place, names in enumerate(platforms):
        if names is None or NATIVE in names or ("cpu" in names and ONLY_FOR_XLA not in names):
            return place
    raise graph.UnsupportedError("a `platform_dependent` with no branch for the CPU")


@rule("platform_index")
def _platform_index(call: Call) -> Tensor:
    return of_nodes((), [graph.constant(_for_this_platform(call["platforms"]), call.dtype)])


def _lanes_of(shape: Shape) -> int:
    axis = tensors.lane_axis(shape)
    return 0 if axis is None else shape[axis]


def _flat(values: Sequence[Tensor]) -> list[Node]:
    return [node for value in values for node in unrolled(value).nodes.flat]


def _counts(shapes: Sequence[Shape]) -> list[int]:
    return [math.prod(tensors.without_lanes(one, tensors.lane_axis(one))) for one in shapes]


def _flat_lanes(shapes: Sequence[Shape]) -> list[int]:
    pairs = zip(shapes, _counts(shapes), strict=True)
    return [_lanes_of(shape) for shape, count in pairs for _ in range(count)]


def _shaped(shapes: Sequence[Shape], nodes: Sequence[Node]) -> list[Tensor]:
    rest, pairs = iter(nodes), zip(shapes, _counts(shapes), strict=True)
    return [of_nodes(shape, [next(rest) for _ in range(count)]) for shape, count in pairs]


def _in_registers_if_possible(build: Callable[[int], Found], shapes: Sequence[Shape]) -> Found:
    """`build(lanes)` for one vector at a time, or else `build(0)` for all the lanes at once."""
    if lanes := graph.present_region().lanes:
        return build(lanes)
    if len(lengths := set(_flat_lanes(shapes))) == 1 and (lanes := lengths.pop()):
        try:
            return build(lanes)
        except graph.CrossesLanesError:
            pass
    return build(0)


def _yield(region: Region, values: Sequence[Node], lanes: Sequence[int]) -> None:
    """End the present region. Each varying result is its own node, to be given a buffer."""
    for place, (value, own) in enumerate(zip(values, lanes, strict=True)):
        is_unchanged = region.is_loop and value is region.parameters[place]
        is_new = value.region is region and value.op not in (
            "parameter",
            "result",
            *MADE_IN_BUFFERS,
        )
        if own and not is_unchanged and not (value.lanes and is_new and value not in region.yields):
            value = graph.copied(value, own)
        region.yields.append(value)


def _results(control: Node, like: Sequence[Node], lanes: Sequence[int]) -> list[Node]:
    return [
        graph.fresh("result", (control,), node.dtype, lanes=own, detail=place)
        for place, (node, own) in enumerate(zip(like, lanes, strict=True))
    ]


def _is_light(value: Node, region: Region) -> bool:
    """Whether only a few simple operations of this region lead to it."""
    pending, count = [value], 0
    while pending and count <= _FEW_OPERATIONS:
        if (node := pending.pop()).region is region:
            if node.size or node.op in (
                "result",
                "reduce",
                "cumulate",
                "load",
                "copy",
                *MADE_IN_BUFFERS,
            ):
                return False
            count += 4 if node.lanes else 1
            pending += node.args
    return count <= _FEW_OPERATIONS


def _lifted(node: Node, region: Region) -> Node:
    """The same value, computed in the present region."""
    if node.region is not region:
        return node
    args = tuple(_lifted(arg, region) for arg in node.args)
    return graph.pure(node.op, args, node.dtype, lanes=node.lanes, detail=node.detail)


@rule("cond")
def _branch(call: Call, which: Tensor, *operands: Tensor) -> list[Tensor]:
    branches, platforms = call["branches"], call.equation.params.get("branches_platforms")
    index = tensors.clamped(entry(which, ()), len(branches) - 1)
    index = _for_this_platform(platforms) if platforms else index
    if not isinstance(index, Node):
        return translate(branches[index], operands)
    lanes = _flat_lanes(call.shapes)

    def build(local: int) -> list[Tensor]:
        regions, outside = [], []
        for branch in branches:
            with graph.nested(is_loop=False, lanes=local) as region:
                values = _flat(translate(branch, operands))
                # A value that is quicker to compute again than to copy is chosen afterwards.
                pairs = list(zip(values, lanes, strict=True))
                light = [bool(own) and not local and _is_light(a, region) for a, own in pairs]
                nothing = (graph.constant(0, value.dtype) for value in values)
                triples = zip(light, nothing, pairs, strict=True)
                kept = [(zero, 0) if is_light else pair for is_light, zero, pair in triples]
                _yield(region, [value for value, _ in kept], [own for _, own in kept])
            regions.append(region)
            outside.append(
                [_lifted(a, region) if b else None for a, b in zip(values, light, strict=True)]
            )
        control = graph.fresh("branch", (index,), BOOL, lanes=local, detail=tuple(regions))
        found = []
        for result, *own in zip(_results(control, regions[0].yields, lanes), *outside, strict=True):
            result = result if None in own else own[0]
            for place, value in enumerate(own):
                result = result if value is None else where(index.equals(place), value, result)
            found.append(result)
        return _shaped(call.shapes, found)

    return _in_registers_if_possible(build, call.shapes)


def _loop(
    turn: Callable[[list[Node]], list[Node]], first: list[Node], lanes: list[int], local: int
) -> tuple[Node, list[Node]]:
    """Repeat `turn` while the first of the values holds in any lane. Give the loop and its end."""
    first = [graph.copied(a, b) if b else a for a, b in zip(first, lanes, strict=True)]
    with graph.nested(is_loop=True, lanes=local) as region:
        for place, (node, own) in enumerate(zip(first, lanes, strict=True)):
            parameter = graph.fresh("parameter", (), node.dtype, lanes=own, detail=place)
            region.parameters.append(parameter)
        _yield(region, turn(region.parameters), lanes)
    control = graph.fresh("loop", tuple(first), BOOL, lanes=local, detail=(region,))
    return control, _results(control, first, lanes)


@rule("while")
def _while(call: Call, *operands: Tensor) -> list[Tensor]:
    split, end = call["cond_nconsts"], call["cond_nconsts"] + call["body_nconsts"]

    def tested(state: Sequence[Tensor]) -> list[Tensor]:
        return [*translate(call["cond_jaxpr"], [*operands[:split], *state]), *state]

    start = tested(operands[end:])
    shapes = [one.shape for one in start]
    varying = _lanes_of(shapes[0])

    def build(local: int) -> list[Tensor]:
        def flagged(values: list[Tensor]) -> list[Node]:
            flag = functools.reduce(Node.__or__, _flat(values[:1]), graph.constant(False, bool))
            if varying and not local:
                flag = graph.across_lanes("reduce", flag, varying, "or")
            return [flag, *_flat(values)]

        def turn(nodes: list[Node]) -> list[Node]:
            goes_on, *old = _shaped(shapes, nodes[1:])
            new = translate(call["body_jaxpr"], [*operands[split:end], *old])
            if goes_on.shape:  # Under `vmap`, a member that is done keeps its state.
                pairs = zip(new, old, strict=True)
                new = [tensors.entrywise(where, b.shape, goes_on, a, b) for a, b in pairs]
            return flagged(tested(new))

        lanes = [varying if local else 0, *_flat_lanes(shapes)]
        return _shaped(shapes, _loop(turn, flagged(start), lanes, local)[1][1:])[1:]

    return _in_registers_if_possible(build, shapes)


@rule("scan")
def _scan(call: Call, *operands: Tensor) -> list[Tensor]:
    length, (first, count) = call["length"], scan_counts(call.equation.params)
    start, rows = operands[first : first + count], operands[first + count :]
    shapes, stacks = call.shapes[:count], call.shapes[count:]
    local = graph.present_region().lanes

    def visit(carry: Sequence[Tensor], index: Any) -> tuple[list[Tensor], list[Tensor]]:
        own = (tensors.row(one, 0, index) for one in rows)
        found = translate(call["jaxpr"], [*operands[:first], *carry, *own])
        return found[:count], found[count:]

    if length <= max(call["unroll"], 1) or (local and stacks):
        kept: list[Any] = [None] * length
        for index in range(length)[:: -1 if call["reverse"] else 1]:
            start, kept[index] = visit(start, index)
        piles = [stacked(parts, 0) for parts in zip(*kept, strict=True)]
        return [*start, *(piles if length else (of_nodes(shape, []) for shape in stacks))]

    stores: list[tuple[Node, Shape, list]] = []

    def turn(nodes: list[Node]) -> list[Node]:
        index = length - 1 - nodes[1] if call["reverse"] else nodes[1]
        carry, kept = visit(_shaped(shapes, nodes[2:]), index)
        for one in map(unrolled, kept):
            strides = tensors.row_major(one.shape, tensors.lanes_last(len(one.shape), one.axis))
            stores.append((index * math.prod(one.shape), strides, tensors.places(one, strides)))
        return [nodes[1] < length - 1, nodes[1] + 1, *_flat(carry)]

    counter = [graph.constant(True, bool), graph.constant(0, INDEX)]
    control, last = _loop(turn, [*counter, *_flat(start)], [0, 0, *_flat_lanes(shapes)], local)
    found, control.detail[0].turns = _shaped(shapes, last[2:]), length
    for variable, shape, store in zip(call.equation.outvars[count:], stacks, stores, strict=True):
        (base, strides, parts), size = store, math.prod(shape)
        memory = graph.fresh("stack", (control,), dtype_of(variable.aval), size=size)
        control.detail[0].writes.extend(Write(memory, base, *part) for part in parts)
        steps = (size // length, *strides)
        found.append(View(shape, memory, 0, steps) if size else of_nodes(shape, []))
    return found
