"""The interface that every filtering algorithm implements."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from motes.core.model import Model
from motes.core.timeline import Row, Step, Timeline
from motes.engine.scan import Run, StepResult
from motes.engine.weights import Cloud
from motes.numerics.keys import Stream, derive


class Algorithm(eqx.Module):
    """A filter: an approximation to p(x_t | y_{1:t}), the belief, and its update at each row.

    A row holds one time step of the data. A belief is a `Gaussian` or a `Cloud`, both of which give
    moments, quantiles and draws.
    """

    is_random: ClassVar[bool]
    on_collapse: ClassVar[str | None] = None
    """The explanation of a zero likelihood, for a filter where more particles is no remedy."""

    @abc.abstractmethod
    def begin(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> Run:
        """Initialise a run, before the first row. Raises if the model does not suit this filter."""

    def plan(self, model: Model, timeline: Timeline, key: PRNGKeyArray, run: Run) -> "Algorithm":
        """This filter with whatever it precomputes from the whole series, such as its twists."""
        return self

    def companion(self) -> "Algorithm | None":
        """A second filter for the state estimates, if this one is good only for the likelihood."""
        return None

    @abc.abstractmethod
    def step(self, model: Model, key: PRNGKeyArray, belief: Any, row: Row) -> StepResult:
        """Advance one time step. Randomness must depend only on the run's key and the row index."""

    @abc.abstractmethod
    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: Any, row: Row, outcome: StepResult
    ) -> Float[Array, " entries"]:
        """The row's quantile residuals, given the belief before it and the step that it led to."""

    def ess(self, outcome: StepResult) -> Float[Array, ""] | None:
        """The effective sample size after a step, if the filter has weighted particles."""
        return None

    def cloud(self, belief: Any, key: PRNGKeyArray) -> Cloud:
        """The belief as weighted states."""
        raise ValueError(
            f"{type(self).__name__} has no particles to save, or to pass to a function. Save "
            "quantiles, or use ParticleFilter()."
        )

    def diagnose(self, model: Model, timeline: Timeline, row: Row) -> None:
        """Given the concrete row at which `observation` failed, raise if the cause is known."""


def step_key(key: PRNGKeyArray, step: Step) -> PRNGKeyArray:
    """The key of one step of the run with this key."""
    return derive(key, Stream.STEP, step.index)
