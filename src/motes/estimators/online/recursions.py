"""How an online estimator's statistic grows along a path, and what it makes of the mean."""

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

# Of the information that the path would give. It bounds the steps where the data give next to none.
_DAMPING = 0.05
# For about so many rows the scores are those of a poor start, and their square is no information.
_SETTLING = 500
# The longest steps, in the standard errors that one row of path and data would give.
_LONGEST_M_STEP, _LONGEST_STEP = 1.0, 0.1


class StepContext(NamedTuple):
    """What a recursion knows at one row."""

    call: Call
    before: Any
    """The filter's belief."""
    row: Row
    point: Point
    notes: Any
    step_size: Scalar
    gain: Scalar
    """The step size, raised at first so that the weights of a running average sum to 1."""

    def blend(self, old: PyTree, new: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: a + self.gain * (b - a), old, new)


class Recursion(eqx.Module):
    """A statistic for each path, and notes of its own that it keeps from row to row."""

    space: Space
    fault: ClassVar[Fault] = Fault.GRADIENT
    """What to report if the statistic is not finite."""

    @abc.abstractmethod
    def start(self, call: Call, point: Point) -> tuple[PyTree, Any]:
        """A statistic of zeros, and the first notes."""

    @abc.abstractmethod
    def extend(self, now: StepContext, old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
        """A path's statistic after a move."""

    @abc.abstractmethod
    def update(self, now: StepContext, mean: PyTree) -> tuple[Any, Point]:
        """The notes and the next point, given the statistic's smoothed mean."""

    def is_informed(self, notes: Any) -> Bool[ArrayLike, " size"]:
        """Which entries the rows so far bear on."""
        return True


@final
class ClosedForm(Recursion):
    """The model's own M-step, on a running average of its own statistics."""

    fault: ClassVar[Fault] = Fault.STATISTICS

    def start(self, call: Call, point: Point) -> tuple[PyTree, None]:
        x, row = laws.any_state(call.model, call.timeline), call.timeline.row(0)
        shapes = jax.eval_shape(lambda: closed_form.statistics(call.model, x, x, row))
        return jax.tree.map(jnp.zeros_like, shapes), None

    def extend(self, now: StepContext, old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
        return now.blend(old, closed_form.statistics(now.call.model, parent, x, now.row))

    def update(self, now: StepContext, mean: PyTree) -> tuple[None, Point]:
        return None, closed_form.m_step(self.space, now.point, mean)


class _Notes(NamedTuple):
    complete: Metric
    """The information in a row of path and data."""
    excess: Point
    """What is to be taken from every path's statistic."""
    own: Any


class _ByScores(Recursion):
    """A recursion whose statistic is the score of path and data, in one piece a parameter.

    At a poor start the filter loses the state, and blames the observation's noise far more than
    the transition's. So each entry of a score is clipped apart, which lets both grow alike.
    """

    def is_informed(self, notes: _Notes) -> Array:
        return metric.diagonal(notes.complete) > 0

    def _terms(
        self, now: StepContext, old: PyTree, parent: PyTree, x: PyTree
    ) -> tuple[PyTree, PyTree]:
        """The old statistic less the excess, and this move's score."""

        def at(pieces: list[Array]) -> Scalar:
            return joint.of_move(self.space.from_pieces(pieces), parent, x, now.row)

        kept = jax.tree.map(jnp.subtract, old, self.space.split(now.notes.excess))
        return kept, jax.grad(at)(self.space.split(now.point))

    def _complete(self, now: StepContext) -> Metric:
        found = metric.sampled(self.space, now.point, now.call.key, now.before, now.row)
        return now.blend(now.notes.complete, found)

    def _clipped(self, score: Point, complete: Metric, deviations: ArrayLike) -> Point:
        bound = jnp.nan_to_num(deviations * jnp.sqrt(metric.diagonal(complete)))
        return jnp.clip(score, -bound, bound)

    def _shortened(self, step: Point, complete: Metric, longest: float) -> Point:
        """A logarithm or a logit is held too, since its information vanishes on a plateau."""
        step = jnp.where(self.space.has_units(), step, jnp.clip(step, -longest, longest))
        length = jnp.sqrt(jnp.sum(metric.square(step) * complete) / len(step))
        return step / jnp.fmax(length / longest, 1)


@final
class Expanded(_ByScores):
    """The maximum of a running average of quadratics, each about the point of its own row."""

    def start(self, call: Call, point: Point) -> tuple[PyTree, _Notes]:
        zero = jnp.zeros_like(point)
        return self.space.split(zero), _Notes(metric.square(zero), zero, point)

    def extend(self, now: StepContext, old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
        return now.blend(*self._terms(now, old, parent, x))

    def update(self, now: StepContext, mean: PyTree) -> tuple[_Notes, Point]:
        complete, anchor = self._complete(now), now.blend(now.notes.own, now.point)
        score = self._clipped(whole := self.space.join(mean), complete, _LONGEST_M_STEP)
        step = self._shortened(metric.solve(complete, score), complete, _LONGEST_M_STEP)
        return _Notes(complete, whole - score, anchor), anchor + step


@final
class Predictive(_ByScores):
    """Each particle keeps its path's score less the mean, so the next mean is the next row's.

    Steps are divided by the running square of that mean: the information in an observation.
    """

    def start(self, call: Call, point: Point) -> tuple[PyTree, _Notes]:
        zero = jnp.zeros_like(point)
        return self.space.split(zero), _Notes(metric.square(zero), zero, metric.square(zero))

    def extend(self, now: StepContext, old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, *self._terms(now, old, parent, x))

    def update(self, now: StepContext, mean: PyTree) -> tuple[_Notes, Point]:
        whole, complete = self.space.join(mean), self._complete(now)
        score = self._clipped(whole, complete, _LONGEST_STEP / now.step_size)
        trust = (1 - _DAMPING) / (1 + (_SETTLING / (now.row.step.index + 1)) ** 4)
        # Divided by an average that held this very score, large scores would count for too little.
        information = trust * now.notes.own + (1 - trust) * now.notes.complete
        step = now.step_size * metric.solve(information, score)
        # A surprise counts for no more than a few rows, or it would slow every step after it.
        observed = now.blend(now.notes.own, metric.square(self._clipped(whole, complete, 4)))
        step = self._shortened(step, complete, _LONGEST_STEP)
        return _Notes(complete, whole, observed), now.point + step
