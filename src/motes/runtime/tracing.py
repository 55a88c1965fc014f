"""Tests of whether values are concrete or traced, and ways to mask or refuse derivatives."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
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
