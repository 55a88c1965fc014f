"""Writing LLVM functions line by line."""

import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np


class Type(NamedTuple):
    """A scalar if its width is 0, and otherwise a vector."""

    dtype: np.dtype
    width: int = 0

    @property
    def entry(self) -> str:
        if self.dtype.kind == "f":
            return "float" if self.dtype.itemsize == 4 else "double"
        return "i1" if self.dtype.kind == "b" else f"i{8 * self.dtype.itemsize}"

    @property
    def suffix(self) -> str:
        """How the name of an intrinsic ends."""
        entry = f"f{8 * self.dtype.itemsize}" if self.dtype.kind == "f" else self.entry
        return f"v{self.width}{entry}" if self.width else entry

    @property
    def stored(self) -> "Type":
        """The type in memory, where a truth value takes a byte."""
        return self.of(np.uint8) if self.dtype.kind == "b" else self

    def of(self, dtype: Any) -> "Type":
        return Type(np.dtype(dtype), self.width)

    def literal(self, value: Any) -> str:
        if self.dtype.kind == "f":
            text = "0x" + struct.pack(">d", self.dtype.type(value)).hex()
        else:
            text = str(int(value))
        return f"splat ({self.entry} {text})" if self.width else text

    def __str__(self) -> str:
        return f"<{self.width} x {self.entry}>" if self.width else self.entry


I32, I64 = Type(np.dtype(np.int32)), Type(np.dtype(np.int64))


class Function:
    """A function that is being written. Each method adds lines, and most give a value's name."""

    def __init__(self, heading: str, declarations: dict[str, None]) -> None:
        self.heading, self.declarations = heading, declarations
        self.entry: list[str] = []
        """Lines that run first, wherever they were asked for."""
        self.lines: list[Any] = []
        self.block, self._numbers = "start", itertools.count()

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def do(self, line: str) -> None:
        self.lines.append(line)

    def let(self, expression: str) -> str:
        self.lines.append(f"{(name := self.name())} = {expression}")
        return name

    def gap(self) -> list[str]:
        """Room here for lines that are written later."""
        self.lines.append(room := [])
        return room

    @contextlib.contextmanager
    def within(self, room: list[str]) -> Iterator[None]:
        lines, self.lines = self.lines, room
        try:
            yield
        finally:
            self.lines = lines

    def start(self, label: str) -> None:
        self.do(f"{label}:")
        self.block = label

    def jump(self, label: str) -> str:
        """End the present block, and give its label."""
        self.do(f"br label %{label}")
        return self.block

    def fork(self, condition: str, yes: str, no: str) -> str:
        self.do(f"br i1 {condition}, label %{yes}, label %{no}")
        return self.block

    def either(self, condition: str, kind: Type | None, *sides: Callable[[], Any]) -> str:
        """A branch to the code that one of two functions writes, and the value that it gives."""
        labels, after, sources = (self.label(), self.label()), self.label(), []
        self.fork(condition, *labels)
        for label, side in zip(labels, sides, strict=True):
            self.start(label)
            sources.append((side(), self.jump(after)))
        self.start(after)
        return "" if kind is None else self.let(self.phi(kind, sources))

    def call(self, result: Any, name: str, *arguments: tuple[Any, str]) -> str:
        types = ", ".join(str(kind) for kind, _ in arguments)
        self.declarations[f"declare {result} @{name}({types})"] = None
        text = f"call {result} @{name}({', '.join(f'{a} {b}' for a, b in arguments)})"
        if result == "void":
            self.do(text)
            return ""
        return self.let(text)

    def intrinsic(self, name: str, kind: Type, *operands: str) -> str:
        return self.call(kind, f"llvm.{name}.{kind.suffix}", *((kind, one) for one in operands))

    def select(self, kind: Type, condition: str, a: str, b: str) -> str:
        return self.let(f"select {kind.of(bool)} {condition}, {kind} {a}, {kind} {b}")

    def phi(self, kind: Type, sources: Sequence[tuple[str, str]]) -> str:
        return f"phi {kind} " + ", ".join(f"[{value}, %{label}]" for value, label in sources)

    def shuffle(self, kind: Type, a: str, b: str, lanes: Sequence[int]) -> str:
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return self.let(f"shufflevector {kind} {a}, {kind} {b}, {mask}")

    def splat(self, kind: Type, value: str) -> str:
        one = self.let(f"insertelement {kind} poison, {kind.entry} {value}, i32 0")
        mask = f"<{kind.width} x i32> zeroinitializer"
        return self.let(f"shufflevector {kind} {one}, {kind} poison, {mask}")

    def at(self, dtype: np.dtype, pointer: str, index: Any, width: int = 0) -> str:
        """The address of an entry, or of one for each lane."""
        entry = Type(dtype).stored
        return self.let(f"getelementptr {entry}, ptr {pointer}, {Type(I32.dtype, width)} {index}")

    def from_stored(self, kind: Type, value: str) -> str:
        is_same = kind.stored == kind
        return value if is_same else self.let(f"icmp ne {kind.stored} {value}, zeroinitializer")

    def to_stored(self, kind: Type, value: str) -> str:
        return value if kind.stored == kind else self.let(f"zext {kind} {value} to {kind.stored}")

    def load(self, kind: Type, pointer: str) -> str:
        return self.from_stored(kind, self.let(f"load {kind.stored}, ptr {pointer}, align 1"))

    def store(self, kind: Type, value: str, pointer: str) -> None:
        self.do(f"store {kind.stored} {self.to_stored(kind, value)}, ptr {pointer}, align 1")

    def on_stack(self, kind: Type) -> str:
        with self.within(self.entry):
            return self.let(f"alloca {kind.stored}, align 64")

    @contextlib.contextmanager
    def counting(self, first: Any, end: Any, step: int = 1) -> Iterator[tuple[str, "Carried"]]:
        """A loop that runs at least once. It gives its counter, and a way to carry other values."""
        head, after = self.label(), self.label()
        carried = Carried(self, self.jump(head))
        self.start(head)
        carried.room = self.gap()
        counter = carried.add(I32, str(first))
        yield counter, carried
        carried.following[counter] = following = self.let(f"add nuw nsw i32 {counter}, {step}")
        carried.close(self.fork(self.let(f"icmp ult i32 {following}, {end}"), head, after))
        self.start(after)

    def __str__(self) -> str:
        body = (line for item in self.lines for line in ([item] if isinstance(item, str) else item))
        return "\n".join([f"define {self.heading} #0 {{", "start:", *self.entry, *body, "}"])


class Carried:
    """The values that pass from one turn of a loop to the next."""

    def __init__(self, function: Function, entered_from: str) -> None:
        self.function, self.entered_from = function, entered_from
        self.room: list[str] = []
        self.first: dict[str, tuple[Type, str]] = {}
        self.following: dict[str, str] = {}

    def add(self, kind: Type, first: str) -> str:
        self.first[name := self.function.name()] = (kind, first)
        return name

    def close(self, last_block: str) -> None:
        for name, (kind, first) in self.first.items():
            sources = [(first, self.entered_from), (self.following[name], last_block)]
            self.room.append(f"{name} = {self.function.phi(kind, sources)}")
