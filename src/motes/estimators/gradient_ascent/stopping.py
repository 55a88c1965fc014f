"""When the trust-region search takes a larger filter, and when it stops.

In coordinates in which the information is the identity, let g be the estimated gradient and G its
Monte Carlo covariance. A Newton step expects to gain the decrement |g|^2 / 2, and loses tr(G) / 2
on average. The search has converged once

    the decrement is no more than `tolerance`, and what the noise in g would give,
    tr(G) / 2 is a fraction of `tolerance`, and
    each curvature is known to 15%, and so each standard error to about 7%.

The last two fall as 1 / (runs x particles). A larger filter also has less bias, so it is preferred
to many more runs.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from motes.distributions.base import Scalar
from motes.estimators.base import Termination, first_that_holds

GROWTH = 4
# The expected loss is held to this share of the tolerance, since one fit may do much worse. With
# many parameters it varies less, and the share is larger.
_SAFETY = 0.2
# When the rounds run out, variances of this many times those aimed at will do.
_PASSABLE = 3.0
# Above the first of these variances of the log-likelihood, the score is too biased to end on. Below
# the second, a larger filter has little bias to remove, and takes time to compile.
_NOISIEST, _QUIET = 9.0, 0.6
_MANY_ROUNDS, _FEWEST_ROUNDS = 12, 3
# A larger filter is taken only if this many rounds of it can be afforded.
_ROUNDS_TO_GROW = 8


class Accuracy(NamedTuple):
    """How far the search is from its end."""

    decrement: Scalar
    """The gain that a Newton step expects."""
    noise: Scalar
    """What a Newton step loses on average, by the Monte Carlo error of the gradient."""
    curvature: Scalar
    """The variance of the estimate of the information, divided by the variance aimed at."""
    value_variance: Scalar
    """The variance of one run's log-likelihood."""
    bias: Scalar
    """The log-likelihood that the bias of the score has been shown to cost."""
    worst: Int32[Array, "3"]
    """The coordinates with most of the decrement, of the Monte Carlo error, and of the bias."""

    @classmethod
    def unknown(cls) -> "Accuracy":
        none = jnp.zeros(())
        return cls(none + jnp.inf, none, none + jnp.inf, none, none, jnp.zeros(3, jnp.int32))

    def is_within(self, loss: Scalar | float) -> Bool[Array, ""]:
        """Whether the decrement exceeds what noise would give by less than this."""
        return self.decrement < loss + 3 * self.noise

    def is_near(self) -> Bool[Array, ""]:
        """Whether noise, and not distance, is now the limit."""
        return self.is_within(0.5) & jnp.isfinite(self.curvature)

    def gives_errors(self) -> Bool[Array, ""]:
        return self.is_within(2) & (self.curvature < 3 * _PASSABLE)


class Effort(NamedTuple):
    """What a search has spent."""

    num_particles: Int32[Array, ""]
    rounds: Int32[Array, ""]
    rounds_at_size: Int32[Array, ""]
    """How many rounds have been accepted with the present filter."""
    work: Scalar
    """The number of particles, summed over all the runs so far."""


class StoppingRule(eqx.Module):
    """The aims and the limits of one search. As arrays, they can change with no compilation."""

    tolerance: Scalar
    moves: Bool[Array, ""]
    """Whether the search takes steps. If not, it only measures the point that it is given."""
    measures: Bool[Array, ""]
    """Whether the search goes on until the curvature is precise."""
    fewest_particles: Int32[Array, ""]
    """The search does not end on a smaller filter."""
    most_particles: Int32[Array, ""]
    max_rounds: Int32[Array, ""]
    max_work: Scalar
    overtime: float = eqx.field(static=True, default=1.0)
    """The work may reach this many times `max_work` while only noise stands in the way."""

    def _excess(self, accuracy: Accuracy, size: int) -> Scalar:
        """The largest ratio of a remaining variance to the variance aimed at."""
        in_estimate = accuracy.noise / (min(_SAFETY + size / 40, 1) * self.tolerance + 1e-30)
        in_curvature = jnp.where(self.measures, 1, 1 / _PASSABLE) * accuracy.curvature
        return jnp.maximum(jnp.where(self.moves, in_estimate, in_estimate / 4), in_curvature)

    def is_small(self, effort: Effort) -> Bool[Array, ""]:
        return effort.num_particles < self.fewest_particles

    def has_plenty(self, effort: Effort) -> Bool[Array, ""]:
        """Whether the search has spent little of its rounds, and of any budget."""
        is_early = (5 * effort.work < self.max_work) & (3 * effort.rounds < self.max_rounds)
        return is_early & (self.moves | jnp.isinf(self.max_work))

    def wants_particles(self, accuracy: Accuracy, effort: Effort, size: int) -> Bool[Array, ""]:
        rounds, variance = effort.rounds_at_size, accuracy.value_variance
        patience = jnp.where(variance > _QUIET, 1, 4) * _MANY_ROUNDS
        is_slow = rounds * (self._excess(accuracy, size) - 1) > patience
        is_noisy = variance > _NOISIEST
        is_worth = (is_slow | is_noisy) & (rounds > _FEWEST_ROUNDS)
        is_worth |= is_noisy & self.is_settled(accuracy, effort)  # It would otherwise end here.
        is_worth &= effort.rounds + _ROUNDS_TO_GROW < self.max_rounds
        return accuracy.is_near() & (self.is_small(effort) | is_worth)

    def can_grow(self, effort: Effort, runs_per_round: int) -> Bool[Array, ""]:
        cost = _ROUNDS_TO_GROW * GROWTH * runs_per_round * effort.num_particles.astype(float)
        has_room = (effort.work + cost <= self.max_work) & (
            effort.num_particles < self.most_particles
        )
        return self.is_small(effort) | has_room

    def must_grow(self, effort: Effort) -> Bool[Array, ""]:
        is_late = (2 * effort.rounds >= self.max_rounds) | (2 * effort.work >= self.max_work)
        return self.is_small(effort) & is_late

    def grown(self, effort: Effort) -> Effort:
        ceiling = jnp.where(self.is_small(effort), self.fewest_particles, self.most_particles)
        num_particles = jnp.minimum(GROWTH * effort.num_particles, ceiling)
        return effort._replace(num_particles=num_particles, rounds_at_size=jnp.int32(0))

    def termination(
        self, accuracy: Accuracy, effort: Effort, size: int, is_settled: Array
    ) -> Int32[Array, ""]:
        """Whether and why to stop. `is_settled` says that more rounds would only add precision."""
        excess, is_final = self._excess(accuracy, size), ~self.is_small(effort)
        is_settled = jnp.where(self.moves, is_settled, effort.rounds_at_size >= _FEWEST_ROUNDS)
        is_passable = (excess < _PASSABLE) & (
            ~self.moves | (accuracy.noise <= 1.5 * self.tolerance)
        )
        is_noisy = accuracy.is_within(self.tolerance) & ~is_passable
        allowed = jnp.where(is_noisy, self.overtime, 1) * self.max_work
        is_spent = (effort.rounds >= self.max_rounds) | (effort.work >= allowed)
        return first_that_holds(
            (accuracy.bias > 3 * self.tolerance, Termination.BIASED),
            (~(is_settled & is_final & (excess < 1)) & ~is_spent, Termination.RUNNING),
            (~accuracy.is_within(self.tolerance), Termination.CLIMBING),
            (is_passable & is_final, Termination.CONVERGED),
            otherwise=Termination.NOISY,
        )

    def is_settled(self, accuracy: Accuracy, effort: Effort) -> Bool[Array, ""]:
        return accuracy.is_within(self.tolerance) & (effort.rounds_at_size >= _FEWEST_ROUNDS)

    def share_done(
        self, accuracy: Accuracy, effort: Effort, size: int, runs_per_round: int
    ) -> Scalar:
        """The fraction of the work done, forecast from the runs that the variances call for."""
        climbing = 2 * jnp.log1p(jnp.minimum(accuracy.decrement / (1 + accuracy.noise), 1e3))
        excess = jnp.minimum(self._excess(accuracy, size), _PASSABLE)
        averaging = jnp.maximum(effort.rounds_at_size * (excess - 1), 1)
        final = jnp.maximum(effort.num_particles, self.fewest_particles)
        left = runs_per_round * (climbing * effort.num_particles + averaging * final)
        spent = jnp.maximum(effort.rounds / self.max_rounds, effort.work / self.max_work)
        return jnp.maximum(effort.work / (effort.work + left), spent)
