"""The primitive that marks a function for the compiler, and its rules of transformation."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from motes.accelerator import marking
from motes.native import loading, lowering, machine, settings
from motes.native.lowering import Batch
from motes.numerics.equations import lowers_its_own_jaxpr

Found = TypeVar("Found")

_marked = core.Primitive(loading.HANDLER)
_marked.multiple_results = True
lowers_its_own_jaxpr(_marked)


def run(fn: Callable[[], Found], *, lanes: int | None) -> Found:
    """`fn()`, as vector code if that can be, in which axes of length `lanes` lie along the vectors.

    `fn` closes over its operands. If it cannot be compiled, any `run` within it is tried alone.
    With no `lanes`, XLA has it. Either way, an accelerator takes it in its own form.
    """
    is_explicit = bool(jax.sharding.get_abstract_mesh().explicit_axes)
    if is_explicit or jax.config.values["jax_disable_jit"]:
        return fn()
    if lanes is None:
        return marking.run(fn)
    traced = marking.Traced.of(fn)
    if settings.backend() == "native" and (effects := _effects_in_loops(traced.program.jaxpr)):
        raise lowering.refusal(effects[0])
    return traced.called(_marked, lanes=lanes, batches=())


def _effects_in_loops(jaxpr: Any, is_in_loop: bool = False) -> list[str]:
    """The operations in loops that print, call the host or read other members of a batch.

    JAX transforms these by rules of their own, so a function that has one is never marked.
    """
    found = []
    for equation in jaxpr.eqns:
        if not equation.effects:
            continue
        name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
        for own in inner:
            found += _effects_in_loops(own, is_in_loop or name in ("scan", "while"))
        if is_in_loop and not any(own.effects for own in inner):
            found.append(f"`{name}`, which has a side effect")
    return found


def may_run(jaxpr: Any) -> bool:
    """Whether a program marks a function that the compiler will be asked for."""
    is_used = settings.backend() != "xla" and not machine.why_not_served()
    return is_used and bool(lowering.marked_within(jaxpr))


def obstacles(jaxpr: Any) -> list[str]:
    """What leaves any of a closed jaxpr's loops over the lanes to XLA."""
    if settings.backend() == "xla":
        return ["the setting MOTES_BACKEND=xla"]
    if jax.default_backend() != "cpu":
        return [f"the device, which is a {jax.default_backend().upper()}"]
    needed, _ = partial_eval.dce_jaxpr(jaxpr.jaxpr, [True] * len(jaxpr.out_avals))
    found = _effects_in_loops(needed)
    for own in lowering.marked_within(needed):
        if isinstance(program := lowering.program_or_obstacle(own["jaxpr"], own["lanes"]), str):
            is_innermost = not lowering.marked_within(own["jaxpr"])
            found += [program] if is_innermost else obstacles(own["jaxpr"])
    return list(dict.fromkeys(found))


@_marked.def_abstract_eval
def _(*operands: Any, jaxpr: Any, lanes: int, batches: tuple[Batch, ...]) -> list:
    avals = jaxpr.out_avals
    for batch in batches:
        avals = [core.unmapped_aval(batch.size, 0, aval) for aval in avals]
    return avals


def _run_checks(jaxpr: Any, batches: tuple[Batch, ...]) -> None:
    """Batch each `custom_vmap` whose results nothing reads. It is there to refuse some batches."""
    read = {id(atom) for equation in jaxpr.eqns for atom in equation.invars}
    read.update(map(id, jaxpr.outvars))
    for equation in jaxpr.eqns:
        if equation.primitive.name != "custom_vmap_call":
            for inner in core.jaxprs_in_params(equation.params):
                _run_checks(inner, batches)
        elif read.isdisjoint(map(id, equation.outvars)):
            fn = partial(equation.primitive.bind, **equation.params)
            avals = [atom.aval for atom in equation.invars]
            for batch in batches:
                fn, avals = jax.vmap(fn), [core.unmapped_aval(batch.size, 0, one) for one in avals]
            jax.eval_shape(fn, *avals)


def _batched(operands: Sequence, axes: Sequence, *, batches: tuple, **parameters: Any) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    size = next(one.shape[axis] for one, axis in pairs if axis is not None)
    moved = [one if axis is None else jnp.moveaxis(one, axis, 0) for one, axis in pairs]
    batch = Batch(size, tuple(axis is not None for axis in axes))
    _run_checks(parameters["jaxpr"].jaxpr, (*batches, batch))
    found = _marked.bind(*moved, batches=(*batches, batch), **parameters)
    return found, [0] * len(found)


def _jvp(primals: Sequence, tangents: Sequence, *, jaxpr: Any, lanes: int, batches: tuple) -> Any:
    return marking.entered(lowering.as_function(jaxpr, batches), primals, tangents)


def _pruned(used: list[bool], *rest: Any) -> tuple[list[bool], core.JaxprEqn | None]:
    needed, new = marking.pruned(used, *rest)
    if new is None:
        return needed, None
    # A batch that no operand has any longer still has its size.
    batches = tuple(
        Batch(size, tuple(marking.kept(own, needed))) for size, own in new.params["batches"]
    )
    return needed, new.replace(params=new.params | {"batches": batches})


_marked.def_impl(partial(marking.compiled_alone, _marked))
batching.primitive_batchers[_marked] = _batched
ad.primitive_jvps[_marked] = _jvp
partial_eval.dce_rules[_marked] = _pruned
mlir.register_lowering(_marked, lowering.by_xla)
mlir.register_lowering(_marked, lowering.on_cpu, platform="cpu")
