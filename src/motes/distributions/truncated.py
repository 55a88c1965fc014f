"""A scalar law, conditioned on a range.

With F the distribution function, a draw is by inversion:

    f(x | low <= x <= high) = f(x) / Z,        Z = F(high) - F(low)
    x                       = F⁻¹(F(low) + u Z),        u uniform

Above the median the same is solved in the upper tail, and all in logarithms, so that a range far
out in either tail is served. A real draw keeps its u as the parameters move, which gives its
derivative (Figurnov, Mohamed and Mnih 2018).
"""

import math
from typing import Any, final

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from motes.distributions.base import Draw, Entrywise, log_sum, mark_invalid
from motes.distributions.continuous import Normal
from motes.distributions.intervals import Derived, as_whole, limits, log_mass, scalar_law
from motes.distributions.marks import seamless
from motes.distributions.tails import Tails, normal_quantile, normal_tails
from motes.numerics import draws
from motes.runtime.tracing import masked_stop_gradient


def _excess(law: Entrywise, x: Array, log_tail: Array, is_lower: Array) -> Array:
    """A function that rises with x, and is 0 where the law has this tail."""
    lower, upper = law.tails(x)
    return jnp.where(is_lower, lower - log_tail, log_tail - upper)


def _quantile(law: Entrywise, log_tail: Array, is_lower: Array, low: Array, high: Array) -> Array:
    """The least x from `low` to `high` at which `_excess` is not negative."""
    if isinstance(law, Normal):
        z = normal_quantile(log_tail)
        return jnp.clip(law.loc + law.scale * jnp.where(is_lower, -z, z), low, high)
    # Bisection on the floats in their order finds the last bit at any scale.
    kind = jnp.finfo(log_tail.dtype)
    integer = jnp.dtype(f"int{kind.bits}")

    def reflected(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    def rank(x: Array) -> Array:
        finite = jnp.clip(jnp.broadcast_to(x, log_tail.shape), kind.min, kind.max)
        return reflected(lax.bitcast_convert_type(finite.astype(kind.dtype), integer))

    def of_rank(place: Array) -> Array:
        return lax.bitcast_convert_type(reflected(place), kind.dtype)

    def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        first, last = ends
        middle = (first >> 1) + (last >> 1) + (first & last & 1)
        is_reached = _excess(law, of_rank(middle), log_tail, is_lower) >= 0
        return jnp.where(is_reached, first, middle + 1), jnp.where(is_reached, middle, last)

    return of_rank(lax.fori_loop(0, kind.bits, halved, (rank(low), rank(high)))[1])


@final
class Truncated(Derived):
    """A scalar `law`, conditioned to lie from `low` to `high`, both included.

    A range with no mass is invalid. A draw from any law but a `Normal` evaluates the distribution
    function once for each bit of the result.
    """

    law: Entrywise
    low: Array
    high: Array

    def __init__(
        self, law: Any, low: ArrayLike | None = None, high: ArrayLike | None = None
    ) -> None:
        self.law = scalar_law(law, "Truncated")
        self.low, self.high = limits(low, high)

    def bounds(self) -> list[Array]:
        return [self.low, self.high, *self.law.bounds()]

    def value_range(self) -> tuple[Array, Array]:
        lowest, highest = self.law.value_range()
        low, high = jnp.maximum(self.low, lowest), jnp.minimum(self.high, highest)
        return (jnp.ceil(low), jnp.floor(high)) if self.is_whole() else (low, high)

    def _open_low(self) -> Array:
        """The greatest value below the range, or its lower end if that has no mass."""
        return jnp.ceil(self.low) - 1 if self.is_whole() else self.low

    def _log_total(self) -> Array:
        """log Z, which is NaN for a range with no mass."""
        log_total = log_mass(self.law, self._open_low(), self.high)
        return jnp.where(log_total > -jnp.inf, log_total, jnp.nan)

    def _in_range(self) -> Array:
        return ~jnp.isnan(self._log_total())

    @seamless
    def _log_density(self, value: Array) -> Array:
        is_inside = (value >= self.low) & (value <= self.high)
        law, within = masked_stop_gradient((self.law, value), is_inside)
        return jnp.where(is_inside, law._entries(within), -jnp.inf) - self._log_total()

    def _entries(self, value: Array) -> Array:
        return jnp.where(jnp.isnan(value), jnp.nan, self._log_density(value))

    def _log_tails(self, value: Array) -> Tails:
        ends = (self._open_low(), value), (value, self.high)
        return Tails.of_smaller(*(log_mass(self.law, *pair) - self._log_total() for pair in ends))

    def _from_normals(self, noise: Array) -> Array:
        """The draw at u = Φ(noise), as a float."""
        share, log_total = normal_tails(noise), self._log_total()
        beyond = (self.law.tails(self._open_low()).lower, self.law.tails(self.high).upper)
        lower, upper = (
            log_sum(jnp.stack(jnp.broadcast_arrays(outer, inner + log_total)))
            for outer, inner in zip(beyond, share, strict=True)
        )
        is_lower = lower < upper
        log_tail = jnp.where(is_lower, lower, upper)
        x = _quantile(*lax.stop_gradient((self.law, log_tail, is_lower, *self.value_range())))
        if not self.is_whole():
            x = lax.custom_root(
                lambda x: _excess(self.law, x, log_tail, is_lower),
                x,
                lambda _, root: root,
                lambda linear, change: change / linear(jnp.ones_like(change)),
            )
        return mark_invalid(x, ~jnp.isnan(log_total))

    def attempt(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        value = self._from_normals(draws.normal(key, self.value_shape, self.dtype))
        return as_whole(jnp.round(value)) if self.is_whole() else (value, ~jnp.isnan(value))

    def noise_size(self) -> int:
        return 0 if self.is_whole() else math.prod(self.value_shape)

    def draw_with(self, key: PRNGKeyArray, noise: Array) -> Draw:
        if self.is_whole():
            return self.draw(key)
        value = seamless(self._from_normals)(noise.reshape(self.value_shape))
        return Draw(value, jnp.array(True), jnp.zeros(()))
