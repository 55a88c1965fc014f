"""The recursions of online EM and recursive maximum likelihood.

Each says how a particle's statistic tau grows over a transition, and how the smoothed mean S_t of
the statistics gives the next parameters. The equations are in `online_em` and `recursive_ml`.
"""

import abc
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from motes.core import laws
from motes.core.parameters import Space
from motes.core.timeline import Row
from motes.distributions.base import Scalar
from motes.engine.status import Fault
from motes.estimators.em import closed_form
from motes.estimators.objective import Point
from motes.estimators.online import metric
from motes.estimators.online.metric import Metric
from motes.filters.call import Call
from motes.gradients import joint

# The least weight of the complete-data information in H_t. It bounds the steps where the
# observations give next to no information.
_DAMPING = 0.05
# For about this many time steps the scores reflect a poor start, so their mean square does not
# estimate the information.
_SETTLING = 500
# The longest steps, in the standard errors that one time step of complete data would give.
_LONGEST_M_STEP, _LONGEST_STEP = 1.0, 0.1


class StepContext(NamedTuple):
    """What a recursion is given at one time step."""

    call: Call
    before: Any
    """The filter's belief before this time step."""
    row: Row
    point: Point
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
    def init(self, call: Call, point: Point) -> tuple[PyTree, Any]:
        """A statistic of zeros, and the initial running averages."""

    @abc.abstractmethod
    def extend(self, context: StepContext, old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
        """A path's statistic after the transition from `parent` to `x`."""

    @abc.abstractmethod
    def update(self, context: StepContext, mean: PyTree) -> tuple[Any, Point]:
        """The new running averages and θ_t, given the statistic's smoothed mean S_t."""

    def is_informed(self, averages: Any) -> Bool[ArrayLike, " size"]:
        """Which parameters the observations so far carry information about."""
        return True


@final
class ClosedFormEM(Recursion):
    """Online EM by the model's own M-step, on a running average of its sufficient statistics."""

    fault: ClassVar[Fault] = Fault.STATISTICS

    def init(self, call: Call, point: Point) -> tuple[PyTree, None]:
        x, row = laws.any_state(call.model, call.timeline), call.timeline.row(0)
        shapes = jax.eval_shape(lambda: closed_form.statistics(call.model, x, x, row))
        return jax.tree.map(jnp.zeros_like, shapes), None

    def extend(self, context: StepContext, old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
        return context.averaged(
            old, closed_form.statistics(context.call.model, parent, x, context.row)
        )

    def update(self, context: StepContext, mean: PyTree) -> tuple[None, Point]:
        return None, closed_form.m_step(self.space, context.point, mean)


class _Averages(NamedTuple):
    """What a recursion on scores carries beside the particles' statistics."""

    complete: Metric
    """The running average I_t of one time step's complete-data information."""
    excess: Point
    """What the next time step subtracts from every particle's statistic."""
    extra: Any
    """The running average m_t of the parameters in online EM, or J_t in recursive ML."""


class _ByScores(Recursion):
    """A recursion whose statistic is the complete-data score, with one array for each parameter.

    At a poor start the filter loses the state, and the score of the observation noise is then far
    larger than that of the transition noise. So each entry of a score is clipped separately, which
    lets both noises grow alike.
    """

    def is_informed(self, averages: _Averages) -> Array:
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

    def _clipped(self, score: Point, complete: Metric, deviations: ArrayLike) -> Point:
        bound = jnp.nan_to_num(deviations * jnp.sqrt(metric.diagonal(complete)))
        return jnp.clip(score, -bound, bound)

    def _shortened(self, step: Point, complete: Metric, longest: float) -> Point:
        """The step, cut to `longest` standard errors in root mean square.

        The change in a logarithm or a logit is clipped too, since its information vanishes on a
        plateau.
        """
        step = jnp.where(self.space.has_units(), step, jnp.clip(step, -longest, longest))
        length = jnp.sqrt(jnp.sum(metric.square(step) * complete) / len(step))
        return step / jnp.fmax(length / longest, 1)


@final
class QuadraticEM(_ByScores):
    """Online EM on a running average of quadratics, each about the parameters of its time step."""

    def init(self, call: Call, point: Point) -> tuple[PyTree, _Averages]:
        zero = jnp.zeros_like(point)
        return self.space.split(zero), _Averages(metric.square(zero), zero, point)

    def extend(self, context: StepContext, old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
        return context.averaged(*self._terms(context, old, parent, x))

    def update(self, context: StepContext, mean: PyTree) -> tuple[_Averages, Point]:
        complete = self._complete(context)
        mean_point = context.averaged(context.averages.extra, context.point)
        score = self._clipped(unclipped := self.space.join(mean), complete, _LONGEST_M_STEP)
        step = self._shortened(metric.solve(complete, score), complete, _LONGEST_M_STEP)
        # What the clipping removed from the mean is also taken from each particle's statistic.
        return _Averages(complete, unclipped - score, mean_point), mean_point + step


@final
class ScoreAscent(_ByScores):
    """Recursive maximum likelihood, with steps scaled by the information in an observation.

    Each particle keeps its path's score less the mean over the particles. So the next mean is the
    score of the next observation alone, and its running mean square estimates that information.
    """

    def init(self, call: Call, point: Point) -> tuple[PyTree, _Averages]:
        zero = jnp.zeros_like(point)
        return self.space.split(zero), _Averages(metric.square(zero), zero, metric.square(zero))

    def extend(self, context: StepContext, old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, *self._terms(context, old, parent, x))

    def update(self, context: StepContext, mean: PyTree) -> tuple[_Averages, Point]:
        unclipped, complete = self.space.join(mean), self._complete(context)
        score = self._clipped(unclipped, complete, _LONGEST_STEP / context.step_size)
        observed_weight = (1 - _DAMPING) / (1 + (_SETTLING / (context.row.step.index + 1)) ** 4)
        # H_t leaves out the present score, or large scores would count for too little.
        information = (
            observed_weight * context.averages.extra
            + (1 - observed_weight) * context.averages.complete
        )
        step = context.step_size * metric.solve(information, score)
        # J_t takes a clipped score, or one outlier would slow every step after it.
        observed = context.averaged(
            context.averages.extra, metric.square(self._clipped(unclipped, complete, 4))
        )
        step = self._shortened(step, complete, _LONGEST_STEP)
        return _Averages(complete, unclipped, observed), context.point + step
