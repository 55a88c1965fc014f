"""Running a traced program so that it also reports the position of each of its switches.

The program is run at values that no user chose. So loops are cut short, callbacks are not made,
and exponentials are kept from overflow and underflow. None of these changes adds a jump.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, UInt32

from motes.core.dependence import CALLS
from motes.gradients.jumps.switches import CALLBACKS, Address
from motes.numerics.equations import scan_counts
from motes.runtime.programs import programs_in

Positions = UInt32[Array, " switches"]
"""A hash for each switch, of all the discrete results that it has given."""

_MOST_ITERATIONS = 16
_LARGEST_EXPONENT = {"exp": 60.0, "logistic": 15.0}


def _discrete_results(name: str, operands: list[Array], results: list[Array]) -> list[Array]:
    """The arrays that stay constant for as long as a switch does not change."""
    match name:
        case "rem":
            return [jnp.trunc(operands[0] / operands[1])]
        case "atan2":
            return [(operands[0] < 0) & (operands[1] < 0)]
        case "atan" | "bitcast_convert_type":
            return [operands[0] < 0]
        case "div":
            return [results[0] < 0]
    return [one for one in results if one.dtype.kind != "f"] or results


def _hashed(old: Array, arrays: list[Array]) -> Array:
    for array in arrays:
        words = array.ravel().astype(jnp.int32).astype(jnp.uint32)
        odd = (2 * lax.iota(jnp.uint32, words.size) + 1) ** 3
        old = old * 31 + jnp.sum(words * odd, dtype=jnp.uint32)
    return old


def _closed_in(equation: JaxprEqn) -> Any:
    """The one program that an equation calls, with its constants if it has any."""
    return next(item for item in equation.params.values() if programs_in({"": item}))


def _needed(program: Jaxpr, wanted: Sequence[Any]) -> set[int]:
    """The indices of the equations that these outputs of the program are computed from."""
    live, places = set(map(id, wanted)), set()
    for place, equation in reversed(list(enumerate(program.eqns))):
        if live.intersection(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            places.add(place)
    return places


class Recorder:
    """An interpreter that hashes the results of the switches at these addresses."""

    def __init__(self, addresses: Sequence[Address]) -> None:
        self.slots = {address: slot for slot, address in enumerate(addresses)}

    def __call__(
        self, closed: Any, inputs: Sequence[Array], wanted: Sequence[int]
    ) -> tuple[list[Array], Positions]:
        """The outputs at the `wanted` places, and the positions. No other output is computed."""
        return self._run(closed, inputs, jnp.zeros(len(self.slots), jnp.uint32), (), wanted)

    def _run(
        self,
        closed: Any,
        inputs: Sequence[Array],
        positions: Positions,
        address: Address,
        wanted: Sequence[int] | None = None,
    ) -> tuple[list[Array], Positions]:
        program = getattr(closed, "jaxpr", closed)
        values = [*getattr(closed, "consts", ()), *inputs]
        known = dict(zip([*program.constvars, *program.invars], values, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else known[atom]

        outputs = program.outvars if wanted is None else [program.outvars[k] for k in wanted]
        for place in sorted(_needed(program, outputs)):
            equation = program.eqns[place]
            operands, here = [read(atom) for atom in equation.invars], (*address, place)
            results, positions = self._apply(equation, operands, positions, here)
            if (slot := self.slots.get(here)) is not None:
                discrete = _discrete_results(equation.primitive.name, operands, results)
                positions = positions.at[slot].set(_hashed(positions[slot], discrete))
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in outputs], positions

    def _apply(
        self, equation: JaxprEqn, operands: list[Any], positions: Positions, address: Address
    ) -> tuple[list[Array], Positions]:
        name = equation.primitive.name
        if name in CALLS or name == "custom_vmap_call":
            return self._run(_closed_in(equation), operands, positions, address)
        if name == "cond":
            branches = [
                lambda given, old, one=one, k=k: self._run(one, given, old, (*address, k))
                for k, one in enumerate(equation.params["branches"])
            ]
            return lax.switch(operands[0], branches, operands[1:], positions)
        if name == "scan":
            return self._scan(equation, operands, positions, address)
        if name == "while":
            return self._while(equation, operands, positions, address)
        if name in CALLBACKS:
            kinds: list[Any] = [variable.aval for variable in equation.outvars]
            blanks = [(one, jnp.nan if one.dtype.kind == "f" else 0) for one in kinds]
            return [jnp.full(one.shape, blank, one.dtype) for one, blank in blanks], positions
        if (limit := _LARGEST_EXPONENT.get(name)) and jnp.isrealobj(operands[0]):
            operands = [jnp.clip(operands[0], -limit, limit)]
        results = equation.primitive.bind(*operands, **equation.params)
        return list(results) if equation.primitive.multiple_results else [results], positions

    def _scan(
        self, equation: JaxprEqn, operands: list[Any], positions: Positions, address: Address
    ) -> tuple[list[Array], Positions]:
        (start, count), options = scan_counts(equation.params), equation.params

        def body(carry: tuple[list[Array], Positions], rows: list[Array]) -> tuple[tuple, list]:
            inputs = [*operands[:start], *carry[0], *rows]
            results, positions = self._run(_closed_in(equation), inputs, carry[1], address)
            return (results[:count], positions), results[count:]

        first, rows = (operands[start : start + count], positions), operands[start + count :]
        (last, positions), stacked = lax.scan(
            body, first, rows, length=options["length"], reverse=options["reverse"]
        )
        return [*last, *stacked], positions

    def _while(
        self, equation: JaxprEqn, operands: list[Any], positions: Positions, address: Address
    ) -> tuple[list[Array], Positions]:
        options = equation.params
        start, end = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

        def condition(carry: tuple[Array, list[Array], Positions]) -> Array:
            (continues,), _ = Recorder(())(
                options["cond_jaxpr"], [*operands[:start], *carry[1]], [0]
            )
            return jnp.any(continues) & (carry[0] < _MOST_ITERATIONS)

        def body(carry: tuple[Array, list[Array], Positions]) -> tuple:
            inputs = [*operands[start:end], *carry[1]]
            return carry[0] + 1, *self._run(options["body_jaxpr"], inputs, carry[2], address)

        return lax.while_loop(condition, body, (jnp.int32(0), operands[end:], positions))[1:]
