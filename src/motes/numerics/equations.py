"""The parts of a traced equation that JAX has kept in different forms in different versions."""

from typing import Any

import jax
from jax.extend import core

# JAX 0.12 keeps this public name as an alias of `Jaxpr`, which pyright takes for a private import.
ClosedJaxpr = core.ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]

COMPOSITE = "call_hi_primitive"
"""From JAX 0.12, `searchsorted` and a few others are each one equation until they are lowered."""


def scan_counts(parameters: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are then carried."""
    if "num_carry" in parameters:
        return parameters["num_consts"], parameters["num_carry"]
    constants, carried, _ = parameters["ft_in"].unpack()
    return len(constants), len(carried)


def without_constants(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same program, which takes its constants as its first operands and so does not hold them.

    From JAX 0.12 `closed.jaxpr` still holds them, and they may be tracers.
    """
    inner = closed.jaxpr
    unnamed = inner.debug_info._replace(arg_names=None, result_paths=None)
    operands = [*inner.constvars, *inner.invars]
    return ClosedJaxpr(inner.replace(constvars=[], invars=operands, debug_info=unnamed), ())


def expansion(equation: Any) -> Any:
    """The closed jaxpr that a `COMPOSITE` equation stands for."""

    def expanded(*operands: Any) -> list:
        return equation.primitive.to_lojax(*operands, **equation.params)

    return jax.make_jaxpr(expanded)(*(atom.aval for atom in equation.invars))


def lowers_its_own_jaxpr(primitive: Any) -> None:
    """Tell JAX that it need not expand the equations within this primitive's parameters."""
    primitive.is_high = lambda *_, **parameters: False
