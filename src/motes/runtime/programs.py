"""What can be read from a traced program: its parts, and roughly what it costs."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal

# A loop of unknown length, such as a filter's over the rows seen so far, counts as this many turns.
_TURNS = 30
# These write a part of a large array, which is their output, in place.
_IN_PLACE = ("dynamic_update_slice", "scatter")
_LAPACK = {"cholesky", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve"}


def _nested(parameters: dict[str, Any]) -> list[Any]:
    return [
        v for value in parameters.values() for v in (value if type(value) is tuple else [value])
    ]


def programs_in(parameters: dict[str, Any]) -> list[Jaxpr]:
    """The bodies and branches among an equation's parameters."""
    inner = [getattr(item, "jaxpr", item) for item in _nested(parameters)]
    return [item for item in inner if isinstance(item, Jaxpr)]


def factorises(program: Jaxpr, *, batches: bool) -> bool:
    """Whether it calls LAPACK; with `batches`, on many matrices at once. `lapack.py` says why."""
    pending, seen = [program], {program}
    while pending:
        for equation in pending.pop().eqns:
            if equation.primitive.name in _LAPACK and (
                not batches or len(getattr(equation.invars[0].aval, "shape", ())) > 2
            ):
                return True
            pending += (inner := set(programs_in(equation.params)) - seen)
            seen |= inner
    return False


class Cost(NamedTuple):
    """Of one run. The compiler fuses operations, so these are high by a modest factor."""

    work: float
    """Operations on single entries. A step of a simple filter takes 300 for each particle."""
    memory: int
    """The most bytes that are live at once, apart from the inputs."""
    widest: int
    """Entries in the largest array that it computes."""
    widest_in_loops: int

    @property
    def grain(self) -> int:
        """Entries in the arrays on which it spends its time, such as a filter's cloud."""
        return max(self.widest_in_loops or self.widest, 1)


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _bytes(variable: Any) -> int:
    return _size(variable) * getattr(getattr(variable.aval, "dtype", None), "itemsize", 0)


def _of_equation(equation: JaxprEqn, while_turns: int) -> Cost:
    name, made = equation.primitive.name, sum(map(_bytes, equation.outvars))
    if inner := [cost_of(program, while_turns) for program in programs_in(equation.params)]:
        most = Cost(*map(max, zip(*inner, strict=True)))
        turns = {"scan": equation.params.get("length"), "while": while_turns}.get(name)
        if batches := equation.params.get("batches"):  # Of a function for the native compiler.
            count = math.prod(batch.size for batch in batches)
            most = Cost(count * most.work, *(count * part for part in most[1:]))
        if turns is None:
            return most._replace(memory=max(most.memory, made))
        return Cost(turns * most.work, most.memory + made, most.widest, most.widest)
    if name.startswith(_IN_PLACE):
        size = max(map(_size, equation.invars[1:]))
        return Cost(size, made, size, 0)
    size = max(map(_size, equation.outvars), default=0)
    if name != "dot_general":
        return Cost(size, made, size, 0)
    (summed, _), _ = equation.params["dimension_numbers"]
    shape: Any = getattr(equation.invars[0].aval, "shape", ())
    return Cost(size * math.prod(int(shape[axis]) for axis in summed), made, size, 0)


_costs: WeakKeyDictionary[Jaxpr, dict[int, Cost]] = WeakKeyDictionary()


def cost_of(program: Jaxpr, while_turns: int = _TURNS) -> Cost:
    if while_turns in (known := _costs.setdefault(program, {})):
        return known[while_turns]
    uses = [*(equation.invars for equation in program.eqns), program.outvars]
    last_use = {id(variable): place for place, used in enumerate(uses) for variable in used}
    total, live, freed = Cost(0, 0, 0, 0), 0, [0] * len(uses)
    for place, equation in enumerate(program.eqns):
        own = _of_equation(equation, while_turns)
        sizes = map(max, total[1:], own._replace(memory=live + own.memory)[1:])
        total = Cost(total.work + own.work, *sizes)
        for variable in equation.outvars:
            live += _bytes(variable)
            freed[last_use.get(id(variable), place)] += _bytes(variable)
        live -= freed[place]
    known[while_turns] = total
    return total


def applied(program: Jaxpr, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """The results of one of a program's equations, which keeps its scope and its traceback."""
    pairs = zip(equation.invars, operands, strict=True)
    inputs = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    alone = program.replace(
        constvars=[],
        invars=list(inputs),
        outvars=equation.outvars,
        eqns=[equation],
        effects=equation.effects,
        debug_info=program.debug_info._replace(arg_names=None, result_paths=None),
    )
    return eval_jaxpr(alone, [], *inputs.values())
