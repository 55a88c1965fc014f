"""The checked arguments of one filter run: a model, a series, an algorithm and a key."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from motes import native
from motes.core import options
from motes.core.data import Data, as_data, replaced
from motes.core.model import Model
from motes.core.parameters import checked
from motes.core.timeline import Row, Timeline
from motes.engine import causes
from motes.engine.rounding import warn_of_rounding
from motes.engine.scan import Run, StepResult, run_filter
from motes.engine.status import Fault, Status, fault_if, raise_or_warn
from motes.filters import degeneracy
from motes.filters.base import Filter, step_key
from motes.filters.particle.particle_filter import ParticleFilter
from motes.numerics.keys import Stream, as_key, derive
from motes.runtime.compiling import filter_jit
from motes.runtime.resuming import require_resumable
from motes.runtime.tracing import concrete, is_traced, refuse_derivatives

IGNORES_RESAMPLING = (
    "Derivatives of a particle filter's results would ignore resampling, and be biased. "
    "Differentiate motes.log_likelihood, or motes.filter with gradient=motes.gradients.MOP(); or "
    "pass the model through jax.lax.stop_gradient."
)


class Call(NamedTuple):
    """The arguments that the public functions share, checked and ready to compile."""

    model: Model
    timeline: Timeline
    algorithm: Filter
    key: PRNGKeyArray
    start: Run | None = None
    """The run that this call carries on, in place of one from the initial law."""

    @classmethod
    def of(cls, model: Any, data: Any, algorithm: Any, key: Any) -> "Call":
        model = checked(model)
        example = "motes.ParticleFilter(1000) or motes.KalmanFilter()"
        algorithm = ParticleFilter() if algorithm is None else algorithm
        algorithm = options.instance(algorithm, Filter, "algorithm", example)
        key = jax.random.key(0) if key is None and not algorithm.is_random else as_key(key)
        # Without the names of its columns, one compiled program serves every series of this shape.
        timeline = Timeline(replaced(as_data(data), columns=()))
        warn_of_rounding(model, timeline)
        return cls(model, timeline, algorithm, key)

    @property
    def data(self) -> Data:
        return self.timeline.data

    @property
    def lanes(self) -> int | None:
        """The number of particles, over which CPU code is vectorised; None if there are none."""
        return self.algorithm.cloud_size

    def backward_key(self, row: Row) -> PRNGKeyArray:
        """A key for a smoother's draws at this row, which is independent of the filter's."""
        return derive(self.key, Stream.BACKWARD, row.step.index)

    def undifferentiated(self) -> "Call":
        """The same call, which refuses a derivative that would be biased."""
        return (
            self
            if self.algorithm.is_differentiable and not self.algorithm.scores_draws
            else refuse_derivatives(self, self.why_biased())
        )

    def why_biased(self) -> str:
        if self.algorithm.scores_draws:
            return (
                f"Derivatives of {type(self.algorithm).__name__}'s results would ignore "
                "resampling. Differentiate motes.log_likelihood, or pass the model through "
                "jax.lax.stop_gradient."
            )
        if self.algorithm.has_particles:
            return IGNORES_RESAMPLING
        return (
            f"{type(self.algorithm).__name__} is random, so its derivative may be biased. If it "
            "never resamples, declare `has_pathwise_gradient = True` in its class. Otherwise "
            "subclass motes.extend.FeynmanKacFilter, or fit by a method that needs no gradient."
        )

    def init(self) -> Run:
        def first() -> Run:
            start = self._checked(self.algorithm.init(self.model, self.timeline, self.key), "init")
            return Run.of(start.belief, start.fault)

        if self.start is None:
            # This is compiled natively too, so that every caller rounds the initial draws alike.
            return native.run(first, lanes=self.lanes)
        require_resumable(self.start, first(), "algorithm, number of particles, kind of state")
        return self.start

    def planned(self, run: Run) -> "Call":
        """The same call after `Filter.plan`, ready to take steps from this run."""
        return self._replace(
            algorithm=self.algorithm.plan(self.model, self.timeline, self.key, run.belief)
        )

    def step(self, belief: Any, row: Row) -> StepResult:
        key = step_key(self.key, row.step)
        outcome = self._checked(self.algorithm.step(self.model, key, belief, row), "step")
        if isinstance(outcome.fault, jax.Array):  # Only our own filters look for their faults.
            return outcome
        increment = options.scalar(outcome.increment, "StepResult.increment")
        fault = fault_if(
            increment < jnp.inf, fault_if(increment == -jnp.inf, Fault.COLLAPSE), Fault.FILTER
        )
        return outcome._replace(increment=increment, fault=fault)

    def _checked(self, outcome: Any, method: str) -> StepResult:
        if not (
            isinstance(outcome, StepResult)
            and all(hasattr(outcome.belief, name) for name in ("moments", "draw"))
        ):
            raise TypeError(
                f"{type(self.algorithm).__name__}.{method} must return a motes.extend.StepResult, "
                f"whose belief has the methods `moments` and `draw`, but returns {outcome!r:.60}."
            )
        return outcome

    def run(self) -> Run:
        """Run the filter over the whole series, and return its final state."""

        def run_series() -> Run:
            call = self.planned(initial := self.init())
            return run_filter(call.step, initial, call.timeline, lanes=call.lanes)[0]

        return native.run(run_series, lanes=self.lanes)

    def report(self, status: Status) -> None:
        """Raise or warn if the run failed and its status is concrete."""
        self.diagnose(status)
        raise_or_warn(status, self.model, self.cause_of(status))

    def cause_of(self, status: Status) -> str | None:
        """An explanation of a failure, if more is known than its status says."""
        cause = causes.cause_of(status, self.model, self.timeline, self._states_before)
        has_collapsed = concrete(status.kind) == Fault.COLLAPSE
        if cause or not has_collapsed:
            return cause
        is_plain = self.algorithm.has_particles and not is_traced((self.model, self.timeline))
        if is_plain and (advice := degeneracy.remedy_if_wide(self.model, self.timeline)):
            return f"Check that it lies in the support of `observation`. {advice}"
        return self.algorithm.on_collapse

    @filter_jit
    def _states_before(self, position: int) -> Any:
        bootstrap = self._replace(algorithm=ParticleFilter(causes.TRIALS), start=None)
        run, _ = run_filter(bootstrap.step, bootstrap.init(), self.timeline, span=(0, position))
        return run.belief.particles

    def diagnose(self, status: Status) -> None:
        """Raise if `observation` failed, and the filter can tell why."""
        if concrete(status.kind) == Fault.OBSERVATION:
            position = status.step - self.timeline.row(0).step.index
            if position >= 0:
                self.algorithm.diagnose(self.model, self.timeline, self.timeline.row(position))


class FilterGradient(eqx.Module):
    """What `filter` asks of an estimator from `motes.gradients`."""

    has_ancestors: ClassVar[bool] = True
    """Whether each particle is still a copy of one ancestor."""

    @abc.abstractmethod
    def watched(self, call: Call) -> Call:
        """The call, whose derivative warns of what only the model's values show. Not compiled."""

    @abc.abstractmethod
    def differentiable(self, call: Call) -> Call:
        """The call with a filter that JAX can differentiate as it stands."""


def checked_gradient(gradient: Any, algorithm: Filter) -> Any:
    if gradient is None:
        return None
    if not algorithm.has_particles:
        why = (
            "is differentiated exactly" if algorithm.is_differentiable else "is no FeynmanKacFilter"
        )
        why = "has a gradient of its own" if algorithm.scores_draws else why
        raise ValueError(
            f"{type(algorithm).__name__} {why}, and has no use for `gradient`. Drop it."
        )
    return options.instance(gradient, FilterGradient, "gradient", "motes.gradients.MOP()")
