"""Code for nodes whose values stay in registers, and for the branches and loops among them."""

import abc

from motes.native.codegen.frame import Frame
from motes.native.codegen.instructions import instruction
from motes.native.codegen.text import I32, Carried, Function, Type
from motes.native.graph import Node, Region
from motes.native.liveness import Live


class Writer(abc.ABC):
    """What the main function and a stage have in common."""

    width = 0
    """Of a varying value in registers, or 0 if such values are kept in buffers."""

    def __init__(self, f: Function, live: Live, frame: Frame) -> None:
        self.f, self.live, self.frame = f, live, frame
        self.values: dict[Node, str] = {}

    @abc.abstractmethod
    def region(self, control: Node, region: Region) -> None:
        """Compute what one region of a branch or a loop yields."""

    @abc.abstractmethod
    def holds_anywhere(self, flag: Node) -> str: ...

    def type_of(self, node: Node) -> Type:
        return Type(node.dtype, self.width if node.lanes else 0)

    def value(self, node: Node, width: int = 0) -> str:
        """With a `width`, a uniform value is repeated in every lane."""
        if node.op == "constant":
            return Type(node.dtype, width).literal(node.detail)
        if width and not node.lanes:
            return self.f.splat(Type(node.dtype, width), self.values[node])
        return self.values[node]

    def bounded(self, index: Node, highest: int) -> str:
        """An index that cannot leave its buffer, whatever the program computed."""
        kind = self.type_of(index)
        return self.f.intrinsic("umin", kind, self.value(index), kind.literal(highest))

    def compute(self, node: Node) -> None:
        f, kind = self.f, self.type_of(node)
        if node.op == "branch":
            self._branch(node)
        elif node.op == "loop":
            self._loop(node)
        elif node.op == "load":
            memory, index = node.args
            base, index = self.frame.address(f, memory), self.bounded(index, memory.size - 1)
            self.define(node, f.load(kind, f.at(node.dtype, base, index)))
        elif node.op not in ("constant", "parameter", "result", "iota") and not node.size:
            operands = [self.value(arg, kind.width) for arg in node.args]
            self.define(node, instruction(f, node, kind.width, operands))

    def define(self, node: Node, value: str) -> None:
        self.values[node] = value

    def _in_registers(self, nodes: list[Node]) -> list[Node]:
        return [node for node in nodes if not node.size and (self.width or not node.lanes)]

    def _branch(self, control: Node) -> None:
        f, results = self.f, self._in_registers(self.live.results[control])
        labels, after = [f.label() for _ in control.detail], f.label()
        cases = " ".join(f"{I32} {place}, label %{label}" for place, label in enumerate(labels))
        f.do(f"switch {I32} {self.value(control.args[0])}, label %{labels[-1]} [{cases}]")
        sources: list[list[tuple[str, str]]] = [[] for _ in results]
        for label, region in zip(labels, control.detail, strict=True):
            f.start(label)
            self.region(control, region)
            for own, result in zip(sources, results, strict=True):
                own.append((self.value(region.yields[result.detail]), f.block))
            f.jump(after)
        f.start(after)
        pairs = zip(results, sources, strict=True)
        for result, value in [(one, f.let(f.phi(self.type_of(one), own))) for one, own in pairs]:
            self.define(result, value)

    def _loop(self, control: Node) -> None:
        f, (region,) = self.f, control.detail
        needed = [region.parameters[place] for place in self.live.places[control]]
        parameters = self._in_registers(needed)
        head, body, after = f.label(), f.label(), f.label()
        carried = Carried(f, f.jump(head))
        f.start(head)
        carried.room = f.gap()
        for one in parameters:
            self.define(one, carried.add(self.type_of(one), self.value(control.args[one.detail])))
        f.fork(self.holds_anywhere(parameters[0]), body, after)
        f.start(body)
        self.region(control, region)
        for one in parameters:
            value = self.value(region.yields[one.detail])
            if one.dtype.kind in "iu" and not one.lanes:
                # A rotation by 0 hides a counter from LLVM's strength reduction, which would
                # otherwise take seconds to follow it through a hash.
                value = f.intrinsic("fshl", self.type_of(one), value, value, "0")
            carried.following[self.values[one]] = value
        carried.close(f.jump(head))
        f.start(after)
        for result in self._in_registers(self.live.results[control]):
            self.define(result, self.values[region.parameters[result.detail]])
