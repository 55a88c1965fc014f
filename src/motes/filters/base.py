"""What the verbs ask of a filtering algorithm."""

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
    """A filter: a belief about the state, and how a row updates it.

    A belief is a `Gaussian` or a `Cloud`, both of which give moments, quantiles and draws.
    """

    is_random: ClassVar[bool]
    on_collapse: ClassVar[str | None] = None
    """What a likelihood of zero means, for a filter that has no particles to add."""

    @abc.abstractmethod
    def begin(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> Run:
        """The run ahead of the first row. Refuses a model that this filter cannot serve."""

    def plan(self, model: Model, timeline: Timeline, key: PRNGKeyArray, run: Run) -> "Algorithm":
        """The filter that takes this run along these rows, for one that studies them first."""
        return self

    def companion(self) -> "Algorithm | None":
        """Another filter to describe the state, if this one's beliefs serve only the likelihood."""
        return None

    @abc.abstractmethod
    def step(self, model: Model, key: PRNGKeyArray, belief: Any, row: Row) -> StepResult:
        """Take in one row. Randomness must depend only on the run's key and the row's index."""

    @abc.abstractmethod
    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: Any, row: Row, outcome: StepResult
    ) -> Float[Array, " entries"]:
        """The row's quantile residuals, given the belief before it and the step that it led to."""

    def ess(self, outcome: StepResult) -> Float[Array, ""] | None:
        """The effective sample size after a step, if the filter weighs particles."""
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
