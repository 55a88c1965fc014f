"""Tests of whether values are concrete or traced, and ways to mask or refuse derivatives."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer, eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.extend.core import Literal
from jaxtyping import Array, ArrayLike, Bool, PyTree

Tree = TypeVar("Tree")


def concrete(value: ArrayLike) -> np.ndarray | None:
    """The value on the host, or None under `jit` or `vmap`. A bare `jax.grad` has values."""
    if isinstance(value, Tracer):
        value = lax.stop_gradient(value)
    return None if isinstance(value, Tracer) else np.asarray(value)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_concrete(tree: PyTree) -> bool:
    """Whether every value is known, as it is outside `jit` and `vmap`."""
    tracers = filter(is_traced, jax.tree.leaves((tree, jnp.zeros(()))))
    return not any(is_traced(lax.stop_gradient(leaf)) for leaf in tracers)


def select(condition: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over matching pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def masked_stop_gradient(tree: Tree, is_open: Bool[ArrayLike, "..."]) -> Tree:
    """The same values, with derivatives only where `is_open`.

    Discarding a result with `where` still lets a NaN in its derivative through, as 0 * NaN.
    Masking the derivatives of that result's inputs stops it.
    """

    def masked(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(is_open, leaf, lax.stop_gradient(leaf))

    return tree if is_open is True else jax.tree.map(masked, tree)


def only_derivative(values: Array) -> Array:
    """Zeros that have the derivative of these values, where they are finite."""
    return jnp.where(jnp.isfinite(values), values - lax.stop_gradient(values), 0)


def nan_unless_zero(tangent: Array, is_unknown: Bool[ArrayLike, "..."]) -> Array:
    """A linear map that gives NaN for each entry that `is_unknown` and is not 0, in either mode.

    A product with NaN would also spoil the entries that are 0. A linear solve is the one public way
    to give JAX a map that it transposes as a whole.
    """

    def marked(_: object, x: Array) -> Array:
        return jnp.where(is_unknown & (x != 0), jnp.nan, x)

    return lax.custom_linear_solve(lambda x: x, tangent, marked, symmetric=True)


def refuse_derivatives(tree: Tree, message: str) -> Tree:
    """The same values, which raise a `TypeError` with this message if they are differentiated."""

    @jax.custom_jvp
    def identity(arrays: PyTree) -> PyTree:
        return arrays

    @identity.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        raise TypeError(message)

    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(identity(floats), rest)


def if_any_member(flag: Bool[Array, ""], leaf: Array) -> Bool[Array, ""]:
    """`flag`; but where a `vmap` shares `leaf` among its members, whether any of them has it.

    So a `where` on the result does not give each member a copy of the leaf.
    """

    @custom_vmap
    def pooled(flag: Array, leaf: Array) -> Array:
        return flag

    @pooled.def_vmap
    def _(size: int, is_batched: list[bool], flag: Array, leaf: Array) -> tuple[Array, bool]:
        if is_batched[0] and not is_batched[1]:
            return pooled(flag.any(0), leaf), False
        return pooled(flag, leaf), is_batched[0]

    return pooled(flag, leaf)


def without_repeats(fn: Callable[[], Tree]) -> Tree:
    """`fn()`, in which an operation that is repeated on the same operands is done once.

    XLA does as much, but only after differentiation, when each repeat has its own reverse pass.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)()
    first_of: dict[Hashable, list] = {}
    same: dict[Any, Any] = {}

    def read(atom: Any) -> Any:
        return atom if isinstance(atom, Literal) else same.get(atom, atom)

    def identity(atom: Any) -> Hashable:
        return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom

    equations = []
    for equation in traced.jaxpr.eqns:
        operands = list(map(read, equation.invars))
        key = (equation.primitive, *map(identity, operands), *equation.params.items())
        if key in first_of and not equation.effects:
            same |= zip(equation.outvars, first_of[key], strict=True)
        else:
            first_of[key] = equation.outvars
            equations.append(equation.replace(invars=operands))
    jaxpr = traced.jaxpr.replace(eqns=equations, outvars=list(map(read, traced.jaxpr.outvars)))
    return jax.tree.structure(shapes).unflatten(eval_jaxpr(jaxpr, traced.consts))
