"""Which inputs of a function its outputs depend on, and whether that dependence is differentiable.

This reads the traced program, not its values, so it works under `jit` and `vmap`.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal
from jaxtyping import PyTree

from motes.distributions.marks import SOLVED
from motes.numerics.equations import scan_counts
from motes.runtime.programs import programs_in

STEP_FUNCTIONS = frozenset({"floor", "ceil", "round", "sign"})
"""The primitives with real values and no useful derivative."""
NOT_POLYNOMIAL = STEP_FUNCTIONS | {"rem", "stop_gradient"}
"""The primitives that have a constant derivative, and yet are not linear."""
DIFFERENTIABLE_LOOP = "motes_loop"
"""The name of a jitted function whose own `while_loop` has a rule for its derivative."""
CALLS = frozenset(
    {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2"}
)
"""The primitives that call one program once."""


@dataclasses.dataclass(frozen=True)
class Dependency:
    """The labels of the inputs that a value depends on."""

    smooth: frozenset[Hashable] = frozenset()
    """The inputs that reach it by a differentiable path."""
    rough: frozenset[Hashable] = frozenset()
    """The inputs that reach it by a path through a comparison, a rounding or an integer."""
    jumps: frozenset[Hashable] = frozenset()
    """The switches on the way, each paired with a label. Only the search for jumps fills this."""

    def roughened(self) -> "Dependency":
        """The dependency after an operation that has no useful derivative."""
        return Dependency(rough=self.smooth | self.rough)


def union(tree: PyTree[Dependency]) -> Dependency:
    """Everything that any of these values depends on."""
    dependencies = jax.tree.leaves(tree)
    return Dependency(
        frozenset().union(*(leaf.smooth for leaf in dependencies)),
        frozenset().union(*(leaf.rough for leaf in dependencies)),
        frozenset().union(*(leaf.jumps for leaf in dependencies)),
    )


def is_real(variable: Any) -> bool:
    """Whether a variable of a traced program can carry a derivative."""
    return jnp.issubdtype(getattr(variable.aval, "dtype", int), jnp.inexact)


def contains(program: Jaxpr, primitive: str) -> bool:
    """Whether the program, or any within it, applies the primitive of this name."""
    return any(
        equation.primitive.name == primitive
        or any(contains(inner, primitive) for inner in programs_in(equation.params))
        for equation in program.eqns
    )


def _body_inputs(
    equation: Any, body: Jaxpr, operands: list[Dependency], joined: Dependency
) -> list[Dependency]:
    """The dependency of each input of a loop's body. A carry depends on all the loop's inputs."""
    inputs = [joined if is_real(variable) else Dependency() for variable in body.invars]
    if equation.primitive.name == "scan":
        num_constants, _ = scan_counts(equation.params)
        for index, (outer, inner) in enumerate(zip(equation.invars, body.invars, strict=True)):
            is_constant = index < num_constants
            if is_constant or outer.aval.shape != getattr(inner.aval, "shape", None):
                inputs[index] = operands[index]
    return inputs


def _through_loop(
    equation: Any, operands: list[Dependency], barriers: frozenset[str]
) -> list[Dependency]:
    """The dependency of each result of a differentiable `while_loop`, iterated to a fixed point."""
    start = equation.params["cond_nconsts"]
    end = start + equation.params["body_nconsts"]
    carried, body = operands[end:], equation.params["body_jaxpr"]
    while True:
        after_body = _propagate(
            getattr(body, "jaxpr", body), operands[start:end] + carried, barriers
        )
        updated = [union(pair) for pair in zip(carried, after_body, strict=True)]
        if updated == carried:
            return carried
        carried = updated


def _propagate(
    program: Jaxpr, inputs: Sequence[Dependency], barriers: frozenset[str], *, in_loop: bool = False
) -> list[Dependency]:
    """The dependency of each output of a program, given that of each input."""
    known = dict(zip(program.invars, inputs, strict=True))

    def read(atom: Any) -> Dependency:
        return Dependency() if isinstance(atom, Literal) else known.get(atom, Dependency())

    for equation in program.eqns:
        operands, name = [read(atom) for atom in equation.invars], equation.primitive.name
        joined, inner = union(operands), programs_in(equation.params)
        if joined == Dependency() or (name == "stop_gradient" and name not in barriers):
            continue
        is_zeroth_power = name == "integer_pow" and equation.params["y"] == 0
        if is_zeroth_power or equation.params.get("name") in barriers:
            continue
        if in_loop and name == "while":
            known.update(
                zip(equation.outvars, _through_loop(equation, operands, barriers), strict=True)
            )
            continue
        if equation.params.get("name") == SOLVED:
            results = operands[len(equation.outvars) :]
        elif name == "custom_vmap_call" and not inner[0].eqns:
            # An identity with a batching rule, as after the differentiable loop, mixes no entries.
            results = _propagate(inner[0], operands, barriers)
        elif name in CALLS and (in_loop or equation.params.get("name") == DIFFERENTIABLE_LOOP):
            results = _propagate(inner[0], operands, barriers, in_loop=True)
        elif name in CALLS and len(inner) == 1:
            # A rule of the user's own gives a callback its derivative.
            inside = barriers - {"pure_callback"} if name.startswith("custom") else barriers
            results = _propagate(inner[0], operands, inside)
            if name.startswith("custom"):
                results = [union([result, joined]) for result in results]
        elif name == "cond":
            branches = zip(
                *(_propagate(branch, operands[1:], barriers) for branch in inner), strict=True
            )
            results = [union([operands[0], *options]) for options in branches]
        else:
            for body in inner:
                body_inputs = _body_inputs(equation, body, operands, joined)
                joined = union([joined, *_propagate(body, body_inputs, barriers)])
            results = [joined] * len(equation.outvars)
        for variable, result in zip(equation.outvars, results, strict=True):
            if name in barriers or not is_real(variable):
                result = result.roughened()
            known[variable] = result
    return [read(atom) for atom in program.outvars]


def varies(fn: Callable[[Any], PyTree], argument: PyTree) -> bool:
    """Whether the result is computed from the argument, which `vmap` tracks exactly."""
    batch = jax.tree.map(lambda leaf: leaf[None], argument)
    try:
        jax.eval_shape(jax.vmap(fn, out_axes=None), batch)
    except ValueError:
        return True
    return False


def trace_dependencies(
    fn: Callable[..., PyTree],
    arguments: tuple,
    labels: Sequence[Hashable],
    barriers: frozenset[str],
) -> PyTree:
    """A `Dependency` for each leaf that `fn` returns, given a label for each leaf of its arguments.

    A path is rough once it passes one of the primitives named in `barriers`, and ends at a call
    that is named there.
    """
    program, shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
    inputs = [Dependency(frozenset([label])) for label in labels]
    return jax.tree.structure(shapes).unflatten(_propagate(program.jaxpr, inputs, barriers))
