"""A stage, as a function that runs one chunk of the lanes a vector at a time.

The chunks depend on the number of lanes alone, and sums are taken 16 lanes at a time whatever the
width of a vector. So a result depends neither on the threads nor on what else the program computes.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from motes.native import graph
from motes.native.codegen import guards
from motes.native.codegen.frame import LINE, WIDEST, Frame
from motes.native.codegen.instructions import binary
from motes.native.codegen.text import I32, Carried, Function, Type
from motes.native.codegen.values import Writer
from motes.native.graph import Node, Region, Write
from motes.native.liveness import Live
from motes.native.stages import Stage

GROUP = 16
"""The lanes of a running sum, and the fewest in a vector."""


def chunk_length(lanes: int) -> int:
    return max(512, WIDEST * math.ceil(10 * math.sqrt(lanes) / WIDEST))


def count_of_chunks(lanes: int) -> int:
    return -(-lanes // chunk_length(lanes))


class StageWriter(Writer):
    """Writes the function of one stage."""

    def __init__(self, f: Function, live: Live, frame: Frame, stage: Stage, width: int) -> None:
        super().__init__(f, live, frame)
        self.stage, self.width = stage, width
        self.indices, self.truths = Type(I32.dtype, width), Type(graph.BOOL, width)
        self.partials = {
            node: frame.reserve(LINE * count_of_chunks(stage.lanes)) for node in stage.reductions
        }
        """Where each reduction's chunks leave their results, a line apart."""
        self._splats: dict[Node, str] = {}
        self._running: dict[Node, tuple[str, str]] = {}

    def write(self) -> None:
        f, stage, length = self.f, self.stage, chunk_length(self.stage.lanes)
        first = f.let(f"mul i32 %chunk, {length}")
        end = f.intrinsic("umin", I32, f.let(f"add i32 {first}, {length}"), str(stage.lanes))
        self._take_uniform_values()
        with f.counting(first, end, self.width) as (self.position, self.carried):
            self._number_lanes()
            totals = self._turn(self.carried)
        for node, total in zip(stage.reductions, totals, strict=True):
            partials = self.frame.place(f, self.partials[node])
            place = f.at(np.dtype(np.uint8), partials, f.let(f"mul i32 %chunk, {LINE}"))
            f.store(Type(node.dtype), self._across(node, total), place)
        for node, (_, last) in self._running.items():
            value = f.let(f"extractelement {Type(node.dtype, GROUP)} {last}, i32 0")
            f.store(Type(node.dtype), value, self.frame.slot(f, node))
        f.do("ret void")

    def _take_uniform_values(self) -> None:
        for node in self.stage.loaded:
            if not node.lanes and not node.size and node.op != "constant":
                self.values[node] = self.f.load(Type(node.dtype), self.frame.slot(self.f, node))
                self._splats[node] = super().value(node, self.width)

    def value(self, node: Node, width: int = 0) -> str:
        if node.op == "iota":
            return self.lane_numbers
        return self._splats[node] if width and node in self._splats else super().value(node, width)

    def _number_lanes(self) -> None:
        f, kind = self.f, self.indices
        steps = f"<{', '.join(f'i32 {lane}' for lane in range(self.width))}>"
        self.lane_numbers = f.let(f"add {kind} {f.splat(kind, self.position)}, {steps}")
        self.is_ragged = self.stage.lanes % self.width != 0
        self.exists = self.truths.literal(True)
        if self.is_ragged:
            lanes = kind.literal(self.stage.lanes)
            self.exists = f.let(f"icmp slt {kind} {self.lane_numbers}, {lanes}")

    def _turn(self, carried: Carried) -> list[str]:
        """One vector's work. It gives the running total of each reduction."""
        stage, buffers = self.stage, self.frame.buffers
        # A value may take over the buffer of one that this stage reads, and then is stored last.
        in_use = {buffers[node] for node in stage.loaded if node in buffers}
        late = [node for node in stage.kept if buffers[node] in in_use]
        early = set(stage.kept).difference(late)

        def keep(node: Node) -> None:
            place = self.f.at(node.dtype, self.frame.address(self.f, node), self.position)
            self.f.store(self.type_of(node), self.value(node), place)

        def own(node: Node) -> bool:
            return node in stage.computed and not self._is_choice_of_buffer(node)

        order = guards.ordered(stage.ends, own, self.live)
        for node in order.always:
            self._compute_in_order([node], order, own)
            if node in early:
                keep(node)
        for node in late:
            keep(node)
        for write in stage.writes:
            self._store(write)
        return [self._accumulate(node, carried) for node in stage.reductions]

    def _is_choice_of_buffer(self, node: Node) -> bool:
        """Whether all lanes choose alike between two buffers, so that only one need be read."""
        if node.op != "select" or node.args[0].lanes or node not in self.stage.computed:
            return False
        return all(
            arg.lanes and arg.op != "iota" and arg in self.stage.loaded for arg in node.args[1:]
        )

    def _buffer(self, node: Node) -> str:
        f = self.f
        if not self._is_choice_of_buffer(node):
            return self.frame.address(f, node)
        chosen, otherwise = (self.frame.address(f, arg) for arg in node.args[1:])
        return f.let(f"select i1 {self.value(node.args[0])}, ptr {chosen}, ptr {otherwise}")

    def region(self, control: Node, region: Region) -> None:
        def own(node: Node) -> bool:
            return node.region is region

        order = guards.ordered(self.live.ends(control, region), own, self.live)
        self._compute_in_order(order.always, order, own, loads=False)

    def holds_anywhere(self, flag: Node) -> str:
        return self._any(self.value(flag)) if flag.lanes else self.value(flag)

    def _any(self, truths: str) -> str:
        real = self.f.let(f"and {self.truths} {truths}, {self.exists}")
        bits = self.f.let(f"bitcast {self.truths} {real} to i{self.width}")
        return self.f.let(f"icmp ne i{self.width} {bits}, 0")

    def _compute_in_order(
        self,
        nodes: Sequence[Node],
        order: guards.Order,
        own: Callable[[Node], bool],
        loads: bool = True,
    ) -> None:
        f = self.f
        for node in nodes:
            if not own(node):
                if loads and node.lanes and node.op != "iota":
                    place = f.at(node.dtype, self._buffer(node), self.position)
                    self.define(node, f.load(self.type_of(node), place))
                continue
            for side in (1, 2):
                if (guarded := order.guarded.get((node, side))) is None:
                    continue
                flag, taken, kind = node.args[0], node.args[side], self.type_of(node.args[side])
                truths = self.type_of(flag)
                wanted = f.let(f"xor {truths} {self.value(flag)}, {truths.literal(side == 2)}")
                costly, after = f.label(), f.label()
                before = f.fork(self._any(wanted) if flag.lanes else wanted, costly, after)
                f.start(costly)
                self._compute_in_order(guarded, order, own, loads)
                sources = [(self.value(taken), f.jump(after)), ("zeroinitializer", before)]
                f.start(after)
                self.define(taken, f.let(f.phi(kind, sources)))
            self.compute(node)

    def compute(self, node: Node) -> None:
        if node.op == "window":
            self.define(node, self._window(node))
        elif node.op == "load" and node.lanes:
            self.define(node, self._gather(node))
        elif node.op == "cumulate":
            self.define(node, self._cumulate(node))
        else:
            super().compute(node)

    def _whole_or_part(self, whole: Callable[[], str], part: Callable[[], str]) -> list:
        """Run `part` for a last vector that has fewer lanes. Give what both give, for a phi."""
        f, labels, after = self.f, (self.f.label(), self.f.label()), self.f.label()
        last = self.stage.lanes - self.stage.lanes % self.width
        f.fork(f.let(f"icmp ult i32 {self.position}, {last}"), *labels)
        sources = []
        for label, fn in zip(labels, (whole, part), strict=True):
            f.start(label)
            sources.append((fn(), f.jump(after)))
        f.start(after)
        return sources

    def _window(self, node: Node) -> str:
        f, (memory, offset), kind = self.f, node.args, self.type_of(node)
        start = f.let(f"add i32 {self.bounded(offset, memory.size - node.lanes)}, {self.position}")
        place = f.at(node.dtype, self.frame.address(f, memory), start)
        if not self.is_ragged or self.frame.is_padded(memory):
            return f.load(kind, place)

        def part() -> str:
            name, blank = f"llvm.masked.load.{kind.stored.suffix}.p0", "zeroinitializer"
            arguments = ("ptr", place), (I32, "1"), (self.truths, self.exists), (kind.stored, blank)
            return f.from_stored(kind, f.call(kind.stored, name, *arguments))

        return f.let(f.phi(kind, self._whole_or_part(lambda: f.load(kind, place), part)))

    def _gather(self, node: Node) -> str:
        f, (memory, index), kind = self.f, node.args, self.type_of(node)
        index = self.bounded(index, memory.size - 1)
        places = f.at(node.dtype, self.frame.address(f, memory), index, self.width)
        found = f.call(
            kind.stored,
            f"llvm.masked.gather.{kind.stored.suffix}.v{self.width}p0",
            (f"<{self.width} x ptr>", places),
            (I32, "1"),
            (self.truths, self.truths.literal(True)),
            (kind.stored, "poison"),
        )
        return f.from_stored(kind, found)

    def _store(self, write: Write) -> None:
        f, kind = self.f, self.type_of(write.value)
        value, stored = f.to_stored(kind, self.value(write.value)), kind.stored
        first = f.let(f"add i32 {self.value(write.base)}, {write.offset}")
        base = f.at(kind.dtype, self.frame.address(f, write.memory), first)
        mask = (I32, "1"), (self.truths, self.exists)
        if write.stride != 1:
            stride = self.indices.literal(write.stride)
            steps = f.let(f"mul {self.indices} {self.lane_numbers}, {stride}")
            places = (f"<{self.width} x ptr>", f.at(kind.dtype, base, steps, self.width))
            name = f"llvm.masked.scatter.{stored.suffix}.v{self.width}p0"
            f.call("void", name, (stored, value), places, *mask)
            return
        place, name = f.at(kind.dtype, base, self.position), f"llvm.masked.store.{stored.suffix}.p0"
        if not self.is_ragged:
            f.store(stored, value, place)
            return
        self._whole_or_part(
            lambda: f.store(stored, value, place) or "",
            lambda: f.call("void", name, (stored, value), ("ptr", place), *mask),
        )

    def _groups(self, kind: Type, value: str) -> list[str]:
        starts = range(0, self.width, GROUP)
        return [self.f.shuffle(kind, value, "poison", range(at, at + GROUP)) for at in starts]

    def _accumulate(self, node: Node, carried: Carried) -> str:
        f, kind, group = self.f, self.type_of(node.args[0]), Type(node.dtype, GROUP)
        nothing = graph.neutral(node.detail, node.dtype)
        values = f.select(kind, self.exists, self.value(node.args[0]), kind.literal(nothing))
        total = before = carried.add(group, group.literal(nothing))
        for part in self._groups(kind, values):
            total = binary(f, node.detail, group, total, part)
        carried.following[before] = total
        return total

    def _across(self, node: Node, total: str) -> str:
        f, kind = self.f, Type(node.dtype, GROUP)
        while kind.width > 1:
            half = kind.width // 2
            halves = [f.shuffle(kind, total, "poison", range(at, at + half)) for at in (0, half)]
            kind = Type(node.dtype, half)
            total = binary(f, node.detail, kind, *halves)
        return f.let(f"extractelement {kind} {total}, i32 0")

    def _cumulate(self, node: Node) -> str:
        """By doubling within each group of lanes (Hillis and Steele 1986)."""
        f, how, group, one = self.f, node.detail, Type(node.dtype, GROUP), Type(node.dtype)
        nothing = graph.neutral(how, node.dtype)
        with f.within(f.entry):
            earlier = f.load(one, self.frame.slot(f, node))
            first = f.select(one, f.let("icmp eq i32 %chunk, 0"), one.literal(nothing), earlier)
            first = f.splat(group, first)
        so_far = before = self.carried.add(group, first)
        parts = []
        for part in self._groups(self.type_of(node), self.value(node.args[0])):
            for shift in (1, 2, 4, 8):
                lanes = range(GROUP - shift, 2 * GROUP - shift)
                part = binary(
                    f, how, group, f.shuffle(group, group.literal(nothing), part, lanes), part
                )
            parts.append(binary(f, how, group, so_far, part))
            so_far = binary(
                f, how, group, so_far, f.shuffle(group, part, "poison", [GROUP - 1] * GROUP)
            )
        self.carried.following[before] = so_far
        self._running[node] = (before, so_far)
        while len(parts) > 1:
            pairs, lanes = zip(parts[::2], parts[1::2], strict=True), range(2 * group.width)
            parts = [f.shuffle(group, a, b, lanes) for a, b in pairs]
            group = Type(node.dtype, len(lanes))
        return parts[0]
