"""A vector's loads and stores in memory that may end within it. Every index is already bounded."""

from motes.native.codegen.lanes import GROUP, Turn
from motes.native.codegen.text import I32, Type

_ALIGNMENT = (I32, "1")


def load(turn: Turn, kind: Type, start: str) -> str:
    """Consecutive entries."""
    f, stored = turn.f, kind.stored
    place = f.at(kind.dtype, start, turn.position)

    def part() -> str:
        rest = _ALIGNMENT, (turn.truths, turn.exists()), (stored, "zeroinitializer")
        name = f"llvm.masked.load.{stored.suffix}.p0"
        return f.from_stored(kind, f.call(stored, name, ("ptr", place), *rest))

    return turn.whole_or_part(kind, lambda: f.load(kind, place), part)


def store(turn: Turn, kind: Type, value: str, start: str, stride: int) -> None:
    f, stored = turn.f, kind.stored
    value = f.to_stored(kind, value)

    def masked(name: str, where: tuple[str, str]) -> None:
        f.call("void", name, (stored, value), where, _ALIGNMENT, (turn.truths, turn.exists()))

    if stride != 1:
        steps = f.let(f"mul {turn.indices} {turn.numbers}, {turn.indices.literal(stride)}")
        places = (f"<{turn.width} x ptr>", f.at(kind.dtype, start, steps, turn.width))
        masked(f"llvm.masked.scatter.{stored.suffix}.v{turn.width}p0", places)
        return
    place, name = f.at(kind.dtype, start, turn.position), f"llvm.masked.store.{stored.suffix}.p0"
    turn.whole_or_part(
        None, lambda: f.store(stored, value, place), lambda: masked(name, ("ptr", place))
    )


def _gather_anywhere(turn: Turn, kind: Type, start: str, indices: str) -> str:
    f, stored = turn.f, kind.stored
    places = (f"<{turn.width} x ptr>", f.at(kind.dtype, start, indices, turn.width))
    rest = _ALIGNMENT, (turn.truths, turn.truths.literal(True)), (stored, "poison")
    name = f"llvm.masked.gather.{stored.suffix}.v{turn.width}p0"
    return f.from_stored(kind, f.call(stored, name, places, *rest))


def gather(turn: Turn, kind: Type, start: str, size: int, indices: str, *, permutes: bool) -> str:
    """Any entries. With AVX-512, neighbours such as sorted ancestors are picked from registers."""
    f, group, reach = turn.f, Type(I32.dtype, GROUP), 2 * GROUP
    if not permutes or kind.dtype.itemsize != 4 or size < reach:
        return _gather_anywhere(turn, kind, start, indices)
    firsts, distances = [], []
    for own in turn.groups(turn.indices, indices):
        first = f.let(f"extractelement {group} {own}, i32 0")
        firsts.append(f.intrinsic("umin", I32, first, str(size - reach)))
        distances.append(f.let(f"sub {group} {own}, {f.splat(group, firsts[-1])}"))
    limit, spread = turn.indices.literal(reach), turn.joined(turn.indices, distances)
    is_scattered = turn.any(f.let(f"icmp uge {turn.indices} {spread}, {limit}"))

    def from_registers() -> str:
        found = []
        for first, distance in zip(firsts, distances, strict=True):
            near = f.at(kind.dtype, start, first)
            low, high = f.load(group, near), f.load(group, f.at(kind.dtype, near, GROUP))
            operands = ((group, one) for one in (low, distance, high))
            found.append(f.call(group, "llvm.x86.avx512.vpermi2var.d.512", *operands))
        return f.let(f"bitcast {turn.indices} {turn.joined(turn.indices, found)} to {kind}")

    return f.either(
        is_scattered, kind, lambda: _gather_anywhere(turn, kind, start, indices), from_registers
    )
