"""The sets that parameters live in, and maps between them and an unconstrained scale."""

import abc
import dataclasses
import math
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


@dataclasses.dataclass(frozen=True)
class Constraint(abc.ABC):
    """A set of values, with a smooth one-to-one map from real arrays onto its interior."""

    @abc.abstractmethod
    def requirement(self) -> str:
        """What completes the sentence "the value must be ..."."""

    @abc.abstractmethod
    def contains(self, value: np.ndarray) -> bool:
        """Whether this finite value is in the set, and so may be the start of an estimate."""

    def admits(self, value: np.ndarray) -> bool:
        """Whether this finite value is in the set or on its edge, where it can only be held."""
        return self.contains(value[~np.asarray(self.on_edge(value))])

    def on_edge(self, value: Array | np.ndarray) -> Array | np.ndarray:
        """Which entries lie at an end of their range."""
        return np.zeros(value.shape, bool)

    @abc.abstractmethod
    def constrain(self, free: Array) -> Array:
        """The natural value at a point of the unconstrained scale."""

    @abc.abstractmethod
    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`."""

    @abc.abstractmethod
    def log_jacobian(self, free: Array) -> Float[Array, ""]:
        """The log-determinant of `constrain`, onto the entries that determine the value."""

    def accepts_shape(self, shape: tuple[int, ...]) -> bool:
        return True

    def around(self, value: Array, shift: Array) -> Array:
        """Each entry shifted on a scale that keeps it in range: by `shift`, to first order."""
        free, slope = jax.jvp(self.unconstrain, (value,), (jnp.ones_like(value),))
        stays = (shift == 0) | self.on_edge(value)
        return jnp.where(stays, value, self.constrain(free + slope * shift))


@final
@dataclasses.dataclass(frozen=True)
class Real(Constraint):
    """Any finite numbers."""

    def requirement(self) -> str:
        return "finite"

    def contains(self, value: np.ndarray) -> bool:
        return True

    def constrain(self, free: Array) -> Array:
        return free

    def unconstrain(self, value: Array) -> Array:
        return value

    def log_jacobian(self, free: Array) -> Float[Array, ""]:
        return jnp.zeros(())


@final
@dataclasses.dataclass(frozen=True)
class Positive(Constraint):
    """Every entry above 0, or at 0 if it is held fixed. Estimators work with its logarithm."""

    def requirement(self) -> str:
        return "positive"

    def contains(self, value: np.ndarray) -> bool:
        return bool(np.all(value > 0))

    def on_edge(self, value: Array | np.ndarray) -> Array | np.ndarray:
        return value == 0

    def constrain(self, free: Array) -> Array:
        limits = jnp.finfo(free.dtype)
        return jnp.clip(jnp.exp(free), limits.tiny, limits.max)

    def unconstrain(self, value: Array) -> Array:
        return jnp.log(value)

    def log_jacobian(self, free: Array) -> Float[Array, ""]:
        return jnp.sum(free)


@final
@dataclasses.dataclass(frozen=True)
class Interval(Constraint):
    """Every entry strictly between `low` and `high`, of which one may be infinite.

    Estimators work with the logit of the position, or the logarithm of the distance to the one end.
    An entry that is held fixed may lie at an end.
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        for name, end in (("low", self.low), ("high", self.high)):
            if end is None or np.ndim(end):
                raise TypeError(
                    f"An Interval's `{name}` must be one number, or math.inf for no end."
                )
            object.__setattr__(self, name, float(end))
        if not self.low < self.high or (math.isinf(self.low) and math.isinf(self.high)):
            raise ValueError(
                f"Interval({self.low:g}, {self.high:g}) needs `low` below `high` and a finite end. "
                "For any real number, use motes.param() with no constraint."
            )

    def requirement(self) -> str:
        return f"strictly between {self.low:g} and {self.high:g}"

    def contains(self, value: np.ndarray) -> bool:
        return bool(np.all((value > self.low) & (value < self.high)))

    def on_edge(self, value: Array | np.ndarray) -> Array | np.ndarray:
        return (value == self.low) | (value == self.high)

    def constrain(self, free: Array) -> Array:
        if math.isinf(self.high):
            value = self.low + jnp.exp(free)
        elif math.isinf(self.low):
            value = self.high - jnp.exp(-free)
        else:
            # Measured from the nearer end, to keep the precision that a small distance has there.
            distance = (self.high - self.low) * jax.nn.sigmoid(jnp.where(free < 0, free, -free))
            value = jnp.where(free < 0, self.low + distance, self.high - distance)
        low, high = np.array([self.low, self.high], free.dtype)
        tiny = jnp.finfo(free.dtype).tiny
        inner = max(np.nextafter(low, high), low + tiny), min(np.nextafter(high, low), high - tiny)
        return jnp.clip(value, *inner)

    def unconstrain(self, value: Array) -> Array:
        above = 0 if math.isinf(self.low) else jnp.log(value - self.low)
        below = 0 if math.isinf(self.high) else jnp.log(self.high - value)
        return jnp.subtract(above, below)

    def log_jacobian(self, free: Array) -> Float[Array, ""]:
        if math.isinf(self.high - self.low):
            return jnp.sum(free if math.isinf(self.high) else -free)
        log_slope = jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return jnp.sum(math.log(self.high - self.low) + log_slope)


@final
@dataclasses.dataclass(frozen=True)
class Simplex(Constraint):
    """Probabilities that sum to 1 along the last axis, so each row of a transition matrix.

    Estimators work with the logarithm of each entry over the last. An entry of exactly 0 is
    structural: `motes.fit` keeps it at 0, and fits the rest of its row.
    """

    def requirement(self) -> str:
        return "probabilities that sum to 1 along the last axis"

    def accepts_shape(self, shape: tuple[int, ...]) -> bool:
        return len(shape) >= 1

    def contains(self, value: np.ndarray) -> bool:
        return bool(np.all(value >= 0) and np.allclose(value.sum(-1), 1, rtol=0, atol=1e-5))

    def admits(self, value: np.ndarray) -> bool:
        return self.contains(value)

    def on_edge(self, value: Array | np.ndarray) -> Array | np.ndarray:
        return value == 0

    def constrain(self, free: Array) -> Array:
        return jax.nn.softmax(self._logits(free))

    def unconstrain(self, value: Array) -> Array:
        return jnp.log(value[..., :-1]) - jnp.log(value[..., -1:])

    def log_jacobian(self, free: Array) -> Float[Array, ""]:
        return jnp.sum(jax.nn.log_softmax(self._logits(free)))

    def around(self, value: Array, shift: Array) -> Array:
        return Interval(0, 1).around(value, shift)

    def _logits(self, free: Array) -> Array:
        return jnp.concatenate([free, jnp.zeros((*free.shape[:-1], 1), free.dtype)], -1)


@final
@dataclasses.dataclass(frozen=True)
class PositiveDefinite(Constraint):
    """A symmetric positive definite matrix in the last two axes.

    Estimators work with its Cholesky factor: the logarithm of the diagonal, and each other entry
    over the diagonal entry of its row. Those ratios have no units. A matrix that is held fixed may
    be singular.
    """

    def requirement(self) -> str:
        return "a symmetric positive definite matrix"

    def accepts_shape(self, shape: tuple[int, ...]) -> bool:
        return len(shape) >= 2 and shape[-1] == shape[-2]

    def contains(self, value: np.ndarray) -> bool:
        diagonal = np.diagonal(value, axis1=-2, axis2=-1).astype(float)
        if not np.all(diagonal > 0):
            return False
        scaled = value / np.sqrt(diagonal[..., None] * diagonal[..., None, :])
        symmetric = np.allclose(scaled, scaled.mT, rtol=0, atol=1e-5)
        return bool(symmetric and np.all(np.linalg.eigvalsh(scaled) > 0))

    def admits(self, value: np.ndarray) -> bool:
        is_edge, identity = self.on_edge(value), np.eye(value.shape[-1])
        # Rounding leaves the eigenvalues of a singular matrix a little to either side of 0.
        slack = 4 * len(identity) * float(jnp.finfo(value.dtype).eps)
        widened = np.where(is_edge, identity, value * (1 + slack * identity))
        return not value[is_edge].any() and self.contains(widened)

    def on_edge(self, value: Array | np.ndarray) -> Array | np.ndarray:
        is_zero = value.diagonal(axis1=-2, axis2=-1) == 0
        return is_zero[..., :, None] | is_zero[..., None, :]

    def constrain(self, free: Array) -> Array:
        size, rows, columns = self._layout(free)
        packed = jnp.zeros((*free.shape[:-1], size, size), free.dtype)
        packed = packed.at[..., rows, columns].set(free)
        scales = jnp.exp(jnp.diagonal(packed, axis1=-2, axis2=-1))
        root = scales[..., None] * (jnp.tril(packed, -1) + jnp.eye(size, dtype=free.dtype))
        return root @ root.mT

    def unconstrain(self, value: Array) -> Array:
        root = jnp.linalg.cholesky(value)
        scales = jnp.diagonal(root, axis1=-2, axis2=-1)[..., None]
        packed = jnp.where(jnp.eye(value.shape[-1], dtype=bool), jnp.log(scales), root / scales)
        rows, columns = np.tril_indices(value.shape[-1])
        return packed[..., rows, columns]

    def log_jacobian(self, free: Array) -> Float[Array, ""]:
        size, rows, columns = self._layout(free)
        return jnp.sum((size + 1) * free[..., rows == columns] + math.log(2))

    def around(self, value: Array, shift: Array) -> Array:
        on_diagonal = jnp.eye(value.shape[-1], dtype=bool)
        return jnp.where(on_diagonal, Positive().around(value, shift), value + shift)

    def _layout(self, free: Array) -> tuple[int, np.ndarray, np.ndarray]:
        size = math.isqrt(2 * free.shape[-1])
        rows, columns = np.tril_indices(size)
        return size, rows, columns
