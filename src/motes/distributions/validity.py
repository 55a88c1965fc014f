"""Whether the value of a user's sampler was computed from a count that had invalid parameters.

A real number shows that as NaN. A count is marked -1, which any arithmetic then hides. So each
count is `flagged` in the traced program, and that program is run with a flag beside every value.
The flags spread as NaN would: a `where` that discards a count discards its flag too.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, ArrayLike, Bool, PyTree

from motes.numerics.equations import scan_counts
from motes.runtime.programs import applied, programs_in

_FLAGGED = "motes_flagged"
_ENTRYWISE = (
    "add sub mul div rem neg abs max min pow integer_pow exp log log1p sqrt floor ceil round sign "
    "lt le gt ge eq ne and or not clamp convert_element_type stop_gradient copy"
)
_REARRANGING = "broadcast_in_dim reshape squeeze transpose slice concatenate stack unstack split"
_INDEXING = frozenset({"dynamic_slice", "gather"})


def _first(value: Array, is_invalid: Array) -> Array:
    return value


_first.__name__ = _FLAGGED
_marked = jax.jit(_first)


def flagged(value: PyTree, valid: ArrayLike) -> PyTree:
    """The same value, with a note in the program of where its counts are not valid."""

    def one(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return _marked(leaf, jnp.broadcast_to(jnp.logical_not(valid), leaf.shape))

    return jax.tree.map(one, value)


class _Value(NamedTuple):
    array: Any
    flags: Array | None = None
    """Which entries come from an invalid count; None if none can."""

    def filled(self) -> "_Value":
        flags = jnp.zeros(jnp.shape(self.array), bool) if self.flags is None else self.flags
        return _Value(self.array, flags)


def with_validity(sample: Callable[[], PyTree]) -> tuple[PyTree, Bool[Array, ""]]:
    """The arrays that `sample` gives, and whether all the counts behind them were valid."""
    if jax.config.values["jax_disable_jit"]:
        return sample(), jnp.array(True)
    traced, shapes = jax.make_jaxpr(sample, return_shape=True)()
    structure = jax.tree.structure(shapes)
    if not _has_flags(traced.jaxpr):
        arrays = map(jnp.asarray, eval_jaxpr(traced.jaxpr, traced.consts))
        return structure.unflatten(arrays), jnp.array(True)
    found = _evaluate(traced, [])
    return structure.unflatten(jnp.asarray(one.array) for one in found), ~_any(found)


def _has_flags(program: Jaxpr) -> bool:
    return any(map(_raises_flags, program.eqns))


def _raises_flags(equation: JaxprEqn) -> bool:
    is_mark = equation.params.get("name") == _FLAGGED
    return is_mark or any(map(_has_flags, programs_in(equation.params)))


def _is_marked(equation: JaxprEqn) -> bool:
    """Whether this call is a mark that the analysis of gradients reads, and must stay whole."""
    return equation.params["name"].startswith("motes_")


def _any(values: Sequence[_Value]) -> Array:
    found = [one.flags.any() for one in values if one.flags is not None]
    return jnp.stack(found).any() if found else jnp.array(False)


def _evaluate(closed: Any, given: Sequence[_Value]) -> list[_Value]:
    program = getattr(closed, "jaxpr", closed)
    known = dict(zip(program.invars, given, strict=True))
    known |= zip(program.constvars, map(_Value, getattr(closed, "consts", ())), strict=True)

    def read(atom: Any) -> _Value:
        return _Value(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in program.eqns:
        results = _results(program, equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def _results(program: Jaxpr, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name, call = equation.primitive.name, equation.params.get("name")
    raises, inherits = _raises_flags(equation), any(one.flags is not None for one in operands)
    if call == _FLAGGED:
        return [_Value(operands[0].array, operands[1].array | operands[0].filled().flags)]
    if name == "jit" and (raises or (inherits and not _is_marked(equation))):
        return _evaluate(equation.params["jaxpr"], operands)
    if raises and name in _CONTROL_FLOW:
        return _CONTROL_FLOW[name](equation.params, operands)
    arrays = applied(program, equation, [one.array for one in operands])
    if raises and len((inner := programs_in(equation.params))[0].invars) == len(operands):
        flags = [one.flags for one in _evaluate(inner[0], operands)]
    elif inherits:
        flags = _spread(equation, operands, arrays)
    else:
        flags = [None] * len(arrays)
    return list(map(_Value, arrays, flags))


def _spread(equation: JaxprEqn, operands: list[_Value], arrays: list[Any]) -> list[Array]:
    name, bind = equation.primitive.name, equation.primitive.bind
    flags: list[Any] = [one.filled().flags for one in operands]
    if name in _REARRANGING.split():
        return jax.tree.leaves(bind(*flags, **equation.params))
    if name == "select_n":
        found = lax.select_n(operands[0].array, *flags[1:]) | flags[0]
    elif name in _ENTRYWISE.split():
        found = jnp.stack(jnp.broadcast_arrays(*flags)).any(0)
    elif name in _INDEXING:
        settings = equation.params | ({"fill_value": False} if name == "gather" else {})
        found = bind(flags[0], *(one.array for one in operands[1:]), **settings)
        found |= _any(operands[1:])
    else:
        found = _any(operands)
    return [jnp.broadcast_to(found, jnp.shape(array)) for array in arrays]


def _filled(values: Sequence[_Value]) -> list[_Value]:
    return [one.filled() for one in values]


def _cond(settings: dict[str, Any], operands: list[_Value]) -> list[_Value]:
    branches = [
        lambda branch=branch: _filled(_evaluate(branch, operands[1:]))
        for branch in settings["branches"]
    ]
    found = lax.switch(operands[0].array, branches)
    return [_Value(one.array, one.flags | _any(operands[:1])) for one in found]


def _while(settings: dict[str, Any], operands: list[_Value]) -> list[_Value]:
    start = settings["cond_nconsts"]
    end = start + settings["body_nconsts"]
    return lax.while_loop(
        lambda carry: _evaluate(settings["cond_jaxpr"], operands[:start] + carry)[0].array,
        lambda carry: _filled(_evaluate(settings["body_jaxpr"], operands[start:end] + carry)),
        _filled(operands[end:]),
    )


def _scan(settings: dict[str, Any], operands: list[_Value]) -> list[_Value]:
    start, count = scan_counts(settings)

    def body(carry: list[_Value], row: list[_Value]) -> tuple[list[_Value], list[_Value]]:
        found = _evaluate(settings["jaxpr"], operands[:start] + carry + row)
        return _filled(found[:count]), found[count:]

    options = {name: settings[name] for name in ("length", "reverse", "unroll")}
    first, rows = _filled(operands[start : start + count]), operands[start + count :]
    last, kept = lax.scan(body, first, rows, **options)
    return last + kept


_CONTROL_FLOW = {"cond": _cond, "while": _while, "scan": _scan}
