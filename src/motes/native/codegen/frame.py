"""The working memory of one run, in which every buffer has a place that is fixed in advance.

It opens with a pointer to the team of threads, and then one to each of the caller's arrays.
"""

import collections
import dataclasses

import numpy as np

from motes.native.codegen.text import Function
from motes.native.graph import Node
from motes.native.stages import owner

WIDEST = 128
"""The most lanes in a vector. Every buffer has room for a whole last vector, and a spare entry."""
LINE = 64
"""Bytes in a line of the cache."""


@dataclasses.dataclass(eq=False, frozen=True)
class Buffer:
    start: int
    size: int


class Frame:
    """Gives out buffers, and takes them back for reuse while they are still in the cache."""

    def __init__(self, arrays: list[Node | None]) -> None:
        self.external = {node: place for place, node in enumerate(arrays, 1) if node is not None}
        self.size = 8 * (len(arrays) + 1)
        self.buffers: dict[Node, Buffer] = {}
        self.slots: dict[Node, int] = {}
        self.tables: dict[Node, str] = {}
        self._free: dict[int, list[Buffer]] = collections.defaultdict(list)

    def reserve(self, size: int, alignment: int = LINE) -> int:
        start = self.size + -self.size % alignment
        self.size = start + size
        return start

    def allocate(self, node: Node) -> Buffer:
        lines = -(-(max(node.lanes, node.size) + WIDEST) * node.dtype.itemsize // LINE)
        # With an odd number of lines, neighbouring buffers do not compete for the cache's sets.
        size = (lines | 1) * LINE
        return self._free[size].pop() if self._free[size] else Buffer(self.reserve(size), size)

    def release(self, buffer: Buffer) -> None:
        self._free[buffer.size].append(buffer)

    def is_padded(self, memory: Node) -> bool:
        return owner(memory) in self.buffers

    def place(self, f: Function, start: int) -> str:
        with f.within(f.entry):
            return f.let(f"getelementptr i8, ptr %frame, i64 {start}")

    def slot(self, f: Function, node: Node) -> str:
        """Where a uniform value passes to the stages."""
        if node not in self.slots:
            self.slots[node] = self.reserve(8, 8)
        return self.place(f, self.slots[node])

    def address(self, f: Function, node: Node) -> str:
        """Of a memory, or of a varying value's buffer."""
        node = owner(node)
        if node in self.external:
            pointer = self.place(f, 8 * self.external[node])
            with f.within(f.entry):
                return f.let(f"load ptr, ptr {pointer}")
        if node.op != "table":
            return self.place(f, self.buffers[node].start)
        if node not in self.tables:
            name = self.tables[node] = f"@table{len(self.tables)}"
            data = np.ascontiguousarray(node.detail).tobytes()
            escaped = "\\" + data.hex("\\")
            f.declarations[f'{name} = private constant [{len(data)} x i8] c"{escaped}"'] = None
        return self.tables[node]
