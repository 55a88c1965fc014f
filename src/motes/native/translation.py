"""The first pass: from a jaxpr to the graph, by one rule for each of JAX's primitives."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from motes.native import tensors
from motes.native.graph import UnsupportedError
from motes.native.tensors import Shape, Tensor
from motes.numerics.keys import is_key

KEY = np.dtype(np.uint64)
"""A Threefry key is held as one number, with its first word in the lower half."""


class _RefusedError(UnsupportedError):
    """An obstacle that already names its operation."""


@dataclasses.dataclass(frozen=True)
class Call:
    """What a rule knows of its equation, besides the operands."""

    equation: JaxprEqn

    def __getitem__(self, name: str) -> Any:
        return self.equation.params[name]

    @property
    def shapes(self) -> list[Shape]:
        return [shape_of(variable.aval) for variable in self.equation.outvars]

    @property
    def shape(self) -> Shape:
        return shape_of(self.equation.outvars[0].aval)

    @property
    def dtype(self) -> np.dtype:
        return dtype_of(self.equation.outvars[0].aval)

    def traced(self, fn: Callable[..., Any]) -> Any:
        """The jaxpr of a function of this equation's operands."""
        return jax.make_jaxpr(fn)(*(atom.aval for atom in self.equation.invars))

    def refuse(self, why: str) -> UnsupportedError:
        return _RefusedError(f"the operation `{self.equation.primitive.name}` {why}".strip())


Rule = Callable[..., Tensor | Sequence[Tensor]]
RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register `fn(call, *operands)` for the primitives with these names."""

    def register(fn: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, fn))
        return fn

    return register


def dtype_of(aval: Any) -> np.dtype:
    dtype = getattr(aval, "dtype", None)
    if isinstance(dtype, np.dtype):
        if dtype.kind in "biu" or dtype in (np.float32, np.float64):
            return dtype
    elif str(dtype) == "key<fry>":
        return KEY
    raise UnsupportedError(f"values of type {aval if dtype is None else dtype}")


def shape_of(aval: Any) -> Shape:
    shape = tuple(map(int, aval.shape))
    if np.prod(shape, dtype=float) >= 2**31:
        raise UnsupportedError(f"an array of shape {shape}, whose indices need 64 bits")
    return shape


def _constant(value: Any, aval: Any) -> Tensor:
    dtype = dtype_of(aval)
    if is_key(aval):
        with jax.ensure_compile_time_eval():
            words = np.ascontiguousarray(jax.random.key_data(value))
        return tensors.of_constant(words.view(KEY)[..., 0])
    return tensors.of_constant(np.asarray(value).astype(dtype))


def translate(program: Any, operands: Sequence[Tensor]) -> list[Tensor]:
    """The results of a jaxpr, open or closed, for these operands."""
    jaxpr = getattr(program, "jaxpr", program)
    pairs = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
    values = {variable: _constant(value, variable.aval) for variable, value in pairs}
    values.update(zip(jaxpr.invars, operands, strict=True))

    def read(atom: Any) -> Tensor:
        return _constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        if equation.primitive.name not in RULES:
            raise Call(equation).refuse("")
        try:
            for variable in equation.outvars:
                dtype_of(variable.aval)
            found = RULES[equation.primitive.name](Call(equation), *map(read, equation.invars))
        except _RefusedError:
            raise
        except UnsupportedError as error:
            raise Call(equation).refuse(f"with {error}") from None
        found = [found] if isinstance(found, Tensor) else found
        values.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))
