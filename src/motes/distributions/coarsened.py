"""Coarse reports of a scalar law, each of which stands for an interval (Heitjan and Rubin 1991).

With f the density or mass function, and F the distribution function:

    censored    P(low) = P(X <= low),    P(high) = P(X >= high),    f(y) between them
    rounded     P(k)   = F(k + 1/2) - F(k - 1/2),    P(low) = F(low + 1/2)
"""

from typing import Any, final

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from motes.distributions.base import Entrywise, as_float
from motes.distributions.intervals import Derived, as_whole, attempt, limits, log_mass, scalar_law
from motes.distributions.marks import seamless
from motes.distributions.tails import Tails
from motes.runtime.tracing import masked_stop_gradient


def _is_whole(value: Array) -> Array:
    return value == jnp.floor(value)


@final
class Censored(Derived):
    """A scalar `law`, clipped to `low` and `high`.

    A value at a limit stands for all the mass at or beyond it, and one beyond a limit is
    impossible. The limits of a law of counts are whole numbers. Reports of "fewer than 5" are
    `low=4`, with 4 in the data.
    """

    law: Entrywise
    low: Array
    high: Array

    def __init__(
        self, law: Any, low: ArrayLike | None = None, high: ArrayLike | None = None
    ) -> None:
        self.law = scalar_law(law, "Censored")
        self.low, self.high = limits(low, high)

    def is_singular(self) -> bool:
        return not self.is_whole()

    def bounds(self) -> list[Array]:
        return [self.low, self.high, *self.law.bounds()]

    def value_range(self) -> tuple[Array, Array]:
        lowest, highest = (jnp.clip(end, self.low, self.high) for end in self.law.value_range())
        return lowest, highest

    def _in_range(self) -> Array:
        valid = self.law._in_range() & (self.low <= self.high)
        return valid & _is_whole(self.low) & _is_whole(self.high) if self.is_whole() else valid

    def _is_at(self, value: Array, limit: Array) -> Array:
        # A limit such as log(0.05) may differ in its last bit between the data and the model.
        slack = 0 if self.is_whole() else 2 * jnp.finfo(jnp.result_type(value, limit)).eps
        return jnp.isfinite(limit) & (jnp.abs(value - limit) <= slack * jnp.abs(limit))

    @seamless
    def count_atoms(self, value: ArrayLike) -> Array | None:
        if self.is_whole():
            return None
        value = as_float(value)
        return jnp.sum(self._is_at(value, self.low) | self._is_at(value, self.high))

    @seamless
    def _log_density(self, value: Array) -> Array:
        at_low, at_high = self._is_at(value, self.low), self._is_at(value, self.high)
        below_high = self.high - 1 if self.is_whole() else self.high
        # At an infinite value the tails take no iterations.
        tails = self.law.tails(jnp.where(at_low, self.low, jnp.where(at_high, below_high, jnp.inf)))
        at_limit = jnp.where(at_low, jnp.where(at_high, 0, tails.lower), tails.upper)
        is_between = (value > self.low) & (value < self.high) & ~(at_low | at_high)
        law, within = masked_stop_gradient((self.law, value), is_between)
        elsewhere = jnp.where(at_low | at_high, at_limit, -jnp.inf)
        return jnp.where(is_between, law._entries(within), elsewhere)

    def _log_tails(self, value: Array) -> Tails:
        return self.law.tails(value)

    def attempt(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        value, valid = attempt(self.broadcast_law(), key)
        limit = jnp.where(value < self.low, self.low, self.high)
        if self.is_whole():
            limit = as_whole(limit)[0]
        is_beyond = (value < self.low) | (value > self.high)
        return jnp.where(is_beyond, limit, value), valid & self._in_range()


@final
class Rounded(Derived):
    """A real `law`, rounded to the nearest whole number. Any mass below `low` is put at `low`."""

    law: Entrywise
    low: Array

    def __init__(self, law: Any, low: ArrayLike | None = None) -> None:
        self.law, self.low = scalar_law(law, "Rounded"), limits(low, None)[0]
        if self.law.is_whole():
            raise TypeError(
                f"Rounded takes a real law, and this {type(law).__name__} gives whole numbers. Use "
                "it as it is, or Censored(law, low=...) to put its lower tail at one value."
            )

    def is_whole(self) -> bool:
        return True

    def bounds(self) -> list[Array]:
        return [self.low]

    def value_range(self) -> tuple[Array, Array]:
        lowest, highest = map(as_float, self.law.value_range())
        ends = (jnp.floor(lowest + 0.5), jnp.ceil(highest - 0.5))
        return jnp.maximum(ends[0], self.low), jnp.maximum(ends[1], self.low)

    def _in_range(self) -> Array:
        return self.law._in_range() & _is_whole(self.low)

    @seamless
    def _log_density(self, value: Array) -> Array:
        possible = _is_whole(value) & jnp.isfinite(value) & (value >= self.low)
        count = jnp.where(possible, value, 0)
        start = jnp.where(count == self.low, -jnp.inf, count - 0.5)
        return jnp.where(possible, log_mass(self.law, start, count + 0.5, width=1), -jnp.inf)

    def _log_tails(self, value: Array) -> Tails:
        return self.law.tails(value + 0.5)

    def attempt(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        value, valid = attempt(self.broadcast_law(), key)
        count, fits = as_whole(jnp.maximum(jnp.round(value), self.low))
        return count, valid & fits & self._in_range()
