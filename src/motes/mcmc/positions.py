"""Conversions between a position, which is a pytree of arrays, and a flat vector."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.numerics import draws

Vector = Float[Array, " size"]


def as_position(value: Any) -> PyTree:
    """The value as arrays. Python numbers become floats, so only integer arrays are discrete."""
    for leaf in jax.tree.leaves(value):
        if not eqx.is_array_like(leaf) or jnp.iscomplexobj(leaf):
            raise TypeError(
                "The values to move must be real numbers, arrays of them, or a dict of those, but "
                f"one is {leaf!r:.60}."
            )
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float if type(leaf) in (int, float) else None), value
    )


def size_of(position: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(position))


def _entries_where(holds: Callable[[Array], bool], position: PyTree) -> np.ndarray:
    leaves = jax.tree.leaves(position)
    return np.repeat([holds(leaf) for leaf in leaves], [leaf.size for leaf in leaves])


def integer_mask(position: PyTree) -> np.ndarray:
    """Which entries are integers or booleans."""
    return _entries_where(lambda leaf: not eqx.is_inexact_array(leaf), position)


def flatten(position: PyTree) -> Vector:
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(position)])


def by_chain(positions: PyTree) -> tuple[Float[Array, "chains size"], np.ndarray]:
    """A batch of positions as the rows of a matrix, and which columns are integers."""
    return jax.vmap(flatten)(positions), integer_mask(jax.tree.map(lambda leaf: leaf[0], positions))


def _pieces(vector: Vector, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    return structure.unflatten(
        vector[end - leaf.size : end].reshape(leaf.shape)
        for leaf, end in zip(leaves, ends, strict=True)
    )


def unflatten(vector: Vector, like: PyTree) -> PyTree:
    return jax.tree.map(lambda piece, leaf: piece.astype(leaf.dtype), _pieces(vector, like), like)


def shifted(key: PRNGKeyArray, position: PyTree, step: Vector) -> PyTree:
    """The position plus a step. An integer's step is rounded at random, so it stays symmetric."""
    if (integers := integer_mask(position)).any():
        # However long the step, a boolean flips at most half the time. Always flipping would cycle.
        booleans = _entries_where(lambda leaf: leaf.dtype == bool, position)
        step = jnp.where(booleans, jnp.clip(step, -0.5, 0.5), step)
        step = jnp.where(integers, jnp.floor(step + draws.uniform(key, step.shape, float)), step)

    def add(leaf: Array, piece: Array) -> Array:
        if leaf.dtype == bool:
            return leaf ^ (piece != 0)
        return leaf + (piece if eqx.is_inexact_array(leaf) else piece.astype(int)).astype(
            leaf.dtype
        )

    return jax.tree.map(add, position, _pieces(step, position))
