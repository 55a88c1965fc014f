"""The primitive that marks a function for the compiler, and its rules of transformation."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from motes.native import loading, lowering, machine, settings
from motes.native.lowering import Batch

Found = TypeVar("Found")

# JAX 0.12 keeps this public name as an alias of `Jaxpr`, which pyright takes for a private import.
ClosedJaxpr = core.ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]

_marked = core.Primitive(loading.HANDLER)
_marked.multiple_results = True


def run(fn: Callable[[], Found], *, lanes: int | None) -> Found:
    """`fn()`, as vector code if that can be, in which axes of length `lanes` lie along the vectors.

    `fn` closes over its operands. If it cannot be compiled, any `run` within it is tried alone.
    With no `lanes`, it is simply called.
    """
    is_explicit = bool(jax.sharding.get_abstract_mesh().explicit_axes)
    if lanes is None or jax.config.values["jax_disable_jit"] or is_explicit:
        return fn()
    rest = []

    def arrays() -> Any:
        found, others = eqx.partition(fn(), eqx.is_array)
        rest.append(others)
        return found

    traced, shapes = jax.make_jaxpr(arrays, return_shape=True)()
    inner = traced.jaxpr
    avals = [variable.aval for variable in (*inner.constvars, *inner.outvars)]
    is_plain = all(isinstance(aval, ShapedArray) for aval in avals)
    if inner.effects or not is_plain:
        if settings.backend() == "native" and (effects := _effects_in_loops(inner)):
            raise lowering.refusal(effects[0])
        leaves = core.jaxpr_as_fun(traced)()
    else:
        unnamed = inner.debug_info._replace(arg_names=None, result_paths=None)
        inner = inner.replace(constvars=[], invars=inner.constvars, debug_info=unnamed)
        leaves = _marked.bind(*traced.consts, jaxpr=ClosedJaxpr(inner, ()), lanes=lanes, batches=())
    return eqx.combine(jax.tree.structure(shapes).unflatten(leaves), rest[0])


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


@_marked.def_impl
def _(*operands: Any, **parameters: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(partial(_marked.bind, **parameters))(*operands)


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
    """Differentiation enters the function, whose loops then belong to what surrounds them."""
    moving = [place for place, one in enumerate(tangents) if not isinstance(one, ad.Zero)]

    def of_moving(*values: Any) -> list:
        given = dict(zip(moving, values, strict=True))
        fn = lowering.as_function(jaxpr, batches)
        return fn(*(given.get(place, one) for place, one in enumerate(primals)))

    found, slopes = jax.jvp(of_moving, [primals[a] for a in moving], [tangents[a] for a in moving])
    zeros = [ad.Zero(jax.typeof(one).to_tangent_aval()) for one in found]
    pairs = zip(slopes, zeros, strict=True)
    return found, [zero if one.dtype == jax.dtypes.float0 else one for one, zero in pairs]


def _pruned(used: list[bool], equation: core.JaxprEqn) -> tuple[list[bool], core.JaxprEqn | None]:
    """Drop unread results, such as the parts of a history that a backward pass does not need."""
    if not any(used):
        return [False] * len(equation.invars), None
    inner, needed = partial_eval.dce_jaxpr(equation.params["jaxpr"].jaxpr, used)

    def kept(items: Sequence, flags: Sequence[bool]) -> list:
        return [item for item, flag in zip(items, flags, strict=True) if flag]

    # A batch that no operand has any longer still has its size.
    batches = tuple(
        Batch(size, tuple(kept(own, needed))) for size, own in equation.params["batches"]
    )
    return needed, equation.replace(
        invars=kept(equation.invars, needed),
        outvars=kept(equation.outvars, used),
        params=equation.params | {"jaxpr": ClosedJaxpr(inner, ()), "batches": batches},
    )


batching.primitive_batchers[_marked] = _batched
ad.primitive_jvps[_marked] = _jvp
partial_eval.dce_rules[_marked] = _pruned
mlir.register_lowering(_marked, lowering.by_xla)
mlir.register_lowering(_marked, lowering.on_cpu, platform="cpu")
