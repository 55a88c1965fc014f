"""A mark that differentiation keeps, for the few loops that JAX itself differentiates.

The derivative of a marked function is a marked linearisation, and then a marked linear map, whose
transpose is marked in turn. So the reverse pass takes an accelerator's forms too.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jax.interpreters import ad, batching

from motes.accelerator.marking import Traced, entered, is_in_use, kept, new_mark
from motes.accelerator.rewriting import LASTING_MARK

Found = TypeVar("Found")

_marked = new_mark(LASTING_MARK)


def run_with_derivatives(fn: Callable[[], Found]) -> Found:
    """`fn()`, which an accelerator takes in its own form, and likewise its derivatives."""
    if jax.config.values["jax_disable_jit"] or not is_in_use():
        return fn()
    return Traced.of(fn).called(_marked)


def _jvp(fn: Callable[..., list], primals: Sequence, tangents: Sequence) -> tuple[list, list]:
    def linearised() -> tuple[list, list[bool], Callable[..., list]]:
        found, linear = jax.linearize(fn, *primals)
        # An integer result has a tangent with no entries, which is no array of JAX's.
        is_real = [jax.typeof(one).to_tangent_aval().dtype != jax.dtypes.float0 for one in found]
        # Every array that the map reads must leave the mark, and JAX 0.10.0 closes over some.
        real = eqx.filter_closure_convert(lambda *own: kept(linear(*own), is_real), *tangents)
        return found, is_real, real

    found, is_real, linear = run_with_derivatives(linearised)
    slopes = iter(run_with_derivatives(lambda: linear(*tangents)))
    return found, [next(slopes) if flag else None for flag in is_real]


def _transposed(cotangents: Sequence, *operands: Any, jaxpr: Any) -> list:
    is_linear = list(map(ad.is_undefined_primal, operands))
    is_used = [not isinstance(one, ad.Zero) for one in cotangents]

    def linear(*values: Any) -> list:
        given = iter(values)
        pairs = zip(operands, is_linear, strict=True)
        found = core.jaxpr_as_fun(jaxpr)(*(next(given) if flag else one for one, flag in pairs))
        return kept(found, is_used)

    def transposed() -> tuple:
        avals = [one.aval for one in kept(operands, is_linear)]
        return jax.linear_transpose(linear, *avals)(kept(cotangents, is_used))

    found = iter(run_with_derivatives(transposed))
    return [next(found) if flag else None for flag in is_linear]


def _batched(operands: Sequence, axes: Sequence, *, jaxpr: Any) -> tuple[list, list[int | None]]:
    """A result that the members share, such as a weight among the residuals, is not copied."""
    fn, varies = core.jaxpr_as_fun(jaxpr), [False] * len(jaxpr.out_avals)
    probe = custom_vmap(lambda _: ())

    @probe.def_vmap
    def _(size: int, are_batched: list, results: list) -> tuple[tuple, tuple]:
        varies[:] = are_batched[0]
        return (), ()

    jax.eval_shape(jax.vmap(lambda *own: probe(fn(*own)), tuple(axes)), *operands)
    out_axes = [0 if flag else None for flag in varies]
    return run_with_derivatives(lambda: jax.vmap(fn, tuple(axes), out_axes)(*operands)), out_axes


batching.primitive_batchers[_marked] = _batched
ad.primitive_jvps[_marked] = lambda *pair, jaxpr: entered(core.jaxpr_as_fun(jaxpr), *pair, jvp=_jvp)
ad.primitive_transposes[_marked] = _transposed
