"""The main function, which does the scalar work and calls the stages, and the module around it."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from motes.native import stages
from motes.native.codegen.frame import LINE, Buffer, Frame
from motes.native.codegen.instructions import binary
from motes.native.codegen.lanes import count_of_chunks
from motes.native.codegen.text import I32, Function, Type
from motes.native.codegen.values import Writer
from motes.native.codegen.vectors import StageWriter
from motes.native.graph import Node, Region, Write
from motes.native.liveness import CONTROL, Live
from motes.native.stages import Stage

# Work is counted in operations on one lane, of which a core does about 30 in a nanosecond.
_WORTH_SHARING = 1_200_000
"""Sharing a stage among threads takes microseconds, to signal and to move data between caches."""
# A loop of unknown length counts as this many turns.
_TURNS = 8


@dataclasses.dataclass(frozen=True)
class Module:
    """A program in LLVM's language. Its entry is `void motes_main(ptr frame)`."""

    text: str
    frame_size: int
    work: float
    most_chunks: int
    """The most that threads share in one stage."""


class _MainWriter(Writer):
    def __init__(self, live: Live, frame: Frame, register: int) -> None:
        super().__init__(Function("void @motes_main(ptr %frame)", {}), live, frame)
        self.register = register
        self.functions: list[Function] = []
        self.after: dict[Node, list[str]] = {}
        """Room just after each uniform value, for a store that hands it to the stages."""
        self.destinations: dict[Node, dict[int, Buffer]] = {}
        """The buffers in which each branch and loop leaves its varying results."""
        self.repeats, self.work = 1.0, 0.0
        self.has_loop = any(
            node.op == "loop" and (node.detail[0].turns or 0) > _TURNS for node in live.places
        )
        self.heaviest: dict[int, float] = collections.defaultdict(float)
        self.calls: list[tuple[list[str], str, int]] = []

    def define(self, node: Node, value: str) -> None:
        self.values[node], self.after[node] = value, self.f.gap()

    def holds_anywhere(self, flag: Node) -> str:
        return self.value(flag)

    def region(self, control: Node, region: Region) -> None:
        destinations = self.destinations[control]
        ends = {region.yields[place]: buffer for place, buffer in destinations.items()}
        ends = {node: buffer for node, buffer in ends.items() if node.lanes}
        held = {
            region.yields[place]: region.parameters[place]
            for place in destinations
            if region.is_loop
        }
        self.run(region, ends, held)

    def run(self, region: Region, ends: dict[Node, Buffer], held: dict[Node, Node]) -> None:
        """Leave each of `ends` in its buffer. In a loop, that still has the value in `held`."""
        plan, frame = stages.plan(region, self.live, list(ends)), self.frame
        waiting = []
        for node, buffer in ends.items():
            if held.get(node) is node:
                continue
            if node not in held or plan.last_read.get(held[node], -1) <= plan.written[node]:
                frame.buffers[node] = buffer
            else:
                waiting.append(node)
        owned: list[Node] = []
        for position, step in enumerate(plan.steps):
            owned += self._step(step)
            done = [a for a in owned if a not in ends and plan.last_read.get(a, 0) < position + 1]
            for node in done:
                owned.remove(node)
                if node in frame.buffers:
                    frame.release(frame.buffers[node])
        for node in waiting:
            self._copy(node, ends[node])
            frame.release(frame.buffers[node])

    def _copy(self, node: Node, destination: Buffer) -> None:
        f, frame = self.f, self.frame
        pointers = ("ptr", frame.place(f, destination.start)), ("ptr", frame.address(f, node))
        size = str(node.lanes * node.dtype.itemsize)
        f.call("void", "llvm.memcpy.p0.p0.i64", *pointers, ("i64", size), ("i1", "false"))

    def _allocated(self, nodes: Sequence[Node]) -> list[Node]:
        """Those of the nodes that had no buffer, and now have."""
        frame = self.frame
        new = [
            a for a in dict.fromkeys(nodes) if a not in frame.buffers and a not in frame.external
        ]
        frame.buffers.update((node, frame.allocate(node)) for node in new)
        return new

    def _step(self, step: stages.Step) -> list[Node]:
        """Write one step, and give the nodes that now own a buffer."""
        f, frame = self.f, self.frame
        if isinstance(step, Stage):
            new = self._allocated([*step.kept, *(write.memory for write in step.writes)])
            self._stage(step)
            return new
        if isinstance(step, Write):
            new = self._allocated([step.memory])
            index = f.let(f"add i32 {self.value(step.base)}, {step.offset}")
            place = f.at(step.memory.dtype, frame.address(f, step.memory), index)
            f.store(Type(step.value.dtype), self.value(step.value), place)
            return new
        if step.op == "scatter":
            frame.buffers[step] = frame.buffers.pop(step.args[0])
            self._scatter(step)
            return [step]
        if step.op == "sort":
            (key,), new, spare = step.args, self._allocated([step]), frame.allocate(step)
            buffers = frame.address(f, key), frame.address(f, step), frame.place(f, spare.start)
            sizes = (I32, str(step.lanes)), (I32, str(key.dtype.itemsize))
            f.call("void", "motes_sort", *(("ptr", buffer) for buffer in buffers), *sizes)
            frame.release(spare)
            return new
        if step.op in CONTROL:
            return self._control(step)
        self.compute(step)
        return []

    def _control(self, control: Node) -> list[Node]:
        frame, results = self.frame, self.live.results[control]
        varying = {node.detail: node for node in results if node.lanes}
        new = self._allocated([node for node in results if node.size])
        repeats = self.repeats
        if control.op == "branch":
            new += self._allocated(list(varying.values()))
            destinations = {place: frame.buffers[node] for place, node in varying.items()}
        else:
            # A loop works in the buffers of its first values, which nothing else reads.
            (region,), destinations = control.detail, {}
            for place in self.live.places[control]:
                if (parameter := region.parameters[place]).lanes:
                    destinations[place] = frame.buffers.pop(control.args[place])
                    holder = varying[place] if place in varying else region.parameters[place]
                    frame.buffers[parameter] = frame.buffers[holder] = destinations[place]
                    new.append(holder)
            self.repeats *= region.turns or _TURNS
        self.destinations[control] = destinations
        self.compute(control)
        self.repeats = repeats
        return new

    def _scatter(self, node: Node) -> None:
        f, kind, (_, index, update) = self.f, Type(node.dtype), node.args

        def at(source: Node, lane: str) -> str:
            if source.op == "iota":
                return lane
            place = f.at(source.dtype, self.frame.address(f, source), lane)
            return f.load(Type(source.dtype), place)

        def change(lane: str) -> None:
            target = f.intrinsic("umin", I32, at(index, lane), str(node.lanes))
            place, value = f.at(node.dtype, self.frame.address(f, node), target), at(update, lane)
            if node.detail != "set":
                value = binary(f, node.detail, kind, f.load(kind, place), value)
            f.store(kind, value, place)

        together = 4
        if whole := index.lanes - index.lanes % together:
            with f.counting(0, whole, together) as (lane, _):
                for shift in range(together):
                    change(f.let(f"add nuw nsw i32 {lane}, {shift}"))
        for lane in range(whole, index.lanes):
            change(str(lane))

    def _stage(self, stage: Stage) -> None:
        f, frame, name = self.f, self.frame, f"@stage{len(self.functions)}"
        function = Function(f"internal void {name}(ptr %frame, i32 %chunk)", f.declarations)
        self.functions.append(function)
        # Beside a loop, a stage that runs once is better small, and so quick to compile.
        register = 0 if self.has_loop and self.repeats == 1 else self.register
        writer = StageWriter(function, self.live, frame, stage, register)
        writer.write()
        for node in stage.loaded:
            if node in self.after:
                place = frame.slot(f, node)
                with f.within(self.after.pop(node)):
                    f.store(Type(node.dtype), self.value(node), place)
        work = stage.lanes * (4 + writer.cost)
        self.work += self.repeats * work
        if (
            any(node.op == "cumulate" for node in stage.computed)
            or count_of_chunks(stage.lanes) == 1
        ):
            with f.counting(0, count_of_chunks(stage.lanes)) as (chunk, _):
                f.do(f"call void {name}(ptr %frame, i32 {chunk})")
        else:
            self.heaviest[stage.lanes] = max(self.heaviest[stage.lanes], work * (self.repeats > 1))
            self.calls.append((f.gap(), name, stage.lanes))
        for node in stage.reductions:
            self.define(node, self._combined(node, writer.partials[node]))

    def _combined(self, node: Node, partials: int) -> str:
        """A reduction, from its chunks in their order."""
        f, kind, count = self.f, Type(node.dtype), count_of_chunks(node.args[0].lanes)
        first = f.load(kind, base := self.frame.place(f, partials))
        if count == 1:
            return first
        with f.counting(LINE, LINE * count, LINE) as (offset, carried):
            before, place = carried.add(kind, first), f.at(np.dtype(np.uint8), base, offset)
            total = carried.following[before] = binary(
                f, node.detail, kind, before, f.load(kind, place)
            )
        return total

    def call_stages(self) -> int:
        """Write the calls that threads may share, and give the most chunks in one.

        If one stage is shared, so are all of its length: each chunk then stays in one core's cache.
        """
        f, shared = self.f, {a for a, work in self.heaviest.items() if work >= _WORTH_SHARING}
        for room, name, lanes in self.calls:
            with f.within(room):
                team = f.let("load ptr, ptr %frame") if lanes in shared else "null"
                job = ("ptr", name), ("ptr", "%frame"), (I32, str(count_of_chunks(lanes)))
                f.call("void", "motes_share", ("ptr", team), *job)
        return max(map(count_of_chunks, shared), default=1)


def module(root: Region, live: Live, arrays: list[Node | None], *, register: int) -> Module:
    """The code for a graph. `arrays` are the caller's, and `register` is a vector's bytes."""
    writer = _MainWriter(live, Frame(arrays), register)
    writer.run(root, {}, {})
    writer.f.do("ret void")
    most_chunks = writer.call_stages()
    bits = 8 * register
    attributes = f'nounwind "prefer-vector-width"="{bits}" "min-legal-vector-width"="{bits}"'
    parts = (*writer.f.declarations, writer.f, *writer.functions)
    text = "\n".join([*map(str, parts), f"attributes #0 = {{ {attributes} }}"])
    return Module(text, writer.frame.size, writer.work, most_chunks)
