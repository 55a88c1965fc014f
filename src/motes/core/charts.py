"""Maps from an unconstrained scale onto the values of a parameter whose `held` entries are given.

Each map keeps the coordinates of the constraint's own map, and ignores those that are not `live`.
Masks may be traced, so that the series of a panel can hold different entries in one program.

In a row p of a simplex, with F the entries that move and r the last of them:

    p_i = (1 - sum_{j not in F} p_j) exp(z_i) / sum_{j in F} exp(z_j),    z_r = 0

A covariance S = L L' is built one column of L at a time, with its held variances ordered first:

    L_ii = exp(z_ii)
    L_ij = L_ii z_ij                                   if S_ij moves
    L_ij = (S_ij - sum_{k < j} L_ik L_jk) / L_jj       if S_ij is held

Where S_ii is held, row i is built with z_ii = 0 and then scaled to the length sqrt(S_ii). That
keeps a held S_ij only if it is 0. A leading block that is held whole has its own Cholesky factor.
Within those limits the map is one-to-one onto all positive definite matrices with the held entries.
"""

import abc
import dataclasses
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from motes.core.constraints import Constraint, PositiveDefinite, Simplex

Mask = Bool[Array | np.ndarray, "..."]


def _library(mask: Mask) -> Any:
    """NumPy for a mask that is known, so that what follows from it is known under `jit` too."""
    return np if isinstance(mask, np.ndarray) else jnp


@dataclasses.dataclass(frozen=True)
class Chart(abc.ABC):
    """The map for one kind of constraint."""

    constraint: Constraint

    def implied(self, name: str, held: np.ndarray, value: np.ndarray | None) -> np.ndarray:
        """The held entries, with those that they determine. The value is None if it is traced."""
        return held

    def live(self, held: Mask) -> Mask:
        """Which coordinates move the value."""
        return ~self.by_coordinate(held)

    @abc.abstractmethod
    def by_coordinate(self, entries: Any) -> Any:
        """From an array in the parameter's shape, the entry that best names each coordinate."""

    @abc.abstractmethod
    def constrain(self, free: Array, given: Array, held: Mask) -> Array:
        """The value at these coordinates. Its held entries are those of `given`, to the bit."""

    @abc.abstractmethod
    def unconstrain(self, value: Array, held: Mask) -> Array:
        """The inverse of `constrain`, with 0 for each coordinate that is not live."""


@final
class _Entrywise(Chart):
    def by_coordinate(self, entries: Any) -> Any:
        return entries

    def constrain(self, free: Array, given: Array, held: Mask) -> Array:
        return jnp.where(held, given, self.constraint.constrain(free))

    def unconstrain(self, value: Array, held: Mask) -> Array:
        inside = self.constraint.constrain(jnp.zeros_like(value))
        return jnp.where(held, 0, self.constraint.unconstrain(jnp.where(held, inside, value)))


def with_remainders(held: Mask) -> Mask:
    """The held entries of a simplex, and any entry that is alone in sharing what they leave."""
    return held | ((~held).sum(-1, keepdims=True) == 1)


def above_zero(probabilities: Array) -> Array:
    """The probabilities without underflow, which a later fit would take for a structural zero."""
    tiny = jnp.finfo(probabilities.dtype).tiny
    return jnp.where(probabilities < tiny, tiny, probabilities)


@final
class _Probabilities(Chart):
    def implied(self, name: str, held: np.ndarray, value: np.ndarray | None) -> np.ndarray:
        return np.asarray(with_remainders(held)) if held.any() else held

    def _reference(self, held: Mask) -> Mask:
        """The last entry of each row that moves."""
        return ~held & (_library(held).cumsum(~held[..., ::-1], -1)[..., ::-1] == 1)

    def live(self, held: Mask) -> Mask:
        return ~self.by_coordinate(held | self._reference(held))

    def by_coordinate(self, entries: Any) -> Any:
        return entries[..., :-1]

    def constrain(self, free: Array, given: Array, held: Mask) -> Array:
        last = jnp.zeros_like(given[..., :1])
        logits = jnp.concatenate([jnp.where(self.live(held), free, 0), last], -1)
        shares = jax.nn.softmax(jnp.where(held & ~held.all(-1, keepdims=True), -jnp.inf, logits))
        left = 1 - jnp.where(held, given, 0).sum(-1, keepdims=True)
        left = jnp.maximum(left, jnp.finfo(given.dtype).eps)
        return jnp.where(held, given, above_zero(left * shares))

    def unconstrain(self, value: Array, held: Mask) -> Array:
        logs = jnp.log(jnp.where(held, 1, value))
        ratios = logs - jnp.where(self._reference(held), logs, 0).sum(-1, keepdims=True)
        return jnp.where(self.live(held), self.by_coordinate(ratios), 0)


def _diagonal(matrices: Any) -> Any:
    return matrices.diagonal(axis1=-2, axis2=-1)


def _pairs(flags: Any) -> Any:
    """The entries whose row and column both have the flag."""
    return flags[..., :, None] & flags[..., None, :]


def _reordered(matrices: Any, order: Mask) -> Array:
    rows = jnp.take_along_axis(matrices, order[..., :, None], -2)
    return jnp.take_along_axis(rows, order[..., None, :], -1)


@final
class _Covariance(Chart):
    def implied(self, name: str, held: np.ndarray, value: np.ndarray | None) -> np.ndarray:
        held = held | held.mT
        is_zero = np.zeros_like(held) if value is None else value == 0
        held |= ~_pairs(~_diagonal(held & is_zero))  # With no variance there is no covariance.
        between = held & _pairs(_diagonal(held)) & ~np.eye(held.shape[-1], dtype=bool)
        if (between & ~is_zero & ~_pairs(self._block(held))).any():
            raise ValueError(
                f"`fixed` holds a covariance in `{name}` and both of its variances. That needs "
                "either a covariance of 0, in a model that is not traced, or every covariance "
                "among the held variances to be held too. Hold those, or write the matrix in "
                "terms of separate parameters for its scales and correlations."
            )
        return held

    def _block(self, held: Mask) -> Mask:
        """The rows whose variance is held, with their covariances with every other such row."""
        return _diagonal(held) & (held | ~_diagonal(held)[..., None, :]).all(-1)

    def _order(self, held: Mask) -> Mask:
        """That block comes first, and then the other rows whose variance is held."""
        rank = 2 - self._block(held).astype(int) - _diagonal(held).astype(int)
        return _library(held).argsort(rank, axis=-1, stable=True)

    def _regular(self, value: Array, held: Mask) -> Array:
        """The value with the identity for each singular part that no moving entry depends on."""
        is_whole = _diagonal(held.all((-2, -1), keepdims=True))
        is_apart = is_whole | (_diagonal(held) & (_diagonal(value) == 0))
        return jnp.where(_pairs(~is_apart), value, jnp.eye(value.shape[-1], dtype=value.dtype))

    def by_coordinate(self, entries: Any) -> Any:
        return entries[..., *np.tril_indices(entries.shape[-1])]

    def constrain(self, free: Array, given: Array, held: Mask) -> Array:
        size, order = given.shape[-1], self._order(held)
        z = jnp.zeros_like(given).at[..., *np.tril_indices(size)].set(free)
        z = _reordered(jnp.where(held, 0, z + jnp.tril(z, -1).mT), order)
        target, is_held = _reordered(self._regular(given, held), order), _reordered(held, order)
        in_block = jnp.take_along_axis(self._block(held), order, -1)
        scales, places = jnp.exp(_diagonal(z)), np.arange(size)
        root = jnp.tril(scales[..., None] * z, -1)
        for j in range(size):
            row, variance = root[..., j, :], target[..., j, j]
            squares = jnp.sum(row**2, -1)
            pivot = jnp.sqrt(jnp.where(in_block[..., j], variance - squares, 1)) * scales[..., j]
            stretch = jnp.where(is_held[..., j, j], variance / (squares + pivot**2), 1)
            finished = jnp.where(places == j, pivot[..., None], row) * jnp.sqrt(stretch)[..., None]
            known = jnp.sum(root * (finished * (places < j))[..., None, :], -1)
            solved = (target[..., j] - known) / finished[..., j, None]
            column = jnp.where(is_held[..., j] & (places > j), solved, root[..., j])
            root = root.at[..., j].set(column).at[..., j, :].set(finished)
        product = jnp.sum(root[..., :, None, :] * root[..., None, :, :], -1)
        return jnp.where(held, given, _reordered(product, _library(held).argsort(order, axis=-1)))

    def unconstrain(self, value: Array, held: Mask) -> Array:
        order = self._order(held)
        root = jnp.linalg.cholesky(_reordered(self._regular(value, held), order))
        scales = _diagonal(root)[..., None]
        z = jnp.tril(root / scales, -1)
        z = jnp.where(np.eye(value.shape[-1], dtype=bool), jnp.log(scales), z + z.mT)
        z = _reordered(z, _library(held).argsort(order, axis=-1))
        return self.by_coordinate(jnp.where(held, 0, z))


def chart(constraint: Constraint) -> Chart:
    kinds = {Simplex: _Probabilities, PositiveDefinite: _Covariance}
    return kinds.get(type(constraint), _Entrywise)(constraint)
