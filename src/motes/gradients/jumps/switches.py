"""The switches of a traced program: the operations that turn a real value into a discrete one.

A function can jump only where a switch changes, as a comparison or a rounding does. This finds the
switches that labelled inputs move, and the outputs that each can affect.
"""

import inspect
import math
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from motes.core.dependence import CALLS, DIFFERENTIABLE_LOOP, Dependency, contains, is_real, union
from motes.distributions.marks import SEAMLESS, SOLVED, UNSCORED
from motes.numerics.equations import scan_counts
from motes.runtime.programs import programs_in

_IN_FIELD = "a comparison in the field of an ODE (write a kink with jnp.maximum)"

Address = tuple[int, ...]
"""The index of an equation, after the indices of the equations and branches that enclose it."""

DISCRETE_DRAW = "a discrete draw inside a Simulator"
CALLBACKS = frozenset({"pure_callback", "io_callback"})
INEQUALITIES = frozenset({"lt", "le", "gt", "ge"})

_CAUSES = {
    **dict.fromkeys(["floor", "ceil", "round", "convert_element_type"], "a rounding"),
    **dict.fromkeys(["sign", "bitcast_convert_type", "div"], "a sign"),
    **dict.fromkeys(["atan", "atan2"], "an angle that wraps"),
    **dict.fromkeys(["argmax", "argmin", "sort", "top_k"], "an argmax or a ranking"),
    "rem": "a remainder",
}
# These jump although their results are real.
_REAL_SWITCHES = frozenset({"floor", "ceil", "round", "sign", "rem", "atan", "atan2"})
# JAX's special functions and linear algebra choose between algorithms for one smooth function.
_SMOOTH_FILES = tuple(
    inspect.getfile(inspect.unwrap(fn))
    for fn in (jax.scipy.special.ndtr, jax.scipy.linalg.expm, jnp.linalg.det)
)
_JAX_FOLDER = str(Path(jax.__file__).parent / "_")[:-1]


class Switch(NamedTuple):
    """One operation at which a program may jump."""

    cause: str
    """What it is, in the words of a warning."""
    is_certain: bool = False
    """Whether derivatives miss its effect for certain, so that it needs no test."""
    is_guard: bool = False
    """Whether it is harmless if no input is found to change it, as a test for 0 is."""
    has_rule: bool = False
    """Whether it is in a function with a custom derivative, and so is harmless unless it jumps."""


class _Scope(NamedTuple):
    """What encloses an equation."""

    address: Address = ()
    is_seamless: bool = False
    has_rule: bool = False
    in_own_loop: bool = False
    """Whether the next `while_loop` is one that motes differentiates through its iterations."""
    in_jax: bool = False
    """Whether it is in a jitted function of JAX's, which keeps the traceback of its first call."""

    def at(self, place: int) -> "_Scope":
        return self._replace(address=(*self.address, place))


def _literal(equation: JaxprEqn) -> float | None:
    """The absolute value of an operation's literal operand, if it has one."""
    numbers = [atom.val for atom in equation.invars if isinstance(atom, Literal)]
    return float(np.abs(numbers[0])) if numbers else None


def _as_switch(equation: JaxprEqn, magnitudes: set[Any]) -> Switch | None:
    """The switch that this operation is, if any. `magnitudes` holds the results of `abs`."""
    name = equation.primitive.name
    if name in INEQUALITIES or name in ("eq", "ne"):
        limit = _literal(equation)
        if limit == math.inf or equation.invars[0] is equation.invars[1]:
            return None
        is_edge = limit is not None and (limit < 1e-5 or abs(limit - 1) < 1e-5 or limit > 1e15)
        return Switch("a comparison", is_guard=is_edge or name not in INEQUALITIES)
    if name == "div":
        divisor = equation.invars[1]
        is_sign = not isinstance(divisor, Literal) and divisor in magnitudes
        return Switch(_CAUSES[name], is_guard=True) if is_sign else None
    is_discrete = not all(map(is_real, equation.outvars)) and name != "is_finite"
    if is_discrete or name in _REAL_SWITCHES:
        return Switch(_CAUSES.get(name, "a comparison"), is_guard=name in _REAL_SWITCHES)
    return None


def _in_smooth_function(equation: JaxprEqn) -> bool:
    traceback = equation.source_info.traceback
    return traceback is not None and any(
        frame.file_name in _SMOOTH_FILES for frame in traceback.frames
    )


class _Finder:
    """One pass over a program. Here a dependency's `jumps` are pairs of an address and a label."""

    def __init__(self) -> None:
        self.switches: dict[Address, Switch] = {}

    def follow(
        self, program: Jaxpr, inputs: Sequence[Dependency], scope: _Scope
    ) -> list[Dependency]:
        known = dict(zip(program.invars, inputs, strict=True))
        magnitudes = {one.outvars[0] for one in program.eqns if one.primitive.name == "abs"}

        def read(atom: Any) -> Dependency:
            return Dependency() if isinstance(atom, Literal) else known.get(atom, Dependency())

        for place, equation in enumerate(program.eqns):
            given = [read(atom) for atom in equation.invars]
            if equation.primitive.name == "stop_gradient" or all(
                one == Dependency() for one in given
            ):
                continue
            here = scope.at(place)
            if SEAMLESS in str(equation.source_info.name_stack):
                here = here._replace(is_seamless=True)
            results = self._results(equation, given, here, magnitudes)
            for variable, result in zip(equation.outvars, results, strict=True):
                known[variable] = result if is_real(variable) else Dependency(jumps=result.jumps)
        return [read(atom) for atom in program.outvars]

    def _crossing(self, switch: Switch, scope: _Scope, given: Any) -> Dependency:
        """Record a switch, and pair it with each label that moves it."""
        labels = union(given).smooth
        if labels:
            self.switches[scope.address] = switch._replace(has_rule=scope.has_rule)
        return Dependency(jumps=frozenset((scope.address, label) for label in labels))

    def _results(
        self, equation: JaxprEqn, given: list[Dependency], scope: _Scope, magnitudes: set[Any]
    ) -> list[Dependency]:
        name, inner = equation.primitive.name, programs_in(equation.params)
        if name in CALLS or name == "custom_vmap_call":
            return self._through_call(equation, given, scope)
        if name == "cond":
            options = (self.follow(one, given[1:], scope.at(k)) for k, one in enumerate(inner))
            return [union([given[0], *results]) for results in zip(*options, strict=True)]
        if name == "scan":
            return self._through_loop(inner[0], given, *scan_counts(equation.params), scope)
        if name == "while" and scope.in_own_loop:
            given, body = given[equation.params["cond_nconsts"] :], equation.params["body_jaxpr"]
            layout = equation.params["body_nconsts"], len(equation.outvars)
            scope = scope._replace(in_own_loop=False)
            return self._through_loop(getattr(body, "jaxpr", body), given, *layout, scope)
        if name == "while":
            switch = Switch("a while_loop (as in a discrete draw)", is_certain=True)
        elif name in CALLBACKS:
            switch = Switch("a callback", is_certain=True)
        else:
            switch = _as_switch(equation, magnitudes)
        result = union(given)
        if switch and not scope.is_seamless and (scope.in_jax or not _in_smooth_function(equation)):
            result = union([result, self._crossing(switch, scope, given)])
        if name in ("floor", "ceil", "round", "sign"):
            result = Dependency(jumps=result.jumps)
        return [result] * len(equation.outvars)

    def _through_call(
        self, equation: JaxprEqn, given: list[Dependency], scope: _Scope
    ) -> list[Dependency]:
        body, name = programs_in(equation.params)[0], equation.params.get("name")
        count = len(equation.outvars)
        if name == SOLVED:
            # The solution is continuous at a jump of its field, so no numerical test would show it.
            crossings: frozenset[Any] = union(given[count:]).jumps
            for address, _ in crossings:
                if not (switch := self.switches[address]).is_guard and not switch.has_rule:
                    self.switches[address] = Switch(_IN_FIELD, is_certain=True)
            return given[count:]
        if name == UNSCORED:
            missed = self._crossing(Switch(DISCRETE_DRAW, is_certain=True), scope, given[count:])
            odds = Dependency(jumps=union(given[count:]).jumps)
            return [union([value, missed, odds]) for value in given[:count]]
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            if scope.in_own_loop:
                return self.follow(body, given, scope)
            if any(contains(body, opaque) for opaque in ("while", *CALLBACKS)):
                return [union(given)] * count
            by_rule = Dependency(union(given).smooth)
            results = self.follow(body, given, scope._replace(has_rule=True))
            return [union([result, by_rule]) for result in results]
        source = body.debug_info.func_src_info or ""
        # With more arguments than three, `jnp.interp` is given values that it jumps to at its ends.
        is_smooth = name == "_interp" and _JAX_FOLDER in source and len(given) == 3
        is_smooth |= any(file in source for file in _SMOOTH_FILES)
        is_smooth |= not scope.in_jax and _in_smooth_function(equation)
        scope = scope._replace(
            is_seamless=scope.is_seamless or is_smooth,
            in_own_loop=scope.in_own_loop or name == DIFFERENTIABLE_LOOP,
            in_jax=scope.in_jax or _JAX_FOLDER in source,
        )
        return self.follow(body, given, scope)

    def _through_loop(
        self, body: Jaxpr, given: list[Dependency], start: int, count: int, scope: _Scope
    ) -> list[Dependency]:
        """Iterate a loop's body to a fixed point of its carry, the `count` inputs from `start`."""
        carried = given[start : start + count]
        while True:
            after_body = self.follow(body, given[:start] + carried + given[start + count :], scope)
            updated = [union(pair) for pair in zip(carried, after_body[:count], strict=True)]
            if updated == carried:
                return carried + after_body[count:]
            carried = updated


def find_switches(
    program: Jaxpr, labels: Sequence[Hashable | None]
) -> tuple[dict[Address, Switch], list[frozenset[Any]]]:
    """The switches that the labelled inputs move, and the crossings that reach each output.

    A crossing is the address of a switch, paired with a label that moves it.
    """
    finder = _Finder()
    inputs = [Dependency(frozenset([label]) - {None}) for label in labels]
    return finder.switches, [output.jumps for output in finder.follow(program, inputs, _Scope())]
