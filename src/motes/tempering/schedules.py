"""Sequences of targets with one level each, and how far the next stage may go."""

import abc
import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from motes.core import options
from motes.distributions.base import Scalar
from motes.engine.weights import Weights

Scores = Float[Array, " particles"]

# Halvings of the logarithm of a rise, which leave it within 1% in the worst case of float32.
_BISECTIONS = 14
_LEAST_RISE = 1e-3


def checked_fraction(value: float, name: str) -> float:
    meaning = "a fraction of the particles from 0.01 to 0.99"
    return options.number(value, name, meaning, high=0.99, low=0.01)


class Schedule(eqx.Module):
    """Each target is a base law times a factor, which depends on a level and a particle's score."""

    @abc.abstractmethod
    def first(self) -> Scalar:
        """The level at which the factor is 1."""

    @abc.abstractmethod
    def last(self) -> Scalar: ...

    @abc.abstractmethod
    def log_ratio(self, old: Scalar, new: Scalar, scores: Array) -> Array:
        """Of the factors at two levels. It is NaN or `+inf` for a score that is no use."""

    @abc.abstractmethod
    def following(self, level: Scalar, log_weights: Scores, scores: Scores) -> Scalar:
        """The next level for this cloud."""


class _Powers(Schedule):
    """The score is a log-likelihood, and the level its temperature."""

    def first(self) -> Scalar:
        return jnp.zeros(())

    def last(self) -> Scalar:
        return jnp.ones(())

    def log_ratio(self, old: Scalar, new: Scalar, scores: Array) -> Array:
        return jnp.where(new > old, (new - old) * scores, 0)


@final
class AdaptivePowers(_Powers):
    """Each rise leaves this fraction of the particles effective (Jasra et al. 2011)."""

    fraction: float = eqx.field(static=True)

    def following(self, level: Scalar, log_weights: Scores, scores: Scores) -> Scalar:
        alive = jnp.isfinite(scores) & (log_weights > -jnp.inf)
        gaps = jnp.where(alive, scores - jnp.max(scores, where=alive, initial=-jnp.inf), 0)
        log_weights, room = jnp.where(alive, log_weights, -jnp.inf), 1 - level

        def suffices(rise: Scalar) -> Array:
            return Weights.of(log_weights + rise * gaps).ess() >= self.fraction * len(scores)

        def halve(_: Array, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            holds = suffices(jnp.exp(middle))
            return jnp.where(holds, middle, ends[0]), jnp.where(holds, ends[1], middle)

        def partway() -> Scalar:
            # The least rise only drops the impossible, if they are too many to allow more.
            limits = jnp.finfo(level.dtype)
            least = math.log(_LEAST_RISE) - jnp.log(jnp.maximum(-jnp.min(gaps), 1 / room))
            ends = (jnp.maximum(least, math.log(2 * limits.tiny)), jnp.log(room))
            rise = jnp.exp(lax.fori_loop(0, _BISECTIONS, halve, ends)[0])
            return jnp.minimum(level + jnp.maximum(rise, limits.eps * level), 1)

        return lax.cond((room <= 0) | ~alive.any() | suffices(room), self.last, partway)


@final
class FixedPowers(_Powers):
    """Rising temperatures that end at 1."""

    temperatures: tuple[float, ...] = eqx.field(static=True)

    def following(self, level: Scalar, log_weights: Scores, scores: Scores) -> Scalar:
        temperatures = jnp.array(self.temperatures, float)
        return jnp.min(temperatures, where=temperatures > level, initial=1)


@final
class Thresholds(Schedule):
    """The factor is 1 for a score at or above the level, and otherwise 0 (Cérou et al. 2012)."""

    goal: Scalar
    fraction: float = eqx.field(static=True)
    """Of the particles, to survive each stage."""

    def first(self) -> Scalar:
        return jnp.full((), -jnp.inf, float)

    def last(self) -> Scalar:
        return self.goal

    def log_ratio(self, old: Scalar, new: Scalar, scores: ArrayLike) -> Array:
        return jnp.where(jnp.isnan(scores), jnp.nan, jnp.where(scores >= new, 0.0, -jnp.inf))

    def following(self, level: Scalar, log_weights: Scores, scores: Scores) -> Scalar:
        count = min(max(round(self.fraction * len(scores)), 1), len(scores) - 1)
        ordered = jnp.sort(scores)
        cut, tiny = ordered[-count - 1], jnp.finfo(scores.dtype).tiny
        # The particle that sets the level must not survive it, or each stage would be biased.
        above = jnp.maximum(jnp.nextafter(cut, jnp.inf), cut + tiny)
        above = jnp.where(jnp.abs(above) < tiny, 0, above)
        # If the best are tied they all survive. If all are, none has found a way up.
        tied = jnp.where(ordered[0] < cut, cut, self.goal)
        return jnp.minimum(jnp.where(ordered[-1] > cut, above, tied), self.goal)
