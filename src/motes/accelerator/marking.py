"""The primitive that marks a function for an accelerator, and what any such mark needs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from motes.accelerator.rewriting import MARK, rewritten
from motes.numerics import platform
from motes.numerics.equations import ClosedJaxpr, lowers_its_own_jaxpr, without_constants

Found = TypeVar("Found")


class Traced(NamedTuple):
    """A function that closes over its operands, as a jaxpr."""

    program: Any
    shapes: Any
    """Of the arrays that it returns."""
    rest: Any
    """Whatever else it returns."""

    @classmethod
    def of(cls, fn: Callable[[], Any]) -> "Traced":
        rest = []

        def arrays() -> Any:
            found, others = eqx.partition(fn(), eqx.is_array)
            rest.append(others)
            return found

        return cls(*jax.make_jaxpr(arrays, return_shape=True)(), rest[0])

    def called(self, mark: core.Primitive, **parameters: Any) -> Any:
        """The function's result, through this primitive unless it has effects or mutable arrays."""
        inner = self.program.jaxpr
        avals = [variable.aval for variable in (*inner.constvars, *inner.outvars)]
        if inner.effects or not all(isinstance(aval, ShapedArray) for aval in avals):
            leaves = core.jaxpr_as_fun(self.program)()
        else:
            program = without_constants(self.program)
            leaves = mark.bind(*self.program.consts, jaxpr=program, **parameters)
        return eqx.combine(jax.tree.structure(self.shapes).unflatten(leaves), self.rest)


def is_in_use() -> bool:
    """Whether programs are likely to be lowered for an accelerator."""
    return jax.default_backend() != "cpu" or platform.forced_form() == "accelerator"


def run(fn: Callable[[], Found]) -> Found:
    """`fn()`, which an accelerator takes in its own form. `fn` closes over its operands.

    Under `vmap` every result has the batch's axis. Differentiation from outside removes the mark.
    """
    if jax.config.values["jax_disable_jit"]:
        return fn()
    return Traced.of(fn).called(_marked)


def lowered(fn: Callable[..., list], context: Any, *operands: Any, is_cpu: bool = False) -> Any:
    """A lowering of `fn` for an accelerator, or as it stands for a CPU."""

    def in_own_form(*arrays: Any) -> list:
        return core.jaxpr_as_fun(rewritten(jax.make_jaxpr(fn)(*arrays)))(*arrays)

    is_plain = platform.forced_form() == "cpu" or (is_cpu and platform.forced_form() is None)
    return mlir.lower_fun(fn if is_plain else in_own_form)(context, *operands)


def entered(
    fn: Callable[..., list], primals: Sequence, tangents: Sequence, *, jvp: Callable = jax.jvp
) -> tuple[list, list]:
    """A rule of differentiation that enters `fn`, whose loops then belong to their caller."""
    moving = [place for place, one in enumerate(tangents) if not isinstance(one, ad.Zero)]

    def of_moving(*values: Any) -> list:
        given = dict(zip(moving, values, strict=True))
        return fn(*(given.get(place, one) for place, one in enumerate(primals)))

    found, slopes = jvp(of_moving, [primals[a] for a in moving], [tangents[a] for a in moving])
    avals = [jax.typeof(one).to_tangent_aval() for one in found]
    pairs = zip(slopes, avals, strict=True)
    return found, [ad.Zero(aval) if aval.dtype == jax.dtypes.float0 else one for one, aval in pairs]


def kept(items: Sequence, flags: Sequence[bool]) -> list:
    return [item for item, flag in zip(items, flags, strict=True) if flag]


def pruned(used: list[bool], *rest: Any) -> tuple[list[bool], core.JaxprEqn | None]:
    """Drop unread results, such as the parts of a history that a backward pass does not need."""
    equation = rest[-1]  # From 0.12.2, JAX first says which mutable arrays are live. We hold none.
    if not any(used):
        return [False] * len(equation.invars), None
    inner, needed = partial_eval.dce_jaxpr(equation.params["jaxpr"].jaxpr, used)
    return needed, equation.replace(
        invars=kept(equation.invars, needed),
        outvars=kept(equation.outvars, used),
        params=equation.params | {"jaxpr": ClosedJaxpr(inner, ())},
    )


def compiled_alone(mark: core.Primitive, *operands: Any, **parameters: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(partial(mark.bind, **parameters))(*operands)


def _batched(operands: Sequence, axes: Sequence, *, jaxpr: Any) -> tuple[list, list[int]]:
    found = run(lambda: jax.vmap(core.jaxpr_as_fun(jaxpr), tuple(axes))(*operands))
    return found, [0] * len(found)


def _lowering(context: Any, *operands: Any, jaxpr: Any, is_cpu: bool = False) -> Any:
    return lowered(core.jaxpr_as_fun(jaxpr), context, *operands, is_cpu=is_cpu)


def new_mark(name: str) -> core.Primitive:
    """A primitive that calls its jaxpr, with no rule yet for `vmap` or differentiation."""
    mark = core.Primitive(name)
    mark.multiple_results = True
    lowers_its_own_jaxpr(mark)
    mark.def_impl(partial(compiled_alone, mark))
    mark.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
    partial_eval.dce_rules[mark] = pruned
    mlir.register_lowering(mark, _lowering)
    mlir.register_lowering(mark, partial(_lowering, is_cpu=True), platform="cpu")
    return mark


_marked = new_mark(MARK)
batching.primitive_batchers[_marked] = _batched
ad.primitive_jvps[_marked] = lambda *pair, jaxpr: entered(core.jaxpr_as_fun(jaxpr), *pair)
