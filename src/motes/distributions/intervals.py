"""A scalar law's mass on an interval, and what the truncated, censored and rounded laws share."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from motes.distributions.adapters import adopt
from motes.distributions.base import Draw, Entrywise, as_float, mark_invalid
from motes.distributions.continuous import WrappedNormal
from motes.distributions.count_draws import largest_count
from motes.distributions.marks import seamless, unscored
from motes.distributions.tails import Tails, log_complement
from motes.distributions.validity import flagged
from motes.runtime.tracing import masked_stop_gradient

# The three-point Gauss-Legendre rule on an interval of width 1.
_NODES, _WEIGHTS = (-math.sqrt(0.15), 0.0, math.sqrt(0.15)), (5 / 18, 8 / 18, 5 / 18)


def scalar_law(law: object, owner: str) -> Entrywise:
    """The law as one with a distribution function, and either a density or whole values."""
    adopted = adopt(law, f"The first argument of {owner}")
    if not isinstance(adopted, Entrywise) or isinstance(adopted, WrappedNormal):
        raise TypeError(
            f"{owner} needs a law with a distribution function, and got a {type(law).__name__}. "
            "Use a scalar law from motes.distributions, such as Normal or Poisson. For a Joint or "
            f"a Mixture, apply {owner} to each part."
        )
    if adopted.is_singular():
        raise TypeError(f"{owner} cannot take a Censored real law. Apply Censored last.")
    return adopted


def limits(low: ArrayLike | None, high: ArrayLike | None) -> tuple[Array, Array]:
    """The two ends of a range. One that is not given is infinite."""
    return as_float(-math.inf if low is None else low), as_float(math.inf if high is None else high)


def log_mass(law: Entrywise, low: Array, high: Array, width: float | None = None) -> Array:
    """log P(low < X <= high), as the difference of the two smaller tails.

    That difference cancels on an interval so narrow that the density is nearly constant, which is
    integrated by Gauss's rule instead. Pass `width` if the ends have been rounded.
    """
    shape = jnp.broadcast_shapes(law.value_shape, low.shape, high.shape)
    tails = law.tails(jnp.stack([jnp.broadcast_to(end, shape) for end in (low, high)]))
    start, end = (Tails(tails.lower[side], tails.upper[side]) for side in (0, 1))
    is_lower = end.lower < start.upper
    larger = jnp.where(is_lower, end.lower, start.upper)
    is_empty = larger == -jnp.inf
    log_ratio = jnp.where(is_lower, start.lower, end.upper) - jnp.where(is_empty, 0, larger)
    difference = larger + log_complement(log_ratio)
    if law.is_whole():
        return difference

    span, centre = (high - low if width is None else width), low / 2 + high / 2
    lowest, highest = law.value_range()
    # The density may jump or have a pole at an end of the law's range.
    is_clear = (low - 2 * span > lowest) & (high + 2 * span < highest)
    is_narrow = is_clear & (log_ratio > -0.5) & (span > 0)
    law, centre, span = masked_stop_gradient((law, centre, span), is_narrow)
    left, middle, right = (law._entries(centre + node * span) for node in _NODES)
    rises = (left - middle, right - middle)
    excess = _WEIGHTS[0] * jnp.expm1(rises[0]) + _WEIGHTS[2] * jnp.expm1(rises[1])
    flatness = 1e-3 if middle.dtype == jnp.float64 else 0.03
    is_flat = is_narrow & (jnp.maximum(*map(jnp.abs, rises)) < flatness)
    by_gauss = middle + jnp.log(span) + jnp.log1p(jnp.where(is_flat, excess, 0))
    return jnp.where(is_flat, by_gauss, difference)


class Derived(Entrywise):
    """A law that is made from a scalar one, entry by entry."""

    law: eqx.AbstractVar[Entrywise]

    def is_whole(self) -> bool:
        return self.law.is_whole()

    def is_degenerate(self) -> Array:
        return jnp.array(False) if self.is_whole() else self.law.is_degenerate()

    def broadcast_law(self) -> Entrywise:
        """The inner law with an entry for each of this one's, so that draws are independent."""
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, self.value_shape), self.law)

    @abc.abstractmethod
    def attempt(self, key: PRNGKeyArray) -> tuple[Array, Bool[Array, "..."]]:
        """A draw, and which of its entries are valid. A whole number may be -1 and yet valid."""

    def _sample(self, key: PRNGKeyArray) -> Array:
        return mark_invalid(*seamless(self.attempt)(key))

    def sample(self, key: PRNGKeyArray) -> Array:
        if not self.is_whole():
            return self._sample(key)
        value, valid = seamless(self.attempt)(key)
        return flagged(unscored(mark_invalid(value, valid), jax.tree.leaves(self)), valid)

    def draw(self, key: PRNGKeyArray) -> Draw:
        if not self.is_whole():
            return super().draw(key)
        value, valid = lax.stop_gradient(seamless(lax.stop_gradient(self).attempt)(key))
        value = mark_invalid(value, valid)
        return Draw(value, valid.all(), self.log_prob(value))


def attempt(law: Entrywise, key: PRNGKeyArray) -> tuple[Array, Bool[Array, "..."]]:
    """`Derived.attempt` for any entrywise law."""
    if isinstance(law, Derived):
        return law.attempt(key)
    value = law.sample(key)
    return value, value >= 0 if law.is_whole() else ~jnp.isnan(value)


def as_whole(value: Array) -> tuple[Array, Bool[Array, "..."]]:
    """Whole numbers as integers, and which of them fit."""
    fits = jnp.abs(value) <= largest_count()
    return jnp.where(fits, value, 0).astype(int), fits
