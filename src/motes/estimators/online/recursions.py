"""What the recursions of online EM and recursive maximum likelihood have in common.

Each says how a particle's statistic tau grows over a transition, and how the smoothed mean S_t of
the statistics gives the next parameters. The equations are in `online_em` and `recursive_ml`.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from motes.core.parameters import Space
from motes.core.timeline import Row
from motes.distributions.base import Scalar
from motes.engine.status import Fault
from motes.estimators.objective import Theta
from motes.estimators.online import metric
from motes.estimators.online.metric import Metric
from motes.filters.call import Call
from motes.gradients import joint


class StepContext(NamedTuple):
    """What a recursion is given at one time step."""

    call: Call
    before: Any
    """The filter's belief before this time step."""
    row: Row
    point: Theta
    """The parameters θ_{t-1}."""
    averages: Any
    step_size: Scalar
    gain: Scalar
    """The step size, raised at first so that the weights of a running average sum to 1."""

    def averaged(self, old: PyTree, new: PyTree) -> PyTree:
        """One update of a running average: (1 - gain) old + gain new."""
        return jax.tree.map(lambda a, b: a + self.gain * (b - a), old, new)


class Recursion(eqx.Module):
    """A statistic for each particle, a parameter update, and any running averages it needs."""

    space: Space
    fault: ClassVar[Fault] = Fault.GRADIENT
    """What to report if the statistic is not finite."""

    @abc.abstractmethod
    def init(self, call: Call, point: Theta) -> tuple[PyTree, Any]:
        """A statistic of zeros, and the initial running averages."""

    @abc.abstractmethod
    def extend(self, context: StepContext, old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
        """A path's statistic after the transition from `parent` to `x`."""

    @abc.abstractmethod
    def update(self, context: StepContext, mean: PyTree) -> tuple[Any, Theta]:
        """The new running averages and θ_t, given the statistic's smoothed mean S_t."""

    def is_informed(self, averages: Any) -> Bool[ArrayLike, " size"]:
        """Which parameters the observations so far carry information about."""
        return True


class Averages(NamedTuple):
    """What a recursion on scores carries beside the particles' statistics."""

    complete: Metric
    """The running average I_t of one time step's complete-data information."""
    excess: Theta
    """What the next time step subtracts from every particle's statistic."""
    extra: Any
    """The running average m_t of the parameters in online EM, or J_t in recursive ML."""


class ScoreRecursion(Recursion):
    """A recursion whose statistic is the complete-data score, with one array for each parameter.

    At a poor start the filter loses the state, and the score of the observation noise is then far
    larger than that of the transition noise. So each entry of a score is clipped separately, which
    lets both noises grow alike.
    """

    def is_informed(self, averages: Averages) -> Array:
        return metric.diagonal(averages.complete) > 0

    def _terms(
        self, context: StepContext, old: PyTree, parent: PyTree, x: PyTree
    ) -> tuple[PyTree, PyTree]:
        """The old statistic less `excess`, and the gradient of log f + log g at this transition."""

        def log_density(pieces: list[Array]) -> Scalar:
            return joint.of_move(self.space.from_pieces(pieces), parent, x, context.row)

        previous = jax.tree.map(jnp.subtract, old, self.space.split(context.averages.excess))
        return previous, jax.grad(log_density)(self.space.split(context.point))

    def _complete(self, context: StepContext) -> Metric:
        """The complete-data information I_t, from I_{t-1} and a fresh estimate."""
        latest = metric.sampled(
            self.space, context.point, context.call.key, context.before, context.row
        )
        return context.averaged(context.averages.complete, latest)

    def _clipped(self, score: Theta, complete: Metric, deviations: ArrayLike) -> Theta:
        bound = jnp.nan_to_num(deviations * jnp.sqrt(metric.diagonal(complete)))
        return jnp.clip(score, -bound, bound)

    def _shortened(self, step: Theta, complete: Metric, longest: float) -> Theta:
        """The step, cut to `longest` standard errors in root mean square.

        The change in a logarithm or a logit is clipped too, since its information vanishes on a
        plateau.
        """
        step = jnp.where(self.space.has_units(), step, jnp.clip(step, -longest, longest))
        length = jnp.sqrt(jnp.sum(metric.square(step) * complete) / len(step))
        return step / jnp.fmax(length / longest, 1)
