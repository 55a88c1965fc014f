"""The compiler's intermediate form: a graph of scalar operations, in nested regions.

A node is one of three things. A uniform value is one number. A varying value has one number in
each of its `lanes`, as a particle's state does. A memory is a flat array of `size` entries.

Building a node also simplifies it: equal nodes are shared, integer constants are folded, and a node
that a loop does not change is placed ahead of that loop. That is safe because every operation is
defined for all operands. No index is trusted, and division by zero has a value.
"""

import contextlib
import contextvars
import dataclasses
import itertools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)

MADE_IN_BUFFERS = ("scatter", "sort")
"""Operations on all the lanes, which scalar code does from buffer to buffer."""
MOST_NODES = 40_000
"""Past this many, LLVM takes longer than XLA does, and XLA's loops and matrix products do well."""

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_FOLDED = {name: getattr(operator, name) for name in (*_COMPARISONS, "add", "sub", "mul", "xor")}
_FOLDED |= {"and": operator.and_, "or": operator.or_, "not": operator.invert}
_FOLDED |= {"min": np.minimum, "max": np.maximum}


class UnsupportedError(Exception):
    """The program holds something that this compiler leaves to XLA."""


class CrossesLanesError(Exception):
    """An operation needs all the lanes, within a region that sees one vector at a time."""


class Write(NamedTuple):
    """A store to `memory`, with lane i at `base + offset + i * stride`."""

    memory: "Node"
    base: "Node"
    offset: int
    stride: int
    value: "Node"


@dataclasses.dataclass(eq=False, repr=False)
class Region:
    """The whole program, the body of a loop, or one branch."""

    parent: "Region | None" = None
    is_loop: bool = False
    lanes: int = 0
    """If not 0, the region runs on one vector of these lanes at a time, in registers."""
    depth: int = 0
    turns: int | None = None
    """Of a loop, if they are known."""
    parameters: list["Node"] = dataclasses.field(default_factory=list)
    yields: list["Node"] = dataclasses.field(default_factory=list)
    writes: list[Write] = dataclasses.field(default_factory=list)
    known: dict[tuple, "Node"] = dataclasses.field(default_factory=dict)


def _binary(op: str, *, reflected: bool = False) -> Any:
    return (lambda a, b: apply(op, b, a)) if reflected else (lambda a, b: apply(op, a, b))


@dataclasses.dataclass(eq=False, repr=False, slots=True)
class Node:
    """One operation. Python's operators build further nodes, apart from `==`."""

    op: str
    args: tuple["Node", ...]
    dtype: np.dtype
    lanes: int
    size: int
    detail: Any
    region: Region
    number: int

    __array_ufunc__ = None  # NumPy's numbers then leave mixed arithmetic to the methods below.
    __add__, __radd__ = _binary("add"), _binary("add", reflected=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", reflected=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", reflected=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", reflected=True)
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    __lt__, __le__, __gt__, __ge__ = _binary("lt"), _binary("le"), _binary("gt"), _binary("ge")
    __lshift__, equals, differs = _binary("shl"), _binary("eq"), _binary("ne")

    def __rshift__(self, count: int) -> "Node":
        return apply("ashr" if self.dtype.kind == "i" else "lshr", self, count)

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __abs__(self) -> "Node":
        return apply("abs", self)

    def __invert__(self) -> "Node":
        return apply("not", self)

    def __bool__(self) -> bool:
        raise TypeError("A node has no value until the program runs.")

    def astype(self, dtype: DTypeLike) -> "Node":
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self
        if self.op == "constant" and (self.dtype.kind != "f" or dtype.kind == "f"):
            with np.errstate(all="ignore"):
                return constant(self.detail.astype(dtype), dtype)
        return pure("convert", (self,), dtype)

    def view(self, dtype: DTypeLike) -> "Node":
        """The same bits, as another type of the same width."""
        dtype = np.dtype(dtype)
        return self if dtype == self.dtype else pure("bitcast", (self,), dtype)


@dataclasses.dataclass
class _Builder:
    lanes: int
    root: Region
    region: Region
    numbers: Iterator[int]


_builder: contextvars.ContextVar[_Builder] = contextvars.ContextVar("builder")


@contextlib.contextmanager
def building(lanes: int) -> Iterator[Region]:
    """A context in which nodes join a new program, whose vector axis has this length."""
    root = Region()
    token = _builder.set(_Builder(lanes, root, root, itertools.count()))
    try:
        yield root
    finally:
        _builder.reset(token)


@contextlib.contextmanager
def nested(*, is_loop: bool, lanes: int) -> Iterator[Region]:
    """A context in which nodes join a new region, within the present one."""
    builder = _builder.get()
    outer = builder.region
    builder.region = Region(outer, is_loop, lanes, outer.depth + 1)
    try:
        yield builder.region
    finally:
        builder.region = outer


def present_region() -> Region:
    return _builder.get().region


def main_lanes() -> int:
    return _builder.get().lanes


def fresh(
    op: str,
    args: tuple[Node, ...],
    dtype: np.dtype,
    *,
    lanes: int = 0,
    size: int = 0,
    detail: Any = None,
    region: Region | None = None,
) -> Node:
    """A node that is neither shared nor moved."""
    builder = _builder.get()
    region = region or builder.region
    if region.lanes and (size or lanes not in (0, region.lanes)):
        raise CrossesLanesError
    if (number := next(builder.numbers)) > MOST_NODES:
        raise UnsupportedError(f"a total of more than {MOST_NODES:,} scalar operations")
    return Node(op, args, dtype, lanes, size, detail, region, number)


def pure(
    op: str,
    args: tuple[Node, ...],
    dtype: np.dtype,
    *,
    lanes: int | None = None,
    size: int = 0,
    detail: Any = None,
) -> Node:
    """A node that depends on its operands alone. By default it varies if any of them does."""
    builder = _builder.get()
    lanes = max([arg.lanes for arg in args], default=0) if lanes is None else lanes
    depth = max([arg.region.depth for arg in args], default=0)
    key = (op, args, dtype, lanes, detail.tobytes() if hasattr(detail, "tobytes") else detail)
    region = home = builder.region if args else builder.root
    while key not in region.known and region.parent is not None and region.depth > depth:
        if region.is_loop or (region.lanes and lanes != region.lanes):
            home = region.parent
        region = region.parent
    if key in region.known:
        return region.known[key]
    node = home.known[key] = fresh(
        op, args, dtype, lanes=lanes, size=size, detail=detail, region=home
    )
    return node


def constant(value: Any, dtype: DTypeLike) -> Node:
    with np.errstate(all="ignore"):
        number = np.asarray(value).astype(dtype)[()]
    return pure("constant", (), np.dtype(dtype), detail=number)


def iota(lanes: int) -> Node:
    """The number of each lane."""
    return pure("iota", (), INDEX, lanes=lanes)


def copied(value: Node, lanes: int) -> Node:
    """A varying node of the present region with this value, which can have a buffer of its own."""
    return fresh("copy", (value,), value.dtype, lanes=lanes)


def across_lanes(op: str, value: Node, lanes: int, how: str) -> Node:
    """A "reduce" over the lanes, or a "cumulate" along them, by the binary operation `how`."""
    value = value if value.lanes else copied(value, lanes)
    node = pure(op, (value,), value.dtype, lanes=lanes if op == "cumulate" else 0, detail=how)
    if node.region.lanes:
        raise CrossesLanesError
    return node


def buffer_of(value: Node) -> Node:
    """The lanes of a varying value, as a memory."""
    region, key = value.region, ("buffer", value)
    if key not in region.known:
        region.known[key] = fresh("buffer", (value,), value.dtype, size=value.lanes, region=region)
    return region.known[key]


def _is(node: Node, value: float) -> bool:
    return node.op == "constant" and bool(node.detail == value)


def _nodes(operands: tuple[Any, ...]) -> tuple[Node, ...]:
    dtype = next((one.dtype for one in operands if isinstance(one, Node)), INDEX)
    return tuple(one if isinstance(one, Node) else constant(one, dtype) for one in operands)


def _without_identity(op: str, a: Node, b: Node) -> Node | None:
    """The result, if one operand leaves the other as it is or makes it irrelevant."""
    for kept, other in ((a, b), (b, a)):
        if _is(other, 0) and op in ("add", "or", "xor"):
            return kept
        if _is(other, 1) and (op == "mul" or (op == "and" and a.dtype == BOOL)):
            return kept
        if (_is(other, 0) and op == "and") or (_is(other, 1) and op == "or" and a.dtype == BOOL):
            return other
    is_idle = (op == "sub" and _is(b, 0)) or (op == "div" and _is(b, 1))
    return a if is_idle or (a is b and op in ("and", "or", "min", "max")) else None


def apply(op: str, *operands: Any) -> Node:
    """An operation on each lane. A Python number takes the type of the node beside it."""
    args = _nodes(operands)
    dtype = BOOL if op in _COMPARISONS else args[0].dtype
    is_exact = args[0].dtype.kind != "f" or op in _COMPARISONS
    if op in _FOLDED and is_exact and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(_FOLDED[op](*(arg.detail for arg in args)), dtype)
    if len(args) == 2 and (simpler := _without_identity(op, *args)) is not None:
        return simpler
    return pure(op, args, dtype)


def where(condition: Node, chosen: Any, otherwise: Any) -> Node:
    chosen, otherwise = _nodes((chosen, otherwise))
    if condition.op == "constant" or chosen is otherwise:
        return otherwise if _is(condition, 0) else chosen
    return pure("select", (condition, chosen, otherwise), chosen.dtype)


def library(name: str, *args: Node) -> Node:
    """A function of the C library, which is called for one lane at a time."""
    return pure("library", args, args[0].dtype, detail=name)


def neutral(how: str, dtype: np.dtype) -> np.generic:
    """The value that a reduction starts from."""
    if dtype.kind == "f":
        lowest, highest = -np.inf, np.inf
    else:
        lowest, highest = (0, 1) if dtype == BOOL else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    every_bit = -1 if dtype.kind == "i" else highest
    return dtype.type({"mul": 1, "and": every_bit, "max": lowest, "min": highest}.get(how, 0))
