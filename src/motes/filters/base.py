"""What the verbs ask of a filtering algorithm."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.engine.scan import Outcome, Run


class Summary(NamedTuple):
    """What a filter keeps of each step."""

    mean: PyTree
    variance: PyTree
    ess: Float[Array, ""] | None


class Algorithm(eqx.Module):
    """A filter: a belief about the state, and how a row updates it."""

    is_random: ClassVar[bool]

    @abc.abstractmethod
    def begin(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> Run:
        """The run ahead of the first row. Refuses a model that this filter cannot serve."""

    @abc.abstractmethod
    def step(self, model: Model, key: PRNGKeyArray, belief: Any, row: Row) -> Outcome:
        """Take in one row. Randomness must depend only on the run's key and the row's index."""

    @abc.abstractmethod
    def summarize(self, belief: Any) -> Summary:
        """The moments of the state, in its own structure."""

    def diagnose(self, model: Model, timeline: Timeline, row: Row) -> None:
        """Given the concrete row at which `observation` failed, raise if the cause is known."""
