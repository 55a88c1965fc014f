"""The loop over the lanes: its chunks, and the vector that one turn works on.

The chunks depend on the number of lanes alone, and totals are taken a group at a time whatever the
width of a vector. So a result depends neither on the threads nor on what else the program computes.
"""

import math
from collections.abc import Callable

from motes.native.codegen.frame import WIDEST
from motes.native.codegen.text import I32, Carried, Function, Type
from motes.native.graph import BOOL

GROUP = 16
"""The lanes of a running total, and the fewest in a vector."""


def chunk_length(lanes: int) -> int:
    return max(512, WIDEST * math.ceil(10 * math.sqrt(lanes) / WIDEST))


def count_of_chunks(lanes: int) -> int:
    return -(-lanes // chunk_length(lanes))


class Turn:
    """The `width` lanes from `position` on, of which the last few may not exist."""

    def __init__(
        self, f: Function, lanes: int, width: int, position: str, carried: Carried
    ) -> None:
        self.f, self.lanes, self.width = f, lanes, width
        self.position, self.carried = position, carried
        self.indices, self.truths = Type(I32.dtype, width), Type(BOOL, width)
        steps = f"<{', '.join(f'i32 {lane}' for lane in range(width))}>"
        self.numbers = f.let(f"add {self.indices} {f.splat(self.indices, position)}, {steps}")
        self.is_ragged = lanes % width != 0

    def exists(self) -> str:
        if not self.is_ragged:
            return self.truths.literal(True)
        end = self.indices.literal(self.lanes)
        return self.f.let(f"icmp slt {self.indices} {self.numbers}, {end}")

    def any(self, truths: str) -> str:
        """Whether it holds in a lane that exists."""
        real = self.f.let(f"and {self.truths} {truths}, {self.exists()}")
        bits = self.f.let(f"bitcast {self.truths} {real} to i{self.width}")
        return self.f.let(f"icmp ne i{self.width} {bits}, 0")

    def whole_or_part(self, kind: Type | None, whole: Callable, part: Callable) -> str:
        """What `whole` gives, or `part` for a last vector that has fewer lanes."""
        if not self.is_ragged:
            return whole()
        last = self.lanes - self.lanes % self.width
        return self.f.either(self.f.let(f"icmp ult i32 {self.position}, {last}"), kind, whole, part)

    def groups(self, kind: Type, value: str) -> list[str]:
        starts = range(0, self.width, GROUP)
        return [self.f.shuffle(kind, value, "poison", range(at, at + GROUP)) for at in starts]

    def joined(self, kind: Type, groups: list[str]) -> str:
        kind = Type(kind.dtype, GROUP)
        while len(groups) > 1:
            pairs, lanes = zip(groups[::2], groups[1::2], strict=True), range(2 * kind.width)
            groups = [self.f.shuffle(kind, *pair, lanes) for pair in pairs]
            kind = Type(kind.dtype, len(lanes))
        return groups[0]
