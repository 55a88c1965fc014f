"""Reductions and running totals along the lanes."""

from functools import partial

from motes.native.codegen.instructions import binary
from motes.native.codegen.lanes import GROUP, Turn
from motes.native.codegen.text import Function, Type
from motes.native.graph import Node, neutral


def accumulate(turn: Turn, node: Node, values: str) -> str:
    """A group of partial totals, of this vector and of the chunk's earlier ones."""
    f, kind, group = turn.f, Type(node.dtype, turn.width), Type(node.dtype, GROUP)
    nothing = neutral(node.detail, node.dtype)
    total = before = turn.carried.add(group, group.literal(nothing))
    masked = partial(f.select, kind, a=values, b=kind.literal(nothing))
    values = turn.whole_or_part(kind, lambda: values, lambda: masked(turn.exists()))
    for part in turn.groups(kind, values):
        total = binary(f, node.detail, group, total, part)
    turn.carried.following[before] = total
    return total


def across(f: Function, node: Node, total: str) -> str:
    """One number from a group of partial totals."""
    kind = Type(node.dtype, GROUP)
    while kind.width > 1:
        half = kind.width // 2
        halves = [f.shuffle(kind, total, "poison", range(at, at + half)) for at in (0, half)]
        kind = Type(node.dtype, half)
        total = binary(f, node.detail, kind, *halves)
    return f.let(f"extractelement {kind} {total}, i32 0")


def cumulate(turn: Turn, node: Node, values: str, slot: str) -> str:
    """By doubling in each group (Hillis and Steele 1986). `slot` carries it between chunks."""
    f, how, group, one = turn.f, node.detail, Type(node.dtype, GROUP), Type(node.dtype)
    nothing = neutral(how, node.dtype)
    with f.within(f.entry):
        is_first, earlier = f.let("icmp eq i32 %chunk, 0"), f.load(one, slot)
        first = f.splat(group, f.select(one, is_first, one.literal(nothing), earlier))
    so_far = before = turn.carried.add(group, first)
    parts, kind = [], Type(node.dtype, turn.width)
    for part in turn.groups(kind, values):
        for shift in (1, 2, 4, 8):
            lanes = range(GROUP - shift, 2 * GROUP - shift)
            part = binary(
                f, how, group, f.shuffle(group, group.literal(nothing), part, lanes), part
            )
        parts.append(binary(f, how, group, so_far, part))
        so_far = binary(
            f, how, group, so_far, f.shuffle(group, part, "poison", [GROUP - 1] * GROUP)
        )
    turn.carried.following[before] = so_far
    f.store(one, f.let(f"extractelement {group} {so_far}, i32 0"), slot)
    return turn.joined(kind, parts)
