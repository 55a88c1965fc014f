"""The third pass: each region as a list of steps, with as few loops over the lanes as can be.

A stage is one such loop. Only a node that needs all the lanes of its operand ends one: a reduction,
a gather, a scatter, or a branch or loop that holds any of these. All else stays in registers. A
varying value is computed by the first stage that needs it, and gets a buffer if a later step does.
"""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Sequence

from motes.native import graph
from motes.native.graph import MADE_IN_BUFFERS, Node, Region, Write
from motes.native.liveness import CONTROL, Live

_FEW_LANES = 512


@dataclasses.dataclass(eq=False)
class Stage:
    """A loop over the lanes."""

    lanes: int
    computed: set[Node] = dataclasses.field(default_factory=set)
    kept: list[Node] = dataclasses.field(default_factory=list)
    """The values that it leaves in their buffers."""
    reductions: list[Node] = dataclasses.field(default_factory=list)
    writes: list[Write] = dataclasses.field(default_factory=list)
    loaded: dict[Node, None] = dataclasses.field(default_factory=dict)
    """What it takes from earlier steps: uniform values, varying ones and memories."""

    @property
    def ends(self) -> list[Node]:
        stored = (node for write in self.writes for node in (write.base, write.value))
        return [*self.kept, *(node.args[0] for node in self.reductions), *stored]


Step = Stage | Node | Write


@dataclasses.dataclass
class Plan:
    """The steps of one region."""

    steps: list[Step]
    written: dict[Node, int]
    """The position of the stage that fills each buffer."""
    last_read: dict[Node, float]
    """That of the last step to read each buffer. Half a step more, if not lane by lane."""


def is_in_stage(node: Node) -> bool:
    """Whether a stage computes it. Any other varying node is made in a buffer."""
    if node.op == "result":
        return bool(node.args[0].lanes)
    return bool(node.lanes) and node.op not in ("parameter", "iota", *MADE_IN_BUFFERS)


def owner(node: Node) -> Node:
    """The node whose buffer this memory is."""
    return node.args[0] if node.op == "buffer" else node


def _levels(region: Region, live: Live) -> dict[Node, int]:
    """How many rounds of stages must end before each node can be used."""
    level: dict[Node, int] = collections.defaultdict(int)

    in_order: set[Node] = set()

    def in_buffer(node: Node) -> int:
        return level[node] + (node.region is region and is_in_stage(node))

    for node in live.members[region]:
        needs_buffers = node.op in ("buffer", *MADE_IN_BUFFERS) or (
            node.op in CONTROL and not node.lanes
        )
        first = max(
            map(in_buffer if needs_buffers else level.__getitem__, live.inputs[node]), default=0
        )
        is_filled = node.op == "pack" and any(arg.lanes for arg in node.args)
        # Threads cannot share a running total, so the gathers that follow one have their own stage.
        follows = any(one in in_order and level[one] == first for one in node.args)
        waits = follows and node.op == "load" and node.lanes > _FEW_LANES
        if node.op == "cumulate" or (follows and node.lanes and not waits):
            in_order.add(node)
        level[node] = first + (node.op == "reduce" or is_filled or waits)
    return level


def plan(region: Region, live: Live, ends: Sequence[Node]) -> Plan:
    """The steps that compute these nodes, and leave the varying ones in buffers."""
    level, zero = _levels(region, live), graph.constant(0, graph.INDEX)
    scalars: dict[int, list[Step]] = collections.defaultdict(list)
    stages: dict[int, dict[int, Stage]] = collections.defaultdict(dict)
    kept: dict[Node, None] = {}

    def stage_at(time: int, lanes: int) -> Stage:
        return stages[time].setdefault(lanes, Stage(lanes))

    def keep(nodes: Iterable[Node]) -> None:
        kept.update((one, None) for one in nodes if one.region is region and is_in_stage(one))

    def store(write: Write) -> None:
        time, lanes = max(level[write.base], level[write.value]), write.value.lanes
        (stage_at(time, lanes).writes if lanes else scalars[time]).append(write)

    keep(ends)
    for node in live.members[region]:
        if node.op == "reduce":
            stage_at(level[node] - 1, node.args[0].lanes).reductions.append(node)
        elif node.op == "pack":
            for place, value in zip(node.detail, node.args, strict=True):
                store(Write(node, zero, place[0], place[1], value))
        elif node.op == "load" and level[node] > max(level[arg] for arg in node.args):
            keep(node.args[1:])
        elif not is_in_stage(node):
            keep(live.inputs[node] if node.op != "result" else ())
            scalars[level[node]].append(node)
    for write in live.writes(region):
        store(write)
    for node in kept:
        stage_at(level[node], node.lanes).kept.append(node)

    steps: list[Step] = []
    makers: dict[Node, Stage] = {}
    for time in sorted({*scalars, *stages}):
        steps += scalars[time]
        for stage in stages[time].values():
            _fill(stage, region, live, makers)
            steps.append(stage)
    return _with_positions(steps, live)


def _fill(stage: Stage, region: Region, live: Live, makers: dict[Node, Stage]) -> None:
    """Give a stage all that its ends need, unless an earlier stage has computed it."""
    pending = stage.ends
    while pending:
        node = pending.pop()
        if node in stage.computed or node in stage.loaded:
            continue
        maker = makers.get(node.args[0] if node.op == "result" else node)
        if node.region is region and is_in_stage(node) and maker in (None, stage):
            makers[node] = stage
            stage.computed.add(node)
            pending += live.inputs[node]
            continue
        stage.loaded[node] = None
        if maker is not None and node not in maker.kept:
            maker.computed.add(node)
            maker.kept.append(node)


def _with_positions(steps: list[Step], live: Live) -> Plan:
    found = Plan(steps, {}, {})
    for position, step in enumerate(steps):
        if isinstance(step, Stage):
            found.written.update(zip(step.kept, itertools.repeat(position)))
            reads = [*step.loaded, *(write.memory for write in step.writes)]
        else:
            reads = [step.memory] if isinstance(step, Write) else live.inputs[step]
        for node in reads:
            if node.lanes or node.size:
                when = position + (0 if isinstance(step, Stage) and node.lanes else 0.5)
                found.last_read[owner(node)] = max(when, found.last_read.get(owner(node), 0))
    return found
