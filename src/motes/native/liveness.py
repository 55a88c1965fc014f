"""The second pass: which nodes the results need, and what each region takes from outside it."""

import collections
import dataclasses
from collections.abc import Iterable, Sequence

from motes.native.graph import Node, Region, Write

CONTROL = ("loop", "branch")


@dataclasses.dataclass
class Live:
    """The part of a graph that is needed."""

    members: dict[Region, list[Node]]
    """Each region's nodes, in an order in which they can be computed."""
    inputs: dict[Node, list[Node]]
    """What each node needs. For a loop or a branch, that includes all that its regions capture."""
    places: dict[Node, list[int]]
    """Which of the values that a loop or a branch yields are needed."""
    results: dict[Node, list[Node]]
    """The nodes that read those, and the memories that a loop fills."""

    def writes(self, region: Region) -> list[Write]:
        return [write for write in region.writes if write.memory in self.inputs]

    def ends(self, control: Node, region: Region) -> list[Node]:
        """All that one of a control node's regions must compute."""
        stored = [node for write in self.writes(region) for node in (write.base, write.value)]
        return [*(region.yields[place] for place in self.places[control]), *stored]


def _mark(outputs: Iterable[Node]) -> tuple[set[Node], dict[Node, set[int]]]:
    live, pending = set(), list(outputs)
    places: dict[Node, set[int]] = collections.defaultdict(set)
    owners: dict[Region, Node] = {}

    def need(control: Node, place: int) -> None:
        if place not in places[control]:
            places[control].add(place)
            pending.extend(region.yields[place] for region in control.detail)
            if control.op == "loop":
                owners[control.detail[0]] = control
                pending.extend((control.args[place], control.detail[0].parameters[place]))

    while pending:
        if (node := pending.pop()) in live:
            continue
        live.add(node)
        if node.op == "loop":
            need(node, 0)
            continue
        if node.op == "parameter":
            need(owners[node.region], node.detail)
        elif node.op == "result":
            need(node.args[0], node.detail)
        elif node.op == "stack":
            own = (write for write in node.args[0].detail[0].writes if write.memory is node)
            pending.extend(part for write in own for part in (write.base, write.value))
        pending.extend(node.args)
    return live, places


def _analysed(outputs: Sequence[Node]) -> Live:
    nodes, places = _mark(outputs)
    ordered = sorted(nodes, key=lambda node: node.number)
    live = Live(
        collections.defaultdict(list),
        {node: list(node.args) for node in ordered},
        {control: sorted(own) for control, own in places.items()},
        collections.defaultdict(list),
    )
    for node in ordered:
        live.members[node.region].append(node)
        if node.op in ("result", "stack"):
            live.results[node.args[0]].append(node)
        if node.op in CONTROL:
            own = [node.args[place] for place in live.places[node] if node.op == "loop"]
            used = own or list(node.args)
            for region in node.detail:
                used += (arg for member in live.members[region] for arg in live.inputs[member])
                used += live.ends(node, region)
            outer = (one for one in used if one.region.depth <= node.region.depth)
            live.inputs[node] = list(dict.fromkeys(outer))
    return live


def _fuse_products(live: Live, outputs: Sequence[Node]) -> None:
    """Join a sum with a product that nothing else reads.

    LLVM could do so, but would decide afresh for each loop, and two programs that share a
    formula would then round it differently.
    """
    readers = collections.Counter(arg for node in live.inputs for arg in node.args)
    readers.update(outputs)
    for control in live.places:
        readers.update(end for region in control.detail for end in live.ends(control, region))
    for node in live.inputs:
        if node.op not in ("add", "sub") or node.dtype.kind != "f":
            continue
        for side, term in enumerate(node.args):
            is_alike = (term.region, term.lanes) == (node.region, node.lanes)
            if term.op == "mul" and readers[term] == 1 and is_alike:
                negated = None if node.op == "add" else (2, 0)[side]
                node.op, node.args, node.detail = "fma", (*term.args, node.args[1 - side]), negated
                break


def live_part(outputs: Sequence[Node]) -> Live:
    _fuse_products(_analysed(outputs), outputs)
    return _analysed(outputs)
