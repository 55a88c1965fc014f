"""A stage, as a function that runs one chunk of the lanes a vector at a time."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from motes.native.codegen import accesses, guards, totals
from motes.native.codegen.frame import LINE, WIDEST, Frame
from motes.native.codegen.lanes import GROUP, Turn, chunk_length, count_of_chunks
from motes.native.codegen.text import I32, Function, Type
from motes.native.codegen.values import Writer
from motes.native.graph import Node, Region
from motes.native.liveness import Live
from motes.native.stages import Stage


def _width(stage: Stage, cost: int, register: int) -> int:
    """Lanes in a vector, which takes several registers.

    A short calculation is one long chain, and waits on each result unless several run side by
    side. A long one has chains enough, and would run out of registers.
    """
    size = max((node.dtype.itemsize for node in stage.ends if node.lanes), default=4)
    registers = 8 if 64 < cost < 400 and len(stage.ends) < 10 else 4 if cost < 1500 else 2
    # Without AVX-512's masks, LLVM takes apart truth values that do not fit one register's bytes.
    widest = WIDEST if register == 64 else max(register, GROUP)
    width = int(np.clip(registers * register // max(size, 4), GROUP, widest))
    while width > GROUP and -stage.lanes % width > -stage.lanes % (width // 2) + stage.lanes // 6:
        width //= 2
    return width


class StageWriter(Writer):
    """Writes the function of one stage."""

    def __init__(self, f: Function, live: Live, frame: Frame, stage: Stage, register: int) -> None:
        super().__init__(f, live, frame)
        self.cost = sum(guards.cost(node, live) for node in stage.computed)
        self.stage = stage
        self.width = _width(stage, self.cost, register)
        self.permutes = register == 64
        self.partials = {
            node: frame.reserve(LINE * count_of_chunks(stage.lanes)) for node in stage.reductions
        }
        """Where each reduction's chunks leave their results, a line apart."""
        self._splats: dict[Node, str] = {}

    def write(self) -> None:
        f, stage, length = self.f, self.stage, chunk_length(self.stage.lanes)
        first = f.let(f"mul i32 %chunk, {length}")
        end = f.intrinsic("umin", I32, f.let(f"add i32 {first}, {length}"), str(stage.lanes))
        for node in stage.loaded:
            if not node.lanes and not node.size and node.op != "constant":
                self.values[node] = f.load(Type(node.dtype), self.frame.slot(f, node))
                self._splats[node] = super().value(node, self.width)
        with f.counting(first, end, self.width) as (position, carried):
            self.turn = Turn(f, stage.lanes, self.width, position, carried)
            self._compute_and_store()
            found = [
                totals.accumulate(self.turn, a, self.value(a.args[0])) for a in stage.reductions
            ]
        for node, total in zip(stage.reductions, found, strict=True):
            partials = self.frame.place(f, self.partials[node])
            place = f.at(np.dtype(np.uint8), partials, f.let(f"mul i32 %chunk, {LINE}"))
            f.store(Type(node.dtype), totals.across(f, node, total), place)
        f.do("ret void")

    def value(self, node: Node, width: int = 0) -> str:
        if node.op == "iota":
            return self.turn.numbers
        return self._splats[node] if width and node in self._splats else super().value(node, width)

    def _compute_and_store(self) -> None:
        f, stage, buffers = self.f, self.stage, self.frame.buffers
        # A value may take over the buffer of one that this stage reads, and then is stored last.
        in_use = {buffers[node] for node in stage.loaded if node in buffers}
        late = [node for node in stage.kept if buffers[node] in in_use]
        early = set(stage.kept).difference(late)

        def keep(node: Node) -> None:
            f.store(
                self.type_of(node), self.value(node), self._place(self.frame.address(f, node), node)
            )

        def own(node: Node) -> bool:
            return node in stage.computed and not self._is_choice_of_buffer(node)

        order = guards.ordered(stage.ends, own, self.live)
        for node in order.always:
            self._compute_in_order([node], order, own, self._load)
            if node in early:
                keep(node)
        for node in late:
            keep(node)
        for memory, base, offset, stride, value in stage.writes:
            first = f.let(f"add i32 {self.value(base)}, {offset}")
            start = f.at(memory.dtype, self.frame.address(f, memory), first)
            accesses.store(self.turn, self.type_of(value), self.value(value), start, stride)

    def _is_choice_of_buffer(self, node: Node) -> bool:
        """Whether all lanes choose alike between two buffers, so that only one need be read."""
        if node.op != "select" or node.args[0].lanes or node not in self.stage.computed:
            return False
        return all(a.lanes and a.op != "iota" and a in self.stage.loaded for a in node.args[1:])

    def _place(self, start: str, node: Node) -> str:
        return self.f.at(node.dtype, start, self.turn.position)

    def _load(self, node: Node) -> None:
        """Read what an earlier step left in a buffer."""
        f = self.f
        if not node.lanes or node.op == "iota":
            return
        if self._is_choice_of_buffer(node):
            chosen, otherwise = (self.frame.address(f, arg) for arg in node.args[1:])
            start = f.let(f"select i1 {self.value(node.args[0])}, ptr {chosen}, ptr {otherwise}")
        else:
            start = self.frame.address(f, node)
        self.define(node, f.load(self.type_of(node), self._place(start, node)))

    def region(self, control: Node, region: Region) -> None:
        def own(node: Node) -> bool:
            return node.region is region

        order = guards.ordered(self.live.ends(control, region), own, self.live)
        self._compute_in_order(order.always, order, own, lambda _: None)

    def holds_anywhere(self, flag: Node) -> str:
        return self.turn.any(self.value(flag)) if flag.lanes else self.value(flag)

    def _compute_in_order(
        self,
        nodes: Sequence[Node],
        order: guards.Order,
        own: Callable[[Node], bool],
        fetch: Callable[[Node], None],
    ) -> None:
        f = self.f

        def side_of(node: Node, side: int) -> str:
            self._compute_in_order(order.guarded.get((node, side), ()), order, own, fetch)
            return self.value(node.args[side], self.type_of(node).width)

        for node in nodes:
            if not own(node):
                fetch(node)
            elif node.op == "select" and not node.args[0].lanes:
                sides = (partial(side_of, node, side) for side in (1, 2))
                self.define(node, f.either(self.value(node.args[0]), self.type_of(node), *sides))
            else:
                for side in (side for side in (1, 2) if (node, side) in order.guarded):
                    truths = self.turn.truths
                    wanted = f.let(
                        f"xor {truths} {self.value(node.args[0])}, {truths.literal(side == 2)}"
                    )
                    sides = partial(side_of, node, side), lambda: "zeroinitializer"
                    self.define(
                        node.args[side], f.either(self.turn.any(wanted), self.type_of(node), *sides)
                    )
                self.compute(node)

    def compute(self, node: Node) -> None:
        f, kind = self.f, self.type_of(node)
        if node.op == "window":
            memory, offset = node.args
            first = self.bounded(offset, memory.size - node.lanes)
            start = f.at(node.dtype, self.frame.address(f, memory), first)
            if self.frame.is_padded(memory):
                self.define(node, f.load(kind, self._place(start, node)))
            else:
                self.define(node, accesses.load(self.turn, kind, start))
        elif node.op == "load" and node.lanes:
            memory, index = node.args
            source = (
                self.frame.address(f, memory),
                memory.size,
                self.bounded(index, memory.size - 1),
            )
            self.define(node, accesses.gather(self.turn, kind, *source, permutes=self.permutes))
        elif node.op == "cumulate":
            values, slot = self.value(node.args[0]), self.frame.slot(f, node)
            self.define(node, totals.cumulate(self.turn, node, values, slot))
        else:
            super().compute(node)
