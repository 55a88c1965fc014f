"""A marked function in XLA's program: a call of machine code, or else the function itself."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import mlir
from jaxtyping import Array

from motes import accelerator
from motes.native import loading, machine, settings
from motes.native.compiler import Program, compiled
from motes.native.graph import UnsupportedError
from motes.native.tensors import Shape
from motes.native.translation import dtype_of
from motes.numerics.keys import is_key

# Starting a thread takes as long as a tenth of this work.
_WORTH_A_THREAD = 10_000_000
# Threads take the members of a batch in no more groups than this.
_MOST_GROUPS = 256
# The particles that XLA should take at once.
_IN_CACHE = 16_384


class Batch(NamedTuple):
    """One `vmap` around a marked function. Its axis comes first, in the operands that have it."""

    size: int
    mapped: tuple[bool, ...]


_programs: WeakKeyDictionary[Any, dict[tuple, Program | str]] = WeakKeyDictionary()
_marks: WeakKeyDictionary[Any, list[dict[str, Any]]] = WeakKeyDictionary()


def _defect(error: Exception) -> str:
    """A fault in this compiler must not stop a model that XLA can run."""
    obstacle = f"a fault in the native compiler ({error!r:.300})"
    warnings.warn(f"XLA runs a loop because of {obstacle}. Please report it.", stacklevel=2)
    return obstacle


def program_or_obstacle(jaxpr: Any, lanes: int) -> Program | str:
    """The program, or what stands in its way."""
    if obstacle := machine.why_not_served():
        return obstacle
    known = _programs.setdefault(jaxpr.jaxpr, {})
    key = (lanes, settings.processor().register, jax.threefry_partitionable.value)
    if key not in known:
        try:
            known[key] = compiled(jaxpr, *key[:2])
        except UnsupportedError as error:
            known[key] = str(error)
        except Exception as error:
            known[key] = _defect(error)
    return known[key]


def marked_within(jaxpr: Any) -> list[dict[str, Any]]:
    """The parameters of the outermost marked functions in a jaxpr."""
    if (jaxpr := getattr(jaxpr, "jaxpr", jaxpr)) not in _marks:
        found = []
        for equation in jaxpr.eqns:
            if equation.primitive.name == loading.HANDLER:
                found.append(equation.params)
            else:
                for inner in jaxprs_in_params(equation.params):
                    found += marked_within(inner)
        _marks[jaxpr] = found
    return _marks[jaxpr]


def refusal(obstacle: object) -> NotImplementedError:
    """The error for a loop that must be native and cannot be."""
    return NotImplementedError(
        f"MOTES_BACKEND is native, but a loop cannot be compiled because of {obstacle}. "
        "Set MOTES_BACKEND=auto, which leaves such a loop to XLA."
    )


def as_function(jaxpr: Any, batches: tuple[Batch, ...]) -> Callable[..., list[Array]]:
    fn = jaxpr_as_fun(jaxpr)
    for batch in batches:
        fn = jax.vmap(fn, tuple(0 if one else None for one in batch.mapped), axis_size=batch.size)
    return fn


def _transposed(array: Array, order: Shape) -> Array:
    """With its last axes in this order."""
    lead = array.ndim - len(order)
    return jnp.transpose(array, (*range(lead), *(lead + axis for axis in order)))


def _plan(program: Program, digest: int, jaxpr: Any, batches: tuple[Batch, ...]) -> np.ndarray:
    """The numbers that `%Plan` in runtime.ll describes."""
    code, members = program.module, math.prod(batch.size for batch in batches)
    strides = [aval.size * dtype_of(aval).itemsize for aval in (*jaxpr.in_avals, *jaxpr.out_avals)]
    groups = min(members, _MOST_GROUPS)
    worth = code.work / _WORTH_A_THREAD
    threads = min(groups, members * worth), min(code.most_chunks, worth)
    numbers = [digest, code.frame_size, members, groups, *map(math.ceil, threads)]
    numbers += [len(strides), len(batches)]
    for batch in batches:
        mapped = np.array([*batch.mapped, *[True] * len(jaxpr.out_avals)])
        numbers += [batch.size, *(mapped * strides).tolist()]
        strides = np.where(mapped, batch.size, 1) * strides
    return np.array(numbers, np.int64)


def _native_call(
    program: Program, digest: int, jaxpr: Any, batches: tuple[Batch, ...], *operands: Array
) -> list[Array]:
    lead = tuple(batch.size for batch in reversed(batches))
    operands = tuple(map(_transposed, operands, program.operands))
    operands = tuple(jax.random.key_data(one) if is_key(one) else one for one in operands)
    shapes = []
    for aval, order in zip(jaxpr.out_avals, program.results, strict=True):
        shape = (*lead, *(aval.shape[axis] for axis in order))
        form = ((*shape, 2), np.uint32) if is_key(aval) else (shape, aval.dtype)
        shapes.append(jax.ShapeDtypeStruct(*form))
    plan = _plan(program, digest, jaxpr, batches)
    found = []
    results = jax.ffi.ffi_call(loading.HANDLER, shapes)(*operands, plan=plan)
    for result, aval, order in zip(results, jaxpr.out_avals, program.results, strict=True):
        result = jax.random.wrap_key_data(result, impl="threefry2x32") if is_key(aval) else result
        found.append(_transposed(result, tuple(np.argsort(order).tolist())))
    return found


def _in_chunks(jaxpr: Any, lanes: int, batches: tuple[Batch, ...], *operands: Array) -> list[Array]:
    """A batch for XLA on a CPU, so many members at a time as stay in the cache."""
    *inner, (size, mapped) = batches
    count = -(-size // max(_IN_CACHE // (lanes * math.prod(batch.size for batch in inner)), 1))
    if count == 1:
        return as_function(jaxpr, batches)(*operands)
    width = -(-size // count)
    fn = as_function(jaxpr, (*inner, Batch(width, mapped)))

    def chunk(members: Array) -> list[Array]:
        return fn(*(a[members] if own else a for a, own in zip(operands, mapped, strict=True)))

    found = lax.map(chunk, jnp.minimum(jnp.arange(count * width), size - 1).reshape(count, width))
    return [lax.collapse(result, 0, 2)[:size] for result in found]


def by_xla(context: Any, *operands: Any, jaxpr: Any, lanes: int, batches: tuple) -> Any:
    return accelerator.lowered(as_function(jaxpr, batches), context, *operands)


def on_cpu(context: Any, *operands: Any, jaxpr: Any, lanes: int, batches: tuple) -> Any:
    backend, module = settings.backend(), context.module_context
    is_idle = not jaxpr.out_avals or not all(batch.size for batch in batches)
    # An exported program must run where motes is not installed.
    if backend != "xla" and not is_idle and not module.lowering_parameters.for_export:
        try:
            if isinstance(program := program_or_obstacle(jaxpr, lanes), str):
                raise UnsupportedError(program)
            lease = loading.load(program.module.text, settings.processor())
        except (UnsupportedError, RuntimeError) as error:  # The second is LLVM's.
            obstacle = error if isinstance(error, UnsupportedError) else _defect(error)
            if backend == "native" and not marked_within(jaxpr):
                raise refusal(obstacle) from None
        else:
            module.add_keepalive(lease)
            fn = partial(_native_call, program, lease.digest, jaxpr, batches)
            return mlir.lower_fun(fn, multiple_results=True)(context, *operands)
    fn = as_function(jaxpr, batches)
    if batches and not is_idle and not marked_within(jaxpr):
        fn = partial(_in_chunks, jaxpr, lanes, batches)
    return accelerator.lowered(fn, context, *operands, is_cpu=True)
