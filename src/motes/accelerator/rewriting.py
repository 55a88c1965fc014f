"""The equations that an accelerator takes in another form, at any depth of a jaxpr.

    cond            a selection, unless a branch holds a whole loop over rows, which is worth a wait
    while           in blocks of known length, if it is over rows
    scatter-add     a sum that does not depend on its order
    dot_general     in full precision, unless it names one

This comes after differentiation, so a branch that is not taken cannot put NaN in a gradient.
"""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core
from jax.interpreters import mlir
from jaxtyping import Array

from motes.accelerator import control, sums
from motes.numerics.equations import ClosedJaxpr, lowers_its_own_jaxpr
from motes.numerics.platform import NATIVE

MARK, LASTING_MARK = "motes_accelerator", "motes_accelerator_with_derivatives"
_MARKS = (MARK, LASTING_MARK, NATIVE)
_ROW = "motes_row"
_LOOPS = ("scan", "while")
_PRODUCTS = ("dot_general", "conv_general_dilated")

# It is lowered as its `form`, a function of the operands and the other parameters.
_replaced = core.Primitive("motes_replaced")
_replaced.multiple_results = True
lowers_its_own_jaxpr(_replaced)
_replaced.def_abstract_eval(lambda *_, avals, **own: avals)
mlir.register_lowering(
    _replaced, mlir.lower_fun(lambda *operands, form, avals, **own: form(*operands, **own))
)

_rewritten: WeakKeyDictionary[core.Jaxpr, core.Jaxpr | None] = WeakKeyDictionary()


def row_of_loop(position: Array) -> Array:
    """The same index. The innermost loop that computes it is a loop over the rows of a series."""
    return checkpoint_name(position, _ROW)


def _inside(equation: core.JaxprEqn) -> list[core.JaxprEqn]:
    return [own for body in core.jaxprs_in_params(equation.params) for own in body.eqns]


def _is_row(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name == "name":
        return equation.params["name"] == _ROW
    return equation.primitive.name not in _LOOPS and any(map(_is_row, _inside(equation)))


def _is_over_rows(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name in _LOOPS and any(map(_is_row, _inside(equation)))


def _holds_rows(equation: core.JaxprEqn) -> bool:
    return _is_over_rows(equation) or any(map(_holds_rows, _inside(equation)))


def _form(equation: core.JaxprEqn) -> Callable[..., list[Array]] | None:
    name, parameters = equation.primitive.name, equation.params
    if equation.effects:
        return None
    if name == "cond" and not parameters.get("branches_platforms"):
        return None if _holds_rows(equation) else control.selection
    if name == "while" and _is_over_rows(equation):
        return control.loop_in_blocks
    if name == "scatter-add" and not parameters["unique_indices"]:
        avals: list[Any] = [atom.aval for atom in equation.invars]
        operand, indices, _ = avals
        may_meet = sums.most_terms(indices.shape, parameters["dimension_numbers"]) > 1
        if may_meet and jnp.issubdtype(operand.dtype, jnp.floating) and all(a.size for a in avals):
            return sums.scatter_add
    return None


def _parameter(value: Any) -> Any:
    if type(value) is tuple:
        items = tuple(map(_parameter, value))
        return value if all(a is b for a, b in zip(items, value, strict=True)) else items
    return rewritten(value) if isinstance(value, core.Jaxpr | ClosedJaxpr) else value


def _equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    if equation.primitive.name in _MARKS:  # It has its own turn, after any batching that it awaits.
        return equation
    parameters = {name: _parameter(value) for name, value in equation.params.items()}
    if equation.primitive.name in _PRODUCTS and parameters["precision"] is None:
        parameters["precision"] = (lax.Precision.HIGHEST,) * 2
    if form := _form(equation):
        parameters |= {"form": form, "avals": tuple(one.aval for one in equation.outvars)}
        return equation.replace(primitive=_replaced, params=parameters)
    is_same = all(parameters[name] is value for name, value in equation.params.items())
    return equation if is_same else equation.replace(params=parameters)


def rewritten(program: Any) -> Any:
    """A jaxpr, open or closed, that computes the same. It is fit only to be lowered."""
    jaxpr = getattr(program, "jaxpr", program)
    if jaxpr not in _rewritten:
        equations = list(map(_equation, jaxpr.eqns))
        is_same = all(a is b for a, b in zip(equations, jaxpr.eqns, strict=True))
        _rewritten[jaxpr] = None if is_same else jaxpr.replace(eqns=equations)
    if (new := _rewritten[jaxpr]) is None:
        return program
    return new if jaxpr is program else ClosedJaxpr(new, program.consts)
