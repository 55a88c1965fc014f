"""Sequences of targets that are indexed by a level, and the choice of the next level.

A level λ is a temperature or, for splitting, a threshold. With μ the base law and s(x) a particle's
score, the target at that level is π_λ(x) ∝ μ(x) h_λ(x):

    tempering:  h_λ(x) = exp(λ s(x)),    s the log-likelihood,    λ from 0 to 1
    splitting:  h_λ(x) = 1{s(x) >= λ},                            λ from -inf to the goal

A stage from λ to λ' has the potential G = h_λ' / h_λ. Adaptive tempering (Jasra et al. 2011) finds
by bisection the λ' at which the ESS of W^i G(x^i) is a given fraction of N. The bisection is on
log(λ' - λ), because the increment may be of any order of magnitude. Adaptive splitting (Cérou et
al. 2012) puts λ' just above the score that a given fraction of the particles exceed.
"""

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

# So many bisections of its logarithm find an increment to within 1%, in the worst case of float32.
_BISECTIONS = 14
# The smallest increment tried is this over the range of the scores, or this times what remains of
# the way to 1 if that is smaller.
_LEAST_INCREMENT = 1e-3


def checked_fraction(value: float, name: str) -> float:
    meaning = "a fraction of the particles from 0.01 to 0.99"
    return options.number(value, name, meaning, high=0.99, low=0.01)


class Schedule(eqx.Module):
    """A sequence of targets: a base law times a factor h that depends on a level and a score."""

    @abc.abstractmethod
    def first(self) -> Scalar:
        """The level at which the factor is 1."""

    @abc.abstractmethod
    def last(self) -> Scalar: ...

    @abc.abstractmethod
    def log_ratio(self, old: Scalar, new: Scalar, scores: Array) -> Array:
        """The log-potential log(h_new / h_old). It is NaN or `+inf` for an invalid score."""

    @abc.abstractmethod
    def next_level(self, level: Scalar, log_weights: Scores, scores: Scores) -> Scalar:
        """The next level for this cloud."""


class _Temperatures(Schedule):
    """Tempering: the score is a log-likelihood, and the level is its temperature."""

    def first(self) -> Scalar:
        return jnp.zeros(())

    def last(self) -> Scalar:
        return jnp.ones(())

    def log_ratio(self, old: Scalar, new: Scalar, scores: Array) -> Array:
        return jnp.where(new > old, (new - old) * scores, 0)


@final
class AdaptiveTemperatures(_Temperatures):
    """Temperatures that are chosen so that each stage leaves an ESS of `fraction` times N."""

    fraction: float = eqx.field(static=True)

    def next_level(self, level: Scalar, log_weights: Scores, scores: Scores) -> Scalar:
        alive = jnp.isfinite(scores) & (log_weights > -jnp.inf)
        centred = jnp.where(alive, scores - jnp.max(scores, where=alive, initial=-jnp.inf), 0)
        log_weights, most = jnp.where(alive, log_weights, -jnp.inf), 1 - level

        # The increment `delta` is at most `most`, which takes the temperature to 1.
        def keeps_ess(delta: Scalar) -> Array:
            return Weights.of(log_weights + delta * centred).ess() >= self.fraction * len(scores)

        def bisect(_: Array, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            low, high = bracket
            middle = (low + high) / 2
            holds = keeps_ess(jnp.exp(middle))
            return jnp.where(holds, middle, low), jnp.where(holds, high, middle)

        def by_bisection() -> Scalar:
            # If so many particles have a likelihood of zero that no increment keeps the ESS, the
            # least increment is taken, which does little but drop those particles.
            limits = jnp.finfo(level.dtype)
            least = math.log(_LEAST_INCREMENT) - jnp.log(jnp.maximum(-jnp.min(centred), 1 / most))
            bracket = (jnp.maximum(least, math.log(2 * limits.tiny)), jnp.log(most))
            delta = jnp.exp(lax.fori_loop(0, _BISECTIONS, bisect, bracket)[0])
            return jnp.minimum(level + jnp.maximum(delta, limits.eps * level), 1)

        return lax.cond((most <= 0) | ~alive.any() | keeps_ess(most), self.last, by_bisection)


@final
class FixedTemperatures(_Temperatures):
    """A given increasing sequence of temperatures that ends at 1."""

    temperatures: tuple[float, ...] = eqx.field(static=True)

    def next_level(self, level: Scalar, log_weights: Scores, scores: Scores) -> Scalar:
        temperatures = jnp.array(self.temperatures, float)
        return jnp.min(temperatures, where=temperatures > level, initial=1)


@final
class Thresholds(Schedule):
    """Splitting: the factor is 1 for a score at or above the level, and otherwise 0."""

    goal: Scalar
    fraction: float = eqx.field(static=True)
    """The fraction of the particles that should survive each stage."""

    def first(self) -> Scalar:
        return jnp.full((), -jnp.inf, float)

    def last(self) -> Scalar:
        return self.goal

    def log_ratio(self, old: Scalar, new: Scalar, scores: ArrayLike) -> Array:
        return jnp.where(jnp.isnan(scores), jnp.nan, jnp.where(scores >= new, 0.0, -jnp.inf))

    def next_level(self, level: Scalar, log_weights: Scores, scores: Scores) -> Scalar:
        num_survivors = min(max(round(self.fraction * len(scores)), 1), len(scores) - 1)
        ordered = jnp.sort(scores)
        quantile, tiny = ordered[-num_survivors - 1], jnp.finfo(scores.dtype).tiny
        # The particle that sets the level must not survive it, or each stage would be biased.
        above = jnp.maximum(jnp.nextafter(quantile, jnp.inf), quantile + tiny)
        above = jnp.where(jnp.abs(above) < tiny, 0, above)
        # If the best scores are tied, they all survive. If all scores are tied, no particle has
        # improved on the others, and the next level is the goal.
        tied = jnp.where(ordered[0] < quantile, quantile, self.goal)
        return jnp.minimum(jnp.where(ordered[-1] > quantile, above, tied), self.goal)
