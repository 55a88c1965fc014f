"""The order of a vector's operations, and which of them can be skipped.

`vmap` turns a branch into a selection between two computed values. Where one side is costly and
feeds nothing else, it is computed only for the vectors in which some lane takes it.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Sequence

from motes.native.graph import Node
from motes.native.liveness import CONTROL, Live

_WORTH_SKIPPING = 32
_COSTS = {"div": 4, "sqrt": 6, "load": 16, "library": 400, "cumulate": 12, "bitcast": 0, "copy": 0}


def cost(node: Node, live: Live) -> int:
    """In simple vector instructions, roughly."""
    if node.op not in CONTROL:
        return _COSTS.get(node.op, 1) if node.lanes else 0
    inner = sum(cost(one, live) for region in node.detail for one in live.members[region])
    return (node.detail[0].turns or 3) * inner if node.op == "loop" else inner


@dataclasses.dataclass(eq=False)
class _Arm:
    """One side of a selection."""

    parent: "_Arm | None"
    depth: int
    cost: int = 0


@dataclasses.dataclass
class Order:
    """Nodes that are always computed, and for a selection and a side, those that only it needs."""

    always: list[Node]
    guarded: dict[tuple[Node, int], list[Node]]


def _depth_first(ends: Sequence[Node], inputs: Callable[[Node], Sequence[Node]]) -> list[Node]:
    """Each node after its inputs. One result is finished at a time, so few registers are live."""
    found, seen, pending = [], set(), [(node, False) for node in reversed(ends)]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            found.append(node)
        elif node not in seen:
            seen.add(node)
            pending += [(node, True), *((one, False) for one in reversed(inputs(node)))]
    return found


def _marks_a_fault(node: Node) -> bool:
    """A selection of NaN or an infinity is taken to be rare, so its other side is always needed."""
    return node.op == "constant" and not math.isfinite(node.detail)


def _common(a: _Arm, b: _Arm) -> _Arm:
    while a is not b:
        a, b = (a, b) if a.depth > b.depth else (b, a)
        a = a.parent or a
    return a


def ordered(ends: Sequence[Node], own: Callable[[Node], bool], live: Live) -> Order:
    """The nodes that these ends need. The inputs of one that is not `own` are not followed."""

    def inputs(node: Node) -> Sequence[Node]:
        return live.inputs[node] if own(node) else ()

    nodes, top = _depth_first(ends, inputs), _Arm(None, 0)
    arms, sides = dict.fromkeys(ends, top), {}
    for node in reversed(nodes):
        arm = arms[node] = top if node.op == "cumulate" else arms[node]
        arm.cost += cost(node, live) if own(node) else 0
        for place, one in enumerate(inputs(node)):
            reader = arm
            is_side = node.op == "select" and place and one.lanes
            if is_side and not _marks_a_fault(node.args[3 - place]):
                sides[reader := _Arm(arm, arm.depth + 1)] = (node, place)
            arms[one] = _common(arms.get(one, reader), reader)
    for arm in reversed(sides):
        (arm.parent or top).cost += arm.cost
    lists: dict[_Arm, list[Node]] = collections.defaultdict(list)
    for node in nodes:
        arm = arms[node]
        while arm.parent is not None and arm.cost < _WORTH_SKIPPING:
            arm = arm.parent
        lists[arm].append(node)
    return Order(lists.pop(top, []), {sides[arm]: own for arm, own in lists.items()})
