"""One operation on each lane, with XLA's result wherever LLVM would leave it undefined."""

import numpy as np

from motes.native.codegen.text import Function, Type
from motes.native.graph import Node

_PREDICATES = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge"}
_INTRINSICS = {name: name for name in ("floor", "ceil", "sqrt", "rint", "round")}
_INTRINSICS["popcount"] = "ctpop"


def _compare(f: Function, op: str, kind: Type, a: str, b: str) -> str:
    if kind.dtype.kind == "f":
        return f.let(f"fcmp {_PREDICATES[op]} {kind} {a}, {b}")
    sign = "" if op in ("eq", "ne") else "s" if kind.dtype.kind == "i" else "u"
    return f.let(f"icmp {sign}{op} {kind} {a}, {b}")


def _divide(f: Function, op: str, kind: Type, a: str, b: str) -> str:
    """For integers: x / 0 has every bit set, x % 0 is x, and the one overflow wraps around."""
    by_zero = unsafe = _compare(f, "eq", kind, b, kind.literal(0))
    if is_signed := kind.dtype.kind == "i":
        is_least = _compare(f, "eq", kind, a, kind.literal(np.iinfo(kind.dtype).min))
        negates = _compare(f, "eq", kind, b, kind.literal(-1))
        overflows = f.let(f"and {kind.of(bool)} {is_least}, {negates}")
        unsafe = f.let(f"or {kind.of(bool)} {by_zero}, {overflows}")
    safe = f.select(kind, unsafe, kind.literal(1), b)
    found = f.let(f"{'s' if is_signed else 'u'}{op} {kind} {a}, {safe}")
    return f.select(kind, by_zero, a if op == "rem" else kind.literal(-1), found)


def _shift(f: Function, op: str, kind: Type, a: str, count: str) -> str:
    last = kind.literal(8 * kind.dtype.itemsize - 1)
    found = f.let(f"{op} {kind} {a}, {f.intrinsic('umin', kind, count, last)}")
    if op == "ashr":
        return found
    return f.select(kind, f.let(f"icmp ule {kind} {count}, {last}"), found, kind.literal(0))


def _extreme(f: Function, op: str, kind: Type, a: str, b: str) -> str:
    if kind.dtype.kind != "f":
        return f.intrinsic(("s" if kind.dtype.kind == "i" else "u") + op, kind, a, b)
    found = f.select(kind, _compare(f, "gt" if op == "max" else "lt", kind, b, a), b, a)
    return f.select(kind, f.let(f"fcmp uno {kind} {b}, {b}"), b, found)


def binary(f: Function, op: str, kind: Type, a: str, b: str) -> str:
    if op in _PREDICATES:
        return _compare(f, op, kind, a, b)
    if op in ("min", "max"):
        return _extreme(f, op, kind, a, b)
    if kind.dtype.kind == "f":
        return f.let(f"f{op} {kind} {a}, {b}")
    if op in ("div", "rem"):
        return _divide(f, op, kind, a, b)
    if op in ("shl", "lshr", "ashr"):
        return _shift(f, op, kind, a, b)
    if op == "rotate":
        return f.intrinsic("fshl", kind, a, a, b)
    return f.let(f"{'or' if op == 'add' and kind.dtype.kind == 'b' else op} {kind} {a}, {b}")


def _truncate(f: Function, old: Type, new: Type, x: str) -> str:
    """A float as an integer: the nearest in range, or 0 for NaN."""
    info, sign = np.iinfo(new.dtype), "s" if new.dtype.kind == "i" else "u"
    found = f.let(f"fpto{sign}i {old} {x} to {new}")
    is_high = _compare(f, "ge", old, x, old.literal(info.max + 1.0))
    found = f.select(new, is_high, new.literal(info.max), found)
    is_low = _compare(f, "le", old, x, old.literal(info.min))
    found = f.select(new, is_low, new.literal(info.min), found)
    return f.select(new, f.let(f"fcmp ord {old} {x}, {x}"), found, new.literal(0))


def convert(f: Function, old: Type, new: Type, x: str) -> str:
    was, becomes = old.dtype.kind, new.dtype.kind
    if becomes == "b":
        return _compare(f, "ne", old, x, old.literal(0))
    if was == "b":
        return f.select(new, x, new.literal(1), new.literal(0))
    if was == "f" and becomes != "f":
        return _truncate(f, old, new, x)
    grows = new.dtype.itemsize > old.dtype.itemsize
    if becomes == "f":
        how = {"i": "sitofp", "u": "uitofp", "f": "fpext" if grows else "fptrunc"}[was]
    elif new.entry == old.entry:
        return x
    else:
        how = ("sext" if was == "i" else "zext") if grows else "trunc"
    return f.let(f"{how} {old} {x} to {new}")


def _from_library(f: Function, name: str, kind: Type, operands: list[str]) -> str:
    name, one = name + "f" * (kind.dtype == np.float32), Type(kind.dtype)
    if not kind.width:
        return f.call(one, name, *((one, operand) for operand in operands))
    rooms = [f.on_stack(kind) for _ in operands]
    for operand, room in zip(operands, rooms, strict=True):
        f.store(kind, operand, room)
    with f.counting(0, kind.width) as (lane, _):
        places = [f.at(kind.dtype, room, lane) for room in rooms]
        f.store(one, f.call(one, name, *((one, f.load(one, at)) for at in places)), places[0])
    return f.load(kind, rooms[0])


def instruction(f: Function, node: Node, width: int, operands: list[str]) -> str:
    """The value of an operation on these operands, which all have this width."""
    op, x = node.op, operands[0]
    kind, result = Type(node.args[0].dtype, width), Type(node.dtype, width)
    is_float = kind.dtype.kind == "f"
    match op:
        case "copy":
            return x
        case "select":
            return f.select(result, *operands)
        case "convert":
            return convert(f, kind, result, x)
        case "bitcast":
            return f.let(f"bitcast {kind} {x} to {result}")
        case "library":
            return _from_library(f, node.detail, kind, operands)
        case "fma":
            if node.detail is not None:
                operands[node.detail] = f.let(f"fneg {kind} {operands[node.detail]}")
            return f.intrinsic("fmuladd", kind, *operands)
        case "pair":
            low, high = (convert(f, kind, result, word) for word in operands)
            high = f.let(f"shl {result} {high}, {result.literal(32)}")
            return f.let(f"or {result} {low}, {high}")
        case "neg":
            return f.let(f"fneg {kind} {x}" if is_float else f"sub {kind} zeroinitializer, {x}")
        case "not":
            return f.let(f"xor {kind} {x}, {kind.literal(-1)}")
        case "abs" if is_float:
            return f.intrinsic("fabs", kind, x)
        case "abs" | "clz":
            name = "ctlz" if op == "clz" else op
            return f.call(kind, f"llvm.{name}.{kind.suffix}", (kind, x), ("i1", "false"))
        case _ if op in _INTRINSICS:
            return f.intrinsic(_INTRINSICS[op], kind, x)
    return binary(f, op, kind, *operands)
