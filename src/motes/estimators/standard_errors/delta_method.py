"""The delta method, for the standard error of any function of an estimate.

With S the columns that are one standard error long, F those of them along which the data do not
determine the estimate, and J the Jacobian of a function, the delta method gives the variance
|J S|^2 + |J F|^2. It is called infinite where the second term is the larger.
"""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from motes.estimators.gradient_ascent.regression import Matrix
from motes.estimators.objective import Theta

_AT_ONCE = 256


class Derived(NamedTuple):
    """A function of the parameters. Each field has the structure of that function's result."""

    estimate: PyTree
    standard_error: PyTree
    low: PyTree
    high: PyTree


class _Linearised(NamedTuple):
    """J S and J F, with each row divided by its `scale`, so that no square underflows."""

    known: Float[Array, "outputs size"]
    unknown: Float[Array, "outputs size"]
    scale: Float[Array, " outputs"]

    @property
    def is_flat(self) -> Bool[Array, " outputs"]:
        return jnp.sum(self.unknown**2, 1) > jnp.sum(self.known**2, 1)

    @property
    def errors(self) -> Float[Array, " outputs"]:
        lengths = jnp.sqrt(jnp.sum(self.known**2 + self.unknown**2, 1))
        return jnp.where(self.is_flat, jnp.inf, self.scale * lengths)


@final
class Uncertainty(eqx.Module):
    """An estimate on the unconstrained scale. `spread` is NaN if it was not measured."""

    point: Theta
    spread: Matrix
    flat: Matrix

    def _linearised(self, fn: Callable[[Theta], Array]) -> _Linearised:
        jacobian = jax.jacrev(fn)(self.point)
        moved = jnp.matmul(jacobian, jnp.hstack([self.spread, self.flat]), precision="highest")
        scale = jnp.max(jnp.abs(moved), 1)
        known, unknown = jnp.split(moved / jnp.where(scale > 0, scale, 1)[:, None], 2, 1)
        return _Linearised(known, unknown, scale)

    def standard_errors(self, fn: Callable[[Theta], PyTree]) -> PyTree:
        values, unravel = ravel_pytree(fn(self.point))
        errors = self._linearised(lambda point: ravel_pytree(fn(point))[0]).errors
        return unravel(errors.astype(values.dtype))

    def covariance(self, fn: Callable[[Theta], Array]) -> Float[Array, "outputs outputs"]:
        """The covariance of `fn`. An undetermined output has variance inf, and NaN covariances."""
        linear = self._linearised(fn)
        root = jnp.hstack([linear.known, linear.unknown]) * linear.scale[:, None]
        matrix = jnp.matmul(root, root.T, precision="highest")
        matrix = jnp.where(linear.is_flat[:, None] | linear.is_flat, jnp.nan, matrix)
        return jnp.where(jnp.diag(linear.is_flat), jnp.inf, matrix)

    def derived(self, fn: Callable[[Theta], PyTree], deviations: float) -> Derived:
        """The value of `fn`, its standard error, and an interval of `deviations` errors each way.

        The ends of an interval are the function's own values, along its profile's direction. So
        they stay within its range, and for a parameter they are symmetric on its unconstrained
        scale.
        """
        values, unravel = ravel_pytree(fn(self.point))

        def raveled(point: Theta) -> Array:
            return ravel_pytree(fn(point))[0]

        linear = self._linearised(raveled)
        squares = jnp.maximum(jnp.sum(linear.known**2, 1), 1e-30)
        lengths = deviations * jnp.sqrt(squares + jnp.sum(linear.unknown**2, 1)) / squares
        shifts = jnp.matmul(linear.known * lengths[:, None], self.spread.T, precision="highest")

        def ends(item: tuple[Array, Theta]) -> Array:
            output, shift = item
            return jnp.stack([raveled(self.point + sign * shift)[output] for sign in (-1, 1)])

        low, high = jax.lax.map(ends, (jnp.arange(len(values)), shifts), batch_size=_AT_ONCE).T
        # Past a turning point or a pole those ends are no interval, so the symmetric one is used.
        is_monotone = (low <= values) & (values <= high) & ~linear.is_flat
        low = jnp.where(is_monotone, low, values - deviations * linear.errors)
        high = jnp.where(is_monotone, high, values + deviations * linear.errors)
        parts = (values, linear.errors, low, high)
        return Derived(*(unravel(part.astype(values.dtype)) for part in parts))
